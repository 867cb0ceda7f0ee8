"""How the slices of a stack are shared out among tasks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from .._core.arrays.tiling import shrink_to
from .._core.arrays.types import Array, Shape
from .._core.model.base import Observed
from .in_memory import slice_at

#: A task takes about this many cells: enough to dwarf its overhead, and few enough to share out.
TASK_CELLS = 2**20
#: Unless that would leave fewer tasks than this for each core.
TASKS_PER_CORE = 4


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


def checked_slices(
    values: Array, weights: Array | None, ndim: int
) -> Iterator[tuple[Shape, Observed]]:
    """The index and the data of each slice of a chunk."""
    for index in np.ndindex(values.shape[:-ndim]):
        yield index, Observed.of(values[index], slice_at(weights, index))


def whole_slices(values: Any, weights: Any, ndim: int) -> tuple[da.Array, da.Array | None]:
    """A stack and its weights, with some whole slices in each chunk."""
    shape = values.shape[-ndim:]
    given = getattr(values, "chunksize", values.shape)[:-ndim]
    values = in_chunks_of(
        values, task_chunks(values.shape[:-ndim], given, math.prod(shape)) + shape
    )
    return values, None if weights is None else chunked_like(weights, values)


def in_chunks_of(array: Any, chunks: Any, method: str | None = None) -> da.Array:
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method=method)
    return da.from_array(array, chunks, name=False, asarray=False)


def chunked_like(weights: Any, values: da.Array) -> da.Array:
    """The weights in the chunks of ``values``.

    They are not broadcast, so that weights by latitude stay small.
    """
    weights = weights[(None,) * (values.ndim - weights.ndim)]
    sizes = zip(values.chunks, weights.shape, strict=True)
    return in_chunks_of(weights, tuple(chunks if size > 1 else (1,) for chunks, size in sizes))
