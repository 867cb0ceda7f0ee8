"""Whatever xarray takes as a Zarr store, as plain functions on keys and bytes."""

from __future__ import annotations

import asyncio
import itertools
import json
import os
import posixpath
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Mapping,
    MutableMapping,
    Sequence,
)
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from . import disk, kinds
from .event_loop import run

Item = TypeVar("Item")
Result = TypeVar("Result")

NODE = "zarr.json"
ZARR_ROOTS = (NODE, ".zgroup", ".zarray")
#: File systems whose ``mode="create"`` is one conditional request. Zarr's own looks first.
CONDITIONAL = {"s3", "gs", "gcs"}
#: Seconds to wait before each repeat of a request that decides a commit.
PAUSES = (0.01, 0.05, 0.25)
#: A store that cannot rename has its keys copied through memory, so many at a time.
MOVED_AT_ONCE = 32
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
        self.folder_on_disk = None if root is None else root / prefix
        #: The files of a plain local store are read directly, which is ten times quicker.
        self._folder = self.folder_on_disk if type(store) is LocalStore else None

    @classmethod
    def in_memory(cls) -> Keys:
        return cls(MemoryStore())

    def __str__(self) -> str:
        return f"{self.store}/{self._prefix}".rstrip("/")

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getstate__(self) -> dict[str, Any]:
        inner = kinds.innermost(self.readable())
        if isinstance(inner, ZipStore) and not inner.read_only:
            raise TypeError("a ZipStore takes one process, since each that opens it empties it")
        return vars(self)

    @property
    def is_session(self) -> bool:
        """Whether it is an Icechunk session, which takes only Zarr's nodes and chunks."""
        return hasattr(getattr(kinds.innermost(self.store), "session", None), "fork")

    @property
    def has_one_writer(self) -> bool:
        """Whether nobody else can write to the store, or see it, while we do."""
        return self.is_session or isinstance(kinds.innermost(self.store), ZipStore)

    def full(self, key: str) -> str:
        """The key as the store knows it."""
        return self._prefix + key

    def parent(self) -> tuple[Keys, str] | None:
        """The keys one level up, and our name among them."""
        store = self.store
        if self.path:
            above, name = posixpath.split(self.path)
            return Keys(store, above), name
        if type(store) is LocalStore and store.root.absolute().name:
            root = store.root.absolute()
            return Keys(LocalStore(root.parent)), root.name
        if type(store) is FsspecStore and "/" in store.path.strip("/"):
            above, name = posixpath.split(store.path)
            return Keys(FsspecStore(store.fs, path=above)), name
        return None

    def readable(self) -> Store:
        """The store. A ZIP file that its writer has closed is opened anew, for reading."""
        if (closed := kinds.unopened_zip(self.store)) is not None:
            self.store = run(ZipStore.open(closed.path, mode="r"))
        return self.store

    def get(self, key: str) -> bytes | None:
        try:
            if self._folder is not None:
                return (self._folder / key).read_bytes()
            if self.folder_on_disk is not None and not self.folder_on_disk.exists():
                return None  # asking a writable local store would create its folder
            kinds.forget_listings(self.store, self.full(key))
            found = run(self.readable().get(self.full(key), default_buffer_prototype()))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        return None if found is None else found.to_bytes()

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        if self._folder is not None:
            return [self.get(key) for key in keys]
        store = self.readable()
        kinds.forget_listings(store)
        found = _at_once(lambda key: store.get(self.full(key), default_buffer_prototype()), keys)
        return [None if each is None else each.to_bytes() for each in found]

    def get_if_allowed(self, key: str) -> bytes | None:
        """Read a key that may not exist. A reader who may not list gets a 403 for such a key."""
        try:
            return self.get(key)
        except Exception as error:
            is_forbidden = isinstance(error, PermissionError) or kinds.http_status(error) == 403
            if is_forbidden and not (self.folder_on_disk and (self.folder_on_disk / key).exists()):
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
            raise explained(
                error,
                f"{self} stopped answering at the commit ({error!r}), so the write may or may not "
                "have been committed; make the same call again",
            ) from error

    def put(self, key: str, data: bytes) -> None:
        self.put_many({key: data})

    def put_many(self, items: Mapping[str, bytes]) -> None:
        if self._folder is not None:
            for key, data in items.items():
                disk.write(self._folder / key, data)
            return
        _at_once(lambda key: self.store.set(self.full(key), _buffer(items[key])), list(items))

    def move(self, sources: Mapping[str, str], keep: bool = False) -> None:
        """Give each key the value of its source, unless that is gone. The sources may remain."""
        if self._folder is not None and not keep:
            for key, source in sources.items():
                disk.rename(self._folder / source, self._folder / key)
            return
        keys = list(sources)
        for start in range(0, len(keys), MOVED_AT_ONCE):
            batch = keys[start : start + MOVED_AT_ONCE]
            found = zip(batch, self.get_many([sources[key] for key in batch]), strict=True)
            self.put_many({key: data for key, data in found if data is not None})
            self.flush(batch, folders=False)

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
        kinds.forget_listings(store, self.full(key))
        try:
            if self._folder is not None:
                return disk.write(self._folder / key, data, exclusive=True)
            with _creating if isinstance(store, FsspecStore) else nullcontext():
                run(store.set_if_not_exists(self.full(key), _buffer(data)))
        except OSError as error:
            if self.folder_on_disk is None or error.errno not in disk.NO_HARD_LINKS:
                raise
            disk.create_in_place(self.folder_on_disk / key, data)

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
            keys = _listed(partial(self.readable().list_prefix, start))
        except Exception:  # Icechunk lists only under a group that exists
            keys = _listed(self.store.list)
        markers = ("", getattr(kinds.innermost(self.store), "path", ""))
        keys = [key for key in keys if key not in markers and not key.endswith("/")]
        return [key.removeprefix(self._prefix) for key in keys if key.startswith(start)]

    def children(self, folder: str) -> list[str]:
        """The names directly within a folder. There are none if the store gives no listing."""
        if self._folder is not None:
            path = self._folder / folder
            return [child.name for child in path.iterdir()] if path.is_dir() else []
        kinds.forget_listings(self.store)
        try:
            names = _listed(partial(self.readable().list_dir, self.full(folder).rstrip("/")))
        except Exception as error:
            is_forbidden = isinstance(error, PermissionError)
            if is_forbidden or self.is_session or kinds.http_status(error) in (403, 404):
                return []
            raise
        return [name for name in (each.strip("/") for each in names) if name and "/" not in name]

    def size(self, key: str) -> int:
        with suppress(FileNotFoundError):
            return run(self.readable().getsize(self.full(key)))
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

        # A key may have become a folder, which Zarr would remove whole.
        if self.folder_on_disk is not None:
            keys = [key for key in keys if not (self.folder_on_disk / key).is_dir()]
        for _, alike in itertools.groupby(keys, turn):
            if self._folder is None:
                _at_once(lambda key: self.store.delete(self.full(key)), list(alike))
                continue
            for key in alike:
                with suppress(FileNotFoundError, NotADirectoryError):
                    (self._folder / key).unlink()
        folders = {parent for key in keys for parent in Path(key).parents[:-1]}
        for folder in sorted(folders, reverse=True) if self.folder_on_disk else ():
            with suppress(OSError):  # it is not empty
                (self.folder_on_disk / folder).rmdir()  # type: ignore[operator]

    def delete_folder(self, folder: str) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder / folder, ignore_errors=True)
        else:
            self.delete(self.under(folder))

    def flush(self, keys: Iterable[str], files: bool = True, folders: bool = True) -> None:
        """Make local files, or their names in the folders above them, outlast a loss of power."""
        if self.folder_on_disk is None:
            return
        keys = list(keys)
        if files:
            disk.flush_files(self.folder_on_disk / key for key in keys)
        if folders:
            above = {folder for key in keys for folder in _folders_above(key)}
            disk.flush_folders(
                self.folder_on_disk / folder for folder in sorted(above, reverse=True)
            )

    def flush_own_name(self) -> None:
        """The same for the store's own folder, and for any that was made to hold it."""
        if self.folder_on_disk is not None:
            disk.flush_folders(self.folder_on_disk.parents)

    def confuses(self, name: str, other: str) -> bool:
        """Whether the store takes two names for one, as some disks do that ignore case."""
        if self.folder_on_disk is None:
            return False
        folder = next(
            path for path in (self.folder_on_disk, *self.folder_on_disk.parents) if path.is_dir()
        )
        with tempfile.TemporaryDirectory(dir=folder) as trial:
            Path(trial, name).touch()
            return Path(trial, other).exists()

    def overlaps(self, place: str) -> bool:
        """Whether a path or a URL names this store, a part of it, or a Zarr store around it."""
        own = self.place
        other = local_path(place.rpartition("::")[2])
        is_around_zarr = "://" in other or any(Path(other, root).exists() for root in ZARR_ROOTS)
        if "://" not in other:
            other = str(Path(other).expanduser().resolve())
        own, other = (f"{each.replace(os.sep, '/').rstrip('/')}/" for each in (own, other))
        return other.startswith(own) or (own.startswith(other) and is_around_zarr)

    @property
    def place(self) -> str:
        """Its path or its URL, in one spelling."""
        if self.folder_on_disk is not None:
            return str(self.folder_on_disk.resolve())
        store = kinds.innermost(self.store)
        if isinstance(store, FsspecStore):
            return str(store.fs.unstrip_protocol(posixpath.join(store.path, self.path)))
        return f"object://{id(store)}/{self.path}"


def _folders_above(key: str) -> list[str]:
    names = key.split("/")
    return ["/".join(names[:depth]) for depth in range(len(names))]


def _at_once(request: Callable[[Item], Awaitable[Result]], items: Sequence[Item]) -> list[Result]:
    """Make requests side by side. If one fails, those beside it end before the error is raised."""

    async def some(batch: Sequence[Item]) -> list[Any]:
        return await asyncio.gather(*map(request, batch), return_exceptions=True)

    results: list[Result] = []
    at_a_time = zarr.config.get("async.concurrency") or len(items) + 1
    for start in range(0, len(items), at_a_time):
        for result in run(some(items[start : start + at_a_time])):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results


def explained(error: Exception, message: str) -> Exception:
    """An error with this message. It has the store's own type, which callers may catch."""
    try:
        return type(error)(message)
    except Exception:
        return OSError(message)


def local_path(name: str) -> str:
    """A name without any scheme that means the local disk. A file URL has its escapes undone."""
    if name.startswith("file:"):
        return unquote(name.removeprefix("file:").removeprefix("//localhost").removeprefix("//"))
    return name.removeprefix("local://")


def is_torn(document: bytes) -> bool:
    """Whether JSON was cut short, as by a full disk on a store that writes in place."""
    try:
        json.loads(document)
    except ValueError:
        return document[:1] in (b"", b"{", b"\0")
    return False


def _buffer(data: bytes) -> Any:
    return default_buffer_prototype().buffer.from_bytes(data)


def _listed(keys: Callable[[], AsyncIterator[str]]) -> list[str]:
    async def collect() -> list[str]:
        return [key async for key in keys()]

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
    path = local_path(str(store))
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
