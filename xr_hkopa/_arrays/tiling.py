"""The rearrangement, which lays an array out as one row for each tile, and padding to tiles.

It is from Van Loan and Pitsianis, "Approximation with Kronecker Products" (1993), who showed that
the nearest sum of Kronecker products of one configuration is the SVD of the rearranged matrix.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .configs import sides, tile_of
from .types import Array, Box, Config, Shape


def interleave(first: Sequence[int], second: Sequence[int]) -> Shape:
    return tuple(n for pair in zip(first, second, strict=True) for n in pair)


def rearrange(array: Array, config: Config, buffer: Array | None = None) -> Array:
    """The paper's R: ``kron(a, b)`` becomes ``outer(a.ravel(), b.ravel())``. May be a view."""
    axes = range(2 * array.ndim)
    split = array.reshape(interleave(config, tile_of(config, array.shape)))  # (p, h, q, w)
    split = split.transpose(*axes[::2], *axes[1::2])
    if buffer is not None:
        np.copyto(target := buffer[: array.size].reshape(split.shape), split)
        split = target
    return split.reshape(sides(config, array.shape))


def unrearrange(matrix: Array, config: Config, shape: Shape) -> Array:
    ndim = len(shape)
    split = matrix.reshape(config + tile_of(config, shape))  # (p, q, h, w)
    return split.transpose(interleave(range(ndim), range(ndim, 2 * ndim))).reshape(shape)


class Piece(NamedTuple):
    """Part of a box that is itself a Kronecker product: ``kron(a[piece.a], b[piece.b])``."""

    cells: Box  # counted from the corner of the box
    a: Box
    b: Box


def _runs(side: slice, tile: int) -> Iterator[tuple[slice, slice, slice]]:
    at = side.start
    while at < side.stop:
        first, within = divmod(at, tile)
        count = (side.stop - at) // tile if within == 0 else 0
        length = count * tile or min(tile - within, side.stop - at)
        yield (
            slice(at - side.start, at - side.start + length),
            slice(first, first + max(count, 1)),
            slice(within, within + min(length, tile)),
        )
        at += length


def pieces(box: Box, tile: Shape) -> Iterator[Piece]:
    """Split a box, along each axis, into the end of a tile, whole tiles and the start of one.

    Each piece rearranges on its own into a block of the rearranged matrix. That is why neither a
    window nor a chunk has to line up with the tiles.
    """
    for runs in itertools.product(*map(_runs, box, tile)):
        yield Piece(*zip(*runs, strict=True))


def mirror_to(array: Array, shape: Shape) -> Array:
    """Extend an array to ``shape`` by reflection at its far edges."""
    return np.pad(array, _growth(array, shape), mode="symmetric")


def zeros_to(array: Array, shape: Shape) -> Array:
    return array if array.shape == shape else np.pad(array, _growth(array, shape))


def _growth(array: Array, shape: Shape) -> list[tuple[int, int]]:
    return [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]


def clear_padding(array: Array, shape: Shape) -> None:
    """Zero the cells of ``array`` that lie outside ``shape``."""
    for axis, size in enumerate(shape):
        if size < array.shape[axis]:
            array[(slice(None),) * axis + (slice(size, None),)] = 0
