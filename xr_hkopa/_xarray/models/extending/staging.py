"""Changing a Zarr store so that readers see all of the change, or none of it.

Chunks are written beyond the shapes that the metadata gives, where no reader looks. The metadata
changes in a copy in memory. It is written last, and the consolidated root last of all: that one
write is the commit.
"""

from __future__ import annotations

import itertools
import posixpath
import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from ...._archive.store.stores import Keys
from ...._arrays.types import Box
from ...._dask.progress import compute_watched

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


def _consolidate(store: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(store)


def _aligned(start: int, size: int, stored: int, given: int) -> tuple[int, ...]:
    """Chunks for values at ``start``, such that no two share a stored chunk."""
    step = -(-given // stored) * stored
    first = (start + step) // stored * stored
    return tuple(np.diff([start, *range(first, start + size, step), start + size]).tolist())


class Change:
    """A change to the group at the root of ``keys``. Nothing is written before ``commit``."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._place = StorePath(keys.store, keys.path)
        self._can_consolidate = keys.store.supports_consolidated_metadata
        root = zarr.open_group(self._place, mode="r")
        self._format = root.metadata.zarr_format
        self._root_key = "zarr.json" if self._format == 3 else ".zmetadata"
        self._root = keys.get(self._root_key)
        self._is_consolidated = root.metadata.consolidated_metadata is not None
        self._documents: dict[str, Any] = {}
        self._copy = MemoryStore(self._documents)
        zarr.create_group(self._copy, zarr_format=self._format, attributes=dict(root.attrs))
        for path, member in root.members(max_depth=None):
            if isinstance(member, zarr.Group):
                self.set_attrs(path, member.attrs)
            else:
                found = member.metadata.to_buffer_dict(default_buffer_prototype())
                self._documents |= {f"{path}/{name}": data for name, data in found.items()}
        self._before = self._metadata()
        self._writes: list[tuple[str, Box, Any]] = []

    def _metadata(self) -> dict[str, bytes]:
        documents = self._documents.items()
        return {k: v.to_bytes() for k, v in documents if posixpath.basename(k) in _METADATA}

    def _group(self, path: str) -> zarr.Group:
        return zarr.open_group(self._copy, mode="a", path=path, zarr_format=self._format)

    def array(self, path: str) -> Any:
        """An array's metadata, as changed so far."""
        return zarr.open_array(self._copy, path=path, zarr_format=self._format)

    def has(self, path: str) -> bool:
        return any(f"{path}/{name}" in self._documents for name in _METADATA)

    def set_attrs(self, group: str, attrs: Mapping[str, Any]) -> None:
        self._group(group).update_attributes(dict(attrs))

    def write(self, path: str, starts: list[int], values: Any) -> None:
        """Put values at a corner of an array, which grows to hold them."""
        box = tuple(slice(at, at + size) for at, size in zip(starts, values.shape, strict=True))
        array = self.array(path)
        shape = tuple(max(size, side.stop) for size, side in zip(array.shape, box, strict=True))
        if shape != array.shape:
            array.resize(shape)
        self._writes.append((path, box, values))

    def create(self, group: str, variables: Mapping[Any, xr.Variable]) -> None:
        """Add numeric arrays, as xarray would write them."""
        dataset = xr.Dataset(variables, attrs=dict(self._group(group).attrs))
        options: dict[str, Any] = {
            "consolidated": False,
            "compute": False,
            "zarr_format": self._format,
        }
        dataset.to_zarr(self._copy, mode="a", group=group or None, **options)
        for name, variable in variables.items():
            self.write(posixpath.join(group, name), [0] * variable.ndim, variable.data)

    def remove(self, path: str) -> None:
        """Take an array out of the metadata. Its chunks stay until they are deleted."""
        for name in _METADATA:
            self._documents.pop(f"{path}/{name}", None)

    def _write_chunks(self, progress: Any) -> list[str]:
        """Returns the keys that may have been written."""
        stores = []
        written = []
        for path, box, values in self._writes:
            metadata = self.array(path).metadata
            target = zarr.Array.from_dict(self._place / path, metadata.to_dict())
            if isinstance(values, da.Array):
                sizes = zip(box, values.shape, target.chunks, values.chunksize, strict=True)
                chunks = tuple(_aligned(side.start, *rest) for side, *rest in sizes)
                values = values.rechunk(chunks).astype(target.dtype)
                stores.append((values, target, box))
            else:
                target[box] = np.asarray(values).astype(target.dtype)
            numbers = [
                range(s.start // n, -(-s.stop // n))
                for s, n in zip(box, target.chunks, strict=True)
            ]
            written += [
                f"{path}/{metadata.encode_chunk_key(k)}" for k in itertools.product(*numbers)
            ]
        if stores:
            sources, targets, regions = map(list, zip(*stores, strict=True))
            pending = da.store(sources, targets, lock=False, regions=regions, compute=False)
            compute_watched([pending], progress, "append")
        return written

    def commit(self, progress: Any = False) -> None:
        if not self._can_consolidate:
            return self._commit_to_session(progress)
        keys = self._keys
        if not self._is_consolidated:
            _consolidate(self._place)  # so that readers ignore the arrays' own metadata
            self._root = keys.get(self._root_key)
        written = self._write_chunks(progress)
        _consolidate(self._copy)
        changed = self._changed()
        root = changed.pop(self._root_key, None)
        if keys.get(self._root_key) != self._root:
            raise RuntimeError(
                f"another process changed the model at '{keys}' during this append; "
                "appends to one model must take turns"
            )
        for key, data in changed.items():
            keys.put(key, data)
        keys.flush([*written, *changed])
        if root is not None:
            keys.replace(self._root_key, root, self._root)
            keys.flush([self._root_key])

    def _changed(self) -> dict[str, bytes]:
        return {k: v for k, v in self._metadata().items() if v != self._before.get(k)}

    def _commit_to_session(self, progress: Any) -> None:
        """Icechunk takes no chunk beyond an array's shape, so the metadata goes first.

        Readers see nothing until the user commits the session.
        """
        keys = self._keys
        changed = self._changed()
        # The workers fit, and this process writes, since a session cannot be sent to them.
        computed = compute_watched([values for _, _, values in self._writes], progress, "append")
        self._writes = [(*old[:2], new) for old, new in zip(self._writes, computed, strict=True)]
        try:
            for key, data in changed.items():
                keys.put(key, data)
            self._write_chunks(progress)
        except BaseException:
            keys.delete(changed.keys() - self._before.keys())
            for key in changed.keys() & self._before.keys():
                keys.put(key, self._before[key])
            raise
        keys.delete(self._before.keys() - self._metadata().keys())
