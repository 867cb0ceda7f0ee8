"""What an archive's record says of its variables, beyond what Zarr's own metadata can."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays.types import Shape
from .._codec.targets import KINDS

#: The name of our codec in Zarr's metadata.
CODEC = "xr_hkopa"
#: The most steps of a dimension. A reader allocates an index before it can check it.
MOST_STEPS = 2**28


@dataclass(frozen=True)
class Entry:
    """One variable. Without a ``target`` it is no field, and has Zarr's own codecs."""

    dims: tuple[str, ...]
    shape: Shape
    #: The type of the cells in Zarr.
    dtype: str
    chunks: Shape
    fitted: tuple[str, ...] = ()
    #: The bounds that a later write inherits. Each is a number, or nested lists with a length of 1
    #: along the dimensions where it does not vary.
    target: dict[str, Any] = field(default_factory=dict)
    #: The bounds that hold for all cells, in the same form.
    stated: dict[str, Any] = field(default_factory=dict)
    #: As for ``Target``. The packing is empty once the bound has failed to survive it.
    fills: tuple[float, ...] = ()
    keep: tuple[float, ...] = ()
    packing: tuple[float, ...] = ()
    #: Attributes and the like, which mean nothing to this layer.
    labels: dict[str, Any] = field(default_factory=dict)

    def chunk_key(self, path: str, index: Shape) -> str:
        return "/".join([path, "c", *map(str, index)])

    def holds_chunk(self, index: Shape) -> bool:
        sides = zip(index, self.chunks, self.shape, strict=True)
        return all(number * length < size for number, length, size in sides)


@dataclass(frozen=True)
class Manifest:
    #: By name. In a group, a name is a path that starts with a slash.
    variables: dict[str, Entry] = field(default_factory=dict)
    #: The labels of each group, by its path.
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        variables = {name: vars(entry) for name, entry in self.variables.items()}
        return {"variables": variables, "groups": self.groups}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Manifest:
        """It raises one of Python's own errors for content that makes no sense."""
        variables = {name: _entry(fields) for name, fields in content["variables"].items()}
        return cls(variables, dict(content["groups"]))


def _entry(fields: dict[str, Any]) -> Entry:
    given: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
    entry = Entry(**given)
    sizes = (*entry.shape, *entry.chunks)
    if not (
        len(entry.dims) == len(entry.shape) == len(entry.chunks)
        and all(type(size) is int and 0 <= size <= MOST_STEPS for size in sizes)
        and all(entry.chunks)
        and np.dtype(entry.dtype).kind in "biufcSUT"
        and entry.target.keys() | entry.stated.keys() <= set(KINDS)
    ):
        raise ValueError("an entry has an unknown shape, type or target")
    return entry


def path_of(name: str) -> str:
    """The path of a variable or a group within the store."""
    return name.lstrip("/")


def has_written(content: dict[str, Any], path: str, index: Shape, chunks: Shape) -> bool:
    """Whether the manifest with this JSON holds a chunk of the array at ``path``."""
    fields = content["variables"].get(f"/{path}" if "/" in path else path)
    entry = None if fields is None else _entry(fields)
    return entry is not None and entry.chunks == chunks and entry.holds_chunk(index)


def array_document(entry: Entry, attributes: dict[str, Any]) -> dict[str, Any]:
    """Zarr's metadata of a variable.

    A field declares our codec as lossless, so that whatever else writes to it adds no error.
    """
    dtype = np.dtype(entry.dtype)
    data_type: Any = dtype.name
    serializer = {"name": "bytes", "configuration": {"endian": "little"}}
    # Zarr deletes a chunk that holds only the fill value, and it would then look lost.
    fill: Any = {"f": "NaN", "c": ["NaN", "NaN"], "b": False}.get(dtype.kind, "")
    if dtype.kind in "iu":
        fill = fill_of(dtype)
    elif dtype.kind == "T":
        data_type, serializer = "string", {"name": "vlen-utf8", "configuration": {}}
    elif dtype.kind in "SU":
        name = "null_terminated_bytes" if dtype.kind == "S" else "fixed_length_utf32"
        data_type = {"name": name, "configuration": {"length_bytes": dtype.itemsize}}
    codecs = [
        serializer,
        {"name": "zstd", "configuration": {"level": 0, "checksum": False}},
        {"name": "crc32c"},
    ]
    if entry.target:
        codecs = [{"name": CODEC, "configuration": {"max_error": 0.0}}]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(entry.shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(entry.chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": codecs,
        "attributes": attributes,
        "dimension_names": list(entry.dims),
    }


def fill_of(dtype: np.dtype[Any]) -> Any:
    """The value of a field's cells that no write has reached."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    return False if dtype.kind == "b" else np.nan
