"""Writing a packed model, in which each region of blocks is one row of bytes."""

from __future__ import annotations

import itertools
import math
import operator
import struct
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ...._arrays.geometry import grid_of, windows
from ...._arrays.moments import Moments
from ...._arrays.types import Array, Objects, Shape
from ...._blocks.totals import Totals
from ...._dask.blocks.fitting import stored_region
from ...._dask.blocks.regions import grid_chunks, run_of_regions
from ...._dask.mapping import from_tasks, map_chunks
from ...._dask.progress import Progress, compute_watched
from ...._dense.options import Options
from ...._model.history import STOP_REASONS
from .. import schema
from ..building import LABEL_CHUNK, Builder, assembled
from ..checks import position_marks, row_key
from .records import OVERHEAD, mask_capacity, record_of
from .segments import Segment, as_lists

#: A row is stored in this many chunks, of which only those in use are written and read.
CHUNKS_PER_ROW = 8
LEAST_CHUNK_BYTES = 2**16
#: ``payload_totals`` has two halves: the slice's totals, and those from before the last append.
#: Each has eight sums, and then the number of blocks for each stop reason.
N_TOTALS = 64


def totals_as_numbers(totals: Totals, cells: float) -> Array:
    data = totals.data
    numbers = np.zeros(N_TOTALS)
    fields = [cells, totals.n_terms, totals.n_params, totals.error]
    fields += [data.count, data.weight, data.mean, data.std]
    fields += [totals.reasons[reason] for reason in STOP_REASONS]
    numbers[: len(fields)] = fields
    return numbers


def committed_totals(numbers: Any, cells: int) -> Any:
    """An append that was cut short may have left its own totals in the first half."""
    return np.where(numbers[..., :1] == cells, numbers, np.roll(numbers, N_TOTALS // 2, -1))


def totals_from(numbers: Array) -> Totals:
    _, n_terms, n_params, error, count, weight, mean, std, *counts = numbers.tolist()
    reasons = Counter({r: int(n) for r, n in zip(STOP_REASONS, counts, strict=False) if n})
    return Totals(
        Moments(int(count), weight, mean, std), error, int(n_terms), int(n_params), reasons
    )


def _fact(totals: Array, name: str) -> Array:
    out = np.empty(totals.shape[:-1], schema.VARIABLES[name][1])
    for index in np.ndindex(out.shape):
        value = getattr(totals_from(totals[index]), name)
        out[index] = STOP_REASONS.index(value) if name == "stop_reason" else value
    return out


def slice_facts(totals: Any) -> dict[str, Any]:
    """``payload_totals`` (*loop, N_TOTALS), and the variables that follow from it."""
    if not isinstance(totals, da.Array):
        return {"payload_totals": totals} | {name: _fact(totals, name) for name in schema.OF_SLICE}
    facts = {"payload_totals": totals.map_blocks(np.asarray, meta=totals)}
    for name in schema.OF_SLICE:
        dtype = np.dtype(schema.VARIABLES[name][1])
        facts[name] = map_chunks(
            partial(_fact, name=name), [totals], totals.chunks[:-1], name, dtype
        )
    return facts


class PackedRow:
    """The records of a region of one slice. It is no tuple, which NumPy would take apart."""

    def __init__(self, records: Iterable[bytes], number: int, totals: Totals) -> None:
        self.data = b"".join(records)
        self.key = row_key(self.data, number)
        self.totals = totals


def _rows_of(blocks: Objects, numbers: Array, per_region: Shape) -> Array:
    """The rows (*loop, *regions) of a chunk of blocks, whose regions have these ``numbers``."""
    ndim = len(per_region)
    loop = blocks.shape[:-ndim]
    numbers = numbers.reshape(numbers.shape[-ndim:])
    out = np.empty(loop + numbers.shape, object)
    for index in np.ndindex(loop):
        for place, box in windows(blocks.shape[-ndim:], per_region):
            fitted = list(blocks[index][box].flat)
            records = (record_of(block.model, block.missing) for block in fitted)
            out[index][place] = PackedRow(records, int(numbers[place]), Totals.of(fitted))
    return out


def row_numbers(chunks: Sequence[Shape], n_looped: int) -> da.Array:
    """The number of each region's row. ``chunks`` are those of the grid of regions."""
    grid = tuple(map(sum, chunks))
    numbers = np.arange(math.prod(grid)).reshape((1,) * n_looped + grid)
    return da.from_array(numbers, (1,) * n_looped + tuple(chunks))


def _payload(rows: Objects, capacity: int) -> Array:
    payload = np.zeros((*rows.shape, capacity), np.uint8)
    for index, row in np.ndenumerate(rows):
        data = struct.pack("<I", len(row.data)) + row.data
        payload[index][: len(data)] = np.frombuffer(data, np.uint8)
    return payload


def _keys(rows: Objects) -> Array:
    return np.array([row.key for row in rows.flat], np.int32).reshape(rows.shape)


def _row_totals(rows: Objects) -> Array:
    return np.array([row.totals for row in rows.flat], object).reshape(rows.shape)


def _totals(of_rows: Objects, cells: int) -> Array:
    out = np.empty((*of_rows.shape[:-1], N_TOTALS))
    for index in np.ndindex(out.shape[:-1]):
        out[index] = totals_as_numbers(reduce(operator.add, of_rows[index]), cells)
    return out


def payload_arrays(rows: Any, capacity: int) -> dict[str, Any]:
    """The payload and its keys, from a ``PackedRow`` for each slice and region (*loop, row)."""
    if not isinstance(rows, da.Array):
        return {"payload": _payload(rows, capacity), "payload_key": _keys(rows)}
    pad = partial(_payload, capacity=capacity)
    return {
        "payload": map_chunks(pad, [rows], rows.chunks, "payload", np.uint8, (capacity,)),
        "payload_key": map_chunks(_keys, [rows], rows.chunks, "keys", np.int32),
    }


def _slice_totals(rows: Any, cells: int) -> Any:
    if not isinstance(rows, da.Array):
        return _totals(_row_totals(rows), cells)
    # The totals are taken out first, so that no row waits in memory for the others.
    of_rows = map_chunks(_row_totals, [rows], rows.chunks, "totals")
    return map_chunks(
        partial(_totals, cells=cells), [of_rows], rows.chunks[:-1], "total", float, (N_TOTALS,)
    )


def capacity_of(segment: Segment, of_numbers: float) -> int:
    """The bytes of a row whose terms take at most so many."""
    n_blocks = math.prod(grid_of(segment.region, segment.block))
    return int(of_numbers) + mask_capacity(math.prod(segment.region)) + OVERHEAD * n_blocks


def packed_model(
    arrays: Mapping[str, Any],
    loop: Sequence[Hashable],
    coords: xr.Dataset,
    origin: schema.Origin,
    positions: Sequence[xr.Variable],
    guard: str,
) -> xr.Dataset:
    variables = {
        name: xr.Variable((*loop, *schema.own_dims(name)), a) for name, a in arrays.items()
    }
    for axis, position in enumerate(positions):
        marks = position_marks(origin.salt, np.atleast_1d(position.values), axis)
        variable = xr.Variable(position.dims, marks.reshape(position.shape))
        variable.encoding = {"chunks": tuple(max(size, LABEL_CHUNK) for size in position.shape)}
        variables[schema.mark_name(axis)] = variable
    payload = variables["payload"]
    capacity = payload.shape[-1]
    length = max(-(-capacity // CHUNKS_PER_ROW), LEAST_CHUNK_BYTES)
    slices = (1,) * len(loop)
    if payload.chunks is None and not loop:  # its rows are no longer than they need to be
        length = max(capacity, LEAST_CHUNK_BYTES)
    payload.encoding = {
        "chunks": (*slices, 1, min(length, capacity) if loop else length),
        "chunksizes": (*slices, 1, min(length, capacity)),
    }
    keys = variables["payload_key"]
    if not loop:
        # A chunk for each key would double the reads.
        variables["payload_key"] = keys = keys.chunk(LABEL_CHUNK) if keys.chunks else keys
        keys.encoding = {"chunks": (LABEL_CHUNK,)}
        # The header of a compressor would be longer than a single number.
        for name in schema.OF_SLICE:
            variables[name].encoding = {"compressors": None}
    model = assembled(variables, coords, origin, positions, guard)
    for variable in model.coords.variables.values():
        _leave_room_for_later_times(variable)
    for axis in range(len(positions)):
        position = model.variables[schema.position_name(axis)]
        position.encoding = dict(model.variables[schema.mark_name(axis)].encoding)
    return model


def _leave_room_for_later_times(variable: xr.Variable) -> None:
    """xarray would store times in the coarsest unit that fits, which a later period may not."""
    is_time = variable.dtype.kind == "M" and variable.chunks is None
    if not is_time or "units" in variable.encoding:
        return
    if (variable.values == variable.values.astype("M8[s]")).all():
        variable.encoding |= {"units": "seconds since 1970-01-01", "dtype": "int64"}


def _flatten(rows: Objects, ndim: int) -> Array:
    return np.reshape(rows, (*rows.shape[:-ndim], -1))


def flattened(rows: da.Array, ndim: int) -> da.Array:
    """Rows on the grid of regions, as (*loop, row). Each chunk must be one run of rows.

    Dask's ``reshape`` would take seconds to find that out.
    """
    flatten = partial(_flatten, ndim=ndim)
    loop = rows.chunks[:-ndim]
    lengths = tuple(map(math.prod, itertools.product(*rows.chunks[-ndim:])))
    if len(lengths) == 1:
        return map_chunks(flatten, [rows], loop, "row", tail=lengths)
    name = f"hkopa-row-{tokenize(rows)}"
    keys = itertools.product([name], *map(range, (*rows.numblocks[:-ndim], len(lengths))))
    sources = itertools.product([rows.name], *map(range, rows.numblocks))
    tasks = {key: (flatten, source) for key, source in zip(keys, sources, strict=True)}
    return from_tasks(name, tasks, [rows], (*loop, lengths), object)


def rows_of(blocks: da.Array, segment: Segment) -> da.Array:
    """A ``PackedRow`` for each slice and region, from a ``Fitted`` for each block."""
    ndim = len(segment.shape)
    per_region = grid_of(segment.region, segment.block)
    run = run_of_regions(blocks.shape[-ndim:], blocks.chunksize[-ndim:], per_region)
    blocks = blocks.rechunk((*blocks.chunks[:-ndim], *run))
    chunks = grid_chunks(blocks, per_region)
    inputs = [blocks, row_numbers(chunks[-ndim:], blocks.ndim - ndim)]
    rows = map_chunks(partial(_rows_of, per_region=per_region), inputs, chunks, "rows")
    return flattened(rows, ndim)


def model_of_rows(
    builder: Builder,
    rows: Any,
    capacity: int,
    segments: Sequence[Segment],
    kind: str,
    progress: Progress = False,
) -> xr.Dataset:
    """Build a model from its packed rows. It is lazy if the data is."""
    if not builder.is_lazy:
        [rows] = compute_watched([rows], progress, "fit")
        if not builder.loop:  # with looped dimensions, equal capacities let xarray join models
            capacity = 4 + max(len(row.data) for row in rows.flat)
    guard = builder.grid_name(as_lists(segments))
    origin = builder.origin(kind=kind, segments=as_lists(segments), salt=int(guard[-8:], 16))
    totals = _slice_totals(rows, math.prod(builder.shape))
    arrays = payload_arrays(rows, capacity) | slice_facts(totals)
    return packed_model(
        arrays, builder.loop_dims, builder.coords(), origin, builder.positions(), guard
    )


def sparse_model(builder: Builder, blocks: da.Array, block: Shape, options: Options) -> xr.Dataset:
    """Build a sparse model from a ``Fitted`` for each block."""
    region = stored_region(builder.shape, block)
    most_params = options.most_params(math.prod(builder.shape))
    segment = Segment((0,) * builder.ndim, builder.shape, block, region)
    # A parameter takes four bytes, unless a block is stored as a copy of its cells.
    capacity = capacity_of(segment, min(math.prod(region), most_params) * builder.dtype.itemsize)
    rows = rows_of(blocks, segment)
    return model_of_rows(builder, rows, capacity, [segment], "sparse", options.progress)
