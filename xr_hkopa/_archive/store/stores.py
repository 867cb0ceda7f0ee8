"""Whatever xarray takes as a Zarr store, as plain functions on keys and bytes."""

from __future__ import annotations

import asyncio
import itertools
import json
import os
import threading
import time
import uuid
import warnings
from collections.abc import AsyncIterator, Iterable, MutableMapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from . import disk, kinds
from .event_loop import run

NODE = "zarr.json"
ZARR_ROOTS = (NODE, ".zgroup", ".zarray")
#: File systems whose ``mode="create"`` is one conditional request. Zarr's own looks first.
CONDITIONAL = {"s3", "gs", "gcs"}
#: Seconds to wait before each repeat of a request that decides a commit.
PAUSES = (0.01, 0.05, 0.25)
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
        self.store = store
        self.path = prefix
        self._prefix = f"{prefix}/".lstrip("/")
        self._token = uuid.uuid4().hex
        root = kinds.folder_on_disk(store)
        self._on_disk = None if root is None else root / prefix
        #: The files of a plain local store are read directly, which is ten times quicker.
        self._folder = self._on_disk if type(store) is LocalStore else None

    def __str__(self) -> str:
        return f"{self.store}/{self._prefix}".rstrip("/")

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getstate__(self) -> dict[str, Any]:
        inner = kinds.innermost(self._readable())
        if isinstance(inner, ZipStore) and not inner.read_only:
            raise TypeError("a ZipStore takes one process, since each that opens it empties it")
        return vars(self)

    def _readable(self) -> Store:
        """The store. A ZIP file that its writer has closed is opened anew, for reading."""
        if (closed := kinds.unopened_zip(self.store)) is not None:
            self.store = run(ZipStore.open(closed.path, mode="r"))
        return self.store

    def get(self, key: str) -> bytes | None:
        try:
            if self._folder is not None:
                return (self._folder / key).read_bytes()
            if self._on_disk is not None and not self._on_disk.exists():
                return None  # asking a writable local store would create its folder
            kinds.forget_listings(self.store, self._prefix + key)
            found = run(self._readable().get(self._prefix + key, default_buffer_prototype()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return None if found is None else found.to_bytes()

    def get_if_allowed(self, key: str) -> bytes | None:
        """Read a key that may not exist. A reader who may not list gets a 403 for such a key."""
        try:
            return self.get(key)
        except Exception as error:
            is_forbidden = isinstance(error, PermissionError) or kinds.http_status(error) == 403
            if is_forbidden and not (self._on_disk and (self._on_disk / key).exists()):
                return None
            raise

    def outcome_of(self, key: str) -> bytes | None:
        """Read back a key whose write is a commit. If that keeps failing, the error says so."""
        for pause in PAUSES:
            with suppress(Exception):
                return self.get(key)
            time.sleep(pause)
        try:
            return self.get(key)
        except Exception as error:
            message = (
                f"{self} stopped answering at the commit ({error!r}), so the write may or may not "
                "have been committed; open the store to see which"
            )
            failure: Exception = OSError(message)
            with suppress(Exception):  # callers may catch the store's own type of error
                failure = type(error)(message)
            raise failure from error

    def put(self, key: str, data: bytes) -> None:
        setting = self.store.set(self._prefix + key, _buffer(data))
        if not isinstance(self.store, ZipStore) or key != NODE:
            return run(setting)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate name")  # the last one counts
            run(setting)

    def replace(self, key: str, data: bytes, old: bytes | None) -> None:
        """``put``, which succeeds if only its reply is lost, and undoes a write cut short."""
        try:
            self.put(key, data)
        except Exception:
            found = self.outcome_of(key)
            if found == data:
                return
            if old is not None and found != old and is_torn(found or b""):
                with suppress(Exception):
                    self.put(key, old)
            raise

    def create(self, key: str, data: bytes) -> None:
        """Write a key unless it exists. Stores word a refusal in many ways, so a read decides."""
        for pause in (*PAUSES, None):
            try:
                return self._create(key, data)
            except FileExistsError:
                return None
            except Exception as error:
                found = None
                with suppress(Exception):
                    found = self.get(key)
                if found is not None and not is_torn(found):
                    return None
                # 409 means that another conditional write of the key was under way.
                if pause is None or kinds.http_status(error) != 409:
                    raise
                time.sleep(pause)

    def _create(self, key: str, data: bytes) -> None:
        store = self.store
        if isinstance(store, FsspecStore) and CONDITIONAL & kinds.protocols_of(store):
            # fsspec documents its coroutines under such names.
            run(store.fs._pipe_file(f"{store.path}/{self._prefix}{key}", data, mode="create"))
            return
        kinds.forget_listings(store, self._prefix + key)
        try:
            with _creating if isinstance(store, FsspecStore) else nullcontext():
                run(store.set_if_not_exists(self._prefix + key, _buffer(data)))
        except OSError as error:
            if self._on_disk is None or error.errno not in disk.NO_HARD_LINKS:
                raise
            disk.create_in_place(self._on_disk / key, data)

    def under(self, folder: str = "") -> list[str]:
        """Every key in a folder, at any depth, without the markers of empty folders."""
        if self._folder is not None:
            found = ((Path(at), names) for at, _, names in os.walk(self._folder / folder))
            return [
                (at / n).relative_to(self._folder).as_posix() for at, names in found for n in names
            ]
        start = f"{self._prefix}{folder}/".replace("//", "/").lstrip("/")
        kinds.forget_listings(self.store)
        try:
            keys = _listed(self._readable().list_prefix(start))
        except Exception:  # Icechunk lists only under a group that exists
            keys = _listed(self.store.list())
        markers = ("", getattr(kinds.innermost(self.store), "path", ""))
        keys = [key for key in keys if key not in markers and not key.endswith("/")]
        return [key.removeprefix(self._prefix) for key in keys if key.startswith(start)]

    def children(self, folder: str) -> list[str]:
        """The names directly within a folder. There are none if the store gives no listing."""
        if self._folder is not None:
            path = self._folder / folder
            return [child.name for child in path.iterdir()] if path.is_dir() else []
        try:
            names = _listed(self._readable().list_dir((self._prefix + folder).rstrip("/")))
        except Exception as error:
            if isinstance(error, PermissionError) or kinds.http_status(error) in (403, 404):
                return []
            raise
        return [name for name in (each.strip("/") for each in names) if name and "/" not in name]

    def size(self, key: str) -> int:
        with suppress(FileNotFoundError):
            return run(self._readable().getsize(self._prefix + key))
        return 0

    def delete(self, keys: Iterable[str]) -> None:
        """Delete the keys, as far as the store can.

        Chunks go before their arrays, and the root goes last.
        """

        def turn(key: str) -> tuple[bool, int]:
            return key.endswith(ZARR_ROOTS), -key.count("/")

        keys = sorted(set(keys), key=turn)
        if not self.store.supports_deletes:
            return

        async def some(batch: list[str]) -> None:
            await asyncio.gather(*(self.store.delete(self._prefix + key) for key in batch))

        for alike in (list(found) for _, found in itertools.groupby(keys, turn)):
            at_a_time = zarr.config.get("async.concurrency") or len(alike)
            for start in range(0, len(alike), at_a_time):
                run(some(alike[start : start + at_a_time]))
        folders = {parent for key in keys for parent in Path(key).parents[:-1]}
        for folder in sorted(folders, reverse=True) if self._folder else ():
            with suppress(OSError):  # it is not empty
                (self._folder / folder).rmdir()  # type: ignore[operator]

    def flush(self, keys: Iterable[str]) -> None:
        """Make local files outlast a loss of power."""
        if self._on_disk is not None:
            disk.flush(self._on_disk / key for key in keys)


def is_torn(document: bytes) -> bool:
    """Whether JSON was cut short, as by a full disk on a store that writes in place."""
    try:
        json.loads(document)
    except ValueError:
        return document[:1] in (b"", b"{", b"\0")
    return False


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


def _open_zip(store: Store, read_only: bool) -> None:
    """A ZipStore does not open itself. One that is writable is never opened just to read it."""
    if (unopened := kinds.unopened_zip(store)) is not None:
        if read_only:
            return
        if kinds.was_closed(unopened):
            raise ValueError(
                f"the store {store} is closed, and opening it again may empty it; "
                "give a new ZipStore, with mode='a' to keep what the file holds"
            )
    if isinstance(inner := kinds.innermost(store), ZipStore):
        run(StorePath.open(inner, path=""))


def open_store(store: Any, read_only: bool, storage_options: dict[str, Any] | None = None) -> Keys:
    if storage_options and not (isinstance(store, str) and "://" in store):
        raise ValueError("storage_options are for a URL, and this store is not one")
    if isinstance(store, StorePath | Store):
        inner, prefix = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
        if inner.read_only and not read_only:
            raise ValueError(f"the store {inner} is read-only")
        _open_zip(inner, read_only)
        kinds.forget_listings(inner)
        return Keys(kinds.with_plain_path(inner), prefix)
    if isinstance(store, FSMap):
        return open_store(FsspecStore.from_mapper(store, read_only=read_only), read_only)
    if isinstance(store, MutableMapping):
        return Keys(MemoryStore(store, read_only=read_only))
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"a store is a path, a URL or a Zarr store, not {type(store).__name__}")
    # Zarr's own local store replaces each file in one step, which fsspec's does not.
    path = str(store).removeprefix("file://").removeprefix("local://")
    if "://" in path:
        options = storage_options or dict(getattr(store, "storage_options", {}))  # of a UPath
        return open_store(FsspecStore.from_url(path, options, read_only=read_only), read_only)
    folder = Path(path).expanduser().absolute()
    if folder.is_file():
        raise (ValueError if read_only else FileExistsError)(
            f"'{store}' is a file, not a Zarr store"
        )
    if read_only and not folder.exists():
        raise FileNotFoundError(f"there is no archive at '{store}'")
    return Keys(LocalStore(folder, read_only=read_only))
