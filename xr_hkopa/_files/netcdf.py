"""netCDF files with their groups, and several of them as one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from .._dask.progress import compute_watched
from .._xarray.encodings import OMITTED
from . import classic, decoding, lazy, losses, omitted
from .pictures.naming import in_natural_order

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
JOINING: dict[str, Any] = {
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "equals",
    "join": "exact",
    "combine_attrs": "drop_conflicts",
}


def _is_netcdf(path: Path | str) -> bool:
    """Whether it is classic netCDF or HDF5. One that netCDF's library would misread is refused."""
    if not isinstance(path, Path) or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(2**16)
    if not head.startswith((b"CDF", b"\x89HDF")):
        return False
    import netCDF4  # noqa: F401  (so that its absence is reported as such)

    if head.startswith(b"CDF"):
        classic.check_length(path)
    # Without h5py, the files that netCDF itself wrote are still read.
    elif find_spec("h5py") or b"_NCProperties" not in head:
        from . import hdf5

        hdf5.check(path)
    return True


def global_names(path: Path) -> list[str]:
    """The names of a file's global attributes. Any other kind of file has none."""
    if not _is_netcdf(path):
        return []
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return list(file.ncattrs())


def _note_differing_attrs(parts: list[xr.Dataset], joined: xr.Dataset) -> None:
    """A joined Dataset has one value for each attribute, and xarray drops those that conflict."""
    for part in parts:
        owners: list[tuple[str, Any, Any]] = [("", part, joined)]
        owners += [(f" of {n!r}", v, joined.variables[n]) for n, v in part.variables.items()]
        for owner, own, kept in owners:
            for key in own.attrs.keys() - kept.attrs.keys():
                text = f"the attribute {key!r}{owner} differs between the files, and is not kept"
                losses.leave_out(str(key), text)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    first = parts[0]
    for part in parts:
        for name in part.variables.keys() & first.variables.keys():
            if part[name].attrs.get("units") != first[name].attrs.get("units"):
                raise ValueError(f"the files disagree on the units of {name!r}")
    unlimited = [dim for dim in first.encoding.get("unlimited_dims", ()) if dim in first.dims]
    alike = all(part.data_vars.keys() == first.data_vars.keys() for part in parts)
    # Files of one step each, as GRIB's often are, may have their time as a scalar.
    stepping = [
        name
        for name, own in first.coords.variables.items()
        if not own.ndim and not all(own.equals(part.variables.get(name)) for part in parts)
    ]
    if stepping and alike and not unlimited:
        dim = "time" if "time" in stepping else stepping[0]
        options: dict[str, Any] = JOINING | {"data_vars": "all", "coords": stepping}
        joined: Any = xr.concat(parts, dim, **options)
    elif len(unlimited) == 1 and unlimited[0] not in first.indexes and alike:
        joined = xr.concat(parts, unlimited[0], **JOINING)
    elif not first.indexes and all(part.identical(first) for part in parts[1:]):
        joined = first
    else:
        joined = xr.combine_by_coords(parts, **JOINING)
    _note_differing_attrs(parts, joined)
    joined.encoding = {"unlimited_dims": set(unlimited), OMITTED: first.encoding.get(OMITTED, {})}
    return joined  # type: ignore[no-any-return]


def _ragged(node: Any) -> dict[str, Any]:
    """xarray takes rows of several lengths for numbers, and fails when it reads them."""
    import netCDF4

    return {
        name: raw[...]
        for name, raw in node.variables.items()
        if isinstance(raw.datatype, netCDF4.VLType) and raw.dtype is not str and raw.ndim
    }


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for child in node.groups.values():
        yield from _nodes(child)


def _read_netcdf(path: Path | str) -> dict[str, xr.Dataset]:
    import netCDF4

    # The library can crash on a file that is open twice, so this ends before xarray opens it.
    with netCDF4.Dataset(path) as file:
        beyond = {node.path: (omitted.of_netcdf(node), _ragged(node)) for node in _nodes(file)}
    groups = decoding.open_groups(path, engine="netcdf4")
    for group, dataset in groups.items():
        notes, ragged = beyond[group]
        for name, rows in ragged.items():
            dataset[name] = dataset.variables[name].copy(data=rows)
        omitted.note_netcdf(dataset, notes)
    return groups


def _read_other(path: Path | str, engine: str | None) -> dict[str, xr.Dataset]:
    try:
        with losses.logged_errors():
            return {"/": xr.open_dataset(path, engine=engine, cache=False)}
    except ValueError as error:
        if engine or "backends" not in str(error):
            raise ValueError(f"cannot read '{path}': {error}") from None
        raise ValueError(
            f"'{path}' is not Zarr, netCDF, .npy, PNG, JPEG or TIFF, and none of xarray's engines "
            "claims it; install one for its format, such as cfgrib, or name one with --engine"
        ) from None


def _read_file(path: Path | str, engine: str | None) -> dict[str, xr.Dataset]:
    is_netcdf = _is_netcdf(path) and engine in (None, "netcdf4")
    groups = _read_netcdf(path) if is_netcdf else _read_other(path, engine)
    return {group: lazy.chunked(dataset, path) for group, dataset in groups.items()}


def read(paths: Sequence[Any], engine: str | None) -> dict[str, xr.Dataset]:
    """Files that are not netCDF, and all files if there is an ``engine``, are left to xarray."""
    files = [_read_file(path, engine) for path in in_natural_order(list(paths))]
    if len(files) == 1:
        return files[0]
    names = dict.fromkeys(group for groups in files for group in groups)
    return {name: _joined([groups[name] for groups in files if name in groups]) for name in names}


def _aligned_chunks(variable: xr.Variable) -> None:
    """Give the file chunks that Dask's fill whole, or each would be compressed many times."""
    encoding = variable.encoding
    wanted = encoding.pop("chunksizes", None)
    if not (variable.ndim and variable.size and (wanted or encoding.get("zlib"))):
        return
    if variable.dtype.kind in "OSUT":  # as characters it has one more dimension, so netCDF chooses
        return
    ours = [max(sizes) for sizes in variable.chunks or zip(variable.shape)]
    wanted = list(map(min, wanted or [1] * (variable.ndim - 2) + ours[-2:], variable.shape))
    sides = zip(wanted, ours, variable.shape, strict=True)
    encoding["chunksizes"] = tuple(
        n if own == size or not own % n else own for n, own, size in sides
    )


def _is_lone_character(variable: xr.Variable) -> bool:
    """Such as ``char crs`` or ``char flag(x)``, to which xarray would add a dimension."""
    was_char = not variable.ndim or variable.encoding.get("dtype") == "S1"
    return variable.dtype == "S1" and was_char and "char_dim_name" not in variable.encoding


def _write_characters(variables: dict[Any, xr.Variable], path: Path, group: str) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        parent = file if group == "/" else file[group]
        for name, variable in variables.items():
            attrs = dict(variable.attrs)
            fill = attrs.pop("_FillValue", variable.encoding.get("_FillValue"))
            for dim in variable.sizes.keys() - omitted.dims_in_scope(parent):
                parent.createDimension(str(dim), variable.sizes[dim])
            written = parent.createVariable(name, "S1", [*map(str, variable.dims)], fill_value=fill)
            written.setncatts(attrs)
            written[...] = variable.values


def write(groups: dict[str, xr.Dataset], path: Path, label: str) -> None:
    """Chunk by chunk, in this process, since a netCDF file takes one writer."""
    with dask.config.set(scheduler="threads"):
        for number, group in enumerate(omitted.writing_order(groups)):
            dataset = groups[group].copy()
            omitted.restore_encodings(dataset)
            for variable in dataset.variables.values():
                _aligned_chunks(variable)
            letters = {n: v for n, v in dataset.variables.items() if _is_lone_character(v)}
            dataset = dataset.drop_vars(letters)
            where: dict[str, Any] = {"mode": "a" if number else "w", "group": group}
            pending = dataset.to_netcdf(path, engine="netcdf4", compute=False, **where)
            compute_watched([pending], True, label)
            if letters:
                _write_characters(letters, path, group)
    omitted.restore_netcdf(groups, path)
