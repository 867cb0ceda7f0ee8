"""``append_to``: joining a model to one in a Zarr store, by writing only what is new."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import StorePath

from ...._archive.store.stores import ZARR_ROOTS, Keys, open_store
from ...._archive.store.workers import cannot_be_sent
from ...._arrays.types import Array
from .. import schema
from ..checks import position_marks
from ..layouts import open_model
from ..layouts.packed import PackedLayout
from ..layouts.rows import slice_facts
from ..layouts.segments import first_rows
from ..stored import Layout
from ..trees import TREE_KEY
from .converting import rows_of_model
from .joining import (
    added_totals,
    arrange,
    check_nodes,
    largest_capacities,
    nodes_of,
    packed_join,
    padded,
    stacked_origin,
    with_room,
)
from .matching import (
    along,
    check_labels,
    check_models,
    data_coords,
    fitted_axis,
    have_one_layout,
    own_name,
)
from .staging import Change


def _encoded(name: Hashable, new: xr.Variable, stored: xr.Variable, dtype: np.dtype[Any]) -> Array:
    """Labels or other plain values, as the store encodes its own."""
    names = (
        "units",
        "calendar",
        "dtype",
        "_FillValue",
        "missing_value",
        "scale_factor",
        "add_offset",
    )
    variable = new.to_base_variable().transpose(*stored.dims).compute()
    variable.attrs = {}
    is_time = "units" in stored.encoding
    variable.encoding = {k: v for k, v in stored.encoding.items() if k in names and is_time}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        encoded = xr.conventions.encode_cf_variable(variable)
        values: Array = encoded.values.astype(dtype)
    unit = str(stored.encoding.get("units", "")).split(" ")[0]
    is_same_unit = str(encoded.attrs.get("units", "")).split(" ")[0] == unit
    if not is_same_unit or not xr.Variable(stored.dims, values).equals(encoded):
        raise ValueError(
            f"the store keeps {name!r} as {dtype} {stored.encoding.get('units', '')}, which cannot "
            "hold the new values; join the models with xr_hkopa.concat, and write a new store"
        )
    return values


class _GroupAppend:
    """The part of an append that falls in one group of the store."""

    def __init__(self, change: Change, group: str, old: xr.Dataset, dim: Hashable) -> None:
        self._change = change
        self._group = group
        self._old = old
        self._dim = dim

    def _write(self, name: Hashable, values: xr.Variable, starts: Mapping[Any, int]) -> None:
        dims = self._old.variables[name].dims
        corner = [starts.get(dim, 0) for dim in dims]
        self._change.write(
            posixpath.join(self._group, str(name)), corner, values.transpose(*dims).data
        )

    def labels(self, new: xr.Dataset) -> None:
        """The variables that came from the data. Those that the group inherits are its parent's."""
        for name, variable in new.variables.items():
            path = posixpath.join(self._group, str(name))
            if self._dim in variable.dims and self._change.has(path):
                stored = self._old.variables[name]
                values = _encoded(name, variable, stored, self._change.array(path).dtype)
                self._write(name, xr.Variable(stored.dims, values), self._end)

    @property
    def _end(self) -> dict[Hashable, int]:
        return {self._dim: self._old.sizes[self._dim]}

    def slices(self, old: Layout, new: Layout) -> None:
        sizes = largest_capacities([old, new])
        for name, variable in with_room(new, sizes).items():
            self._write(name, variable, self._end)
        for dim, size in sizes.items():
            if dim in self._old.coords and size > self._old.sizes[dim]:
                self._write(dim, xr.Variable(dim, np.arange(size)), {})
        if (origin := stacked_origin([old, new])) != old.origin:
            self._change.set_attrs(self._group, origin.as_attrs())

    def rows(self, old: PackedLayout, new: Layout) -> None:
        axis = fitted_axis(old, self._dim)
        part = rows_of_model(new)
        found = arrange([old.origin, new.origin], [old.segments, part.segments], axis)
        start = found.first_rows[1]
        n_rows = first_rows(found.segments)[-1]
        if axis is None:
            # Every key is written, in case an append that was cut short has left others there.
            widths: dict[Hashable, Any] = {
                "payload_row": (start, n_rows - start - part.keys.shape[-1])
            }
            self._write("payload", part.payload, self._end | {"payload_row": start})
            self._write("payload_key", padded(part.keys, widths), self._end)
            self._facts(part.totals.dims, part.totals.data, self._end)
            for k in range(old.ndim):
                if self._dim in self._old.variables[name := schema.mark_name(k)].dims:
                    marks = self._old.variables[name].isel(
                        {self._dim: [0] * new.dataset.sizes[self._dim]}
                    )
                    self._write(name, marks.compute(), self._end)
        else:
            self._write("payload", part.payload, {"payload_row": start})
            self._write("payload_key", part.keys, {"payload_row": start})
            totals = rows_of_model(old).totals.compute()
            self._facts(totals.dims, added_totals([totals, part.totals]), {})
            positions = new.positions[axis] + found.shifts[1]
            marks = positions.copy(data=position_marks(old.origin.salt, positions.values, axis))
            self._write(schema.position_name(axis), positions, self._end)
            sizes = dict(self._old.variables[schema.mark_name(axis)].sizes) | dict(marks.sizes)
            self._write(schema.mark_name(axis), marks.set_dims(sizes), self._end)
        self._change.set_attrs(self._group, found.origin.as_attrs())

    def _facts(self, dims: tuple[Hashable, ...], totals: Any, starts: Mapping[Any, int]) -> None:
        for name, values in slice_facts(totals).items():
            self._write(name, xr.Variable(dims[: values.ndim], values), starts)


def _stored_nodes(keys: Keys, chunks: Any = None) -> dict[str, xr.Dataset]:
    place: Any = StorePath(keys.store, keys.path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        return nodes_of(xr.open_datatree(place, engine="zarr", chunks=chunks))


def _is_model(dataset: xr.Dataset) -> bool:
    return TREE_KEY not in dataset.attrs


def _needs_packing(old: Layout, new: Layout, dim: Hashable) -> bool:
    stacks = fitted_axis(old, dim) is None and have_one_layout([old, new])
    return not (stacks or isinstance(old, PackedLayout))


def _convert(keys: Keys, paths: list[str], dim: Hashable, progress: Any) -> None:
    """Rewrite dense models in the packed layout. That is a commit of its own."""
    change = Change(keys)
    nodes = _stored_nodes(keys, chunks=None if cannot_be_sent(keys) else {})
    for path in paths:
        group = path.strip("/")
        old = nodes[path]
        packed = packed_join([open_model(old)], own_name(old, dim))
        own = ("term", "step", "sweep", *map(schema.block_dim, range(32)))
        for name in old.variables.keys() - packed.variables.keys():
            if name in old.data_vars or name in own:
                change.remove(posixpath.join(group, str(name)))
        new = {name: v for name, v in packed.variables.items() if name not in old.variables}
        change.create(group, new)
        change.set_attrs(group, packed.attrs)
    change.commit(progress)


def _delete_dense_arrays(keys: Keys, nodes: Mapping[str, xr.Dataset]) -> None:
    """Delete the arrays that a conversion has replaced, in this call or in an interrupted call."""
    for path, dataset in nodes.items():
        group = path.strip("/")
        last = posixpath.join(group, "factors")
        if "payload" in dataset and any(keys.get(f"{last}/{n}") for n in ("zarr.json", ".zarray")):
            axes = range(len(schema.read_origin(dataset.attrs).shape))
            names = [*schema.VARIABLES, *schema.OF_BLOCK.values(), "center", "center_check"]
            names += [schema.MASK, schema.MASK_CHECK, "term", "step", "sweep"]
            names += [*map(schema.check_name, axes), *map(schema.block_dim, axes)]
            for name in sorted(set(names) - set(dataset.variables), key="factors".__eq__):
                keys.delete(keys.under(posixpath.join(group, name)))


def _pairs(old: xr.Dataset, new: xr.Dataset, dim: Hashable) -> tuple[Layout, Layout]:
    if dim not in old.dims:
        raise ValueError(
            f"the stored model has no dimension {dim!r}; give it one with expand_dims, and write "
            "it again"
        )
    models = along(old, dim), along(new, dim)
    check_models(models, dim)
    return models


def append(
    model: Any, store: Any, dim: Hashable, storage_options: dict[str, Any] | None, progress: Any
) -> None:
    new = nodes_of(model)
    keys = open_store(store, False, storage_options)
    if not any(map(keys.get_if_allowed, ZARR_ROOTS)):
        raise FileNotFoundError(f"there is no model at '{keys}'; write the first one with to_zarr")
    change = Change(keys)
    old = _stored_nodes(keys)
    check_nodes([old, new])
    paths = [path for path, node in old.items() if own_name(node, dim) in node.dims] or ["/"]
    to_pack = []
    for path in paths:
        own = own_name(old[path], dim)
        group = _GroupAppend(change, path.strip("/"), old[path], own)
        if _is_model(old[path]):
            models = _pairs(old[path], new[path], own)
            group.labels(data_coords(models[1]))
            to_pack += [path] * _needs_packing(*models, own)
        else:
            schema.check_version(old[path].attrs)
            if own not in old[path].dims:
                raise ValueError(f"the stored models have no dimension {dim!r}")
            rest = new[path] if own in new[path].dims else new[path].expand_dims(own)
            check_labels([old[path], rest], own)
            group.labels(rest)
    if to_pack:
        _convert(keys, to_pack, dim, progress)
        return append(model, store, dim, storage_options, progress)
    _delete_dense_arrays(keys, old)
    for path in filter(lambda path: _is_model(old[path]), paths):
        own = own_name(old[path], dim)
        group = _GroupAppend(change, path.strip("/"), old[path], own)
        stored = along(old[path], own)
        if isinstance(stored, PackedLayout):
            group.rows(stored, along(new[path], own))
        else:
            group.slices(stored, along(new[path], own))
    change.commit(progress)
