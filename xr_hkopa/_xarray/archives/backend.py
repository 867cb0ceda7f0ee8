"""``xr.open_dataset(store, engine="hkopa")``, and the same for a DataTree."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing  # xarray's guide to backends prescribes this module

from ..._arrays.types import Array
from ..._store import RECORD_GROUP
from ..attributes import from_json
from ..encodings import ARCHIVE, LOSSY, RECODING, dtype_text, group_encoding, unpacked
from ..fields import qualified
from .cells import from_cells, given_dtype
from .decoding import DECODING, decoded, unindexed

if TYPE_CHECKING:
    from ..._store.archive import Opened
    from ..._store.manifest import Entry, Manifest

RECORD_FILE = f"{RECORD_GROUP}/zarr.json"
#: In a variable's encoding: the commit and the group that it was read from.
COMMIT = "hkopa_commit"


@cache
def _wraps_negatives() -> bool:
    """Whether xarray has already counted negative indices from the end, as newer releases do."""
    lazy = indexing.LazilyIndexedArray(np.empty((2, 2)))[indexing.BasicIndexer((-1, slice(None)))]
    return bool(lazy.key.tuple[0] == 1)


def _positions(key: Any, size: int) -> Array:
    if isinstance(key, slice):
        return np.arange(*key.indices(size))
    index = np.asarray(key)
    least = 0 if _wraps_negatives() else -size
    if ((index < least) | (index >= size)).any():
        raise IndexError(f"an index is out of bounds for an axis with size {size}")
    return np.where(index < 0, index + size, index)


class _ArchivedArray(BackendArray):
    def __init__(self, archive: Opened, name: str, entry: Entry) -> None:
        self._archive = archive
        self._name = name
        self._labels = entry.labels
        self.shape = entry.shape
        self.dtype = given_dtype(entry.dtype, entry.labels)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        for each, size in zip(key.tuple, self.shape, strict=True):
            if not isinstance(each, slice):  # before xarray wraps negative ones around
                _positions(each, size)
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        indices = list(map(_positions, key, self.shape))
        shape = [len(index) for index in indices if index.ndim]
        if not all(shape):
            return np.empty(shape, self.dtype)
        cells = self._archive.read(self._name, list(map(np.atleast_1d, indices)))
        return from_cells(cells.reshape(shape), self._labels).astype(self.dtype, copy=False)


def stated_bounds(entry: Entry) -> dict[str, Any]:
    """The bounds that hold for all of a field. One that varies is a DataArray."""
    bounds = {}
    for kind, bound in entry.stated.items():
        varying = xr.DataArray(bound, dims=entry.dims) if np.ndim(bound) else None
        bounds[kind] = bound if varying is None else varying.squeeze()
    return bounds


def _variable(archive: Opened, name: str, entry: Entry) -> xr.Variable:
    attrs, encoding = (from_json(entry.labels[key]) for key in ("attrs", "encoding"))
    data = _ArchivedArray(archive, name, entry)
    is_recast = np.dtype(encoding.get("dtype", data.dtype)) != data.dtype
    if entry.target and (is_recast or encoding.keys() & {*RECODING}) and not entry.packing:
        attrs, encoding = unpacked(attrs, encoding, data.dtype)
    if encoding.get("dtype") == "|S1":  # as some stored archives spell it
        encoding["dtype"] = dtype_text(encoding["dtype"])
    elif "dtype" in encoding and np.dtype(encoding["dtype"]).kind in "iuf":
        encoding["dtype"] = np.dtype(encoding["dtype"]).name  # rasterio takes no other spelling
    if entry.target:
        encoding[LOSSY] = stated_bounds(entry)
    if "chunksizes" in encoding:  # xarray drops them from a selection only if it knows this
        encoding["original_shape"] = entry.shape
    variable = xr.Variable(entry.dims, indexing.LazilyIndexedArray(data), attrs, encoding)
    if entry.labels.get("foreign"):
        variable = xr.decode_cf(xr.Dataset({"cells": variable})).variables["cells"]
    variable.encoding["preferred_chunks"] = dict(zip(entry.dims, entry.chunks, strict=True))
    variable.encoding[ARCHIVE] = archive.keys.place
    return variable


class _ArchivedVariable(xr.Variable):
    """A variable whose Dask keys name the commit and the group that it was read from.

    xarray names them by the path and its time of change alone, and gives a backend no say. At a
    URL, an archive that was replaced would get the keys of the old one.
    """

    __slots__ = ()

    def chunk(self, *args: Any, **options: Any) -> Any:
        settings = dict(options.get("from_array_kwargs") or {})
        if settings.get("name") and COMMIT in self.encoding:
            settings["name"] += f"-{self.encoding[COMMIT]}"
            options["from_array_kwargs"] = settings
        return super().chunk(*args, **options).to_base_variable()


def _of_commit(dataset: xr.Dataset, commit: str) -> xr.Dataset:
    variables = {
        name: _ArchivedVariable(own.dims, own._data, own.attrs, own.encoding | {COMMIT: commit})
        for name, own in dataset.variables.items()
    }
    return unindexed(variables, dataset.coords, dataset.attrs, dataset.encoding)


def as_groups(
    archive: Opened, manifest: Manifest, dropped: Iterable[str] = ()
) -> dict[str, xr.Dataset]:
    """The Datasets as they were given, lazily."""
    groups = {}
    for group, labels in manifest.groups.items():
        variables = {}
        coords = set()
        for key, entry in manifest.variables.items():
            name = key if group == "/" else key.removeprefix(f"{group}/")
            if entry.labels.get("group", "/") == group and name not in dropped:
                variables[name] = _variable(archive, key, entry)
                if entry.labels["coordinate"]:
                    coords.add(name)
        dataset = groups[group] = unindexed(variables, coords, from_json(labels["attrs"]), {})
        omitted = from_json(labels.get("omitted"))
        dataset.encoding = group_encoding(dataset, labels.get("unlimited_dims", ()), omitted)
    return groups


def decoded_groups(
    archive: Opened, decoding: Mapping[str, Any], dropped: Iterable[str] = ()
) -> dict[str, xr.Dataset]:
    """The Datasets under xarray's decoding keywords."""
    from ..._store.errors import damage
    from .plain import refreshed

    try:
        manifest = refreshed(archive)
        groups = as_groups(archive, manifest, dropped)
    except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise damage(archive.keys, f"its names and attributes cannot be read: {error!r}") from None
    for path, dataset in groups.items():
        fields = {
            str(n) for n in dataset.variables if manifest.variables[qualified(path, n)].target
        }
        groups[path] = decoded(dataset, fields, dict.fromkeys(DECODING) | dict(decoding))
    return groups


class ArchiveBackend(BackendEntrypoint):
    description = "Open an archive written by .hkopa.compress()"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Recognise archives in folders and Zarr stores.

        A URL is not tried, since it may need options that are not given here.
        """
        with suppress(Exception):
            is_folder = isinstance(filename_or_obj, str | os.PathLike) and any(
                Path(filename_or_obj, name).expanduser().exists()
                for name in ("zarr.json", RECORD_FILE)
            )
            if is_folder or hasattr(filename_or_obj, "read_only"):
                from ..._store.archive import looks_like_archive
                from ..._store.keys import open_store

                return looks_like_archive(open_store(filename_or_obj, read_only=True))
        return False

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        storage_options: dict[str, Any] | None = None,
        consolidated: bool | None = None,
        **decoding: Any,
    ) -> dict[str, xr.Dataset]:
        from ..._store.archive import open_archive
        from ..._store.keys import open_store

        if unknown := decoding.keys() - set(DECODING):
            raise TypeError(f"the hkopa engine has no option {min(unknown)!r}")
        keys = open_store(filename_or_obj, True, storage_options)
        archive = open_archive(keys)
        top = "/" + (group or "").strip("/")
        if isinstance(drop_variables, str):
            drop_variables = [drop_variables]
        groups = decoded_groups(archive, decoding, list(drop_variables or ()))
        found = {}
        if top not in groups:
            raise ValueError(f"the archive has no group {group!r}; choose from {list(groups)}")
        for path, dataset in groups.items():
            if f"{path}/".startswith(f"{top.rstrip('/')}/"):
                commit = f"{archive.commit}{path}"
                found["/" + path.removeprefix(top).lstrip("/")] = _of_commit(dataset, commit)
        return found

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = None,
        decode_timedelta: Any = None,
        decode_coords: Any = None,
        use_cftime: Any = None,
        concat_characters: Any = None,
        group: str | None = None,
        storage_options: dict[str, Any] | None = None,
        consolidated: bool | None = None,
    ) -> xr.Dataset:
        """A compressed variable that was given still packed, or with fill values, is decoded."""
        options = dict(locals())
        return ArchiveBackend.open_groups_as_dict(**options)["/"]
