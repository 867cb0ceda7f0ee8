"""The rearrangement, which lays an array out as one row for each tile, and boxes of tiles.

It is from Van Loan and Pitsianis, "Approximation with Kronecker Products" (1993), who showed that
the nearest sum of Kronecker products of one configuration is the SVD of the rearranged matrix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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


def whole(shape: Shape) -> Box:
    return tuple(slice(0, size) for size in shape)


def box_at(corner: Sequence[int], shape: Sequence[int]) -> Box:
    return tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))


def extent(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def boxes(edges: Sequence[Sequence[int]]) -> Iterator[Box]:
    """The boxes of a grid in C order, from the edges along each axis."""
    return itertools.product(*([slice(*pair) for pair in itertools.pairwise(e)] for e in edges))


def regular_edges(shape: Shape, block: Shape) -> list[list[int]]:
    return [[*range(0, size, step), size] for size, step in zip(shape, block, strict=True)]


def shrink_to(shape: Shape, cells: int) -> Shape:
    """Halve the longest side of ``shape`` until it holds at most ``cells``."""
    block = list(shape)
    while math.prod(block) > cells:
        longest = block.index(max(block))
        block[longest] = -(-block[longest] // 2)
    return tuple(block)


def bands(box: Box, cells: int) -> Iterator[Box]:
    """Cut a box across its leading axes into runs of about ``cells`` cells, in memory order."""
    shape = extent(box)
    block = [min(n, max(1, cells // math.prod(shape[i + 1 :]))) for i, n in enumerate(shape)]
    edges = regular_edges(shape, tuple(block))
    return boxes([[side.start + e for e in axis] for side, axis in zip(box, edges, strict=True)])


def relative(box: Box, outer: Box) -> Box:
    """``box`` counted from the corner of ``outer``."""
    return tuple(
        slice(side.start - out.start, side.stop - out.start)
        for side, out in zip(box, outer, strict=True)
    )


def overlap(first: Box, second: Box) -> Box:
    """The cells that two boxes share. A side has no length if there are none."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def grid_of(shape: Shape, tile: Shape) -> Shape:
    """The number of tiles along each axis. The last tile may reach past the edge."""
    return tuple(-(-size // side) for size, side in zip(shape, tile, strict=True))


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


def outer(indices: Sequence[Array]) -> tuple[Any, ...]:
    """``np.ix_``, as slices where that is the same, because they are many times quicker."""
    if all(map(is_run, indices)):
        return tuple(slice(index[0], index[-1] + 1) for index in indices)
    return np.ix_(*indices)


def is_run(index: Array) -> bool:
    return len(index) > 0 and bool((index[1:] - index[:-1] == 1).all())


def cover(shape: Shape, tile: Shape) -> Shape:
    """The least shape of whole tiles that holds ``shape``."""
    return tuple(-(-size // side) * side for size, side in zip(shape, tile, strict=True))


def by_block(index: Array, side: int) -> list[tuple[int, Array, Array]]:
    """For each block that an index touches: its number, and the places in the index and block."""
    numbers, within = np.divmod(index, side)
    order = np.argsort(numbers, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    return [(int(numbers[run[0]]), run, within[run]) for run in runs if len(run)]


def spread_over(grid: Shape, count: int) -> Array:
    """The flat numbers of some places in a grid. Golden-ratio steps fall in with no period."""
    total = math.prod(grid)
    step = next(n for n in range(int(0.618 * total), total + 2) if math.gcd(n, total) == 1)
    return np.sort((total // 2 + step * np.arange(min(count, total))) % total)


def sample_boxes(shape: Shape, sides: Shape, cells: int) -> tuple[Array, ...]:
    """An index that takes boxes from all over an array, with so many cells, as (box, *sides)."""
    sides = tuple(map(min, sides, shape))
    grid = tuple(size // side for size, side in zip(shape, sides, strict=True))
    places = np.unravel_index(spread_over(grid, max(cells // math.prod(sides), 1)), grid)
    within = np.ix_(*map(np.arange, sides))
    return tuple(
        np.add.outer(place * side, steps)
        for place, side, steps in zip(places, sides, within, strict=True)
    )
