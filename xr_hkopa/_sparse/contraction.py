"""Weighted sums of a sparse block: the weights are projected on the vectors, not the reverse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arrays.geometry import other_axes
from .._arrays.types import Array, Box, Shape
from .._kernels.jit import kernel
from .basis import Basis
from .golomb import Entries


@kernel
def _accumulate(
    entries: tuple[Array, Array, Array],
    of_tiles: Array,
    of_terms: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add each level times its row of ``weights`` (n, k) to its row of ``out`` (m, k).

    An entry's two rows are the sums of those in ``of_tiles`` (2, tiles) and ``of_terms`` (2, n).
    """
    starts, places, levels = entries
    for tile in range(len(starts) - 1):
        for j in range(starts[tile], starts[tile + 1]):
            source = np.uint64(of_tiles[0, tile] + of_terms[0, places[j]])
            target = np.uint64(of_tiles[1, tile] + of_terms[1, places[j]])
            for k in range(out.shape[1]):
                out[target, k] += levels[j] * weights[source, k]


def _by_tiles(array: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each run of cells along each leading axis by that axis's matrix (out, in)."""
    for axis, matrix in enumerate(matrices):
        before = array.shape[:axis]
        after = array.shape[axis + 1 :]
        if math.prod(after) == 1:
            product = array.reshape(-1, matrix.shape[1]) @ matrix.T
        else:
            product = matrix @ array.reshape(-1, matrix.shape[1], math.prod(after))
        array = product.reshape(*before, -1, *after)
    return array


def _rows(grid: Shape, ranks: Shape, axes: Shape) -> tuple[Array, Array]:
    """What each tile and each term add to the row number in an array of entries over ``axes``."""
    of_tiles = np.zeros(grid, np.int64)
    of_terms = np.zeros(ranks, np.int64)
    stride = 1
    for axis in reversed(axes):
        along = (-1,) + (1,) * (len(grid) - axis - 1)
        of_tiles += np.arange(grid[axis]).reshape(along) * (ranks[axis] * stride)
        of_terms += np.arange(ranks[axis]).reshape(along) * stride
        stride *= grid[axis] * ranks[axis]
    return of_tiles.ravel(), of_terms.ravel()


def contract_entries(
    entries: Entries, basis: Basis, grid: Shape, weights: Array, axes: Shape, box: Box
) -> Array:
    """``Model._contract`` for the entries of a block, in steps."""
    kept = other_axes(axes, len(grid))
    n_columns = weights.shape[-1]
    padded = np.zeros((*(grid[axis] * basis.tile[axis] for axis in axes), n_columns))
    padded[tuple(box[axis] for axis in axes)] = weights
    projected = _by_tiles(padded, [basis.vectors[axis].T for axis in axes])
    sums = np.zeros((*(grid[axis] * basis.ranks[axis] for axis in kept), n_columns))
    of_tiles, of_terms = zip(*(_rows(grid, basis.ranks, own) for own in (axes, kept)), strict=True)
    _accumulate(
        (entries.starts, entries.places, entries.levels),
        np.array(of_tiles),
        np.array(of_terms).take(basis.order, axis=1),
        projected.reshape(-1, n_columns),
        sums.reshape(-1, n_columns),
    )
    cells = _by_tiles(sums, [basis.vectors[axis] for axis in kept])
    return cells[tuple(box[axis] for axis in kept)]
