"""What the best term of a configuration explains, judged from a sample of its rearranged matrix."""

import math

import numpy as np

from .._arrays.types import Array
from .jit import brief, internal, kernel
from .lanczos import gram_times, lanczos
from .layout import gather_cells, lattice, steps_of
from .vectors import dot, normalise, weighted_dot
from .weighted import weighted_gain

#: Cells are drawn by the running sum of squares, which is stored for blocks of this many cells.
BLOCK = 128


@internal
def _rough_gain(matrix: Array, spare: Array) -> float:
    """The top gain of ``matrix`` (m, n) by two power steps, with ``spare`` (2 n,) as scratch."""
    n = matrix.shape[1]
    v = spare[:n]
    z = spare[n : 2 * n]
    gram_times(matrix, v, v, np.bool_(True))
    normalise(v)
    gram_times(matrix, v, z, np.bool_(False))
    normalise(z)
    energy = gram_times(matrix, z, v, np.bool_(False))
    return dot(v, v) / max(energy, 1e-300)


@kernel
def fixed_shares(
    flat: Array, weights: Array | None, rows: Array, columns: Array, sizes: Array
) -> Array:
    """The share (k,) of each sample's sum of squares that its best term explains.

    ``flat`` and ``weights`` are (cells,). ``rows`` and ``columns`` (k, side) are offsets into them,
    of which sample ``c`` uses the first ``sizes[c]``, for ``sizes`` (k, 2).
    """
    out = np.empty(len(rows))
    cells = rows.shape[1] * columns.shape[1]
    buffer = np.empty(cells, flat.dtype)
    spare = np.empty(cells, flat.dtype)
    vectors = np.empty(cells)
    for c in range(len(rows)):
        m = sizes[c, 0]
        n = sizes[c, 1]
        matrix = buffer[: m * n].reshape(m, n)
        values = buffer[: m * n]
        gather_cells(flat, rows[c, :m], columns[c, :n], matrix)
        if weights is None:
            gain = _rough_gain(matrix, vectors)
            total = dot(values, values)
        else:
            weight = spare[: m * n].reshape(m, n)
            gather_cells(weights, rows[c, :m], columns[c, :n], weight)
            total = weighted_dot(values, values, spare)
            gain = weighted_gain(matrix, weight, 3, total, 0.0, 0.0, vectors)
        out[c] = gain / total if total > 0 else 0.0
    return out


@internal
def _squares(flat: Array, weights: Array | None, start: int, stop: int) -> float:
    """The sum of squares of ``flat[start:stop]``. ``flat`` and ``weights`` are (cells,)."""
    if weights is None:
        return dot(flat[start:stop], flat[start:stop])
    return weighted_dot(flat[start:stop], flat[start:stop], weights[start:stop])


@kernel
def draw(flat: Array, weights: Array | None, shape: Array, quantiles: Array) -> Array:
    """The cells (ndim, k) at which the running sum of squares passes its ``quantiles`` (k,).

    ``flat`` and ``weights`` (cells,) are an array of ``shape`` (ndim,).
    """
    ends = np.empty(-(-len(flat) // BLOCK))
    total = 0.0
    for block in range(len(ends)):
        total += _squares(flat, weights, block * BLOCK, (block + 1) * BLOCK)
        ends[block] = total
    cells = np.empty((len(shape), len(quantiles)))
    for i in range(len(quantiles)):
        goal = quantiles[i] * total
        low = 0
        high = len(ends) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if ends[middle] <= goal else (low, middle)
        at = low * BLOCK
        reached = ends[low - 1] if low else 0.0
        while at < min((low + 1) * BLOCK, len(flat)) - 1:
            reached += np.float64(flat[at]) ** 2 * (1.0 if weights is None else weights[at])
            if reached > goal:
                break
            at += 1
        for axis in range(len(shape) - 1, -1, -1):
            at, cells[axis, i] = divmod(at, shape[axis])
    return cells


@internal
def _split(cells: Array, count: int, tile: Array, strides: Array, corners: np.bool_) -> Array:
    """For ``cells[:, :count]``, the offsets of their tiles' ``corners``, or else within the tiles.

    ``cells`` is (ndim, k), and ``tile`` and ``strides`` are (ndim,).
    """
    out = np.empty(count, np.uint64)
    for i in range(count):
        out[i] = 0
    for axis in range(len(tile)):
        size = tile[axis]
        stride = strides[axis]
        inverse = 1 / tile[axis]
        for i in range(count):  # in floats, which divide in vectors
            corner = np.floor((cells[axis, i] + 0.5) * inverse) * size
            out[i] += np.uint64(np.int64(stride * (corner if corners else cells[axis, i] - corner)))
    return out


@internal
def _even_out(
    matrix: Array, weights: Array | None, rows: bool, columns: bool, scales: Array
) -> float:
    """Scale the columns, and then the rows, to unit length. Returns the sum of squares.

    ``matrix`` and ``weights`` are (m, n), and ``scales`` (n or more,) is scratch.
    """
    m, n = matrix.shape
    for j in range(n):
        scales[j] = 0.0 if columns else 1.0
    for i in range(m if columns else 0):
        for j in range(n):
            scales[j] += np.float64(matrix[i, j]) ** 2 * (1.0 if weights is None else weights[i, j])
    for j in range(n):
        scales[j] = 1 / math.sqrt(scales[j] + 1e-200)
    total = 0.0
    for i in range(m):
        row = matrix[i]
        for j in range(n):
            row[j] *= scales[j]
        squares = dot(row, row) if weights is None else weighted_dot(row, row, weights[i])
        if rows and squares > 0:
            scale = 1 / math.sqrt(squares)
            squares = 1.0
            for j in range(n):
                matrix[i, j] *= scale
        total += squares
    return total


@kernel
def drawn_shares(
    flat: Array,
    weights: Array | None,
    shape: Array,
    configs: Array,
    sizes: Array,
    cells: tuple[Array, Array],
    steps: int,
    tol: float,
) -> Array:
    """``fixed_shares`` for the rows that hold ``cells[0]``, and the columns that hold ``cells[1]``.

    ``configs`` is (k, ndim), ``sizes`` is (k, 2), and each of ``cells`` comes from ``draw``. A row
    is drawn in proportion to its sum of squares, so scaled to unit length it is an unbiased
    stand-in for the whole. A side that is no longer than the sample is taken as it is.
    ``steps`` and ``tol`` are those of ``lanczos``.
    """
    out = np.empty(len(configs))
    area = 0
    for c in range(len(configs)):
        area = max(area, sizes[c, 0] * sizes[c, 1])
    buffer = np.empty(area, flat.dtype)
    spare = np.empty(area, flat.dtype)
    vectors = np.empty(3 * area)
    ritz = np.empty(steps + 1)
    for c in range(len(configs)):
        tile, strides, jumps = steps_of(shape, configs[c])
        m = sizes[c, 0]
        n = sizes[c, 1]
        tiles = 1
        for count in configs[c]:
            tiles *= count
        some_rows = m < tiles
        some_columns = n < len(flat) // tiles
        if some_rows:
            rows = _split(cells[0], m, tile, strides, np.bool_(True))
        else:
            rows = lattice(configs[c], jumps)
        if some_columns:
            columns = _split(cells[1], n, tile, strides, np.bool_(False))
        else:
            columns = lattice(tile, strides)
        if n < m:  # long rows fill the vector registers
            rows, columns, m, n = columns, rows, n, m
            some_rows, some_columns = some_columns, some_rows
        matrix = buffer[: m * n].reshape(m, n)
        weight = spare[: m * n].reshape(m, n)
        gather_cells(flat, rows, columns, matrix)
        if weights is not None:
            gather_cells(weights, rows, columns, weight)
            total = _even_out(matrix, weight, some_rows, some_columns, vectors)
            gain = weighted_gain(matrix, weight, 3, total, 0.0, 0.0, vectors)
        else:
            total = _even_out(matrix, None, some_rows, some_columns, vectors)
            basis = vectors[: 3 * n].reshape(3, n)
            gain = lanczos(matrix, basis, ritz, total, 0.0, 0.0, tol)
        out[c] = gain / total if total > 0 else 0.0
    return out


@brief
def debias(seen: Array, sizes: Array, rows: Array, columns: Array) -> Array:
    """From the share that a term explains of a sample, the share it explains of the whole.

    A small matrix overrates its leading term. Under white noise, a term of share ``s`` seems to
    explain ``(s + (1 - s) / m) * (s + (1 - s) / n) / s`` of an m by n matrix. So solve that for
    ``s`` at the size of the sample, and apply it at the size of the whole. ``sizes`` (k, 2) are
    the samples' sides, and ``seen``, ``rows`` and ``columns`` are (k,).
    """
    shares = np.empty(len(seen))
    for i in range(len(seen)):
        x = 1 / sizes[i, 0]
        y = 1 / sizes[i, 1]
        m = rows[i]
        n = columns[i]
        a = (1 - x) * (1 - y)
        b = seen[i] - x - y + 2 * x * y
        s = (b + math.sqrt(max(b * b - 4 * a * x * y, 0.0))) / (2 * a)
        s = min(max(s, 1 / (1 + math.sqrt(m * n))), 1.0)  # weaker terms are hidden by the noise
        shares[i] = min((s + (1 - s) / m) * (s + (1 - s) / n) / s, 1.0)
    return shares
