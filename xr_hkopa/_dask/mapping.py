"""The one way in which a function is mapped over the slices, regions or blocks of Dask arrays."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from .._arrays.types import Array, Shape

Chunks = Sequence[Shape]
#: The partial results that are merged together, so that few of them wait in memory at a time.
FAN_IN = 8


def map_chunks(
    task: Callable[..., Any],
    arrays: Iterable[da.Array | None],
    chunks: Chunks,
    name: str,
    dtype: DTypeLike = object,
    tail: Shape = (),
) -> da.Array:
    """``task`` of the chunks at each place, as a generalised ufunc applies it.

    ``chunks`` are those of the result's leading axes, and ``tail`` is the shape of the rest. Along
    the leading axes that it has, an array has as many chunks as the result, or a single chunk that
    every task gets. Its further axes are core dimensions, which each task gets whole.
    """
    ndim = len(chunks)
    unused = itertools.count(ndim + len(tail))
    inputs: list[Any] = []
    for array in arrays:
        if array is None:
            inputs += [None, None]
        else:
            core = itertools.islice(unused, max(array.ndim - ndim, 0))
            inputs += [array, (*range(min(ndim, array.ndim)), *core)]
    return da.blockwise(
        task,
        range(ndim + len(tail)),
        *inputs,
        new_axes=dict(enumerate(tail, ndim)),
        adjust_chunks=dict(enumerate(map(tuple, chunks))),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * (ndim + len(tail)), dtype),
        token=f"hkopa-{name}",
    )


def from_tasks(
    name: str, tasks: dict[Any, Any], sources: Sequence[da.Array], chunks: Any, dtype: DTypeLike
) -> da.Array:
    """An array whose chunks come from those of the ``sources`` in a pattern of its own."""
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=sources)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def outputs_of(
    results: da.Array, likes: Mapping[str, Array], chunks: Chunks
) -> dict[str, da.Array]:
    """Split tasks that each gave a dict of arrays. ``likes`` has the type and tail of each."""
    return {
        name: map_chunks(operator.itemgetter(name), [results], chunks, name, like.dtype, like.shape)
        for name, like in likes.items()
    }


def along(index: Array, axis: int, chunks: Any) -> da.Array:
    """An index in these chunks, for the leading axis with this number."""
    ones = (1,) * axis
    return da.from_array(index.reshape(*ones, -1), (*ones, chunks))


def one_each(array: da.Array, ndim: int) -> Chunks:
    """The array's chunks, with one element for each chunk along the last ``ndim`` axes."""
    return (*array.chunks[:-ndim], *((1,) * count for count in array.numblocks[-ndim:]))


def row_at(arrays: Mapping[str, Any], index: Shape) -> dict[str, Array]:
    where: Any = (*index, ...)
    return {name: np.asarray(array)[where] for name, array in arrays.items()}


def _each_row(
    function: Callable[..., Any],
    names: list[str],
    ndim: int,
    dtype: DTypeLike,
    tail: Shape,
    *arrays: Array,
) -> Array:
    leading = np.shape(arrays[0])[:ndim]
    out = np.empty(leading + tail, dtype)
    for index in np.ndindex(leading):
        out[index] = function(row_at(dict(zip(names, arrays, strict=True)), index))
    return out


def per_element(
    function: Callable[..., Any],
    arrays: Mapping[str, Any],
    chunks: Sequence[Any],
    dtype: DTypeLike = object,
    tail: Shape = (),
    lazy: bool = False,
) -> Any:
    """``map_chunks`` for a function of the named arrays at one index along the leading axes.

    The arrays are brought into ``chunks``. If none is lazy, nor is the result, unless ``lazy``.
    """
    ndim = len(chunks)
    task = partial(_each_row, function, list(arrays), ndim, dtype, tail)
    if not lazy and not any(isinstance(array, da.Array) for array in arrays.values()):
        return task(*arrays.values())
    cut = [da.asarray(a).rechunk((*chunks, *[-1] * (a.ndim - ndim))) for a in arrays.values()]
    return map_chunks(task, cut, cut[0].chunks[:ndim], "unpack", dtype, tail)
