"""The layout of sparse and joined models, in which each region of blocks is one row of bytes."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from ...._arrays.geometry import (
    block_at,
    boxes,
    chunks_of,
    corner_of,
    edges_within,
    extent,
    overlap,
    part_of,
    placed_boxes,
    regular_edges,
    whole,
)
from ...._arrays.types import Array, Box, Shape
from ...._dask.mapping import from_tasks
from ...._dask.projecting import project_blocks
from ...._dask.regrouping import is_on_workers
from ...._dask.slices import Stack
from ...._model.base import TermFacts
from ...._model.block_sum import BlockSum
from .. import schema
from ..building import Builder
from ..checks import altered, damaged, moved, position_marks, row_key, stop_reason_of
from ..stored import Layout, Unpacked, blocks_in, no_term, term_numbers
from .records import read_records
from .rows import LEAST_CHUNK_BYTES, capacity_of, model_of_rows, rows_of
from .segments import Segment, first_rows, segments_of


class _Row(NamedTuple):
    """A row of some slices."""

    segment: Segment
    number: int
    #: Reads its bytes (*loop, 1, byte) beyond the first chunk, at least up to the given length.
    read_more: Callable[[int], Array]
    #: Where its key lies in the chunk of keys that it comes with.
    key_place: int = 0


def _more_chunks(length: int, graph: HighLevelGraph, first: tuple[Any, ...], ends: Array) -> Array:
    """Most rows end within their first chunk, so a task reads the others only if it needs them."""
    count = min(int(np.searchsorted(ends, length)) + 1, len(ends))
    keys = [(*first[:-1], number) for number in range(1, count)]
    return np.concatenate(dask.get(graph.cull(set(keys)), keys, callbacks=()), axis=-1)


def _more_bytes(length: int, row: xr.Variable) -> Array:
    return np.asarray(row[..., LEAST_CHUNK_BYTES:length].values)


def _as_bytes(numbers: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return numbers.astype(np.uint8, copy=False)


def _unpack_rows(rows: Sequence[_Row], box: Box, loop: Shape, *heads_and_keys: Any) -> Array:
    """For each slice, a list of the blocks of these rows that touch a box."""
    regions = np.empty(loop + (1,) * len(box), object)
    for number in range(regions.size):
        regions.flat[number] = []
    for row, head, keys in zip(rows, heads_and_keys[::2], heads_and_keys[1::2], strict=True):
        data = _as_bytes(np.asarray(head))
        lengths = 4 + data[..., 0, :4].astype(np.int64) @ 256 ** np.arange(4)
        if data.shape[-1] < lengths.max(initial=0):
            try:
                data = np.concatenate([data, _as_bytes(row.read_more(lengths.max()))], axis=-1)
            except ValueError:
                raise altered("a row of its payload is longer than its capacity") from None
        for index in np.ndindex(loop):
            # A key of 0 marks a row that belongs to other slices, which were fitted apart.
            if key := np.asarray(keys)[index][row.key_place].item():
                records = data[index][0, 4 : lengths[index]].tobytes()
                if key != row_key(records, row.number):
                    raise altered("a row of its payload fails its check")
                regions[index].item().extend(read_records(records, row.segment.blocks(row.number)))
    for blocks in regions.flat:
        sizes = [math.prod(extent(overlap(block.window, box))) for block in blocks]
        if sum(sizes) != math.prod(extent(box)):
            raise damaged("some of its blocks are lost")
        blocks[:] = itertools.compress(blocks, sizes)
    return regions


class PackedLayout(Layout):
    bulk = "payload"

    def __init__(self, dataset: xr.Dataset, origin: schema.Origin) -> None:
        super().__init__(dataset, origin)
        self.require(["payload_key", *map(schema.mark_name, range(self.ndim))])
        self.segments = segments_of(origin)
        self._first_rows = first_rows(self.segments)
        n_rows = dataset.sizes.get("payload_row", 1)
        if n_rows != self._first_rows[-1] or dataset.sizes.get("payload_byte", 1) < 4:
            raise ValueError(
                "the model lacks part of its payload; to take a window, "
                f"select along the data's own dimensions {origin.fitted}"
            )

    @cached_property
    def positions(self) -> list[xr.Variable]:
        positions = super().positions
        found = self._small(map(schema.mark_name, range(self.ndim)))
        for axis, (position, marks) in enumerate(zip(positions, found, strict=True)):
            expected = position_marks(self.origin.salt, np.atleast_1d(position.values), axis)
            is_along = set(position.dims) <= set(marks.dims)
            if not is_along or (marks.transpose(..., *position.dims).values != expected).any():
                raise moved(self.origin.fitted[axis])
        return positions

    @cached_property
    def region(self) -> Shape:
        return tuple(map(max, zip(*(segment.region for segment in self.segments), strict=True)))

    @property
    def row_capacity(self) -> int:
        return self.dataset.sizes["payload_byte"]

    def places_of(self, terms: Any, name: str) -> list[int]:
        numbers = term_numbers(terms, name)
        if numbers and min(numbers) < 0:
            raise no_term(min(numbers))
        return numbers

    @property
    def rows(self) -> tuple[xr.Variable, xr.Variable]:
        """The payload (*loop, row, byte) and the keys (*loop, row)."""
        payload = self.variable("payload", schema.own_dims("payload"))
        return payload, self.variable("payload_key", schema.own_dims("payload_key"))

    @cached_property
    def _segment_ends(self) -> tuple[Array, Array]:
        starts = np.array([segment.start for segment in self.segments])
        return starts, starts + [segment.shape for segment in self.segments]

    def _rows_under(self, box: Box) -> list[tuple[int, Segment, int]]:
        """Each row's place in the payload, its segment, and its number there."""
        starts, stops = self._segment_ends
        is_touched = (starts < [side.stop for side in box]) & (stops > [side.start for side in box])
        return [
            (self._first_rows[k] + number, self.segments[k], number)
            for k in np.flatnonzero(is_touched.all(axis=1)).tolist()
            for number in self.segments[k].numbers_under(box)
        ]

    def unpack(self, indices: Sequence[Array], loop_chunks: Shape, lazy: bool) -> Any:
        sides = [
            [slice(k * side, min((k + 1) * side, size)) for k in np.unique(index // side).tolist()]
            for index, side, size in zip(indices, self.region, self.origin.shape, strict=True)
        ]
        if lazy or self.is_lazy:
            return self._unpack_lazily(sides, loop_chunks)
        payload, keys = self.rows
        grid = tuple(map(len, sides))
        regions = np.empty(self.loop_shape + grid, object)
        keys = keys.compute()
        for place, box in zip(np.ndindex(grid), itertools.product(*sides), strict=True):
            where: Any = (..., *block_at(place, (1,) * self.ndim))
            regions[where] = self._task_in_memory(payload, keys, box)()
        return regions

    def _task_in_memory(
        self, payload: xr.Variable, keys: xr.Variable, box: Box
    ) -> Callable[[], Array]:
        """A task for variables that are not on Dask.

        They may be a file's, and are then read in part.
        """
        rows = []
        arguments = []
        for place, segment, number in self._rows_under(box):
            row = payload[..., place : place + 1, :]
            rows.append(_Row(segment, number, partial(_more_bytes, row=row)))
            arguments += [row[..., :LEAST_CHUNK_BYTES], keys[..., place : place + 1]]
        return partial(_unpack_rows, rows, box, payload.shape[:-2], *arguments)

    def _unpack_lazily(self, sides: list[list[slice]], loop_chunks: Shape) -> da.Array:
        payload, keys = self.rows
        edges = regular_edges(self.loop_shape, loop_chunks)
        slices = list(placed_boxes(edges))
        grid = tuple(map(len, sides))
        places = list(zip(np.ndindex(grid), itertools.product(*sides), strict=True))
        tasks: dict[Any, Any] = {}
        sources = []
        if payload.chunks is None:
            keys = keys.compute()
            name = f"hkopa-unpack-{tokenize(keys.values, self.origin.segments, sides, edges)}"
            for (number, within), (place, box) in itertools.product(slices, places):
                task = self._task_in_memory(payload[within], keys[within], box)
                tasks[name, *number, *place] = (task,)
        else:
            # A task cannot fetch chunks that a cluster holds, so those rows are taken whole.
            length = -1 if is_on_workers(payload.data) else max(payload.chunks[-1][0], 4)
            data = payload.data.rechunk((*loop_chunks, 1, length))
            checks = da.asarray(keys.data).rechunk(dict(enumerate(loop_chunks)))
            key_starts = [0, *itertools.accumulate(checks.chunks[-1])]
            sources = [data, checks]
            name = f"hkopa-unpack-{tokenize(data, checks, self.origin.segments, sides)}"
            graph = data.__dask_graph__() if data.numblocks[-1] > 1 else None
            more = partial(_more_chunks, graph=graph, ends=np.cumsum(data.chunks[-1]))
            for place, box in places:
                under = self._rows_under(box)
                for number, within in slices:
                    rows = []
                    arguments = []
                    for row, segment, k in under:
                        first = (data.name, *number, row, 0)
                        chunk = bisect.bisect(key_starts, row) - 1
                        read_more = partial(more, first=first)
                        rows.append(_Row(segment, k, read_more, row - key_starts[chunk]))
                        arguments += [first, (checks.name, *number, chunk)]
                    task = partial(_unpack_rows, rows, box, extent(within))
                    tasks[name, *number, *place] = (task, *arguments)
        chunks = (*chunks_of(edges), *((1,) * count for count in grid))
        return from_tasks(name, tasks, sources, chunks, object)

    def _all_blocks(self) -> tuple[Any, xr.Dataset]:
        """The blocks of each slice in order, and the slices' facts. A lazy fit runs once."""
        self.positions  # noqa: B018  (it checks them)
        regions = self.unpack(list(map(np.arange, self.origin.shape)), self.loop_chunks(), False)
        facts = {name: self.variable(name, ()) for name in schema.OF_SLICE}
        regions, facts = dask.compute(regions, facts)
        found = np.empty(self.loop_shape, object)
        for index in np.ndindex(self.loop_shape):
            by_corner = {corner_of(b.window): b for b in blocks_in(regions[index])}
            found[index] = [by_corner[corner] for corner in sorted(by_corner)]
        return found, xr.Dataset(facts)

    def _block_sum(self, blocks: list[Unpacked], facts: xr.Dataset, index: Shape) -> BlockSum:
        windows = [block.window for block in blocks]
        longest = tuple(map(max, zip(*map(extent, windows), strict=True)))
        is_regular = windows == list(boxes(regular_edges(self.origin.shape, longest)))
        return BlockSum(
            [block.model for block in blocks],
            self.origin.shape,
            longest,
            dtype=self.dtype,
            rel_error=float(facts["rel_error"].values[index]),
            stop_reason=stop_reason_of(facts["stop_reason"].values[index]),
            windows=None if is_regular else tuple(windows),
        )

    def in_memory(self) -> BlockSum:
        blocks, facts = self._all_blocks()
        return self._block_sum(blocks[()], facts, ())

    def block_params(self) -> list[tuple[Box, int]]:
        return [(window, part.n_params) for window, part in self.in_memory().blocks]

    def table(self) -> pd.DataFrame:
        blocks, facts = self._all_blocks()
        labels = [self.dataset[dim].values for dim in self.loop]
        lines = []
        for index in np.ndindex(self.loop_shape):
            model = self._block_sum(blocks[index], facts, index)
            of_slice = [own[k] for own, k in zip(labels, index, strict=True)]
            starts = [
                sorted({s.start for s in sides}) for sides in zip(*model._windows, strict=True)
            ]
            shares = iter(model.explained)
            for window, part in model.blocks:
                place = [own.index(side.start) for own, side in zip(starts, window, strict=True)]
                for number, term in enumerate(part._term_facts()):
                    of_block = (part.rel_error, part.stop_reason, next(shares))
                    lines.append((*of_slice, *place, number, *term, *of_block))
        dims: list[Hashable] = [*self.loop, *map(schema.block_dim, range(self.ndim)), "term"]
        columns = [*dims, *TermFacts._fields, "rel_error", "stop_reason", "explained"]
        return pd.DataFrame(lines, columns=columns).set_index(dims)

    def explained(self) -> xr.DataArray:
        """The share that each term explains.

        It is computed when called, because only the blocks know how many terms they have.
        """
        shares = xr.DataArray.from_series(self.table()["explained"])
        shares = shares.reindex({dim: self.dataset[dim].values for dim in self.loop})
        own = {dim: shares[dim] for dim in shares.dims if dim not in self.loop}
        return self.labelled(shares.variable, "explained_variance_ratio").assign_coords(own)

    def project(self, builder: Builder) -> xr.Dataset:
        segments = self.segments
        if sum(math.prod(segment.shape) for segment in segments) > math.prod(self.origin.shape):
            raise ValueError(
                "the slices of this joined model have different blocks, so they cannot be "
                "projected on together; transform with the models that it was joined from"
            )
        rows = []
        for segment in segments:
            edges = edges_within(segment.box, segment.region)
            sides = [list(itertools.starmap(slice, itertools.pairwise(each))) for each in edges]
            regions = self.aligned(self._unpack_lazily(sides, self.loop_chunks()), builder)
            box = (*whole(builder.loop), *segment.box)
            values, weights, ndim = builder.stack
            stack = Stack(values[box], None if weights is None else part_of(weights, box), ndim)
            blocks = project_blocks(stack, regions, segment.region, segment.block, segment.start)
            rows.append(rows_of(blocks, segment))
        raw = max(capacity_of(s, math.prod(s.region) * builder.dtype.itemsize) for s in segments)
        # Dense terms keep their size, and sparse ones never take more than the cells.
        dense = self.row_capacity * builder.dtype.itemsize // min(self.dtype.itemsize, 4)
        capacity = raw if self.origin.kind == "sparse" else max(raw, dense)
        return model_of_rows(
            builder, da.concatenate(rows, -1), capacity, segments, self.origin.kind
        )
