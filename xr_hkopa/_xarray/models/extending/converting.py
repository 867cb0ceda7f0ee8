"""Any model as the rows of a packed model, which is the layout that every join can have."""

from __future__ import annotations

import math
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from ...._arrays.geometry import cells_within, extent, outer
from ...._arrays.masks import compact
from ...._arrays.moments import Moments
from ...._arrays.types import Array, Objects
from ...._blocks.totals import Totals
from ...._dask.mapping import along, map_chunks, one_each, per_element
from ...._model.history import STOP_REASONS
from .. import schema
from ..layouts.packed import PackedLayout
from ..layouts.records import record_of
from ..layouts.rows import (
    N_TOTALS,
    PackedRow,
    capacity_of,
    committed_totals,
    flattened,
    payload_arrays,
    row_numbers,
    totals_as_numbers,
)
from ..layouts.segments import Segment
from ..stored import Layout, Unpacked, blocks_in, runs_in


class Rows(NamedTuple):
    """The arrays of a model's rows, over the looped dimensions and then their own dimensions."""

    payload: xr.Variable
    keys: xr.Variable
    totals: xr.Variable
    segments: list[Segment]


def _mask_of(block: Unpacked, missing: Array, indices: list[Array]) -> Array | None:
    """Cells that a selection has left out count as observed."""
    if (found := cells_within(indices, block.window)) is None:
        return None
    mask = np.zeros(extent(block.window), bool)
    mask[outer(found[1])] = missing[outer(found[0])]
    return compact(mask) if mask.any() else None


def _as_rows(regions: Objects, numbers: Array, missing: Array | None, *indices: Array) -> Array:
    ndim = len(indices)
    rows = np.empty(regions.shape[:-ndim] + (1,) * ndim, object)
    flat = [index.ravel() for index in indices]
    nothing = Totals(Moments(), 0.0, 0, 0, Counter())
    for index in np.ndindex(regions.shape[:-ndim]):
        records = [
            record_of(b.model, None if missing is None else _mask_of(b, missing[index], flat))
            for b in blocks_in(regions[index])
        ]
        rows[index] = PackedRow(records, numbers.item(), nothing)
    return rows


def _totals(facts: dict[str, Array], cells: int) -> Array:
    """A dense model does not keep its data's mean, so a join along a fitted axis has no error."""
    rel_error = float(facts["rel_error"])
    reason = STOP_REASONS[int(facts["stop_reason"])]
    data = Moments() if reason == "empty" else Moments(1, 1.0, math.nan, 1.0)
    sizes = (int(facts["n_terms"]), int(facts["n_params"]))
    error = rel_error if data.count else 0.0
    return totals_as_numbers(Totals(data, error, *sizes, Counter([reason])), cells)


def _converted(model: Layout) -> Rows:
    shape = model.origin.shape
    first = len(model.loop)
    segment = Segment((0,) * model.ndim, shape, model.block, model.region)
    capacity = capacity_of(segment, model.row_capacity)
    if capacity >= 2**31:
        raise ValueError("a slice with over 2 GiB of factors cannot be joined; fit it with block=")
    loop_chunks = model.loop_chunks(math.prod(model.region))
    regions = model.unpack(list(map(np.arange, shape)), loop_chunks, True)
    chunks = [
        runs_in(index, side) if model.is_whole(axis) else (len(index),)
        for axis, (index, side) in enumerate(zip(model.indices, model.region, strict=True))
    ]
    inputs: list[Any] = [regions, row_numbers(one_each(regions, model.ndim)[first:], first)]
    inputs.append(model.missing_in_chunks((*regions.chunks[:first], *chunks)))
    inputs += [along(model.indices[k], first + k, chunks[k]) for k in range(model.ndim)]
    rows = map_chunks(_as_rows, inputs, one_each(regions, model.ndim), "rows")
    rows = flattened(rows, model.ndim)
    facts = {name: model.variable(name, ()).data for name in schema.OF_SLICE}
    totals = per_element(
        partial(_totals, cells=math.prod(shape)), facts, loop_chunks, float, (N_TOTALS,)
    )
    if not model.is_lazy:
        rows, totals = dask.compute(rows, totals)
        capacity = 4 + max(len(row.data) for row in rows.flat)
    arrays = payload_arrays(rows, capacity) | {"payload_totals": totals}
    variables = [xr.Variable((*model.loop, *schema.own_dims(n)), a) for n, a in arrays.items()]
    return Rows(variables[0], variables[1], variables[2], [segment])


def rows_of_model(model: Layout) -> Rows:
    if not isinstance(model, PackedLayout):
        return _converted(model)
    model.require(["payload_totals"])
    totals = model.variable("payload_totals", schema.own_dims("payload_totals"))
    totals = totals.copy(data=committed_totals(totals.data, math.prod(model.origin.shape)))
    return Rows(*model.rows, totals, model.segments)
