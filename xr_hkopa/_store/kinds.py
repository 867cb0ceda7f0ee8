"""Where the kinds of Zarr store differ from what the ``Store`` interface suggests.

Zarr offers no public way to look inside a wrapper, or to ask if a ``ZipStore`` is open. This module
holds our uses of the private attributes that tell.
"""

from __future__ import annotations

from pathlib import Path

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore


def innermost(store: Store) -> Store:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def protocols_of(store: Store) -> set[str]:
    if not isinstance(store, FsspecStore):
        return set()
    protocol = getattr(store.fs, "sync_fs", store.fs).protocol
    return {protocol} if isinstance(protocol, str) else set(protocol)


def folder_on_disk(store: Store) -> Path | None:
    store = innermost(store)
    if isinstance(store, LocalStore):
        return store.root.absolute()
    if isinstance(store, FsspecStore) and "file" in protocols_of(store):
        return Path(store.path).absolute()
    return None


def with_plain_path(store: Store) -> Store:
    """An ``FsspecStore`` lists wrong keys if its path has a scheme or a trailing slash."""
    if type(store) is not FsspecStore:
        return store
    path = store.fs._strip_protocol(store.path).rstrip("/")  # fsspec documents this name
    if not path or path == store.path:
        return store
    return FsspecStore(store.fs, store.read_only, path, store.allowed_exceptions)


def forget_listings(store: Store, key: str | None = None) -> None:
    """fsspec caches listings, and takes a key that a cached listing lacks for missing."""
    store = innermost(store)
    if isinstance(store, FsspecStore):
        system = getattr(store.fs, "sync_fs", store.fs)
        system.invalidate_cache(None if key is None else f"{store.path}/{key}")


def unopened_zip(store: Store) -> ZipStore | None:
    """The store, if it is a writable ZIP file that is not open. Opening it may empty the file."""
    store = innermost(store)
    if isinstance(store, ZipStore) and not store.read_only and not store._is_open:
        return store
    return None


def was_closed(store: ZipStore) -> bool:
    return hasattr(store, "_zf")


def http_status(error: BaseException | None) -> int | None:
    """The status of the reply behind an error of aiohttp, botocore, gcsfs or obstore."""
    while error is not None:
        response = getattr(error, "response", None)
        if isinstance(response, dict) and "ResponseMetadata" in response:
            return int(response["ResponseMetadata"].get("HTTPStatusCode", 0))
        for name in ("status", "code"):
            if isinstance(status := getattr(error, name, None), int):
                return status
        if type(error).__name__ == "PermissionDeniedError":
            return 403
        error = error.__cause__
    return None
