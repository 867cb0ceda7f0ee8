"""An archive's Zarr metadata, with attributes that every reader understands.

Those are plain JSON, and describe the cells as they are stored. The attributes as they were given,
with their types, are among the labels in the archive's record. Other writers may change the Zarr
metadata, so it has the last word.
"""

from __future__ import annotations

import base64
import json
import math
import posixpath
import struct
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays.conventions import numbers_in
from ..._store.archive import is_described
from ..._store.declared import declared_fills
from ..._store.documents import Documents
from ..._store.keys import NODE
from ..._store.manifest import Entry, Manifest, array_document, path_of
from ..attributes import from_json, to_json
from ..encodings import FILLS, SCALING, VALID, unpacked
from ..fields import qualified
from .cells import cf_units

#: What xarray moves from the attributes to the encoding, and writes back as attributes.
REFERENCES = ("bounds", "grid_mapping", "cell_measures")


def plain(value: Any) -> Any:
    """A value as JSON. What JSON cannot hold becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _fill_attribute(value: Any, dtype: np.dtype[Any]) -> Any:
    """``_FillValue`` as xarray spells it in Zarr, or None if the cells cannot take that value."""
    numbers = numbers_in(value)
    if len(numbers) != 1:
        return None
    if dtype.kind == "f":
        return base64.standard_b64encode(struct.pack("<d", numbers[0])).decode()
    is_whole = dtype.kind in "iu" and math.isfinite(numbers[0]) and numbers[0] == int(numbers[0])
    return int(numbers[0]) if is_whole else None


def variable_attributes(entry: Entry) -> dict[str, Any]:
    """The plain attributes of a variable, but for ``coordinates``."""
    labels = entry.labels
    dtype = np.dtype(entry.dtype)
    encoding = from_json(labels["encoding"])
    attrs = unpacked(from_json(labels["attrs"]), encoding, dtype)[0]
    attrs |= {name: encoding[name] for name in REFERENCES if name in encoding}
    if labels.get("signed"):  # the cells are stored unsigned
        attrs.pop("_Unsigned", None)
        for name in attrs.keys() & {*FILLS, *VALID}:
            if np.asarray(attrs[name]).dtype.kind == "i":
                attrs[name] = np.asarray(attrs[name]).astype(dtype)
    # xarray would try to apply text that stands in place of these numbers.
    for name in (*FILLS, *SCALING):
        numbers = numbers_in(attrs.get(name))
        if not numbers or (name != "_FillValue" and not np.isfinite(numbers).all()):
            attrs.pop(name, None)
    fill = _fill_attribute(attrs.pop("_FillValue", math.nan), dtype)
    if "missing_value" in attrs and "_FillValue" not in from_json(labels["attrs"]):
        fill = None
    if fill is not None:
        attrs["_FillValue"] = fill
    if labels.get("calendar"):
        attrs |= {"units": cf_units(labels), "calendar": labels["calendar"]["calendar"]}
    elif labels.get("times"):
        given = np.dtype(labels["times"])
        kind = {"calendar": "proleptic_gregorian"} if given.kind == "M" else {"dtype": given.name}
        attrs |= {"units": cf_units(labels), **kind}
    elif isinstance(labels.get("objects"), str):
        attrs["missing_value"] = labels["objects"]
    result: dict[str, Any] = plain(attrs)
    return result


def _coordinates(manifest: Manifest) -> dict[str, dict[str, Entry]]:
    """For each group, the coordinates that only an attribute can tell from data variables."""
    found: dict[str, dict[str, Entry]] = {group: {} for group in manifest.groups}
    for name, entry in manifest.variables.items():
        short = posixpath.basename(name)
        if entry.labels["coordinate"] and entry.dims != (short,) and len(short.split()) == 1:
            found[entry.labels.get("group", "/")][short] = entry
    return found


def describe(documents: Documents, manifest: Manifest, names: list[str]) -> None:
    """Write the metadata of all groups, and of the variables with these names."""
    coordinates = _coordinates(manifest)
    unlisted = {group: set(own) for group, own in coordinates.items()}
    for name, entry in manifest.variables.items():
        group = entry.labels.get("group", "/")
        own = [
            short for short, each in coordinates[group].items() if set(each.dims) <= set(entry.dims)
        ]
        own = [] if entry.labels["coordinate"] else own
        unlisted[group] -= set(own)
        key = f"{path_of(name)}/{NODE}"
        if name in names and entry.labels.get("foreign"):
            documents.edit(key, shape=list(entry.shape))
        elif name in names:
            attrs = variable_attributes(entry)
            if own:
                listed = dict.fromkeys([*str(attrs.get("coordinates", "")).split(), *own])
                attrs["coordinates"] = " ".join(listed)
            documents.by_key[key] = array_document(entry, attrs)
    for group, labels in manifest.groups.items():
        attrs = plain(from_json(labels["attrs"]))
        if unlisted[group]:
            attrs["coordinates"] = " ".join(sorted(unlisted[group]))
        key = posixpath.join(path_of(group), NODE)
        documents.edit(key, zarr_format=3, node_type="group", attributes=attrs)


def _edited(typed: Any, written: Mapping[str, Any], found: Mapping[str, Any]) -> Any:
    """Attributes in typed JSON, after any changes that another writer made to their plain form."""
    changed = {
        key for key in {*written, *found} - {"coordinates"} if written.get(key) != found.get(key)
    }
    # xarray's append writes these again, in its own spelling.
    changed -= {"_FillValue", "calendar", "dtype"} | ({"units"} if "calendar" in found else set())
    if not changed:
        return typed
    attrs = {
        key: value for key, value in from_json(typed).items() if key in found or key not in changed
    }
    return to_json(attrs | {key: value for key, value in found.items() if key in changed})


def _foreign(document: dict[str, Any], group: str, is_coordinate: bool, array: Any) -> Entry:
    """A variable that another writer has added. It is decoded as xarray would."""
    attrs = dict(document.get("attributes") or {})
    attrs.pop("coordinates", None)
    if "_FillValue" in attrs and array.dtype.kind in "iuf":
        attrs["_FillValue"] = array.dtype.type(
            declared_fills({"_FillValue": attrs["_FillValue"]})[0]
        )
    labels = {"group": group, "coordinate": is_coordinate, "foreign": True}
    labels |= {"attrs": to_json(attrs), "encoding": to_json({})}
    dtype = "T" if array.dtype.kind in "OT" else array.dtype.str
    dims = tuple(document.get("dimension_names") or ())
    return Entry(dims, array.shape, dtype, array.shards or array.chunks, labels=labels)


def _in_order(found: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """In the order in which they were given, and then those that others have added."""
    return {name: found[name] for name in known if name in found} | found


def refreshed(archive: Any) -> Manifest:
    """An archive's manifest, with what other writers have done since our last write."""
    manifest: Manifest = archive.manifest
    documents: Documents = archive.documents
    if not documents.existed:  # it is of an older format
        return manifest
    groups = {}
    named: set[str] = set()
    for path, document in documents.nodes("group").items():
        labels = manifest.groups.get(f"/{path}", {"attrs": to_json({})})
        found = document.get("attributes") or {}
        # xarray's append erases a group's attributes, if its own data has none.
        if found.keys() - {"coordinates"}:
            typed = _edited(labels["attrs"], plain(from_json(labels["attrs"])), found)
            labels = labels | {"attrs": typed}
        groups[f"/{path}"] = labels
    for key, document in documents.by_key.items():
        home = posixpath.dirname(key)
        if document.get("node_type") != "group":
            home = posixpath.dirname(home)
        listed = str((document.get("attributes") or {}).get("coordinates", "")).split()
        named |= {qualified(f"/{home}", short) for short in listed}

    variables = {}
    for path, document in documents.nodes("array").items():
        group, short = posixpath.split(path)
        name = qualified(f"/{group}", short)
        entry = manifest.variables.get(name)
        if entry is None or entry.labels.get("foreign") or not is_described(entry, document):
            is_coordinate = name in named or document.get("dimension_names") == [short]
            variables[name] = _foreign(document, f"/{group}", is_coordinate, archive.array(name))
            continue
        typed = _edited(
            entry.labels["attrs"], variable_attributes(entry), document.get("attributes") or {}
        )
        entry = replace(entry, labels=entry.labels | {"attrs": typed})
        if tuple(document["shape"]) != entry.shape:  # the new values may not fit the packing
            entry = replace(entry, shape=tuple(document["shape"]), packing=())
        variables[name] = entry
    return Manifest(_in_order(variables, manifest.variables), _in_order(groups, manifest.groups))
