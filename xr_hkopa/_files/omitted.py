"""What xarray leaves out of a file's groups. It travels in their encoding, and is put back."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from .._xarray.attributes import to_json
from .._xarray.encodings import OMITTED, file_encoding
from .losses import Loss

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


def of_netcdf(node: Any) -> dict[str, dict[str, Any]]:
    """What xarray may leave out of a group of a netCDF file, by its kind."""
    used = _used_dims(node)
    above = dims_in_scope(node.parent)
    dims = node.dimensions.items()
    variables = node.variables.items()
    consumed = {n: _attrs(v, ["least_significant_digit"]) for n, v in variables}
    consumed[GLOBAL] = _attrs(node, ["coordinates"])
    return {
        "dims": {n: 0 if d.isunlimited() else len(d) for n, d in dims if n not in used},
        "shadows": {n: len(d) for n, d in dims if n in above},
        "enums": {n: [v.datatype.name, v.datatype.enum_dict] for n, v in variables if _is_enum(v)},
        "attrs": {name: attrs for name, attrs in consumed.items() if attrs},
        "text": {n: [v.dimensions[-1], v.shape[-1]] for n, v in variables if v.ndim},
        "times": {n: _time_attrs(v) for n, v in variables if _time_attrs(v)},
    }


def note_netcdf(dataset: xr.Dataset, notes: dict[str, dict[str, Any]]) -> None:
    """Keep those of the notes of ``of_netcdf`` that apply to the group as xarray has decoded it."""
    variables = dataset.variables
    # Each array of strings has a last dimension, its length, and a fill that Zarr cannot hold.
    text = {
        name: [*layout, variables[name].attrs.pop("_FillValue", None)]
        for name, layout in notes["text"].items()
        if "char_dim_name" in variables[name].encoding
    }
    times = {
        name: attrs for name, attrs in notes["times"].items() if "units" in variables[name].encoding
    }
    for kind, found in (notes | {"text": text, "times": times}).items():
        _note(dataset, kind, found)


def repeated_attrs(dataset: xr.Dataset, name: Any) -> dict[str, Any] | None:
    """The attributes of a group's own copy of an index, if only the uppermost copy is held."""
    found: dict[str, Any] | None = _noted(dataset, "coords").get(name, [None])[0]
    return found


def lacking(group: str, source: xr.Dataset, held: xr.Dataset) -> Iterator[Loss]:
    """What the source's file has beyond its variables and attributes, and the archive has not."""
    titles = {"dims": "the unused dimension", "enums": "the names of the values of"}
    for kind, title in titles.items():
        for name, value in _noted(source, kind).items():
            is_wanted = kind == "dims" or name in source.variables
            if is_wanted and to_json(_noted(held, kind).get(name)) != to_json(value):
                yield Loss(name, f"group {group}: the archive lacks {title} {name!r}")
    ours, theirs = (_noted(side, "zarr").get("files", {}) for side in (source, held))
    for name, data in ours.items():
        if theirs.get(name) != data:
            yield Loss(name, f"the archive lacks the file '{name}'")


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
