"""Turn groups of terms back into cells: a box, a grid of indices or scattered points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .terms import Group, join
from .tiling import bands, extent, interleave, pieces, relative, unrearrange
from .types import Array, Box, Shape

#: Cells summed at a time, so that the partial sums stay in a core's cache.
BAND_CELLS = 2**17
#: One more pass over the output costs about as much as this many more terms in a product.
PASS_COST = 24
#: A strided window is cut out of its bounding box when it holds this share of the box.
DENSE_SHARE = 1 / 8


def _product(left: Array, right: Array) -> Array:
    """Sum of ``kron(left[..., k], right[..., k])``."""
    config, tile, rank = left.shape[:-1], right.shape[:-1], left.shape[-1]
    shape = tuple(count * size for count, size in zip(config, tile, strict=True))
    if rank == 1:  # matmul leaves an outer product to a slow loop, and not to BLAS
        left, right = (np.concatenate([f, np.zeros_like(f)], axis=-1) for f in (left, right))
        rank = 2
    if min(config[-1], tile[-1]) < 2 or config[-1] * tile[-1] < 64:
        return unrearrange(left.reshape(-1, rank) @ right.reshape(-1, rank).T, config, shape)
    # (p, 1, q, rank) @ (1, h, rank, w) -> (p, h, q, w), which is the layout of the result.
    ones = (1,) * (len(config) - 1)
    rows = left.reshape(*interleave(config[:-1], ones), config[-1], rank)
    columns = right.reshape(*interleave(ones, tile[:-1]), tile[-1], rank).swapaxes(-1, -2)
    product: Array = rows @ np.ascontiguousarray(columns)
    return product.reshape(shape)


def _retile_cost(tile: Shape, to: Shape) -> float:
    """How many terms of tile ``to`` it takes to write one of ``tile``."""
    pairs = [sorted(pair) for pair in zip(tile, to, strict=True)]
    return math.prod(math.inf if high % low else high // low for low, high in pairs)


def _retile(group: Group, like: Group) -> Group:
    """The same sum as more terms of another configuration, nested along each axis."""

    def spread(factor: Array, axis: int, split: tuple[int, int], move: int) -> Array:
        """Split ``axis`` in two, and move one half to the terms' axis."""
        parts = factor.reshape(*factor.shape[:axis], *split, *factor.shape[axis + 1 :])
        moved: Array = np.moveaxis(parts, axis + move, -1)
        return moved.reshape(*moved.shape[:-2], -1)

    def place(factor: Array, axis: int, ratio: int, outer: bool) -> Array:
        """Grow ``axis`` by ``ratio``, with each new term holding the factor in one position."""
        shape = [1] * (factor.ndim + 2)
        shape[axis + (not outer)] = shape[-1] = ratio
        grown: Array = np.expand_dims(factor, (axis + (not outer), -1)) * np.eye(ratio).reshape(
            shape
        )
        return grown.reshape(
            *factor.shape[:axis], -1, *factor.shape[axis + 1 : -1], grown.shape[-2] * ratio
        )

    left, right = group.left.reshape(*group.config, -1), group.right.reshape(*group.tile, -1)
    for axis, (old, new) in enumerate(zip(group.tile, like.tile, strict=True)):
        if new > old:
            left = spread(left, axis, (like.config[axis], new // old), move=1)
            right = place(right, axis, new // old, outer=True)
        elif new < old:
            left = place(left, axis, old // new, outer=False)
            right = spread(right, axis, (old // new, new), move=0)
    rank = left.shape[-1]
    return like.with_factors(left.reshape(-1, rank), right.reshape(-1, rank))


def consolidate(groups: Sequence[Group]) -> list[Group]:
    """Rewrite groups in fewer configurations where that makes them quicker to expand."""
    rest, merged = list(groups), []

    def saving(group: Group, host: Group) -> float:
        extra = group.rank * (_retile_cost(group.tile, host.tile) - 1)
        # Each extra term costs its arithmetic, and its factors must be written out first.
        return PASS_COST - extra * (1 + 256 / min(len(host.left), len(host.right)))

    while rest:
        host = max(rest, key=lambda host: sum(max(saving(g, host), 0) for g in rest))
        merged += join(_retile(g, host) for g in rest if saving(g, host) > 0)
        rest = [g for g in rest if saving(g, host) <= 0]
    return merged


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
    for band in bands(box, BAND_CELLS):
        target = out[relative(band, box)]
        total = target if out.dtype == work_dtype else np.empty(target.shape, work_dtype)
        if not groups:
            total[...] = 0
        for i, group in enumerate(groups):
            left, right = (
                group.left.reshape(*group.config, -1),
                group.right.reshape(*group.tile, -1),
            )
            for piece in pieces(band, group.tile):
                part = _product(
                    left[piece.a].astype(work_dtype, copy=False),
                    right[piece.b].astype(work_dtype, copy=False),
                )
                if i:
                    total[piece.cells] += part
                else:
                    total[piece.cells] = part
        if offset:
            total += offset
        if total is not target:
            target[...] = total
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
    box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)
    if math.prod(shape) < DENSE_SHARE * math.prod(extent(box)):
        return expand_points(groups, np.ix_(*indices), offset)
    cells = expand_box(groups, box, offset)
    for axis, (index, side) in enumerate(zip(indices, box, strict=True)):
        if not np.array_equal(index, np.arange(side.start, side.stop)):
            cells = cells.take(index - side.start, axis)
    return cells
