"""A block cut into tiles, with the arguments that the kernels in ``tiles.py`` take for it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._arrays.types import Array, Shape
from .._kernels.simd import WIDE_LANES
from . import tiles
from .golomb import Entries


class Candidates(NamedTuple):
    """The entries of some tiles that pass a floor, before any rounding. See ``tiles.project``."""

    ends: Array
    places: Array
    values: Array
    remainders: Array


#: The kernels' own function, uncompiled, so that both sides agree on the layout.
_padded = tiles.padded.py_func  # type: ignore[attr-defined]


def _aligned_zeros(size: int, dtype: np.dtype[Any]) -> Array:
    """Zeros that start on a cache line, so that a load of wide lanes touches only one."""
    zeros = np.zeros(size + 64, dtype)
    first = -zeros.ctypes.data % 64 // dtype.itemsize
    return zeros[first : first + size]


def _arguments(
    cells: Array, tile: Shape, ranks: Shape, matrices: Sequence[Array]
) -> tuple[Array, Array, Array, Array]:
    """The kernels' ``axes``, ``matrices``, ``scratch`` and ``rows``."""
    dtype = cells.dtype
    sizes = [len(matrix) * _padded(matrix.shape[1]) for matrix in matrices]
    *starts, end = itertools.accumulate(sizes, initial=0)
    joined = _aligned_zeros(end, dtype)
    for matrix, start, size in zip(matrices, starts, sizes, strict=True):
        joined[start : start + size].reshape(len(matrix), -1)[:, : matrix.shape[1]] = matrix
    axes = np.array(
        list(zip(cells.shape, tile, ranks, starts, cells.strides, strict=True)), tiles.AXIS
    )
    axes["stride"] //= cells.itemsize
    half = math.prod(tile) + 8 * max(tile) + 2 * WIDE_LANES
    scratch = _aligned_zeros(2 * _padded(half), dtype)
    rows = np.empty(math.prod(tile[:-1]), np.int64)
    return axes, joined, scratch, rows


def project(
    cells: Array,
    vectors: Sequence[Array],
    order: Array,
    numbers: Array,
    floors: Array,
    expected: float = math.inf,
) -> Candidates:
    """The entries above ``floors`` of the tiles ``numbers`` of a contiguous, complete block.

    If there are more than twice the ``expected`` number of them, it takes a second pass.
    """
    tile = tuple(len(each) for each in vectors)
    ranks = tuple(each.shape[1] for each in vectors)
    axes, matrices, scratch, rows = _arguments(cells, tile, ranks, vectors)
    most = int(min(2 * expected + 4 * len(order), len(numbers) * len(order)))
    ends = np.empty(len(numbers), np.int64)
    found = (ends, np.empty(most, np.uint32), np.empty(most, cells.dtype), np.empty(len(numbers)))
    floors = floors.astype(cells.dtype)
    reaches = np.empty(len(order), cells.dtype)
    reaches[order] = 1 + np.arange(len(order))
    flat = cells.reshape(-1)
    arguments = (flat, axes, matrices, numbers, floors, order, reaches, scratch, rows, found)
    if not tiles.project(*arguments):
        return project(cells, vectors, order, numbers, floors)
    count = ends[-1] if len(ends) else 0
    return Candidates(ends, found[1][:count], found[2][:count], found[3])


def all_entries(cells: Array, vectors: Sequence[Array], numbers: Array) -> Array:
    """(tiles, terms), for complete sets of vectors."""
    tile = tuple(len(each) for each in vectors)
    axes, matrices, scratch, rows = _arguments(cells, tile, tile, vectors)
    values = np.empty(len(numbers) * math.prod(tile), cells.dtype)
    order = np.empty(math.prod(tile), np.uint32)
    unused = values[:0]
    found = (np.empty(0, np.int64), np.empty(0, np.uint32), values, np.empty(0))
    flat = cells.reshape(-1)
    tiles.project(flat, axes, matrices, numbers, unused, order, unused, scratch, rows, found)
    return values.reshape(len(numbers), -1)


def expand(
    entries: Entries,
    vectors: Sequence[Array],
    order: Array,
    scaling: tuple[float, float],
    numbers: Array,
    cells: Array,
    weights: Array | None = None,
) -> float:
    """Write the tiles ``numbers`` into ``cells``, whose rows are contiguous.

    ``scaling`` is the step and the offset. Given ``weights``, which may be empty, ``cells`` is the
    data, and the result is the tiles' weighted sum of squared errors.
    """
    dtype = cells.dtype
    tile = tuple(len(each) for each in vectors)
    ranks = tuple(each.shape[1] for each in vectors)
    transposed = [each.T for each in vectors]
    axes, matrices, scratch, rows = _arguments(cells, tile, ranks, transposed)
    terms = np.array(np.divmod(order, math.prod(ranks[1:])), np.int64)
    return tiles.expand(
        (entries.starts, entries.places, entries.levels),
        terms,
        np.array(scaling, dtype),
        axes,
        matrices,
        numbers,
        scratch,
        rows,
        as_strided(cells, (1 + (axes["size"] - 1) @ axes["stride"],), (cells.itemsize,)),
        np.empty(0, dtype) if weights is None else weights,
        weights is not None,
    )
