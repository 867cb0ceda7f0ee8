"""Opening whatever the user names: data, a model or an archive."""

from __future__ import annotations

import glob
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._store.archive import find_archive
from .._store.keys import NODE, ZARR_ROOTS, Keys, open_store
from .._store.manifest import Manifest
from .._xarray.archives import backend, codec_stores
from .._xarray.archives.plain import refreshed
from .._xarray.fields import Groups
from .._xarray.models import schema
from . import decoding, lazy, losses, netcdf, omitted, plain_zarr
from .losses import Loss
from .pictures import images
from .pictures.naming import is_image


class Source(NamedTuple):
    groups: Groups
    left_out: list[Loss]


class Held(NamedTuple):
    """An archive, or a store that was written with the codec. Its variables are not on Dask."""

    groups: Groups
    manifest: Manifest


def is_url(name: str) -> bool:
    return "://" in name


def is_zarr(name: str) -> bool:
    return is_url(name) or any(
        Path(name, root).is_file() for root in (*ZARR_ROOTS, backend.RECORD_FILE)
    )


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
    #: xarray's engine, for a file that is not to be read by our own readers.
    engine: str | None = None
    #: Whether a GeoTIFF may be read through GDAL.
    gdal: bool = True

    @property
    def _paths(self) -> list[Path]:
        return [] if is_url(self.name) else files_of(self.name)

    @property
    def _store(self) -> str | None:
        name = str(self._paths[0]) if self._paths else self.name
        return name if len(self._paths) <= 1 and is_zarr(name) and not self.engine else None

    @property
    def _options(self) -> dict[str, Any]:
        given = is_url(self.name) and self.storage_options
        return {"storage_options": self.storage_options} if given else {}

    def _keys(self) -> Keys:
        return open_store(self._store, True, **self._options)

    def archive(self, unpack: bool = True) -> Held | None:
        """None if the input is not an archive. ``unpack`` decodes what it holds packed."""
        if not self._store:
            return None
        keys = self._keys()
        if is_url(self.name) and not keys.get_if_allowed(NODE) and keys.get_if_allowed(".zattrs"):
            return None  # it is Zarr format 2
        archive = find_archive(keys)
        if archive is None:
            return None
        return Held(backend.decoded_groups(archive, {"mask_and_scale": unpack}), refreshed(archive))

    def codec_store(self) -> Held | None:
        """None unless the input is Zarr that xarray opens, with an array that uses our codec."""
        if not self._store:
            return None
        with losses.collected():
            if not plain_zarr.Tree(self._keys()).is_for_xarray():
                return None
        groups = self._xarray_groups()
        manifest = codec_stores.manifest_of(groups)
        return None if manifest is None else Held(groups, manifest)

    def _xarray_groups(self) -> Groups:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            groups = decoding.open_groups(self._store, engine="zarr", **self._options)
        return {group: dataset for group, dataset in groups.items() if not schema.is_record(group)}

    def source(self, colours: bool = False) -> Source:
        """The input as data. ``colours`` applies a palette."""
        with losses.collected() as left_out:
            try:
                groups = self._data(colours)
            except (RuntimeError, OSError, EOFError) as error:
                if isinstance(error, FileNotFoundError) or Path(self.name).name in str(error):
                    raise
                raise OSError(f"cannot read '{self.name}': {error}") from None
        return Source(groups, list(dict.fromkeys(left_out)))

    def _data(self, colours: bool) -> Groups:
        paths = self._paths
        if self.engine:
            return netcdf.read(paths or [self.name], self.engine)
        held = self.archive()
        if held is not None:
            return in_own_chunks(held.groups)
        if self._store:
            return self._zarr_groups()
        if paths[0].is_dir() and len(paths) == 1:
            found = [
                path for path in sorted(paths[0].iterdir()) if not losses.is_stray(path, paths[0])
            ]
            frames = list(filter(is_image, found))
            if not frames:
                raise ValueError(
                    f"the folder '{self.name}' is not a Zarr store, and holds no images of its own"
                )
            others = [path for path in found if not is_image(path)]
            return {"/": images.read(frames, True, colours, self.gdal, others)}
        if all(map(is_image, paths)):
            return {"/": images.read(paths, len(paths) > 1, colours, self.gdal, [])}
        if len(paths) == 1 and paths[0].suffix.lower() == ".npy":
            try:
                values = np.load(paths[0], mmap_mode="r", allow_pickle=False)
            except (ValueError, EOFError):
                raise ValueError(f"'{self.name}' is not a whole .npy file of numbers") from None
            return {"/": xr.DataArray(values, name="data").to_dataset()}
        return netcdf.read(paths, None)

    def _zarr_groups(self) -> Groups:
        tree = plain_zarr.Tree(self._keys())
        if not tree.is_for_xarray():
            return plain_zarr.read(tree)
        for key in tree.others:
            losses.leave_out(key, f"'{key}' is no part of the Zarr store, and is not kept")
        groups = self._xarray_groups()
        for group in list(groups) if tree.strays else ():
            names = groups[group].variables
            strays = [name for name in names if f"{group}/{name}".strip("/") not in tree.nodes]
            groups[group] = groups[group].drop_vars(strays)
            if self._paths and group.strip("/") not in tree.nodes:
                del groups[group]
        if tree.version == 2:
            omitted.note_zarr_2(groups["/"])
        return {group: lazy.chunked(dataset, self.name) for group, dataset in groups.items()}

    def model(self) -> xr.DataTree | None:
        """A stored model or tree of models, or None if it is something else."""
        if self._store:
            if schema.VERSION_KEY not in plain_zarr.root_attributes(self._keys()):
                return None
            groups = self._xarray_groups()
        else:
            path, *others = self._paths or [Path()]
            if others or self.engine or schema.VERSION_KEY not in netcdf.global_names(path):
                return None
            groups = decoding.open_groups(path, engine="netcdf4")
        return xr.DataTree.from_dict(in_own_chunks(groups))


def in_own_chunks(groups: Groups) -> Groups:
    """On Dask, in the chunks of the store. Each variable has keys of its own, whatever its name."""
    chunked = {}
    for group, dataset in groups.items():
        chunked[group] = dataset.copy()
        for name, variable in dataset.variables.items():
            if name not in dataset.indexes:
                chunks = variable.encoding.get("preferred_chunks") or -1
                chunked[group][name] = variable.chunk(chunks, from_array_kwargs={"name": False})
    return chunked
