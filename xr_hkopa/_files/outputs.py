"""Writing the kind of file that a name says, whole or not at all."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from .._dask.client import active_client
from .._dask.progress import compute_watched
from .._xarray.encodings import faithful, with_one_fill
from .._xarray.fields import fields_of
from . import images, netcdf, omitted
from .inputs import Groups, files_of, is_url, is_zarr

LABELLED = (".zarr", *netcdf.SUFFIXES)
#: The empty suffix is a folder of images.
ANY = (*LABELLED, ".npy", *images.SUFFIXES, "")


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
    for other in () if is_url(source) else map(Path.resolve, files_of(source)):
        if other.is_relative_to(path.resolve()) or (
            is_zarr(str(other)) and path.resolve().is_relative_to(other)
        ):
            raise ValueError(f"'{name}' is, holds or lies within the input; write somewhere else")
    if path.exists() and not may_exist:
        raise FileExistsError(f"'{name}' exists; pass --overwrite to replace it")
    files = path.iterdir() if path.is_dir() and not is_zarr(str(path)) else ()
    if any(path.suffix or not images.is_image(file) for file in files):
        raise FileExistsError(f"'{name}' is a folder of other files, so it is never replaced")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of ``path`` only if the block ends well."""
    folder = Path(tempfile.mkdtemp(prefix=".xr-hkopa-", dir=path.parent))
    new, old = folder / f"new{path.suffix.lower()}", folder / "old"
    try:
        yield new
        if path.is_dir() or (path.exists() and new.is_dir()):
            path.rename(old)
        new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(folder)


def groups_of(data: xr.Dataset | xr.DataTree) -> Groups:
    if isinstance(data, xr.Dataset):
        return {"/": data}
    return {node.path: node.to_dataset(inherit=False) for node in data.subtree}


def computed(groups: Groups, label: str) -> Groups:
    return dict(zip(groups, compute_watched(list(groups.values()), True, label), strict=True))


def write_groups(groups: Groups, path: Path, label: str) -> None:
    if path.suffix != ".zarr":
        # A cluster's workers cannot share the file, so they fit, and this process writes.
        return netcdf.write(
            computed(groups, label) if label == "fit" and active_client() else groups, path, label
        )
    pending = [
        dataset.to_zarr(path, group=group, mode="a", compute=False, consolidated=False)
        for group, dataset in groups.items()
    ]
    compute_watched(pending, True, label)
    zarr.consolidate_metadata(path)


def _writable(dataset: xr.Dataset, lossy: set[str]) -> xr.Dataset:
    """With regular chunks, and with encodings that change no exact value."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.attrs, variable.encoding = with_one_fill(variable.attrs, variable.encoding)
        if name not in lossy:
            variable.attrs, variable.encoding = faithful(
                variable, variable.attrs, variable.encoding
            )
        if variable.chunks and (variable.dtype.kind not in "biuf" or not variable.ndim):
            variable.load()  # dates take their units from all their values
        elif variable.chunks:
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return dataset


def write_data(groups: Groups, path: Path, label: str, lossy: dict[str, set[str]]) -> None:
    """``lossy`` names the variables of each group whose encodings are known to serve."""
    if path.suffix in LABELLED:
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
    names = list(
        images.own_dims(dataset, everything=True)
        or fields_of(dataset, None, [*dataset.data_vars] if len(dataset.data_vars) == 1 else ())
    )
    if len(names) > 1 and (path.suffix == ".npy" or images.LAYOUT not in dataset.coords):
        raise ValueError(f"this format holds one variable; choose one of {names} with --var")
    dataset, array = dataset[names], dataset[names[0]]
    if path.suffix == ".npy":
        target = np.lib.format.open_memmap(path, "w+", array.dtype, array.shape)
        da.store(da.asarray(array.data), target, lock=False, scheduler="threads")
        target.flush()
    elif path.suffix:
        is_stack = array.ndim > 2 and images.LAYOUT not in dataset.coords
        images.write(dataset.squeeze() if is_stack else dataset, path)
    elif array.ndim < 3:
        raise ValueError("a name without a suffix is a folder of images, which needs a stack")
    else:
        images.write_folder(dataset, path)


def size_on_disk(name: str | Path) -> int | None:
    if is_url(str(name)):
        return None
    paths = files_of(str(name))
    return sum(
        file.stat().st_size for path in paths for file in (path, *path.rglob("*")) if file.is_file()
    )
