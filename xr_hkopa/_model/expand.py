"""Turn groups of terms back into cells: a box, a grid of indices or scattered points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.geometry import bands, bounding_box, extent, relative
from .._arrays.sizes import CACHE_CELLS
from .._arrays.terms import Group
from .._arrays.thresholds import DENSE_SHARE
from .._arrays.tiling import interleave, pieces, unrearrange
from .._arrays.types import Array, Box, Shape


def _product(left: Array, right: Array, out: Array) -> None:
    """Set the contiguous ``out`` to the sum of ``kron(left[..., k], right[..., k])``."""
    config = left.shape[:-1]
    tile = right.shape[:-1]
    rank = left.shape[-1]
    if rank == 1:  # matmul leaves an outer product to a slow loop, and not to BLAS
        left, right = (np.concatenate([f, np.zeros_like(f)], axis=-1) for f in (left, right))
        rank = 2
    if min(config[-1], tile[-1]) < 2 or config[-1] * tile[-1] < 64:
        matrix = left.reshape(-1, rank) @ right.reshape(-1, rank).T
        out[...] = unrearrange(matrix, config, out.shape)
        return
    # (p, 1, q, rank) @ (1, h, rank, w) -> (p, h, q, w), which is the layout of the result.
    ones = (1,) * (len(config) - 1)
    rows = left.reshape(*interleave(config[:-1], ones), config[-1], rank)
    columns = right.reshape(*interleave(ones, tile[:-1]), tile[-1], rank).swapaxes(-1, -2)
    if columns.strides[-1] != columns.itemsize:
        columns = np.ascontiguousarray(columns)
    np.matmul(rows, columns, out=out.reshape(interleave(config, tile)))


def _within(group: Group, box: Box, dtype: DTypeLike) -> tuple[Array, Array]:
    """The factors on their grids. They are converted once if the box needs most of them anyway."""
    left = group.left.reshape(*group.config, -1)
    right = group.right.reshape(*group.tile, -1)
    if math.prod(extent(box)) < len(group.left) * len(group.right) / 2:
        return left, right
    terms_before_cells = np.ascontiguousarray(right.swapaxes(-1, -2), dtype)
    return np.ascontiguousarray(left, dtype), terms_before_cells.swapaxes(-1, -2)


def expand_box(
    groups: Sequence[Group],
    box: Box,
    offset: float = 0.0,
    dtype: DTypeLike = np.float64,
    work_dtype: DTypeLike = np.float64,
) -> Array:
    """The sum over a box, at a cost that depends on the box alone."""
    out = np.empty(extent(box), dtype)
    if out.size == 0:
        return out
    factors = [_within(group, box, work_dtype) for group in groups]
    spare = np.empty((2, min(out.size, CACHE_CELLS)), work_dtype)
    for band in bands(box, CACHE_CELLS):
        total = target = out[relative(band, box)]
        if out.dtype != work_dtype:
            total = spare[0, : target.size].reshape(target.shape)
        if not groups:
            total[...] = 0
        for i, (group, (left, right)) in enumerate(zip(groups, factors, strict=True)):
            for piece in pieces(band, group.tile):
                cells = total[piece.cells]
                direct = i == 0 and cells.flags.c_contiguous
                part = cells if direct else spare[1, : cells.size].reshape(cells.shape)
                a, b = (f.astype(work_dtype, copy=False) for f in (left[piece.a], right[piece.b]))
                _product(a, b, part)
                if i:
                    cells += part
                elif not direct:
                    cells[...] = part
        if offset:
            total += offset
        if total is not target:
            target[...] = total
    return out


def expand_rows(
    groups: Sequence[Group], shape: Shape, offset: float, dtype: DTypeLike, work_dtype: DTypeLike
) -> Array:
    """The whole sum in one compiled pass, however many configurations it has."""
    from .._kernels import rows
    from .._kernels.packed import pack

    out = np.empty(shape, dtype)
    tiles = np.array([group.tile for group in groups])
    packed = pack(groups, work_dtype)
    rows.expand_rows(
        np.array(shape), tiles, *packed, float(offset), False, out.reshape(-1, shape[-1])
    )
    return out


def expand_points(groups: Sequence[Group], points: Sequence[Array], offset: float = 0.0) -> Array:
    """The sum at points given by one array of indices for each axis, which broadcast."""
    total = np.full(np.broadcast_shapes(*(index.shape for index in points)), offset)
    for group in groups:
        tiles, within = zip(*map(np.divmod, points, group.tile), strict=True)
        rows = np.ravel_multi_index(tiles, group.config)
        columns = np.ravel_multi_index(within, group.tile)
        for a, b in zip(group.left.T, group.right.T, strict=True):
            total += a[rows] * b[columns]
    return total


def expand_grid(groups: Sequence[Group], indices: Sequence[Array], offset: float = 0.0) -> Array:
    """The sum at every combination of the indices along each axis, as ``np.ix_`` selects."""
    shape = tuple(len(index) for index in indices)
    if 0 in shape:
        return np.empty(shape)
    box = bounding_box(indices)
    if math.prod(shape) < DENSE_SHARE * math.prod(extent(box)):
        return expand_points(groups, np.ix_(*indices), offset)
    cells = expand_box(groups, box, offset)
    for axis, (index, side) in enumerate(zip(indices, box, strict=True)):
        if not np.array_equal(index, np.arange(side.start, side.stop)):
            cells = cells.take(index - side.start, axis)
    return cells
