"""How the slices of a stack are shared out among tasks."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
from dask.system import CPU_COUNT

from .._arrays.geometry import shrink_to
from .._arrays.sizes import TASK_CELLS
from .._arrays.types import Shape
from .regrouping import in_chunks_of, regrouped
from .slices import Stack

#: Tasks take fewer than ``TASK_CELLS`` if there would be fewer tasks than this for each core.
TASKS_PER_CORE = 8


def task_chunks(
    shape: Shape, chunks: Shape, slice_cells: int, task_cells: int = TASK_CELLS
) -> Shape:
    """Regular chunks for the looped dimensions, as near to the given ones as serves.

    Regular, because Zarr stores no others.
    """
    slices = max(
        min(task_cells // slice_cells, math.prod(shape) // (TASKS_PER_CORE * CPU_COUNT)), 1
    )
    block = list(shrink_to(chunks, slices))
    for axis in reversed(range(len(shape))):
        block[axis] = min(block[axis] * (slices // math.prod(block)), shape[axis])
    return tuple(block)


def in_regions(
    stack: Stack, region: Shape, task_cells: int = TASK_CELLS, method: str | None = None
) -> Stack:
    """The stack on Dask, with one region of some slices in each chunk.

    A region may be the whole slice. ``method`` is that of Dask's ``rechunk``.
    """
    values, weights, ndim = stack
    given = getattr(values, "chunksize", values.shape)[:-ndim]
    chunks = task_chunks(stack.loop, given, math.prod(region), task_cells)
    values = regrouped(values, chunks + region, method)
    return Stack(values, chunked_like(weights, values), ndim)


def chunked_like(weights: Any, values: da.Array) -> da.Array | None:
    """Any weights, in the chunks of ``values``.

    They are not broadcast, so that weights by latitude stay small.
    """
    if weights is None:
        return None
    weights = weights[(None,) * (values.ndim - weights.ndim)]
    sizes = zip(values.chunks, weights.shape, strict=True)
    return in_chunks_of(weights, tuple(chunks if size > 1 else (1,) for chunks, size in sizes))
