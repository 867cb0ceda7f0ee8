"""Opening whatever the user names: data, a model or an archive."""

from __future__ import annotations

import glob
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._archive.store import log, stores
from .._xarray.models import schema
from . import decoding, netcdf, omitted, plain_zarr
from .pictures import images
from .pictures.naming import is_image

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


@dataclass(frozen=True)
class Input:
    name: str
    storage_options: dict[str, Any] | None = None
    #: Whether a GeoTIFF may be read through GDAL.
    gdal: bool = True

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
        """The manifest, or None if the input is not an archive."""
        if not self._store:
            return None
        keys = stores.open_store(self._store, True, **self._options)
        is_zarr_2 = not keys.get_if_allowed(stores.NODE) and keys.get_if_allowed(".zattrs")
        return None if is_zarr_2 and is_url(self._store) else log.load(keys).state

    def data(self, colours: bool = False, unpack: bool = True) -> Groups:
        """``colours`` applies a palette. ``unpack`` decodes what an archive holds packed."""
        paths = self._paths
        if self.manifest():
            options = {"mask_and_scale": unpack, **self._options}
            return decoding.each_group(self._store, engine="hkopa", chunks={}, **options)
        if self._store:
            return self._zarr_groups(self._store)
        if paths[0].is_dir() and len(paths) == 1:
            found = [path for path in paths[0].iterdir() if not path.name.startswith(".")]
            if not (frames := list(filter(is_image, found))):
                raise ValueError(
                    f"the folder '{self.name}' is not a Zarr store, and holds no images"
                )
            others = [path for path in found if not is_image(path)]
            return {"/": images.read(frames, True, colours, self.gdal, others)}
        if all(map(is_image, paths)):
            return {"/": images.read(paths, len(paths) > 1, colours, self.gdal, [])}
        if len(paths) == 1 and paths[0].suffix.lower() == ".npy":
            try:
                values = np.load(paths[0], mmap_mode="r", allow_pickle=False)
            except (ValueError, EOFError):
                raise ValueError(f"'{self.name}' is not a .npy file of numbers") from None
            return {"/": xr.DataArray(values, name="data").to_dataset()}
        return decoding.with_any_times(partial(netcdf.read, paths))

    def _zarr_groups(self, store: str) -> Groups:
        tree = plain_zarr.Tree(stores.open_store(store, True, **self._options))
        if not tree.is_for_xarray():
            return plain_zarr.read(tree)
        opener = partial(decoding.open_groups, store, engine="zarr", chunks={}, **self._options)
        groups = decoding.with_any_times(opener)
        if tree.version == 2:
            omitted.note_zarr_2(groups["/"])
        return groups

    def model(self) -> xr.DataTree | None:
        """A stored model or tree of models, or None if it is something else."""
        name = self._store
        engine = "zarr"
        if name is None:
            path, *others = self._paths
            if others or path.is_dir() or is_image(path) or path.suffix.lower() == ".npy":
                return None
            netcdf.check(name := str(path))
            engine = "netcdf4"
            with xr.open_dataset(name, engine=engine, decode_cf=False) as root:
                attrs = root.attrs
        else:
            attrs = plain_zarr.root_attributes(stores.open_store(name, True, **self._options))
        if schema.VERSION_KEY not in attrs:
            return None
        opener = partial(decoding.open_groups, name, engine=engine, chunks={}, **self._options)
        return xr.DataTree.from_dict(decoding.with_any_times(opener))
