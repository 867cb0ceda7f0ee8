"""The rearrangement, as a way to read and write the cells of an array.

The rearranged matrix of a C-ordered array is ``flat[rows[i] + columns[j]]`` for two lists of
offsets, in any number of dimensions. A sample of it is the same with shorter lists.
"""

import numpy as np

from .._arrays.types import Array
from .jit import brief, inlined, internal, kernel
from .memory import load, move, store
from .simd import LANES, add_product, spread

#: Rows shorter than this do not fill the vector registers, so the matrix is laid out transposed.
SHORT_ROW = 10
#: Rows share their cache lines, so each row in turn takes this many runs of cells.
BLOCK_RUNS = 256


@kernel
def lattice(counts: Array, steps: Array) -> Array:
    """In C order, the offsets of a grid of ``counts`` (ndim,) points, ``steps`` (ndim,) apart."""
    size = 1
    for count in counts:
        size *= count
    out = np.empty(size, np.uint64)
    out[0], size = 0, 1
    for axis in range(len(counts) - 1, -1, -1):
        for i in range(1, counts[axis]):
            step = np.uint64(i * steps[axis])
            for j in range(size):
                out[i * size + j] = out[j] + step
        size *= counts[axis]
    return out


@internal
def steps_of(shape: Array, config: Array) -> tuple[Array, Array, Array]:
    """The shape of a tile, the strides of cells and those of tiles. All five are (ndim,)."""
    tile = shape.copy()
    strides = shape.copy()
    jumps = shape.copy()
    stride = 1
    for axis in range(len(shape) - 1, -1, -1):
        tile[axis] = shape[axis] // config[axis]
        strides[axis], jumps[axis] = stride, stride * tile[axis]
        stride *= shape[axis]
    return tile, strides, jumps


@brief
def offsets(shape: Array, config: Array) -> tuple[Array, Array]:
    """Where each tile starts, and where each cell lies within one. The arguments are (ndim,)."""
    tile, strides, jumps = steps_of(shape, config)
    return lattice(config, jumps), lattice(tile, strides)


@internal
def _run_length(columns: Array) -> int:
    """How many of the offsets ``columns`` (n,) at a time lie side by side in memory."""
    run = 1
    while run < len(columns) and columns[run] == columns[run - 1] + np.uint64(1):
        run += 1
    if len(columns) % run:
        return 1
    for start in range(run, len(columns), run):
        if columns[start + run - 1] != columns[start] + np.uint64(run - 1):
            return 1
    return run


@internal
def _run_starts(columns: Array, run: int) -> Array:
    """The first offset (n / run,) of each run of ``columns`` (n,)."""
    starts = np.empty(len(columns) // run, np.int64)
    for s in range(len(starts)):
        starts[s] = columns[s * run]
    return starts


@kernel
def is_better_transposed(rows: Array, columns: Array) -> bool:
    """Whether the matrix of offsets ``rows`` (m,) and ``columns`` (n,) is quicker as (n, m)."""
    if min(len(rows), len(columns)) < SHORT_ROW:
        return len(columns) < len(rows)
    return bool(rows[1] == 1)  # tiles one cell wide, so it is the rows that lie side by side


@inlined
def _move_run(target: Array, to: int, source: Array, start: int, run: int) -> None:
    """Copy ``run`` cells, ``LANES`` or more, between flat arrays. The last move overlaps."""
    k = 0
    while k < run - LANES:
        move(target, to + k, source, start + k, LANES)
        k += LANES
    move(target, to + run - LANES, source, start + run - LANES, LANES)


@internal
def gather_cells(flat: Array, rows: Array, columns: Array, matrix: Array) -> None:
    """``gather`` into ``matrix`` (m, n) for columns in any order, a cell at a time."""
    for first in range(0, len(columns), BLOCK_RUNS):
        start = np.uint64(first)
        stop = np.uint64(min(first + BLOCK_RUNS, len(columns)))
        for i in range(len(rows)):
            row = rows[i]
            for j in range(start, stop):
                matrix[i, j] = flat[row + columns[j]]


@kernel
def gather(flat: Array, rows: Array, columns: Array, buffer: Array) -> Array:
    """The matrix ``flat[rows[i] + columns[j]]``, as a view of the start of ``buffer``.

    ``flat`` is (cells,), ``rows`` (m,), ``columns`` (n,) and ``buffer`` (m * n or more,). The
    columns must not fall.
    """
    m = len(rows)
    n = len(columns)
    run = _run_length(columns)
    matrix = buffer[: m * n].reshape(m, n)
    if run == 1:
        gather_cells(flat, rows, columns, matrix)
        return matrix
    starts = _run_starts(columns, run)
    # A short run is moved together with the cells after it, if there are enough. The next run
    # overwrites the extra cells.
    roomy = max(n - LANES + run, 0) // run
    while roomy and starts[roomy - 1] + LANES > columns[-1] + 1:
        roomy -= 1
    for first in range(0, len(starts), BLOCK_RUNS):
        last = min(first + BLOCK_RUNS, len(starts))
        for i in range(m):
            row = np.int64(rows[i])
            if run < LANES:
                for s in range(first, min(last, roomy)):
                    move(matrix, i * n + s * run, flat, row + starts[np.uint64(s)], LANES)
                for s in range(max(first, roomy), last):
                    move(matrix, i * n + s * run, flat, row + starts[np.uint64(s)], run)
            else:
                for s in range(first, last):
                    _move_run(matrix, i * n + s * run, flat, row + starts[np.uint64(s)], run)
    return matrix


@kernel
def scatter(flat: Array, rows: Array, columns: Array, matrix: Array) -> None:
    """The reverse of ``gather``: set those cells of ``flat`` (cells,) from ``matrix`` (m, n)."""
    n = len(columns)
    run = _run_length(columns)
    starts = _run_starts(columns, run)
    for i in range(len(rows)):
        row = np.int64(rows[i])
        if run < LANES:
            target = flat[row:]
            source = matrix[i]
            for j in range(n):
                target[columns[j]] = source[j]
        else:
            for s in range(len(starts)):
                _move_run(flat, row + starts[s], matrix, i * n + s * run, run)


@inlined
def _subtract(flat: Array, at: int, count: int, left: Array, i: int, right: Array, j: int) -> None:
    """Take ``left[:, i] @ right[:, j:j + count]`` from ``flat[at:at + count]``."""
    cells = load(flat, at, count, spread(0.0))
    for k in range(len(left)):
        values = load(right, k * right.shape[1] + j, count, cells)
        cells = add_product(cells, spread(-left[k, i]), values)
    store(flat, at, count, cells)


@kernel
def _subtract_terms(flat: Array, rows: Array, columns: Array, left: Array, right: Array) -> None:
    """``left`` (rank, m) and ``right`` (rank, n) go with ``rows`` (m,) and ``columns`` (n,)."""
    run = _run_length(columns)
    starts = _run_starts(columns, run)
    tail = run % LANES
    for first in range(0, len(starts), BLOCK_RUNS):
        for i in range(len(rows)):
            for s in range(first, min(first + BLOCK_RUNS, len(starts))):
                at = np.int64(rows[i]) + starts[np.uint64(s)]
                for j in range(0, run - tail, LANES):
                    _subtract(flat, at + j, LANES, left, i, right, s * run + j)
                if tail:
                    _subtract(flat, at + run - tail, tail, left, i, right, (s + 1) * run - tail)


def subtract_terms(flat: Array, shape: Array, config: Array, left: Array, right: Array) -> None:
    """Subtract ``left.T @ right``, summed in float64, from the rearranged matrix.

    ``flat`` (cells,) is an array of ``shape`` (ndim,), cut by ``config`` (ndim,). ``left`` is
    (rank, tiles) and ``right`` is (rank, cells of a tile).
    """
    rows, columns = offsets(shape, config)
    if len(rows) > 1 and rows[1] == 1:
        rows, columns, left, right = columns, rows, right, left
    _subtract_terms(flat, rows, columns, left, right)
