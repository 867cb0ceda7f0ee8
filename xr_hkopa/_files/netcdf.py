"""netCDF files with their groups, and several of them as one."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import dask.array
import xarray as xr

from .._dask.progress import compute_watched
from .._xarray.encodings import OMITTED
from . import decoding, omitted
from .pictures.naming import in_natural_order

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
CHUNK_BYTES = "32 MiB"
JOINING: dict[str, Any] = {
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "equals",
    "join": "exact",
}


def check(name: str) -> None:
    if not Path(name).is_file():
        raise ValueError(f"'{name}' is not a Zarr store or a netCDF file")
    with Path(name).open("rb") as file:
        head = file.read(2**16)
    if not head.startswith((b"CDF", b"\x89HDF")):
        raise ValueError(f"'{name}' is not Zarr, netCDF, .npy, PNG, JPEG or TIFF")
    import netCDF4  # noqa: F401  (so that its absence is reported as such)

    # Without h5py, the files that netCDF itself wrote are still read.
    if head.startswith(b"\x89HDF") and (find_spec("h5py") or b"_NCProperties" not in head):
        from . import hdf5

        hdf5.check(Path(name))


def _chunked(dataset: xr.Dataset) -> xr.Dataset:
    """Put the numeric variables on Dask, which cannot size the chunks of dates and text."""
    for name, variable in dataset.data_vars.variables.items():
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            stored = (
                variable.encoding.get("chunksizes")
                or (1,) * (variable.ndim - 2) + variable.shape[-2:]
            )
            stored = tuple(map(min, stored, variable.shape))
            sizes = dask.array.core.normalize_chunks(
                "auto", variable.shape, CHUNK_BYTES, variable.dtype, stored
            )
            dataset[name] = variable.chunk(dict(zip(variable.dims, sizes, strict=True)))
    return dataset


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    first = parts[0]
    for part in parts:
        for name in part.variables.keys() & first.variables.keys():
            if part[name].attrs.get("units") != first[name].attrs.get("units"):
                raise ValueError(f"the files disagree on the units of {name!r}")
    unlimited = [dim for dim in first.encoding.get("unlimited_dims", ()) if dim in first.dims]
    alike = all(part.data_vars.keys() == first.data_vars.keys() for part in parts)
    if len(unlimited) == 1 and unlimited[0] not in first.indexes and alike:
        joined: Any = xr.concat(parts, unlimited[0], combine_attrs="drop_conflicts", **JOINING)
    elif not first.indexes and all(part.equals(first) for part in parts[1:]):
        joined = first
    else:
        joined = xr.combine_by_coords(parts, combine_attrs="drop_conflicts", **JOINING)
    joined.encoding = {"unlimited_dims": set(unlimited), OMITTED: first.encoding.get(OMITTED, {})}
    return joined  # type: ignore[no-any-return]


def _load_ragged(dataset: xr.Dataset, node: Any) -> None:
    """xarray takes rows of several lengths for numbers, and fails when it reads them."""
    import netCDF4

    for name, raw in node.variables.items():
        if isinstance(raw.datatype, netCDF4.VLType) and raw.dtype is not str and raw.ndim:
            dataset[name] = dataset.variables[name].copy(data=raw[...])


def _read_file(path: Path, **options: Any) -> dict[str, xr.Dataset]:
    check(str(path))
    import netCDF4

    groups = decoding.open_groups(path, engine="netcdf4", cache=False, **options)
    with netCDF4.Dataset(path) as file:
        for group, dataset in groups.items():
            node = file if group == "/" else file[group]
            _load_ragged(dataset, node)
            omitted.note_netcdf(dataset, node)
    return {group: _chunked(dataset) for group, dataset in groups.items()}


def read(paths: list[Path], **options: Any) -> dict[str, xr.Dataset]:
    files = [_read_file(path, **options) for path in in_natural_order(paths)]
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
