"""Writing the kind of file that a name says, whole or not at all."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from .._dask.client import active_client
from .._dask.progress import compute_watched
from .._store.keys import local_path
from .._xarray.fields import Groups, fields_of
from .._xarray.round_trips import faithful, with_one_fill
from . import netcdf, omitted, plain_zarr
from .inputs import files_of, is_url, is_zarr
from .pictures import naming, writing

LABELLED = (".zarr", *netcdf.SUFFIXES)
#: The empty suffix is a folder of images.
ANY = (*LABELLED, ".npy", *naming.SUFFIXES, "")


def refuse_input(output: str, source: str) -> None:
    """Refuse an output that is the input, holds it, or lies within it, however either is spelt."""
    # The last link of a chain, as in simplecache::file://..., names the place.
    ours, theirs = (local_path(name.rpartition("::")[2]) for name in (output, source))
    if is_url(ours) or is_url(theirs):
        ours, theirs = (re.sub(r"(?<=://)[^/]*@|/+$", "", name) + "/" for name in (ours, theirs))
        overlaps = ours.startswith(theirs) or theirs.startswith(ours)
    else:
        path = Path(ours).expanduser()
        others = files_of(theirs)
        overlaps = any(
            _lies_in(other, path) or (is_zarr(str(other)) and _lies_in(path, other))
            for other in others
        )
    if overlaps:
        raise ValueError(f"'{output}' is, holds or lies within the input; write somewhere else")


def _lies_in(path: Path, folder: Path) -> bool:
    """By the files themselves, since links and disks that ignore case give one file many names."""
    chain = (path.resolve(), *path.resolve().parents)
    return folder.exists() and any(each.exists() and each.samefile(folder) for each in chain)


def check_output(name: str, source: str, suffixes: tuple[str, ...], may_exist: bool) -> Path:
    if is_url(name):
        raise ValueError("only compress writes to a URL; give a local path")
    path = Path(name).expanduser().absolute()
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"cannot write '{name}'; end its name in {', '.join(filter(None, suffixes))}"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder '{path.parent}' does not exist")
    refuse_input(str(path), source)
    if path.exists() and not may_exist:
        raise FileExistsError(f"'{name}' exists; pass --overwrite to replace it")
    files = path.iterdir() if path.is_dir() and not is_zarr(str(path)) else ()
    if any(path.suffix or not naming.is_image(file) for file in files):
        raise FileExistsError(f"'{name}' is a folder of other files, so it is never replaced")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of ``path`` only if the block ends well."""
    folder = Path(tempfile.mkdtemp(prefix=".xr-hkopa-", dir=path.parent))
    new = folder / f"new{path.suffix.lower()}"
    old = folder / "old"
    try:
        yield new
        if path.is_dir() or (path.exists() and new.is_dir()):
            path.rename(old)
        new.replace(path)
        # GDAL keeps in sidecars what a TIFF cannot hold. Those of an older file would mislead it.
        for ending in (".aux.xml", ".msk", ".msk.ovr", ".ovr") if naming.is_tiff(path) else ():
            path.with_name(path.name + ending).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                new.with_name(new.name + ending).rename(path.with_name(path.name + ending))
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(folder)


def computed(groups: Groups, label: str) -> Groups:
    return dict(zip(groups, compute_watched(list(groups.values()), True, label), strict=True))


def write_groups(groups: Groups, path: Path, label: str) -> None:
    if path.suffix != ".zarr":
        # A cluster's workers cannot share the file, so they fit, and this process writes.
        if label == "fit" and active_client():
            groups = computed(groups, label)
        return netcdf.write(groups, path, label)
    options: dict[str, Any] = {"mode": "a", "compute": False, "consolidated": False}
    options["zarr_format"] = omitted.zarr_format(groups["/"])
    pending = [dataset.to_zarr(path, group=group, **options) for group, dataset in groups.items()]
    compute_watched(pending, True, label)
    zarr.consolidate_metadata(path)


def _writable(dataset: xr.Dataset, lossy: set[str]) -> xr.Dataset:
    """The Dataset with regular chunks, and with encodings that change no exact value."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        attrs, encoding = with_one_fill(variable.attrs, variable.encoding)
        if name not in lossy:
            attrs, encoding = faithful(variable, attrs, encoding)
        variable.attrs, variable.encoding = attrs, encoding
        if variable.chunks and (variable.dtype.kind not in "biuf" or not variable.ndim):
            variable.load()  # dates take their units from all their values
        elif variable.chunks:
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return dataset


def _with_flat_attrs(dataset: xr.Dataset) -> xr.Dataset:
    """netCDF cannot hold Zarr's nested attributes, so those become JSON text."""
    flat = dataset.copy()
    for key, value in dataset.attrs.items():
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            flat.attrs[key] = json.dumps(value)
    return flat


def write_data(groups: Groups, path: Path, label: str, lossy: dict[str, set[str]]) -> None:
    """``lossy`` names the variables of each group whose encodings are known to serve."""
    if path.suffix == ".zarr" and (layout := plain_zarr.layout_of(groups)):
        return plain_zarr.write(groups, layout, path, label)
    if path.suffix in LABELLED:
        if plain_zarr.layout_of(groups):
            groups = {g: _with_flat_attrs(dataset) for g, dataset in groups.items()}
        groups = omitted.with_repeated_coords(groups)
        return write_groups(
            {g: _writable(d, lossy.get(g, set())) for g, d in groups.items()}, path, label
        )
    filled = [dataset for dataset in groups.values() if dataset.data_vars]
    if len(filled) > 1:
        raise ValueError(
            "this format has no groups; write .nc or .zarr, or choose one variable with --var"
        )
    dataset = (filled or [groups["/"]])[0]
    dataset = naming.with_alpha_joined(dataset)
    names = list(
        naming.images_in(dataset)
        or fields_of(dataset, None, [*dataset.data_vars] if len(dataset.data_vars) == 1 else ())
    )
    if len(names) > 1 and (path.suffix == ".npy" or naming.LAYOUT not in dataset.coords):
        raise ValueError(f"this format holds one variable; choose one of {names} with --var")
    dataset, array = dataset[names], dataset[names[0]]
    if path.suffix == ".npy":
        target = np.lib.format.open_memmap(path, "w+", array.dtype, array.shape)
        da.store(da.asarray(array.data), target, lock=False, scheduler="threads")
        target.flush()
    elif path.suffix:
        is_stack = array.ndim > 2 and naming.LAYOUT not in dataset.coords
        writing.write(dataset.squeeze() if is_stack else dataset, path)
    elif array.ndim < 3:
        raise ValueError("a name without a suffix is a folder of images, which needs a stack")
    else:
        writing.write_folder(dataset, path)


def size_on_disk(name: str | Path) -> int | None:
    if is_url(str(name)):
        return None
    paths = files_of(str(name))
    return sum(
        file.stat().st_size for path in paths for file in (path, *path.rglob("*")) if file.is_file()
    )
