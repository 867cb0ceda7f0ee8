"""One read of a chunked array: a function of each chunk, with the results merged as they come.

Each read is a graph of its own. In one graph for a whole fit, Dask would keep every chunk in
memory from one read to the next.
"""

from __future__ import annotations

import bisect
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from ..._arrays.geometry import edges_of, placed_boxes
from ..._arrays.inputs import as_float, as_weights
from ..._arrays.types import Array, Box, Shape
from ..client import active_client
from ..mapping import FAN_IN
from ..slices import slice_at
from ..stacks import chunked_like
from ..threads import one_blas_thread

Result = TypeVar("Result")
#: Dask itself recomputes what a dead worker held, except what was sent to it. A read that lost
#: its factors that way is started again, up to this many times.
RETRIES = 3
#: Padding mirrors the last chunk, so one thinner than this joins its neighbour.
LEAST_EDGE = 32


class _Parcel:
    """Hides a value from Dask, which would search it for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(
    function: Callable[..., Result],
    box: Box,
    within: tuple[Shape, Shape],
    values: Array,
    weights: Array | None,
    *parcels: _Parcel,
) -> Result:
    values = as_float(values[within[0]])
    weights = None if weights is None else as_weights(weights[within[1]], values)
    with one_blas_thread():
        return function(values, weights, box, *(parcel.value for parcel in parcels))


def _usable(chunks: Sequence[int]) -> tuple[int, ...]:
    sizes = [size for size in chunks if size]
    if len(sizes) > 1 and sizes[-1] < min(LEAST_EDGE, sizes[-2] // 2):
        sizes[-2:] = [sum(sizes[-2:])]
    return tuple(sizes)


def readable(values: da.Array, weights: Any, ndim: int) -> tuple[da.Array, da.Array | None]:
    """A stack and its weights, in matching chunks, optimised once for all reads."""
    keep = (*values.chunks[:-ndim], *map(_usable, values.chunks[-ndim:]))
    (values,) = dask.optimize(values.rechunk(keep))
    (weights,) = dask.optimize(chunked_like(weights, values))
    return values, weights


def _locate(array: da.Array, index: Shape) -> tuple[Shape, Shape]:
    """The chunk of a slice along the looped dimensions, and where in it the slice lies."""
    numbers = []
    within = []
    for i, starts in zip(index, edges_of(array.chunks[: len(index)]), strict=True):
        i = min(i, starts[-1] - 1)
        numbers.append(bisect.bisect_right(starts, i) - 1)
        within.append(i - starts[numbers[-1]])
    return tuple(numbers), tuple(within)


def compute_now(graph: Delayed) -> Any:
    return graph.compute(optimize_graph=False)


class Reader:
    """A reader of the slice at ``index`` of arrays that are ``readable``."""

    def __init__(
        self,
        values: da.Array,
        weights: da.Array | None,
        index: Shape = (),
        compute: Callable[[Delayed], Any] = compute_now,
    ) -> None:
        self.values = values
        self.weights = weights
        self._index = index
        self._compute = compute
        self.chunks: tuple[Shape, ...] = values.chunks[len(index) :]
        self.edges = edges_of(self.chunks)
        self._sent: dict[int, tuple[Any, Any]] = {}  # by id: the value, kept alive, and its future

    def changed(self, change: Callable[[da.Array], da.Array]) -> Reader:
        """A reader of a function of this slice, with the same weights."""
        slices = change(self.values[self._index]), slice_at(self.weights, self._index)
        return Reader(*readable(*slices, len(self.chunks)), (), self._compute)

    def read(
        self,
        function: Callable[..., Result],
        merge: Callable[[Result, Result], Result],
        shared: Sequence[Any] = (),
    ) -> Result:
        """Merge ``function(values, weights, box, *shared)`` over the chunks, in a fixed order."""
        client = active_client()
        retries = RETRIES
        while True:
            try:
                graph = self._graph(function, merge, self._send(shared, client))
                result: Result = self._compute(graph)
                return result
            except (CancelledError, OSError) as error:
                if client is None or not retries or not _is_lost_worker(error):
                    raise
                retries -= 1
                self._sent.clear()

    def _send(self, shared: Sequence[Any], client: Any) -> list[Any]:
        """On a cluster, values go straight to the workers, once, and the graph names them."""
        if client is None:
            return [_Parcel(value) for value in shared]
        old = self._sent
        self._sent = {}
        for value in shared:
            if id(value) in old and old[id(value)][1].status == "finished":
                self._sent[id(value)] = old[id(value)]
        if new := [value for value in shared if id(value) not in self._sent]:
            # A task waits for a worker, and makes an adaptive cluster start one. Scatter does not.
            if not client.nthreads():
                client.submit(int, pure=False).result()
            futures = client.scatter([_Parcel(value) for value in new], hash=False)
            self._sent.update({id(v): (v, f) for v, f in zip(new, futures, strict=True)})
        return [self._sent[id(value)][1] for value in shared]

    def _tasks(self, name: str, function: Any, parcels: list[Any]) -> dict[Any, Any]:
        arrays = [array for array in (self.values, self.weights) if array is not None]
        places = [_locate(array, self._index) for array in arrays]
        within = (places[0][1], places[-1][1])
        tasks = {}
        for index, box in placed_boxes(self.edges):
            keys: list[Any] = [None, None]
            for k, (array, (first, _)) in enumerate(zip(arrays, places, strict=True)):
                last = np.minimum(index, np.subtract(array.numblocks[len(first) :], 1))
                keys[k] = (array.name, *first, *last.tolist())
            tasks[(name, *index)] = (partial(_run, function, box, within), *keys, *parcels)
        return tasks

    def _layered(self, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
        arrays = [array for array in (self.values, self.weights) if array is not None]
        return HighLevelGraph.from_collections(name, tasks, dependencies=arrays)

    def lazy(
        self, function: Callable[..., Array], shared: Sequence[Any], shape: Shape, dtype: DTypeLike
    ) -> da.Array:
        """``function`` of each chunk, as an array. The last chunks grow to make up ``shape``."""
        name = f"hkopa-residual-{uuid.uuid4().hex}"
        chunks = [(*c[:-1], size - sum(c[:-1])) for c, size in zip(self.chunks, shape, strict=True)]
        graph = self._layered(name, self._tasks(name, function, list(map(_Parcel, shared))))
        return da.Array(graph, name, chunks, dtype=dtype)

    def _graph(self, function: Any, merge: Any, parcels: list[Any]) -> Delayed:
        token = uuid.uuid4().hex
        name = f"hkopa-read-{token}"
        tasks = self._tasks(name, function, parcels)
        level = list(tasks)

        def merged(first: Any, second: Any) -> Any:
            key = (f"hkopa-merge-{token}", len(tasks))
            tasks[key] = (merge, first, second)
            return key

        while len(level) > 1:
            level = [reduce(merged, level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
        graph = self._layered(name, tasks)
        if self._index:  # the other slices' chunks are not sent to the scheduler
            graph = HighLevelGraph.from_collections(name, dict(graph.cull({level[0]})))
        return Delayed(level[0], graph, layer=name)


def _is_lost_worker(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    lost = CancelledError | CommClosedError | TimeoutError | ConnectionError
    return isinstance(error, lost) or isinstance(error.__cause__, lost)
