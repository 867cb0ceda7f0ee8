"""Whatever xarray takes as a Zarr store, as plain functions on keys and bytes."""

from __future__ import annotations

import asyncio
import itertools
import json
import os
import threading
import uuid
import warnings
from collections.abc import AsyncIterator, Iterable, MutableMapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from fsspec import FSMap
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from .event_loop import run

NODE = "zarr.json"
ZARR_ROOTS = (NODE, ".zgroup", ".zarray")
#: File systems whose ``mode="create"`` is one conditional request. Zarr's own looks first.
CONDITIONAL = {"s3", "gs", "gcs"}
#: Keys deleted at a time.
BATCH = 64
#: So that threads of one process exclude each other even where the store has no conditional write.
_creating = threading.Lock()


def _reset() -> None:
    global _creating
    _creating = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


class Keys:
    """The keys under one prefix of a store."""

    def __init__(self, store: Store, prefix: str = "") -> None:
        self.store, self.path, self._prefix = store, prefix, f"{prefix}/".lstrip("/")
        self._token = uuid.uuid4().hex
        #: Files are read directly, which is ten times quicker.
        self._folder = store.root.absolute() / prefix if type(store) is LocalStore else None

    def __str__(self) -> str:
        return f"{self.store}/{self._prefix}".rstrip("/")

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.store, ZipStore) and not self.store.read_only:
            raise TypeError("a ZipStore takes one process, since each that opens it empties it")
        return vars(self)

    def get(self, key: str) -> bytes | None:
        try:
            if self._folder is not None:
                return (self._folder / key).read_bytes()
            found = run(self.store.get(self._prefix + key, default_buffer_prototype()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return None if found is None else found.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        setting = self.store.set(self._prefix + key, _buffer(data))
        if not isinstance(self.store, ZipStore) or key != NODE:
            return run(setting)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate name")  # the last one counts
            run(setting)

    def create(self, key: str, data: bytes) -> None:
        """Write a key unless it exists."""
        store, key = self.store, self._prefix + key
        protocols = store.fs.protocol if isinstance(store, FsspecStore) else ()
        with suppress(FileExistsError):
            if isinstance(store, FsspecStore) and CONDITIONAL & {*protocols, protocols}:
                # fsspec documents its coroutines under such names.
                run(store.fs._pipe_file(f"{store.path}/{key}", data, mode="create"))
                return
            with _creating if isinstance(store, FsspecStore) else nullcontext():
                run(store.set_if_not_exists(key, _buffer(data)))

    def under(self, folder: str = "") -> list[str]:
        """Every key in a folder, at any depth."""
        if self._folder is not None:
            found = ((Path(at), names) for at, _, names in os.walk(self._folder / folder))
            return [
                (at / n).relative_to(self._folder).as_posix() for at, names in found for n in names
            ]
        start = f"{self._prefix}{folder}/".replace("//", "/").lstrip("/")
        try:
            keys = _listed(self.store.list_prefix(start))
        except Exception:  # Icechunk lists only under a group that exists
            keys = _listed(self.store.list())
        return [key.removeprefix(self._prefix) for key in keys if key.startswith(start)]

    def delete(self, keys: Iterable[str]) -> None:
        """As far as the store can. Chunks go before their arrays, and the root goes last."""

        def turn(key: str) -> tuple[bool, int]:
            return key.endswith(ZARR_ROOTS), -key.count("/")

        keys = sorted(set(keys), key=turn)
        if not self.store.supports_deletes:
            return

        async def some(batch: list[str]) -> None:
            await asyncio.gather(*(self.store.delete(self._prefix + key) for key in batch))

        for alike in (list(found) for _, found in itertools.groupby(keys, turn)):
            for start in range(0, len(alike), BATCH):
                run(some(alike[start : start + BATCH]))
        folders = {parent for key in keys for parent in Path(key).parents[:-1]}
        for folder in sorted(folders, reverse=True) if self._folder else ():
            with suppress(OSError):  # it is not empty
                (self._folder / folder).rmdir()  # type: ignore[operator]

    def flush(self, keys: Iterable[str]) -> None:
        """Make local files outlast a loss of power."""
        for key in keys if self._folder else ():
            with suppress(FileNotFoundError), (self._folder / key).open("r+b") as file:  # type: ignore[operator]
                os.fsync(file.fileno())


def _buffer(data: bytes) -> Any:
    return default_buffer_prototype().buffer.from_bytes(data)


def _listed(keys: AsyncIterator[str]) -> list[str]:
    async def collect() -> list[str]:
        return [key async for key in keys]

    try:
        return list(dict.fromkeys(run(collect())))
    except FileNotFoundError:
        return []


def node(**metadata: Any) -> bytes:
    """A group, unless told otherwise."""
    fields = {"zarr_format": 3, "node_type": "group", **metadata}
    return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode()


def open_store(store: Any, read_only: bool, storage_options: dict[str, Any] | None = None) -> Keys:
    if storage_options and not (isinstance(store, str) and "://" in store):
        raise ValueError("storage_options are for a URL, and this store is not one")
    if isinstance(store, StorePath | Store):
        inner, prefix = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
        if inner.read_only and not read_only:
            raise ValueError(f"the store {inner} is read-only")
        if not isinstance(inner, LocalStore):
            run(StorePath.open(inner, path=prefix))  # a ZipStore does not open itself
        return Keys(inner, prefix)
    if isinstance(store, FSMap):
        return Keys(FsspecStore.from_mapper(store, read_only=read_only))
    if isinstance(store, MutableMapping):
        return Keys(MemoryStore(store, read_only=read_only))
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"a store is a path, a URL or a Zarr store, not {type(store).__name__}")
    # Zarr's own local store replaces each file in one step, which fsspec's does not.
    path = str(store).removeprefix("file://").removeprefix("local://")
    if "://" in path:
        return Keys(FsspecStore.from_url(path, storage_options, read_only=read_only))
    folder = Path(path).expanduser().absolute()
    if folder.is_file():
        raise (ValueError if read_only else FileExistsError)(
            f"'{store}' is a file, not a Zarr store"
        )
    if read_only and not folder.exists():
        raise FileNotFoundError(f"there is no archive at '{store}'")
    return Keys(LocalStore(folder, read_only=read_only))
