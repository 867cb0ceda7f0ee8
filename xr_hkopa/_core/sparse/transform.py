"""A block cut into tiles, with the arguments that the kernels in ``tiles.py`` take for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arrays.types import Array, Shape
from ..kernels.simd import LANES
from . import tiles
from .golomb import Entries


class Candidates(NamedTuple):
    """The entries of some tiles that pass a floor, before any rounding. See ``tiles.project``."""

    ends: Array
    places: Array
    values: Array
    remainders: Array


def _arguments(
    cells: Array, tile: Shape, ranks: Shape, matrices: Sequence[Array]
) -> tuple[Array, Array, Array, Array]:
    """The kernels' ``axes``, ``matrices``, ``scratch`` and ``rows``."""
    dtype = cells.dtype
    padded = []
    for matrix in matrices:
        n_rows, width = matrix.shape
        padded.append(np.zeros((n_rows, -(-width // LANES) * LANES), dtype))
        padded[-1][:, :width] = matrix
    starts = np.cumsum([0] + [matrix.size for matrix in padded[:-1]])
    axes = np.array([cells.shape, tile, ranks, starts, cells.strides], np.int64)
    axes[tiles.STRIDE] //= cells.itemsize
    slack = 8 * max(tile) + 64 + LANES
    scratch = np.zeros((2, math.prod(tile) + slack), dtype)
    rows = np.empty(math.prod(tile[:-1]), np.int64)
    return axes, np.concatenate(padded, axis=None), scratch, rows


def project(
    cells: Array, vectors: Sequence[Array], order: Array, numbers: Array, floors: Array
) -> Candidates:
    """The entries above ``floors`` of the tiles ``numbers`` of a contiguous, complete block."""
    tile = tuple(len(each) for each in vectors)
    ranks = tuple(each.shape[1] for each in vectors)
    axes, matrices, scratch, rows = _arguments(cells, tile, ranks, vectors)
    most = len(numbers) * len(order) + 1
    ends = np.empty(len(numbers), np.int64)
    found = (ends, np.empty(most, np.uint32), np.empty(most, cells.dtype), np.empty(len(numbers)))
    floors = floors.astype(cells.dtype)
    place_of = np.empty(len(order), np.uint64)
    place_of[order] = np.arange(len(order))
    orders = (order, place_of, np.zeros(-(-len(order) // 64), np.uint64))
    tiles.project(cells.reshape(-1), axes, matrices, numbers, floors, orders, scratch, rows, found)
    count = ends[-1] if len(ends) else 0
    return Candidates(ends, found[1][:count], found[2][:count], found[3])


def all_entries(cells: Array, vectors: Sequence[Array], numbers: Array) -> Array:
    """(tiles, terms), for complete sets of vectors."""
    tile = tuple(len(each) for each in vectors)
    axes, matrices, scratch, rows = _arguments(cells, tile, tile, vectors)
    values = np.empty(len(numbers) * math.prod(tile), cells.dtype)
    unused = np.empty(0, np.uint64)
    orders = (np.empty(math.prod(tile), np.uint32), unused, unused)
    found = (np.empty(0, np.int64), np.empty(0, np.uint32), values, np.empty(0))
    tiles.project(cells.reshape(-1), axes, matrices, numbers, values, orders, scratch, rows, found)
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
        as_strided(cells, (1 + (axes[tiles.SHAPE] - 1) @ axes[tiles.STRIDE],), (cells.itemsize,)),
        np.empty(0, dtype) if weights is None else weights,
        weights is not None,
    )
