"""Boxes of cells, grids of such boxes, and indices into them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .types import Array, Box, Shape


def whole(shape: Shape) -> Box:
    return tuple(slice(0, size) for size in shape)


def box_at(corner: Sequence[int], shape: Sequence[int]) -> Box:
    return tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))


def extent(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def corner_of(box: Box) -> Shape:
    return tuple(side.start for side in box)


def collapsed(shape: Shape, axes: Collection[int]) -> Shape:
    """The shape with length 1 along these axes."""
    return tuple(1 if axis in axes else size for axis, size in enumerate(shape))


def collapsed_box(box: Box, axes: Shape) -> Box:
    return tuple(slice(0, 1) if axis in axes else side for axis, side in enumerate(box))


def other_axes(axes: Shape, ndim: int) -> Shape:
    return tuple(axis for axis in range(ndim) if axis not in axes)


def part_of(array: Array, box: Box) -> Array:
    """The part in a box of an array that broadcasts. Its axes of length 1 stay as they are."""
    sides = zip(box, array.shape, strict=True)
    return array[tuple(side if size > 1 else slice(None) for side, size in sides)]


def boxes(edges: Sequence[Sequence[int]]) -> Iterator[Box]:
    """The boxes of a grid in C order, from the edges along each axis."""
    return itertools.product(*([slice(*pair) for pair in itertools.pairwise(e)] for e in edges))


def regular_edges(shape: Shape, block: Shape) -> list[list[int]]:
    return edges_within(whole(shape), block)


def edges_of(chunks: Iterable[Sequence[int]]) -> list[list[int]]:
    """The edges along each axis, from the lengths that Dask calls chunks."""
    return [[0, *itertools.accumulate(lengths)] for lengths in chunks]


def chunks_of(edges: Iterable[Sequence[int]]) -> tuple[Shape, ...]:
    return tuple(tuple(np.diff(along).tolist()) for along in edges)


def placed_boxes(edges: Sequence[Sequence[int]]) -> Iterator[tuple[Shape, Box]]:
    """``boxes``, each with its place in the grid."""
    return zip(np.ndindex(*(len(along) - 1 for along in edges)), boxes(edges), strict=True)


def windows(shape: Shape, block: Shape) -> Iterator[tuple[Shape, Box]]:
    """The place and the box of each block of an array."""
    return placed_boxes(regular_edges(shape, block))


def block_at(place: Sequence[int], block: Sequence[int]) -> Box:
    """The box of the block at a place in a regular grid. It may reach past the array's edge."""
    return tuple(slice(k * side, (k + 1) * side) for k, side in zip(place, block, strict=True))


def places_under(box: Box, block: Shape) -> list[range]:
    """Along each axis, the places of the blocks of a regular grid that a box touches."""
    return [range(side.start // n, -(-side.stop // n)) for side, n in zip(box, block, strict=True)]


def edges_within(box: Box, block: Sequence[int]) -> list[list[int]]:
    """The edges of a grid of blocks that starts at the corner of a box, and ends with it."""
    return [
        [*range(side.start, side.stop, n), side.stop] for side, n in zip(box, block, strict=True)
    ]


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
    return boxes(edges_within(box, block))


def relative(box: Box, outer: Box) -> Box:
    """``box`` counted from the corner of ``outer``."""
    return tuple(
        slice(side.start - out.start, side.stop - out.start)
        for side, out in zip(box, outer, strict=True)
    )


def moved_by(box: Box, corner: Sequence[int]) -> Box:
    """The box of a part, counted from the start of the whole in which the part has this corner."""
    return tuple(
        slice(at + side.start, at + side.stop) for at, side in zip(corner, box, strict=True)
    )


def overlap(first: Box, second: Box) -> Box:
    """The cells that two boxes share. A side has no length if there are none."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def grid_of(shape: Shape, tile: Shape) -> Shape:
    """The number of tiles along each axis. The last tile may reach past the edge."""
    return tuple(-(-size // side) for size, side in zip(shape, tile, strict=True))


def cover(shape: Shape, tile: Shape) -> Shape:
    """The least shape of whole tiles that holds ``shape``."""
    return tuple(-(-size // side) * side for size, side in zip(shape, tile, strict=True))


def outer(indices: Sequence[Array]) -> tuple[Any, ...]:
    """``np.ix_``, as slices where that is the same, because they are many times quicker."""
    if all(map(is_run, indices)):
        return tuple(slice(index[0], index[-1] + 1) for index in indices)
    return np.ix_(*indices)


def cut_to(array: Array, indices: Sequence[Array]) -> Array:
    """At these indices along its leading axes, except along those of length 1."""
    sizes = zip(indices, array.shape, strict=False)
    return np.asarray(array[outer([index if size > 1 else np.arange(1) for index, size in sizes])])


def is_run(index: Array) -> bool:
    return len(index) > 0 and bool((index[1:] - index[:-1] == 1).all())


def by_block(index: Array, side: int) -> list[tuple[int, Array, Array]]:
    """For each block that an index touches: its number, and the places in the index and block."""
    numbers, within = np.divmod(index, side)
    order = np.argsort(numbers, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    return [(int(numbers[run[0]]), run, within[run]) for run in runs if len(run)]


def bounding_box(indices: Sequence[Array]) -> Box:
    return tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)


def cells_within(indices: Sequence[Array], window: Box) -> tuple[list[Array], list[Array]] | None:
    """Where the indices that lie in a window are in their list, and in the window."""
    places = [
        np.flatnonzero((index >= side.start) & (index < side.stop))
        for index, side in zip(indices, window, strict=True)
    ]
    if not all(map(len, places)):
        return None
    return places, [i[p] - side.start for i, p, side in zip(indices, places, window, strict=True)]


def intersects(first: Box, second: Box) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(first, second, strict=True))
