"""How the slices of a stack are shared out among tasks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from .._arrays.geometry import shrink_to
from .._arrays.sizes import TASK_CELLS
from .._arrays.types import Array, Shape
from .._model.base import Observed
from .in_memory import slice_at
from .regrouping import in_chunks_of, regrouped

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


def checked_slices(
    values: Array, weights: Array | None, ndim: int
) -> Iterator[tuple[Shape, Observed]]:
    """The index and the data of each slice of a chunk."""
    for index in np.ndindex(values.shape[:-ndim]):
        yield index, Observed.of(values[index], slice_at(weights, index))


def in_regions(
    values: Any,
    weights: Any,
    region: Shape,
    task_cells: int = TASK_CELLS,
    method: str | None = None,
) -> tuple[da.Array, da.Array | None]:
    """A stack and its weights, with one region of some slices in each chunk.

    A region may be the whole slice. ``method`` is that of Dask's ``rechunk``.
    """
    ndim = len(region)
    given = getattr(values, "chunksize", values.shape)[:-ndim]
    chunks = task_chunks(values.shape[:-ndim], given, math.prod(region), task_cells)
    values = regrouped(values, chunks + region, method)
    return values, None if weights is None else chunked_like(weights, values)


def chunked_like(weights: Any, values: da.Array) -> da.Array:
    """The weights in the chunks of ``values``.

    They are not broadcast, so that weights by latitude stay small.
    """
    weights = weights[(None,) * (values.ndim - weights.ndim)]
    sizes = zip(values.chunks, weights.shape, strict=True)
    return in_chunks_of(weights, tuple(chunks if size > 1 else (1,) for chunks, size in sizes))
