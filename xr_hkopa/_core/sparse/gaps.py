"""A smooth guess for the missing cells of a block, so that they cost few entries.

Each map is filled from coarse to fine, as in the pull-push method of Gortler et al., "The
Lumigraph" (1996), with a few rounds of averaging at each level.
"""

import numpy as np

from ..arrays.types import Array
from ..kernels.jit import kernel

#: Pairs of averaging rounds at each level.
RELAXATIONS = 1
#: Maps are filled in batches of about this many cells, which stay in the processor's cache.
BATCH_CELLS = 2**17
_u = np.uint64


@kernel
def _halve(fine: Array, coarse: Array) -> None:
    """The mean of the observed cells in each square of four. Both are (maps, rows, columns)."""
    n_maps, n_rows, n_columns = fine.shape
    zero = fine.dtype.type(0)
    one = fine.dtype.type(1)
    for m in range(n_maps):
        for i in range(coarse.shape[1]):
            upper = fine[m, 2 * i]
            lower = fine[m, min(2 * i + 1, n_rows - 1)]
            means = coarse[m, i]
            for j in range(n_columns // 2):
                total = count = zero
                left = _u(2 * j)
                right = _u(2 * j + 1)
                for value in (upper[left], upper[right], lower[left], lower[right]):
                    total += value if value == value else zero
                    count += one if value == value else zero
                means[j] = total / count
            if n_columns % 2:
                means[-1] = upper[-1] if upper[-1] == upper[-1] else lower[-1]


@kernel
def _double(coarse: Array, fine: Array, filled: Array) -> None:
    """Copy ``fine`` into ``filled``, with the gaps taken from ``coarse``."""
    n_maps, n_rows, n_columns = fine.shape
    for m in range(n_maps):
        for i in range(n_rows):
            guesses = coarse[m, i // 2]
            given = fine[m, i]
            out = filled[m, i]
            for j in range(n_columns // 2):
                guess = guesses[j]
                left = given[_u(2 * j)]
                right = given[_u(2 * j + 1)]
                out[_u(2 * j)] = left if left == left else guess
                out[_u(2 * j + 1)] = right if right == right else guess
            out[-1] = given[-1] if given[-1] == given[-1] else guesses[-1]


@kernel
def _relax(fine: Array, before: Array, after: Array) -> None:
    """Set each gap of ``fine`` to the mean of its cell and its four neighbours in ``before``."""
    n_maps, n_rows, n_columns = fine.shape
    fifth = fine.dtype.type(0.2)
    for m in range(n_maps):
        for i in range(n_rows):
            above = before[m, max(i - 1, 0)]
            row = before[m, i]
            below = before[m, min(i + 1, n_rows - 1)]
            given = fine[m, i]
            out = after[m, i]
            for k in range(n_columns - 2):
                j = _u(k + 1)
                mean = (above[j] + below[j] + row[k] + row[j] + row[_u(k + 2)]) * fifth
                out[j] = given[j] if given[j] == given[j] else mean
            out[0] = row[0]
            out[-1] = row[-1]


def _fill_maps(maps: Array, filled: Array) -> None:
    n_maps, n_rows, n_columns = maps.shape
    if n_rows == n_columns == 1:
        filled[...] = np.where(np.isnan(maps), 0, maps)
        return
    coarse = np.empty((n_maps, -(-n_rows // 2), -(-n_columns // 2)), maps.dtype)
    guess = np.empty_like(coarse)
    _halve(maps, coarse)
    _fill_maps(coarse, guess)
    _double(guess, maps, filled)
    spare = np.empty_like(filled)
    for _ in range(RELAXATIONS):
        _relax(maps, filled, spare)
        _relax(maps, spare, filled)


def fill_maps(cells: Array) -> Array:
    """A contiguous copy in which each map, over the last two axes, has no NaN."""
    maps = np.ascontiguousarray(cells).reshape(-1, *np.atleast_2d(cells).shape[-2:])
    filled = np.empty_like(maps)
    step = max(BATCH_CELLS // maps[0].size, 1)
    for start in range(0, len(maps), step):
        _fill_maps(maps[start : start + step], filled[start : start + step])
    return filled.reshape(cells.shape)


def fill_gaps(cells: Array, missing: Array) -> Array:
    """``missing`` broadcasts to ``cells``, and has length 1 along the axes where it is constant."""
    if cells.ndim < 3 or len(missing) == 1:
        return fill_maps(cells)
    # Under clouds, a place's own mean over time says more than its neighbours do.
    with np.errstate(invalid="ignore"):
        n_observed = (~missing).sum(axis=0, keepdims=True, dtype=cells.dtype)
        mean = np.nansum(cells, axis=0, keepdims=True) / n_observed
    mean = fill_maps(mean)
    return np.where(missing, fill_maps(cells - mean) + mean, cells)
