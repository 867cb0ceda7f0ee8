"""``xr_hkopa.concat``."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...._arrays.types import Array
from ...._dask.mapping import per_element
from ...fields import groups_of
from ...variables import portable_coords
from .. import schema
from ..building import assembled, grid_name, with_own_indexes
from ..layouts.rows import N_TOTALS, packed_model, slice_facts, totals_as_numbers, totals_from
from ..layouts.segments import Segment, as_lists, first_rows
from ..schema import TREE_KEY, Origin
from ..stored import Layout
from ..weights import of_join
from .converting import rows_of_model
from .matching import (
    along,
    check_coords,
    check_models,
    data_coords,
    fitted_axis,
    have_one_layout,
    own_name,
)


class Arrangement(NamedTuple):
    """Where the parts of a join go."""

    origin: Origin
    segments: list[Segment]
    #: For each part: its first row, and what is added to its positions along the joined axis.
    first_rows: list[int]
    shifts: list[int]


def shared_origin(origins: Sequence[Origin]) -> Origin:
    """The first, with only the weights and the valid range that hold for all."""
    first = origins[0]
    is_one_range = all(origin.valid == first.valid for origin in origins)
    weights = of_join([origin.weights for origin in origins])
    return replace(first, weights=weights, valid=first.valid if is_one_range else ())


def arrange(
    origins: Sequence[Origin], parts: Sequence[list[Segment]], axis: int | None
) -> Arrangement:
    """Along a fitted axis the parts lie end to end. Otherwise, equal blocks share rows."""
    segments: list[Segment] = []
    rows = []
    shifts = []
    shape = list(origins[0].shape)
    for origin, own in zip(origins, parts, strict=True):
        shift = 0
        if axis is None:
            places = (k for k in range(len(segments)) if segments[k : k + len(own)] == own)
            place = next(places, len(segments))
        else:
            shift = shape[axis] if segments else 0
            shape[axis] = shift + origin.shape[axis]
            own = [segment.moved(axis, shift) for segment in own] if shift else own
            place = len(segments)
        rows.append(first_rows(segments[:place])[-1])
        shifts.append(shift)
        segments[place : place + len(own)] = own
    origin = replace(
        shared_origin(origins),
        shape=tuple(shape),
        dtype=np.result_type(*(origin.dtype for origin in origins)).name,
        kind="sparse" if all(origin.kind == "sparse" for origin in origins) else "joined",
        segments=as_lists(segments),
        chunks=None,
        block=None,
        config=None,
        tile=None,
        center=None,
    )
    return Arrangement(origin, segments, rows, shifts)


def padded(variable: xr.Variable, fill: float = 0, **given: tuple[int, int]) -> xr.Variable:
    widths: Any = {
        dim: width for dim, width in given.items() if dim in variable.dims and any(width)
    }
    return variable.pad(widths, constant_values=fill) if widths else variable


def _added(row: Mapping[str, Array]) -> Array:
    totals = reduce(operator.add, map(totals_from, row.values()))
    added = totals_as_numbers(totals, sum(numbers[0] for numbers in row.values()))
    added[N_TOTALS // 2 :] = row["0"][: N_TOTALS // 2]
    return added


def added_totals(parts: Sequence[xr.Variable]) -> Any:
    """The totals of slices that are laid end to end."""
    first = parts[0]
    arrays = {str(k): part.transpose(*first.dims).data for k, part in enumerate(parts)}
    chunks = first.chunks[:-1] if first.chunks else first.shape[:-1]
    return per_element(_added, arrays, chunks, float, (N_TOTALS,))


def _stacked(
    parts: Sequence[xr.Variable], dim: Hashable, whole: Iterable[Hashable] = ()
) -> xr.Variable:
    """Joined, and in regular chunks, which hold the dimensions in ``whole`` in one piece."""
    if any(part.chunks for part in parts):
        parts = [part.chunk({d: -1 for d in whole if d in part.dims}) for part in parts]
    joined: xr.Variable = xr.Variable.concat(
        [part.transpose(*parts[0].dims) for part in parts], dim
    )
    joined.encoding = {}
    if joined.chunks:
        joined = joined.chunk({name: max(sizes) for name, sizes in joined.chunksizes.items()})
    return joined


def _joined_coords(parts: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Join the coordinates. The parts agree along every dimension other than ``dim``."""
    first = parts[0]
    if dim not in first.dims:
        return portable_coords(first)
    shared = set.intersection(*(set(part.coords) for part in parts))
    coords = [part.coords.to_dataset().drop_vars(part.coords.keys() - shared) for part in parts]

    def varies(name: Hashable, ours: xr.Variable) -> bool:
        """The grid has been checked to a tolerance, so only scalars and times may differ."""
        theirs = [part.variables[name] for part in coords]
        if any(dim in each.dims for each in theirs):
            return True
        return (not ours.ndim or ours.dtype.kind in "mM") and not all(map(ours.equals, theirs))

    unindexed = {n: v for n, v in coords[0].variables.items() if n not in first.indexes}
    varying = [name for name, ours in unindexed.items() if varies(name, ours)]
    joined = xr.concat(coords, dim, coords=varying, compat="override", join="override")
    for name, variable in joined.variables.items():
        if dim in variable.dims:  # the first part's units may be too coarse for the others' times
            own = first.variables[name].encoding
            variable.encoding = {k: v for k, v in own.items() if k in ("calendar", "bounds")}
    return portable_coords(joined)


def _row_by_row(variable: xr.Variable) -> xr.Variable:
    return variable.chunk({"payload_row": 1}) if variable.chunks else variable


def packed_join(models: Sequence[Layout], dim: Hashable) -> xr.Dataset:
    """A single model is converted to the packed layout."""
    first = models[0]
    axis = fitted_axis(first, dim)
    parts = list(map(rows_of_model, models))
    found = arrange([m.origin for m in models], [part.segments for part in parts], axis)
    n_rows = first_rows(found.segments)[-1]
    capacity = max(part.payload.shape[-1] for part in parts)

    payloads = []
    keys = []
    for part, start in zip(parts, found.first_rows, strict=True):
        widths = {"payload_byte": (0, capacity - part.payload.shape[-1])}
        if axis is None:
            widths["payload_row"] = (start, n_rows - start - part.keys.shape[-1])
        payloads.append(_row_by_row(padded(part.payload, 0, **widths)))
        keys.append(_row_by_row(padded(part.keys, 0, **widths)))
    joined = dim if axis is None else "payload_row"
    arrays = {
        "payload": _stacked(payloads, joined, ["payload_byte"]).data,
        "payload_key": _stacked(keys, joined).data,
    }
    totals = [part.totals for part in parts]
    arrays |= slice_facts(_stacked(totals, dim).data if axis is None else added_totals(totals))
    positions = list(first.positions)
    if axis is not None:
        moved = [m.positions[axis] + shift for m, shift in zip(models, found.shifts, strict=True)]
        positions[axis] = xr.Variable.concat(moved, dim)
    coords = _joined_coords(list(map(data_coords, models)), dim)
    fitted = [name for position in positions for name in position.dims]
    guard = grid_name(coords, fitted, [found.origin.shape, (as_lists(found.segments),)])
    origin = replace(found.origin, salt=int(guard[-8:], 16))
    positions = [position.astype(np.int32) for position in positions]
    return packed_model(arrays, first.loop, coords, origin, positions, guard)


def with_room(model: Layout, sizes: Mapping[str, int]) -> dict[Hashable, xr.Variable]:
    """The variables of a dense model, with these capacities."""
    dataset = model.dataset
    if "term" not in dataset.dims or list(dataset["term"].values) != list(
        range(dataset.sizes["term"])
    ):
        raise ValueError("the model's terms were selected; join the whole models, and then select")
    widths = {dim: (0, size - dataset.sizes[dim]) for dim, size in sizes.items()}
    variables = dataset.data_vars.variables.items()
    return {name: padded(v, np.nan if name == "sweeps" else 0, **widths) for name, v in variables}


def stacked_origin(models: Sequence[Layout]) -> Origin:
    origin = shared_origin([model.origin for model in models])
    if len({(model.origin.config, model.origin.tile) for model in models}) > 1:
        return replace(origin, config=None, tile=None)
    return origin


def largest_capacities(models: Sequence[Layout]) -> dict[str, int]:
    dims = [dim for dim in schema.CAPACITIES if dim in models[0].dataset.dims]
    return {dim: max(model.dataset.sizes.get(dim, 1) for model in models) for dim in dims}


def _stack_of_slices(models: Sequence[Layout], dim: Hashable) -> xr.Dataset:
    first = models[0]
    sizes = largest_capacities(models)
    parts = [with_room(model, sizes) for model in models]
    whole = [] if first.has_large_factors else list(sizes)
    variables = {
        str(name): _stacked([part[name] for part in parts], dim, whole) for name in parts[0]
    }
    encoding = first.dataset.variables["factors"].encoding
    variables["factors"].encoding = {k: v for k, v in encoding.items() if k == "fill_value"}
    coords = _joined_coords(list(map(data_coords, models)), dim)
    positions = [position.astype(np.int32) for position in first.positions]
    origin = stacked_origin(models)
    fitted = [name for position in positions for name in position.dims]
    guard = grid_name(coords, fitted, [origin.shape, (origin.block, origin.center)])
    return with_own_indexes(assembled(variables, coords, origin, positions, guard), first.ndim)


def concat_models(datasets: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    dim = own_name(datasets[0], dim)
    models = [along(dataset, dim) for dataset in datasets]
    check_models(models, dim)
    if fitted_axis(models[0], dim) is None and have_one_layout(models):
        return _stack_of_slices(models, dim)
    return packed_join(models, dim)


def nodes_of(model: Any) -> dict[str, xr.Dataset]:
    """The Datasets of a model or of a tree of models, by their paths."""
    if not isinstance(model, xr.Dataset | xr.DataTree):
        raise TypeError(
            f"only the models of the accessor can be joined, not {type(model).__name__}"
        )
    return {path: node for path, node in groups_of(model).items() if not schema.is_record(path)}


def check_nodes(trees: Sequence[Mapping[str, xr.Dataset]]) -> None:
    for other in trees[1:]:
        if differing := sorted(trees[0].keys() ^ other.keys()):
            raise ValueError(f"only one of the models has the variable {differing[0][1:]!r}")


def _concat_node(datasets: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    first = datasets[0]
    if TREE_KEY not in first.attrs:
        return concat_models(datasets, dim)
    check_coords(datasets, dim)
    variables = {
        name: _stacked([d.variables[name] for d in datasets], dim) if dim in ours.dims else ours
        for name, ours in first.data_vars.variables.items()
    }
    return xr.Dataset(variables, _joined_coords(datasets, dim).coords, first.attrs)


def concat(models: Iterable[Any], dim: Hashable) -> xr.Dataset | xr.DataTree:
    if isinstance(models, xr.Dataset | xr.DataTree) or not (models := list(models)):
        raise ValueError("concat takes a list of one or more models")
    trees = list(map(nodes_of, models))
    check_nodes(trees)
    has_dim = any(dim in node.dims for node in trees[0].values())
    joined = {}
    for path, first in trees[0].items():
        is_constant = has_dim and dim not in first.dims
        joined[path] = first if is_constant else _concat_node([tree[path] for tree in trees], dim)
    return joined["/"] if isinstance(models[0], xr.Dataset) else xr.DataTree.from_dict(joined)
