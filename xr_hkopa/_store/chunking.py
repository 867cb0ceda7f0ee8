"""The shape of an archive's chunks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import dask
import numpy as np

from .._arrays.geometry import block_at, shrink_to
from .._arrays.spreading import spread_places
from .._arrays.types import Array, Shape
from .._codec import payload
from .._codec.targets import Target
from .._dask.threads import one_blas_thread

#: Cells of a field's chunk by default.
CHUNK_CELLS = 2**21
#: The length of a chunk along time, if that is fitted. Maps are cut rather than go below the first.
#: Beyond the second, the EOFs cost more time than they save bytes.
DEPTHS = (32, 128)
#: ``rel_error`` holds for each chunk against its own spread, which costs bytes where chunks differ.
#: So a lone matrix of up to this many cells is one chunk.
LONE_CELLS = 2**24
#: Slices of fewer cells than the first share a chunk, which then holds about the second.
TINY_SLICES = (2**12, 2**16)
#: Other variables have chunks of about so many cells, with room for so many steps to be appended.
PLAIN_CELLS = 2**20
PLAIN_STEPS = 2**12
#: Where maps are cut, these depths are tried on windows of this side. A shallow one is taken if it
#: costs at most this share more bytes than the last.
TRIED_DEPTHS = (1, 4, 16)
WINDOW_SIDE = 96
SHALLOW_COST = 0.06


def _power_below(limit: int) -> int:
    return 1 << max(limit, 1).bit_length() - 1


def field_chunks(
    sizes: Mapping[str, int], fitted: tuple[str, ...], given: Mapping[str, int], time: str | None
) -> Shape:
    """Chunks that keep the lengths ``given``.

    Their length along ``time`` does not depend on the data's, so that appends fill the same chunks
    as one write would.
    """
    sizes = {dim: max(size, 1) for dim, size in sizes.items()}
    block = {dim: given[dim] for dim in sizes if dim in given}

    def length(dim: str) -> int:
        asked = block.get(dim, sizes[dim])
        return asked if dim == time else min(asked, sizes[dim])

    def cells(dims: Iterable[str]) -> int:
        return math.prod(map(length, dims))

    if time in fitted and time not in block:
        others = cells(dim for dim in fitted if dim != time)
        deepest = max(
            DEPTHS[1] if len(fitted) > 2 else PLAIN_STEPS, _power_below(TINY_SLICES[1] // others)
        )
        block[str(time)] = min(max(_power_below(CHUNK_CELLS // others), DEPTHS[0]), deepest)
    free = [dim for dim in fitted if dim not in block]
    room = CHUNK_CELLS // cells(dim for dim in fitted if dim in block)
    block |= zip(free, shrink_to(tuple(sizes[dim] for dim in free), max(room, 2**10)), strict=True)

    room = TINY_SLICES[1] // cells(fitted) if cells(fitted) < TINY_SLICES[0] else 1
    looped = [dim for dim in reversed(list(sizes)) if dim not in block]
    for dim in sorted(looped, key=lambda dim: dim == time):
        block[dim] = _power_below(room) if dim == time else min(sizes[dim], room)
        room = max(room // block[dim], 1)
    return tuple(block[dim] for dim in sizes)


def plain_chunks(shape: Shape, growing: int) -> Shape:
    """The chunks of a variable that is no field, and that may grow along one axis."""
    block = list(shrink_to(tuple(max(size, 1) for size in shape), PLAIN_CELLS))
    if block:
        others = math.prod(block) // block[growing]
        block[growing] = max(block[growing], PLAIN_STEPS // others)
    return tuple(block)


def paying_depth(data: Any, axis: int, fitted: list[int], target: Target) -> int | None:
    """A shallow depth along ``axis`` if a sample shows that a deeper one would not pay.

    One map is quicker to read from shallow chunks. Only maps that must be cut anyway are tried.
    """
    shape = data.shape
    others = [k for k in fitted if k != axis]
    depth = min(shape[axis], TRIED_DEPTHS[-1])
    map_cells = math.prod(shape[k] for k in others)
    if map_cells * DEPTHS[0] <= 2 * CHUNK_CELLS or depth < 2 * TRIED_DEPTHS[1]:
        return None
    side = round(WINDOW_SIDE ** (2 / len(others)))
    sides = [min(side, size) if k in others else 1 for k, size in enumerate(shape)]
    grid = tuple(shape[k] // sides[k] if k in others else 1 for k in range(len(shape)))
    sides[axis] = depth
    windows = dask.compute(*(data[block_at(place, sides)] for place in spread_places(grid, 6)))
    stacks = [np.moveaxis(np.asarray(window), axis, 0) for window in windows]
    stacks.sort(key=lambda stack: -np.count_nonzero(stack[1:] > stack[:-1]))
    # The two windows that change most stand for the rest. Each depth takes its first steps of both.
    stack = np.concatenate(stacks[:2], axis=-1)

    def bytes_of(cells: Array) -> int:
        return len(payload.encode(cells, target)[0])

    with one_blas_thread():
        # Whole chunks would share their tables among many more cells, so those are left out.
        side_by_side = np.concatenate([stack[:1], stack[1:2]], axis=-1)
        tables = bytes_of(stack[:1]) + bytes_of(stack[1:2]) - bytes_of(side_by_side)
        deep = (bytes_of(stack) - tables) / depth
        for tried in TRIED_DEPTHS[:-1]:
            starts = (depth // 4 - tried // 2, 3 * depth // 4 - tried // 2)
            shallow = sum(bytes_of(stack[at : at + tried]) - tables for at in starts) / (2 * tried)
            if shallow <= (1 + SHALLOW_COST) * deep:
                return tried
    return None
