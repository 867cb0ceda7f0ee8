"""``append_to``: joining a model to one in a Zarr store, by writing only what is new."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from zarr.storage import StorePath

from ...._dask.progress import Progress
from ...._store.arrays import ArrayWrites
from ...._store.documents import Documents
from ...._store.keys import Keys, open_store
from ...._store.legacy.log import KEY as OLD_ARCHIVE
from ...._store.staging import Staging, cannot_be_sent
from ...._store.transaction import Transaction
from ...joins import as_stored
from .. import schema
from ..checks import position_marks
from ..layouts import open_model
from ..layouts.packed import PackedLayout
from ..layouts.rows import slice_facts
from ..layouts.segments import first_rows
from ..schema import TREE_KEY
from ..stored import Layout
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
    check_coords,
    check_models,
    data_coords,
    fitted_axis,
    have_one_layout,
    own_name,
)


class _GroupAppend:
    """The part of an append that falls in one group of the store."""

    def __init__(self, change: ArrayWrites, group: str, old: xr.Dataset, dim: Hashable) -> None:
        self._change = change
        self._group = group
        self._old = old
        self._dim = dim
        #: The arrays of whole slices, which an append along a fitted dimension replaces.
        self.replaced: list[str] = []

    def _write(self, name: Hashable, values: xr.Variable, starts: Mapping[Any, int]) -> None:
        dims = self._old.variables[name].dims
        corner = [starts.get(dim, 0) for dim in dims]
        path = posixpath.join(self._group, str(name))
        self._change.write(path, corner, values.transpose(*dims).data)

    def labels(self, new: xr.Dataset) -> None:
        """The variables that came from the data. Those that the group inherits are its parent's."""
        for name, variable in new.variables.items():
            path = posixpath.join(self._group, str(name))
            if self._dim in variable.dims and self._change.documents.array(path):
                stored = self._old.variables[name]
                values = as_stored(name, variable, stored, self._change.array(path).dtype)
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
            self._change.documents.update_attributes(self._group, origin.as_attrs())

    def rows(self, old: PackedLayout, new: Layout) -> None:
        axis = fitted_axis(old, self._dim)
        part = rows_of_model(new)
        found = arrange([old.origin, new.origin], [old.segments, part.segments], axis)
        start = found.first_rows[1]
        n_rows = first_rows(found.segments)[-1]
        if axis is None:
            n_later = n_rows - start - part.keys.shape[-1]
            # Every key is written, in case an append that was cut short has left others there.
            self._write("payload", part.payload, self._end | {"payload_row": start})
            self._write("payload_key", padded(part.keys, payload_row=(start, n_later)), self._end)
            self._facts(part.totals.dims, part.totals.data, self._end)
            for name in map(schema.mark_name, range(old.ndim)):
                marks = self._old.variables[name]
                if self._dim in marks.dims:
                    repeated = marks.isel({self._dim: [0] * new.dataset.sizes[self._dim]})
                    self._write(name, repeated.compute(), self._end)
        else:
            self._write("payload", part.payload, {"payload_row": start})
            self._write("payload_key", part.keys, {"payload_row": start})
            totals = rows_of_model(old).totals.compute()
            self._facts(totals.dims, added_totals([totals, part.totals]), {})
            self.replaced = [posixpath.join(self._group, name) for name in schema.OF_SLICE]
            positions = new.positions[axis] + found.shifts[1]
            marks = positions.copy(data=position_marks(old.origin.salt, positions.values, axis))
            self._write(schema.position_name(axis), positions, self._end)
            sizes = dict(self._old.variables[schema.mark_name(axis)].sizes) | dict(marks.sizes)
            self._write(schema.mark_name(axis), marks.set_dims(sizes), self._end)
        self._change.documents.update_attributes(self._group, found.origin.as_attrs())

    def _facts(self, dims: tuple[Hashable, ...], totals: Any, starts: Mapping[Any, int]) -> None:
        for name, values in slice_facts(totals).items():
            self._write(name, xr.Variable(dims[: values.ndim], values), starts)


def _stored_nodes(
    keys: Keys, new: Mapping[str, xr.Dataset], chunks: Any = None
) -> dict[str, xr.Dataset]:
    """The groups of the store, with their times decoded as those of the ``new`` models are."""
    place: Any = StorePath(keys.store, keys.path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        nodes = nodes_of(xr.open_datatree(place, engine="zarr", chunks=chunks, **options))
    check_nodes([nodes, new])
    return {path: _decoded_like(node, new[path]) for path, node in nodes.items()}


def _decoded_like(stored: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    times: dict[Any, Any] = dict.fromkeys(stored.variables, False)
    durations = dict(times)
    for name, variable in new.variables.items():
        unit: Any = np.datetime_data(variable.dtype)[0] if variable.dtype.kind in "mM" else None
        if variable.dtype.kind == "m":
            durations[name] = xr.coders.CFTimedeltaCoder(unit)
        elif variable.dtype.kind == "M":
            times[name] = xr.coders.CFDatetimeCoder(time_unit=unit)
        elif variable.dtype.kind == "O":
            times[name] = xr.coders.CFDatetimeCoder(use_cftime=True)
    if not any([*times.values(), *durations.values()]):
        return stored
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        options: dict[str, Any] = {"decode_times": times, "decode_timedelta": durations}
        return xr.decode_cf(stored, mask_and_scale=False, decode_coords=False, **options)


def _is_model(dataset: xr.Dataset) -> bool:
    return TREE_KEY not in dataset.attrs


def _needs_packing(old: Layout, new: Layout, dim: Hashable) -> bool:
    stacks = fitted_axis(old, dim) is None and have_one_layout([old, new])
    return not (stacks or isinstance(old, PackedLayout))


def _documents_for(variables: Mapping[Any, xr.Variable], zarr_format: Any) -> dict[str, Any]:
    """Zarr's metadata of some arrays, as xarray would write it."""
    keys = Keys.in_memory()
    place: Any = keys.store
    xr.Dataset(variables).to_zarr(place, compute=False, consolidated=False, zarr_format=zarr_format)
    return {key: each for key, each in Documents.read(Staging(keys)).by_key.items() if "/" in key}


def _convert(
    transaction: Transaction, nodes: Mapping[str, xr.Dataset], dim: Hashable, progress: Progress
) -> None:
    """Rewrite dense models in the packed layout. That is a commit of its own."""
    documents = transaction.documents()
    change = ArrayWrites(transaction, documents)
    deleted = []
    for path, old in nodes.items():
        group = path.strip("/")
        model = open_model(old)
        packed = packed_join([model], own_name(old, dim))
        own = schema.indexed_dims(model.ndim)
        for name in old.variables.keys() - packed.variables.keys():
            if name in old.data_vars or name in own:
                documents.remove(posixpath.join(group, str(name)))
                deleted += transaction.keys.under(posixpath.join(group, str(name)))
        new = {name: v for name, v in packed.variables.items() if name not in old.variables}
        for key, document in _documents_for(new, documents.zarr_format).items():
            documents.by_key[posixpath.join(group, key)] = document
        for name, variable in new.items():
            change.write(posixpath.join(group, str(name)), [0] * variable.ndim, variable.data)
        documents.update_attributes(group, packed.attrs)
    change.commit(progress, deleted=deleted)


def _pairs(old: xr.Dataset, new: xr.Dataset, dim: Hashable) -> tuple[Layout, Layout]:
    if dim not in old.dims:
        raise ValueError(
            f"the stored model has no dimension {dim!r}; give it one with expand_dims, and write "
            "it again"
        )
    models = along(old, dim), along(new, dim)
    check_models(models, dim, is_append=True)
    return models


def _refuse_other_stores(transaction: Transaction, documents: Documents) -> None:
    keys = transaction.keys
    if not documents.existed:
        raise FileNotFoundError(f"there is no model at '{keys}'; write the first one with to_zarr")
    root = documents.by_key.get("zarr.json", {}).get("attributes") or {}
    if transaction.base.archive is not None or OLD_ARCHIVE in root:
        raise ValueError(f"'{keys}' is an archive and not a model; add to it with compress")


def append(
    model: Any,
    store: Any,
    dim: Hashable,
    storage_options: dict[str, Any] | None,
    progress: Progress,
) -> None:
    new = nodes_of(model)
    keys = open_store(store, False, storage_options)
    transaction = Transaction(keys)
    digest = str(
        tokenize(dim, [[v.data for v in node.variables.values()] for node in new.values()])
    )
    if transaction.resumed is not None and transaction.resumed.digest == digest:
        return None  # the call before this one had committed the same model
    documents = transaction.documents()
    _refuse_other_stores(transaction, documents)
    change = ArrayWrites(transaction, documents)
    old = _stored_nodes(keys, new)
    paths = [path for path, node in old.items() if own_name(node, dim) in node.dims] or ["/"]
    groups = {p: _GroupAppend(change, p.strip("/"), old[p], own_name(old[p], dim)) for p in paths}
    pairs = {}
    for path, group in groups.items():
        own = own_name(old[path], dim)
        if _is_model(old[path]):
            pairs[path] = _pairs(old[path], new[path], own)
            group.labels(data_coords(pairs[path][1]))
            continue
        schema.check_version(old[path].attrs)
        if own not in old[path].dims:
            raise ValueError(f"the stored models have no dimension {dim!r}")
        rest = new[path] if own in new[path].dims else new[path].expand_dims(own)
        check_coords([old[path], rest], own, is_append=True)
        group.labels(rest)

    to_pack = [
        path for path, pair in pairs.items() if _needs_packing(*pair, own_name(old[path], dim))
    ]
    if to_pack:
        lazy = _stored_nodes(keys, new, chunks=None if cannot_be_sent(keys) else {})
        _convert(transaction, {path: lazy[path] for path in to_pack}, dim, progress)
        return append(model, store, dim, storage_options, progress)
    for path, (stored, added) in pairs.items():
        if isinstance(stored, PackedLayout):
            groups[path].rows(stored, added)
        else:
            groups[path].slices(stored, added)
    change.commit(
        progress, digest, late=[path for group in groups.values() for path in group.replaced]
    )
