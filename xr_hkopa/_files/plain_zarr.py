"""Zarr that xarray does not open: OME-Zarr, a bare array, and arrays without dimension names.

Each array becomes the one variable of a group at the array's own path, so that the levels of a
pyramid may share the names of their axes. The store's metadata travels as it is, in the root's
encoding, and the writer makes the same store from it.
"""

from __future__ import annotations

import itertools
import json
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import StorePath

from .._arrays.conventions import numbers_in
from .._dask.progress import compute_watched
from .._store import RECORD_GROUP
from .._store.declared import declared_fills
from .._store.keys import NODE, Keys
from .._store.record import is_within
from .._xarray.encodings import EXTRA_FILLS, OMITTED
from . import losses
from .casting import as_stored
from .lazy import lazy
from .pictures.naming import EXACT

#: The key of the store's layout within the root's ``OMITTED``.
LAYOUT = "zarr"
#: Files that are no part of Zarr, such as OME's XML, are carried up to this many bytes in all.
MOST_CARRIED = 2**24
OME_XML = "OME/METADATA.ome.xml"
LOSSLESS = {"bytes", "transpose", "sharding_indexed", "crc32c", "vlen-utf8", "vlen-bytes"}
LOSSLESS |= {"blosc", "zstd", "gzip", "zlib", "lz4", "lzma", "bz2", "shuffle", "fletcher32"}
#: The metadata of a node, by the name of its file.
Documents = dict[str, Any]


def _documents(keys: Keys, path: str, version: int) -> Documents:
    names = (NODE,) if version == 3 else (".zarray", ".zgroup", ".zattrs")
    found = {name: keys.get_if_allowed(posixpath.join(path, name)) for name in names}
    try:
        return {name: json.loads(data) for name, data in found.items() if data is not None}
    except ValueError as error:
        raise ValueError(f"the metadata of '{path}/' in {keys} is damaged: {error}") from None


def attributes(documents: Documents) -> dict[str, Any]:
    attrs: dict[str, Any] = documents.get(NODE, {}).get("attributes", documents.get(".zattrs", {}))
    return attrs


def root_attributes(keys: Keys) -> dict[str, Any]:
    return attributes(_documents(keys, "", 3) or _documents(keys, "", 2))


def ome_of(documents: Documents) -> dict[str, Any]:
    """OME's metadata, which version 0.5 keeps under one key."""
    attrs = attributes(documents)
    found: dict[str, Any] = attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs
    return found


def _array_document(documents: Documents) -> dict[str, Any]:
    """The metadata of an array. It is empty for a group."""
    found: dict[str, Any] = documents.get(".zarray") or documents.get(NODE, {})
    return found if "shape" in found else {}


def _named_children(ome: dict[str, Any]) -> Iterator[str]:
    """The paths that OME's metadata names. A web server gives no listing."""
    with suppress(LookupError, TypeError):
        for pyramid in ome.get("multiscales", ()):
            yield from (level["path"] for level in pyramid["datasets"])
            yield "labels"
        yield from (well["path"] for well in ome.get("plate", {}).get("wells", ()))
        yield from (image["path"] for image in ome.get("well", {}).get("images", ()))
        yield from ["OME"] if "bioformats2raw.layout" in ome else ()
        yield from ome.get("labels", ()) if isinstance(ome.get("labels"), list) else ()


class Tree:
    """The metadata of every node of a store, and the names of its other files."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.version = 3 if keys.get_if_allowed(NODE) else 2
        self.nodes: dict[str, Documents] = {}
        self.others: list[str] = []
        #: Whether any file has been left out, for being hidden or a link out of the store.
        self.strays = False
        self._visit("")
        self._visit_series()

    def _visit_series(self) -> None:
        """bioformats2raw numbers its images from 0, or names them in the group ``OME``."""
        if "bioformats2raw.layout" not in ome_of(self.nodes.get("", {})):
            return
        for name in filter(is_within, ome_of(self.nodes.get("OME", {})).get("series", ())):
            self._has(name)
        for number in itertools.count():
            if not self._has(str(number)):
                break
        is_unlisted = OME_XML not in self.others and not self.keys.children("")
        if is_unlisted and self.keys.get_if_allowed(OME_XML) is not None:
            self.others.append(OME_XML)

    def _has(self, path: str) -> bool:
        return path in self.nodes or (not self._is_stray(path) and self._visit(path))

    def _is_stray(self, path: str) -> bool:
        folder = self.keys.folder_on_disk
        is_stray = losses.is_stray(
            (folder or Path("/")) / path, folder or Path("/"), folder is not None
        )
        self.strays |= is_stray
        return is_stray

    def _check_links(self, path: str) -> None:
        """Zarr would follow a link among an array's files, and so take in what lies outside."""
        folder = self.keys.folder_on_disk
        for file in (folder / path).rglob("*") if folder else ():
            if folder and file.is_symlink() and not file.resolve().is_relative_to(folder.resolve()):
                raise ValueError(
                    f"'{file}' is a link out of the store; copy the store with its links followed"
                )

    def _visit(self, path: str) -> bool:
        """Whether there is anything at the path."""
        documents = _documents(self.keys, path, self.version)
        if documents:
            self.nodes[path] = documents
        if _array_document(documents):
            self._check_links(path)
            return True
        listed = set(self.keys.children(path)) - {*documents, ".zmetadata", RECORD_GROUP}
        named = {name for name in _named_children(ome_of(documents)) if is_within(name)}
        rows = {name.partition("/")[0] for name in named}
        for name in sorted(listed | rows) + sorted(named - rows):
            child = posixpath.join(path, name)
            if child in self.nodes or self._is_stray(child):
                continue
            if not self._visit(child) and name in listed:
                self.others.append(child)
        return bool(documents or listed)

    def arrays(self) -> dict[str, Documents]:
        return {path: node for path, node in self.nodes.items() if _array_document(node)}

    def is_for_xarray(self) -> bool:
        sizes: dict[tuple[str, str], int] = {}
        for path, node in self.arrays().items():
            shape = _array_document(node)["shape"]
            names = _stored_names(node)
            if not path or self.axes(path) or (shape and names is None):
                return False
            for name, size in zip(names or (), shape, strict=True):
                if sizes.setdefault((posixpath.dirname(path), name), size) != size:
                    return False
        return True

    def axes(self, path: str) -> list[str] | None:
        """The names that OME gives the axes of an array, if it is a level of a pyramid."""
        group = path
        while group:
            group = posixpath.dirname(group)
            for pyramid in pyramids_of(self.nodes.get(group, {})):
                if any(posixpath.join(group, d["path"]) == path for d in pyramid["datasets"]):
                    return axes_of(pyramid)
        return None


def pyramids_of(documents: Documents) -> list[dict[str, Any]]:
    """OME's ``multiscales``. Other conventions use that name for other things."""
    found = ome_of(documents).get("multiscales")
    pyramids = [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []
    return [p for p in pyramids if all("path" in level for level in p.get("datasets", [{}]))]


def axes_of(pyramid: dict[str, Any]) -> list[str]:
    """From version 0.6, they belong to the coordinate system into which the levels are mapped."""
    axes = pyramid.get("axes", "tczyx")  # before version 0.3, there were always these five
    with suppress(LookupError, TypeError, ValueError):
        output = pyramid["datasets"][0]["coordinateTransformations"][0]["output"]
        name = output["name"] if isinstance(output, dict) else output
        [axes] = [each["axes"] for each in pyramid["coordinateSystems"] if each["name"] == name]
    return [axis["name"] if isinstance(axis, dict) else axis for axis in axes]


def _stored_names(documents: Documents) -> list[str] | None:
    array = _array_document(documents)
    names = array.get("dimension_names") or attributes(documents).get("_ARRAY_DIMENSIONS")
    names = names or array.get("_NCZARR_ARRAY", array.get("_nczarr_array", {})).get("dimrefs")
    is_usable = names and all(names) and len(set(names)) == len(array["shape"])
    return list(names) if names and is_usable else None


def _fills(array: Any) -> list[Any]:
    """The values that mark missing cells. A fill value of 0 is only Zarr's default."""
    own = [value for value in numbers_in(array.fill_value) if value and np.isfinite(value)]
    return [*declared_fills(array.attrs), *own]


def _variable(tree: Tree, path: str, has_pyramids: bool) -> tuple[str, xr.Variable]:
    array = zarr.open_array(StorePath(tree.keys.store, tree.keys.path), path=path, mode="r")
    axes = tree.axes(path)
    dims = axes if axes and len(axes) == array.ndim else _stored_names(tree.nodes[path])
    dims = dims or [f"dim_{axis}" for axis in range(array.ndim)]
    if array.dtype.kind in "biufc" and array.ndim and array.size:
        cells = lazy(array, array.shards or array.chunks, f"'{path}' in {tree.keys}")
    else:
        cells = np.asarray(array[...])
    name = "image" if axes else "data"
    parent = ome_of(tree.nodes.get(posixpath.dirname(path), {}))
    if axes and ("image-label" in parent or "labels" in path.split("/")):
        name = "labels"
    is_exact = name == "labels" or (has_pyramids and not axes)
    variable = xr.Variable(dims, cells, dict(EXACT) if is_exact else {})
    variable.encoding[EXTRA_FILLS] = _fills(array)
    return name, variable


def read(tree: Tree) -> dict[str, xr.Dataset]:
    has_pyramids = any(map(tree.axes, tree.arrays()))
    groups = {"/": xr.Dataset()}
    for path, node in tree.nodes.items():
        variables = dict([_variable(tree, path, has_pyramids)]) if _array_document(node) else {}
        groups[f"/{path}"] = xr.Dataset(variables, attrs=attributes(node))
    files: dict[str, bytes] = {}
    room = MOST_CARRIED
    for key in tree.others:
        data = tree.keys.get(key) if tree.keys.size(key) <= room else None
        if data is None:
            losses.leave_out(key, f"'{key}' is no part of the Zarr store, and is too large to keep")
        else:
            files[key] = data
            room -= len(data)
    root = tree.nodes.get("", {}).get(NODE, {})
    is_consolidated = root.pop("consolidated_metadata", None) or tree.keys.get_if_allowed(
        ".zmetadata"
    )
    layout = {
        "nodes": json.dumps(tree.nodes),
        "files": files,
        "consolidated": bool(is_consolidated),
    }
    groups["/"].encoding[OMITTED] = {LAYOUT: layout}
    return groups


def layout_of(groups: dict[str, xr.Dataset]) -> dict[str, Any] | None:
    found: dict[str, Any] | None = groups["/"].encoding.get(OMITTED, {}).get(LAYOUT)
    return found


def _is_lossless(codecs: Any) -> bool:
    for codec in filter(None, codecs or ()):
        name = codec.get("name", codec.get("id", "")).removeprefix("numcodecs.")
        if name not in LOSSLESS or not _is_lossless(codec.get("configuration", {}).get("codecs")):
            return False
    return True


def _describe(array: dict[str, Any], shape: tuple[int, ...]) -> None:
    """Give an array's metadata this shape, and codecs that add no error."""
    array["shape"] = list(shape)
    if array["zarr_format"] == 2:
        if not _is_lossless([array.get("compressor"), *(array.get("filters") or ())]):
            array |= {"compressor": {"id": "zstd", "level": 3}, "filters": None}
    elif not _is_lossless(array["codecs"]):
        array["codecs"] = [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "zstd", "configuration": {"level": 3, "checksum": False}},
        ]


def write(groups: dict[str, xr.Dataset], layout: dict[str, Any], folder: Path, label: str) -> None:
    """The store that ``read`` was given, with the arrays that are still in ``groups``."""
    files = dict(layout["files"])
    arrays = {}
    for path, documents in json.loads(layout["nodes"]).items():
        if array := _array_document(documents):
            variables = list(groups.get(f"/{path}", xr.Dataset()).data_vars.variables.values())
            if not variables:
                continue
            arrays[path] = variables[0]
            _describe(array, variables[0].shape)
        documents.get(NODE, {}).pop("consolidated_metadata", None)
        for name, document in documents.items():
            files[posixpath.join(path, name)] = json.dumps(document, indent=2).encode()
    for key, data in files.items():
        if not is_within(key):
            raise ValueError(f"the store's layout names '{key}', which lies outside it")
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(data)

    pending = []
    for path, variable in arrays.items():
        target = zarr.open_array(folder / path, mode="r+")
        if not (variable.size and variable.ndim and variable.dtype.kind in "biuf"):
            target[...] = variable.values
            continue
        stored = target.shards or target.chunks
        # Each task writes whole chunks, and keeps near the size of the chunks that it is given.
        cells = da.asarray(variable.data)
        cells = cells.rechunk(
            [-(-n // side) * side for n, side in zip(cells.chunksize, stored, strict=True)]
        )
        fills = _fills(target) if label == "reconstruct" else []
        cells = as_stored(cells, target.dtype.newbyteorder("="), fills[0] if fills else None)
        pending.append(da.store(cells, target, lock=False, compute=False))
    compute_watched(pending, True, label)
    if layout["consolidated"]:
        zarr.consolidate_metadata(folder)
