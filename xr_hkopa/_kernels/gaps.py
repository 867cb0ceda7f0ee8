"""A quick, smooth guess for missing cells, so that a fit spends little on them.

Each map is filled from coarse to fine, as in the pull-push method of Gortler et al., "The
Lumigraph" (1996), with a few rounds of averaging at each level.
"""

import numpy as np

from .._arrays.masks import compact
from .._arrays.types import Array
from .jit import internal, kernel
from .memory import load, store
from .simd import WIDE_LANES, add_product, where, wide

#: The cells that are left free before the result, which keep it aligned.
MARGIN = 16

_u = np.uint64  # as an index, this spares Numba's test for negative indices


@kernel
def _halve(fine: Array, coarse: Array) -> None:
    """The mean of the observed cells in each square of four. Both are (maps, rows, columns)."""
    n_maps, n_rows, n_columns = fine.shape
    zero = fine.dtype.type(0)
    one = fine.dtype.type(1)
    for m in range(n_maps):
        for i in range(coarse.shape[1]):
            upper = _u(2 * i)
            lower = _u(min(2 * i + 1, n_rows - 1))
            for j in range(n_columns // 2):
                total = count = zero
                for row in (upper, lower):
                    for value in (fine[m, row, _u(2 * j)], fine[m, row, _u(2 * j + 1)]):
                        total += value if value == value else zero
                        count += one if value == value else zero
                coarse[m, i, j] = total / count
            if n_columns % 2:
                value = fine[m, upper, -1]
                coarse[m, i, -1] = value if value == value else fine[m, lower, -1]


@internal
def _relax(given: Array, before: Array, after: Array, n_columns: int) -> None:
    """Set each gap of a map to the mean of its cell and its four neighbours in ``before``.

    All three are flat, and ``before`` has one cell more at each end. Cells that are not NaN in
    ``given`` are kept.
    """
    zero = wide(given.dtype.type(0))
    fifth = wide(given.dtype.type(0.2))
    for row in range(0, len(given), n_columns):
        above = max(row - n_columns, 0)
        below = min(row + n_columns, len(given) - n_columns)
        for j in range(0, n_columns, WIDE_LANES):
            count = n_columns - j
            mean = zero
            for start in (above + 1, row, row + 1, row + 2, below + 1):
                mean = add_product(mean, fifth, load(before, start + j, count, zero))
            cells = load(given, row + j, count, zero)
            store(after, row + j, count, where(cells == cells, cells, mean))
        after[row] = before[row + 1]
        after[row + n_columns - 1] = before[row + n_columns]


@kernel
def _refine(coarse: Array, fine: Array, filled: Array, second: Array, n_columns: int) -> None:
    """Copy ``fine`` (maps, cells) into ``filled``, with the gaps taken from ``coarse`` and relaxed.

    ``coarse`` is (maps, rows, columns), and ``second`` (cells + 2,) is scratch. ``filled`` is flat,
    with one cell more at each end.
    """
    for m in range(len(fine)):
        given = fine[m]
        first = filled[m * len(given) :]
        for i in range(len(given) // n_columns):
            row = i * n_columns
            for j in range(n_columns // 2):
                guess = coarse[m, _u(i // 2), j]
                left = given[_u(row + 2 * j)]
                right = given[_u(row + 2 * j + 1)]
                first[_u(row + 2 * j + 1)] = left if left == left else guess
                first[_u(row + 2 * j + 2)] = right if right == right else guess
            last = given[row + n_columns - 1]
            first[row + n_columns] = last if last == last else coarse[m, i // 2, -1]
        _relax(given, first, second[1:], n_columns)
        _relax(given, second, first[1:], n_columns)


def fill_maps(cells: Array) -> Array:
    """A contiguous copy in which each map, over the last two axes, has no NaN."""
    maps = np.ascontiguousarray(cells).reshape(-1, *np.atleast_2d(cells).shape[-2:])
    n_maps, n_rows, n_columns = maps.shape
    if n_rows == n_columns == 1:
        return np.where(np.isnan(cells), 0, cells)
    coarse = np.empty((n_maps, -(-n_rows // 2), -(-n_columns // 2)), maps.dtype)
    _halve(maps, coarse)
    coarse = fill_maps(coarse)
    room = np.zeros(maps.size + MARGIN + 1, maps.dtype)
    scratch = np.zeros(n_rows * n_columns + 2, maps.dtype)
    _refine(coarse, maps.reshape(n_maps, -1), room[MARGIN - 1 :], scratch, n_columns)
    return room[MARGIN:-1].reshape(cells.shape)


def fill_gaps(cells: Array, missing: Array) -> Array:
    """``missing`` broadcasts to ``cells``, and has length 1 along the axes where it is constant."""
    if not missing.any():
        return cells
    if cells.ndim < 3 or len(missing) == 1:
        return fill_maps(cells)
    # Under clouds, a place's own mean over time says more than its neighbours do.
    with np.errstate(invalid="ignore"):
        n_observed = (~missing).sum(axis=0, keepdims=True, dtype=cells.dtype)
        mean = np.nansum(cells, axis=0, keepdims=True) / n_observed
    mean = fill_maps(mean)
    return np.where(missing, fill_maps(cells - mean) + mean, cells)


def smooth_fill(cells: Array) -> Array:
    """A guess for the cells that are NaN. In a stack, it draws on the steps around them too."""
    in_maps = fill_gaps(cells, compact(np.isnan(cells)))
    if cells.ndim < 3 or in_maps is cells:
        return in_maps
    # The maps' own guess serves where a whole plane through time is missing.
    across = np.where(np.isnan(cells).all(axis=0), in_maps, cells).swapaxes(0, -2)
    in_time = fill_maps(across).swapaxes(0, -2)
    return np.asarray(np.where(np.isnan(cells), in_maps / 2 + in_time / 2, cells))
