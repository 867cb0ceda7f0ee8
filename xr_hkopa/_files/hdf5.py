"""Refusing an HDF5 file that holds something which netCDF's library would drop, or crash on."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

#: HDF5's dimension scales use these attributes, and netCDF hides them wherever they are.
OF_SCALES = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


def _odd_type(kind: Any, has_types: bool) -> str | None:
    """The name of an HDF5 type that netCDF does not read as it is."""
    family = kind.get_class()
    if family == h5py.h5t.FLOAT and kind.get_size() not in (4, 8):
        return f"float{8 * kind.get_size()}"
    if family in (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING):
        return None
    # netCDF's own files declare such types by name, and it reads no others reliably.
    declared = {h5py.h5t.ENUM: "boolean or enum", h5py.h5t.COMPOUND: "compound or complex"}
    declared |= {h5py.h5t.VLEN: "ragged", h5py.h5t.OPAQUE: "opaque"}
    if family in declared and has_types and family != h5py.h5t.OPAQUE:
        return None
    return (declared | {h5py.h5t.REFERENCE: "reference"}).get(family, "array or bit field")


def _attribute_problems(node: Any, is_netcdf: bool, has_types: bool) -> Iterator[str]:
    is_scale = isinstance(node, h5py.Dataset) and node.is_scale
    for name in node.attrs:
        if name == "DIMENSION_LIST" or (is_scale and name in OF_SCALES):
            continue
        attribute = node.attrs.get_id(name)
        where = f"the attribute {name!r} of {node.name!r}"
        if odd := _odd_type(attribute.get_type(), has_types):
            yield f"{where} is of {odd} type"
        elif len(attribute.shape or ()) > 1:
            yield f"{where} has {len(attribute.shape)} dimensions"
        elif name in OF_SCALES and not is_netcdf:
            yield f"{where} has a name that netCDF reserves"


def _dataset_problems(dataset: Any, has_types: bool) -> Iterator[str]:
    kind = dataset.id.get_type()
    if kind.get_class() != h5py.h5t.ENUM and (odd := _odd_type(kind, has_types)):
        yield f"{dataset.name!r} is of {odd} type"
    elif dataset.shape is None:
        yield f"{dataset.name!r} has no shape"
    elif dataset.compression == "lzf":
        yield f"{dataset.name!r} is compressed by LZF"


def _hard_links(group: Any) -> list[str]:
    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def _problems(group: Any, is_netcdf: bool, has_types: bool, seen: set[Any]) -> Iterator[str]:
    """``has_types`` says whether a group above declares a type, as netCDF does for an enum."""
    own = set(_hard_links(group))
    has_types |= any(group.get(name, getclass=True) is h5py.Datatype for name in own)
    yield from _attribute_problems(group, is_netcdf, has_types)
    for name in group:
        if name not in own or group[name].id in seen:
            yield f"'{group.name.rstrip('/')}/{name}' is a link"
            continue
        node = group[name]
        seen.add(node.id)
        if isinstance(node, h5py.Group):
            yield from _problems(node, is_netcdf, has_types, seen)
        elif isinstance(node, h5py.Dataset):
            yield from _dataset_problems(node, has_types)
            yield from _attribute_problems(node, is_netcdf, has_types)


def check(path: Path) -> None:
    try:
        with h5py.File(path, "r") as file:
            found = list(_problems(file, "_NCProperties" in file.attrs, False, {file["/"].id}))
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"'{path}' is cut short or damaged: {error}") from None
    if found:
        more = f", and {len(found) - 10} more" if len(found) > 10 else ""
        raise ValueError(
            f"'{path.name}' holds HDF5 that netCDF cannot: {'; '.join(found[:10])}{more}. "
            "Copy the arrays that you want into netCDF or Zarr first"
        )
