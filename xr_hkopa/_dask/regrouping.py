"""Rechunking that reads its source several times, if once would hold too much of it."""

from __future__ import annotations

import bisect
import math
import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.optimization import cull
from dask.utils import parse_bytes

from .._arrays.geometry import chunks_of, edges_of, placed_boxes, relative
from .._arrays.types import Array, Box, Shape
from .client import active_client

#: Dask's setting for the bytes that may be held. It is unset by default, because the source may be
#: costly to compute.
LIMIT = "hkopa.regroup-limit"


def in_chunks_of(array: Any, chunks: Any, method: str | None = None) -> da.Array:
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method=method)
    return da.from_array(array, chunks, name=False, asarray=False)


def regrouped(array: Any, chunks: Shape, method: str | None = None) -> da.Array:
    """The array in regular ``chunks``. ``method`` is that of Dask's ``rechunk``.

    A chunk that is deep in time needs many whole maps, which Dask holds until it has cut them
    all up. Over the limit, each band of rows is therefore cut from a read of its own.
    """
    limit = dask.config.get(LIMIT, None)
    if isinstance(array, np.ndarray):
        return _as_views(array, chunks)
    if limit is None or not isinstance(array, da.Array) or is_on_workers(array):
        return in_chunks_of(array, chunks, method)
    needed = list(map(min, chunks, array.shape))
    held = list(map(max, needed, array.chunksize))
    steps = list(array.shape)
    if held != list(array.chunksize):
        for axis, size in enumerate(needed):
            excess = math.prod(held) * array.itemsize / parse_bytes(limit)
            if excess > 1 and held[axis] > size:
                held[axis] = steps[axis] = max(int(held[axis] / excess) // size, 1) * size
    if steps != list(array.shape):
        array = _in_bands(array, steps)
    return in_chunks_of(array, chunks, method)


def _as_views(array: Array, chunks: Shape) -> da.Array:
    """``from_array`` would copy the array. A caller that stays lazy must pass a copy."""
    name = f"hkopa-views-{uuid.uuid4().hex}"
    sizes = da.core.normalize_chunks(chunks, array.shape)
    views = {(name, *place): array[box] for place, box in placed_boxes(edges_of(sizes))}
    return da.Array(views, name, sizes, dtype=array.dtype)


def is_on_workers(array: da.Array) -> bool:
    client = active_client()
    return client is not None and bool(client.futures_of(array))


def _window(graph: dict[Any, Any], key: Any, box: Box) -> Array:
    return np.array(dask.get(graph, key, callbacks=())[box])


def _in_bands(array: da.Array, steps: list[int]) -> da.Array:
    """Cut at each multiple of ``steps`` too. Every part computes its chunk for itself.

    ``dask.graph_manipulation.clone`` would do, but Dask then fails to fuse the copies' tasks.
    """
    (source,) = dask.optimize(array)
    graph = dict(source.__dask_graph__())
    name = f"band-{tokenize(array, steps)}"
    tasks = {}
    starts = edges_of(array.chunks)
    edges = [sorted({*own, *range(0, own[-1], n)}) for own, n in zip(starts, steps, strict=True)]
    for place, box in placed_boxes(edges):
        index = [bisect.bisect(own, side.start) - 1 for own, side in zip(starts, box, strict=True)]
        chunk = tuple(slice(own[i], own[i + 1]) for own, i in zip(starts, index, strict=True))
        key = (source.name, *index)
        tasks[name, *place] = (partial(_window, cull(graph, [key])[0], key, relative(box, chunk)),)
    return da.Array(tasks, name, chunks_of(edges), dtype=array.dtype)
