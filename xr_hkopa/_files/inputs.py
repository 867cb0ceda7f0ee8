"""Opening whatever the user names: data, a model or an archive."""

from __future__ import annotations

import glob
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._archive.store import log, stores
from .._xarray.models import schema
from . import decoding, images, netcdf

#: Datasets by the path of their group. Unlike a DataTree's, they need not align.
Groups = dict[str, xr.Dataset]


def is_url(name: str) -> bool:
    return "://" in name


def is_zarr(name: str) -> bool:
    return is_url(name) or any(Path(name, root).is_file() for root in stores.ZARR_ROOTS)


def files_of(name: str) -> list[Path]:
    """The file or folder of that name, or else those that it matches as a glob."""
    path = Path(name).expanduser()
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not found:
        raise FileNotFoundError(f"'{name}' does not exist")
    return [path.absolute() for path in found]


def _sidecars(path: Path) -> list[Path]:
    """The world files, projections, masks and metadata that GDAL would read with an image."""
    kind = path.suffix
    replaced = (f"{kind[:2]}{kind[-1]}w", f"{kind}w", ".wld", ".prj")
    added = (f"{kind}{suffix}" for suffix in (".aux.xml", ".msk"))
    return [other for other in map(path.with_suffix, (*replaced, *added)) if other.is_file()]


@dataclass(frozen=True)
class Input:
    name: str
    storage_options: dict[str, Any] | None = None

    @property
    def _paths(self) -> list[Path]:
        return [] if is_url(self.name) else files_of(self.name)

    @property
    def _store(self) -> str | None:
        name = str(self._paths[0]) if self._paths else self.name
        return name if len(self._paths) <= 1 and is_zarr(name) else None

    @property
    def _options(self) -> dict[str, Any]:
        given = is_url(self.name) and self.storage_options
        return {"storage_options": self.storage_options} if given else {}

    def manifest(self) -> Any:
        """None unless it is an archive."""
        return self._store and log.load(stores.open_store(self._store, True, **self._options))[0]

    def data(self, colours: bool = False, unpack: bool = True) -> Groups:
        """``colours`` applies a palette. ``unpack`` decodes what an archive holds packed."""
        paths = self._paths
        if self.manifest():
            options = {"mask_and_scale": unpack, **self._options}
            return decoding.each_group(self._store, engine="hkopa", chunks={}, **options)
        if self._store:
            return decoding.with_any_times(
                partial(
                    decoding.open_groups, self._store, engine="zarr", chunks={}, **self._options
                )
            )
        if paths[0].is_dir() and len(paths) == 1:
            found = [path for path in paths[0].iterdir() if not path.name.startswith(".")]
            if not (frames := list(filter(images.is_image, found))):
                raise ValueError(
                    f"the folder '{self.name}' is not a Zarr store, and holds no images"
                )
            if others := sorted(path.name for path in found if path not in frames):
                warnings.warn(
                    f"only images are read, so not {', '.join(others[:10])}", stacklevel=2
                )
            return {"/": images.read(frames, True, colours)}
        if all(map(images.is_image, paths)):
            if beside := [other.name for path in paths for other in _sidecars(path)]:
                warnings.warn(
                    f"only images are read, so not {', '.join(beside[:10])}; "
                    "keep those, for they may hold the georeferencing",
                    stacklevel=2,
                )
            return {"/": images.read(paths, len(paths) > 1, colours)}
        if len(paths) == 1 and paths[0].suffix.lower() == ".npy":
            try:
                values = np.load(paths[0], mmap_mode="r", allow_pickle=False)
            except (ValueError, EOFError):
                raise ValueError(f"'{self.name}' is not a .npy file of numbers") from None
            return {"/": xr.DataArray(values, name="data").to_dataset()}
        return decoding.with_any_times(partial(netcdf.read, paths))

    def model(self) -> xr.DataTree | None:
        """A stored model or tree of models, or None if it is something else."""
        name, engine = self._store, "zarr"
        if name is None:
            path, *others = self._paths
            if others or path.is_dir() or images.is_image(path) or path.suffix.lower() == ".npy":
                return None
            netcdf.check(name := str(path))
            engine = "netcdf4"
        with xr.open_dataset(name, engine=engine, decode_cf=False, **self._options) as root:
            if schema.VERSION_KEY not in root.attrs:
                return None
        opener = partial(decoding.open_groups, name, engine=engine, chunks={}, **self._options)
        return xr.DataTree.from_dict(decoding.with_any_times(opener))
