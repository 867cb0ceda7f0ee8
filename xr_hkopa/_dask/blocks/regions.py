"""Regions: the groups of whole blocks that one task fits."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from ..._arrays.geometry import grid_of, shrink_to
from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.types import Array, Shape
from ..mapping import map_chunks
from ..slices import Stack, slice_at
from ..threads import one_blas_thread


def region_for(values: Any, block: Shape) -> Shape:
    """The shape of a region, as near to the given chunks as serves."""
    ndim = len(block)
    shape = values.shape[-ndim:]
    given = getattr(values, "chunksize", values.shape)[-ndim:]
    counts = [max(round(size / side), 1) for size, side in zip(given, block, strict=True)]
    most = max(min(CHUNK_CELLS, math.prod(shape) // 4) // math.prod(block), 1)
    counts = list(shrink_to(tuple(counts), most))
    for axis in reversed(range(ndim)):  # tiny chunks are joined
        fewest = max(most // 16 // math.prod(counts), 1)
        counts[axis] = min(counts[axis] * fewest, -(-shape[axis] // block[axis]))
    return tuple(map(operator.mul, counts, block))


def run_of_regions(shape: Shape, chunks: Shape, region: Shape) -> Shape:
    """A region that is widened along the last axes, as far as ``chunks`` hold those whole.

    The regions within it are consecutive in C order.
    """
    axis = len(shape)
    while axis and chunks[axis - 1] >= shape[axis - 1]:
        axis -= 1
    return region[:axis] + shape[axis:]


def grid_chunks(values: da.Array, block: Shape) -> tuple[Shape, ...]:
    """The chunks of an array ``in_regions``, counted in blocks."""
    sides = (1,) * (values.ndim - len(block)) + block
    return tuple(
        tuple(-(-size // side) for size in sizes)
        for sizes, side in zip(values.chunks, sides, strict=True)
    )


def _each_slice(
    values: Array, weights: Array | None, *extras: Any, fit: Callable[..., Any], block: Shape
) -> Array:
    stack = Stack(values, weights, len(block))
    out = np.empty(stack.loop + grid_of(stack.shape, block), object)
    with one_blas_thread():
        for index, region in stack.slices():
            out[index] = fit(region, *(slice_at(extra, index) for extra in extras))
    return out


def for_each_block(
    fit: Callable[..., Any], stack: Stack, block: Shape, *extras: da.Array | None, name: str = "fit"
) -> da.Array:
    """An array of objects, one for each block, from ``fit(region, *extras)`` in each slice."""
    task = partial(_each_slice, fit=fit, block=block)
    inputs = [stack.values, stack.weights, *extras]
    return map_chunks(task, inputs, grid_chunks(stack.values, block), name)
