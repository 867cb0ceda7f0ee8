"""What xarray leaves out of a file's groups. It travels in their encoding, and is put back."""

from __future__ import annotations

from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from .._xarray.encodings import OMITTED, file_encoding

#: The key in place of a variable's name, for the attributes of the group itself.
GLOBAL = ""


def _noted(dataset: xr.Dataset, kind: str) -> dict[str, Any]:
    return dict(dataset.encoding.get(OMITTED, {}).get(kind, {}))


def _note(dataset: xr.Dataset, kind: str, found: dict[str, Any]) -> None:
    if found:
        dataset.encoding[OMITTED] = dataset.encoding.get(OMITTED, {}) | {kind: found}


def _indexes_above(groups: dict[str, xr.Dataset], group: str) -> dict[Any, xr.Variable]:
    above = [groups[str(path)] for path in PurePosixPath(group).parents if str(path) in groups]
    return {n: v for dataset in above for n, v in dataset.variables.items() if n in dataset.indexes}


def note_repeated_coords(groups: dict[str, xr.Dataset]) -> None:
    """A DataTree keeps only the uppermost copy of an index."""
    for group, dataset in groups.items():
        above = _indexes_above(groups, group)
        copies = {str(name): dataset.variables[name] for name in dataset.coords if name in above}
        _note(dataset, "coords", {name: [v.attrs, file_encoding(v)] for name, v in copies.items()})


def with_repeated_coords(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    def completed(group: str, dataset: xr.Dataset) -> xr.Dataset:
        above = _indexes_above(groups, group)
        copies = {
            name: xr.Variable(above[name].dims, above[name].values, attrs, encoding)
            for name, (attrs, encoding) in _noted(dataset, "coords").items()
            if name in above
        }
        return dataset.assign_coords(copies)

    return {group: completed(group, dataset) for group, dataset in groups.items()}


def note_zarr_2(root: xr.Dataset) -> None:
    _note(root, "store", {"zarr_format": 2})


def zarr_format(root: xr.Dataset) -> Any:
    """The version of Zarr that the data came in, or None for the default."""
    return _noted(root, "store").get("zarr_format")


def _attrs(owner: Any, names: list[str]) -> dict[str, Any]:
    return {name: owner.getncattr(name) for name in names if name in owner.ncattrs()}


def _time_attrs(variable: Any) -> dict[str, Any]:
    return _attrs(variable, ["units", "calendar"])


def _used_dims(group: Any) -> set[str]:
    own = {dim for variable in group.variables.values() for dim in variable.dimensions}
    return own.union(*map(_used_dims, group.groups.values()))


def dims_in_scope(group: Any) -> set[str]:
    return set() if group is None else {*group.dimensions, *dims_in_scope(group.parent)}


def _is_enum(variable: Any) -> bool:
    return hasattr(variable.datatype, "enum_dict")


def _text_layouts(dataset: xr.Dataset, node: Any) -> dict[str, Any]:
    """Each array of strings' last dimension, its length, and its fill, which Zarr cannot hold."""
    return {
        str(name): [
            node[name].dimensions[-1],
            node[name].shape[-1],
            variable.attrs.pop("_FillValue", None),
        ]
        for name, variable in dataset.variables.items()
        if "char_dim_name" in variable.encoding
    }


def note_netcdf(dataset: xr.Dataset, node: Any) -> None:
    used = _used_dims(node)
    unused = {name: dim for name, dim in node.dimensions.items() if name not in used}
    _note(dataset, "dims", {n: 0 if d.isunlimited() else len(d) for n, d in unused.items()})
    above = dims_in_scope(node.parent)
    _note(dataset, "shadows", {n: len(d) for n, d in node.dimensions.items() if n in above})
    enums = {n: v.datatype for n, v in node.variables.items() if _is_enum(v)}
    _note(dataset, "enums", {n: [e.name, e.enum_dict] for n, e in enums.items()})
    consumed = {n: _attrs(v, ["least_significant_digit"]) for n, v in node.variables.items()}
    consumed[GLOBAL] = _attrs(node, ["coordinates"])
    _note(dataset, "attrs", {name: attrs for name, attrs in consumed.items() if attrs})
    _note(dataset, "text", _text_layouts(dataset, node))
    times = [str(name) for name, v in dataset.variables.items() if "units" in v.encoding]
    _note(dataset, "times", {n: a for n in times if (a := _time_attrs(node[n]))})


def writing_order(groups: dict[str, xr.Dataset]) -> list[str]:
    """xarray gives a group a dimension of its own only if no parent has the same one yet."""
    early = [group for group, dataset in groups.items() if _noted(dataset, "shadows")]
    early.sort(key=lambda group: -group.count("/"))
    return [*early, *(group for group in groups if group not in early)]


def _as_characters(variable: xr.Variable, dim: str, width: int, fill: Any) -> xr.Variable:
    """xarray would cut it to its longest string, though others may share that dimension."""
    cells = variable.values
    attrs = dict(variable.attrs)
    if cells.dtype.kind != "S":
        if not all(isinstance(cell, str) for cell in cells.flat):
            return variable
        cells, attrs["_Encoding"] = np.char.encode(np.array(cells.tolist(), str), "utf-8"), "utf-8"
    if fill is not None:
        attrs["_FillValue"] = fill
    cells = np.asarray(cells, f"S{max(width, cells.dtype.itemsize)}")
    return xr.Variable(
        variable.dims, cells, attrs, variable.encoding | {"dtype": "S1", "char_dim_name": dim}
    )


def restore_encodings(dataset: xr.Dataset) -> None:
    for name, layout in _noted(dataset, "text").items():
        if name in dataset.variables:
            dataset[name] = _as_characters(dataset.variables[name], *layout)
    for name, (title, members) in _noted(dataset, "enums").items():
        encoding = dataset.variables[name].encoding if name in dataset.variables else {}
        if np.dtype(encoding.get("dtype")).kind in "iu":
            labels = {"enum_name": title, "enum": members}
            encoding["dtype"] = np.dtype(encoding["dtype"], metadata=labels)
    # A file that names no calendar means CF's, but xarray would count the days by another.
    for name in _noted(dataset, "times").keys() & dataset.variables.keys():
        if (variable := dataset.variables[name]).dtype.kind == "M":
            variable.encoding.setdefault("calendar", "standard")


def _same_dates(variable: Any, one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether its numbers stand for the same dates under both of these attributes."""
    import cftime

    first = np.ma.compressed(variable[(slice(2),) * variable.ndim] if variable.size else [])
    numbers = np.append([0, 1], first[np.isfinite(first)])
    try:
        dates = [
            cftime.num2date(numbers, attrs["units"], attrs.get("calendar", "standard"))
            for attrs in (one, other)
        ]
        return bool(np.array_equal(*dates))
    except (KeyError, ValueError, TypeError, OverflowError):
        return False


def restore_netcdf(groups: dict[str, xr.Dataset], path: Path) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        for group, dataset in groups.items():
            node = file if group == "/" else file[group]
            for name, size in _noted(dataset, "dims").items():
                if name not in node.dimensions:
                    node.createDimension(name, size or None)
            owners = {GLOBAL: node, **node.variables}
            for name, attrs in _noted(dataset, "attrs").items():
                if name in owners:
                    owners[name].setncatts(attrs)
            written = {name: _time_attrs(variable) for name, variable in node.variables.items()}
            for name, variable in node.variables.items():
                if (bounds := str(getattr(variable, "bounds", ""))) in written:
                    written[bounds] = written[name] | written[bounds]
            for name, attrs in _noted(dataset, "times").items():
                if name in written and _same_dates(node[name], written[name], attrs):
                    for added in _time_attrs(node[name]).keys() - attrs.keys():
                        node[name].delncattr(added)
                    node[name].setncatts(attrs)
