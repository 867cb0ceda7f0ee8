"""Where a write puts its keys until it commits, and how its tasks get there.

Most stores can be sent to a cluster as they are. An Icechunk session cannot. It is forked, and the
workers' copies are merged back. Icechunk forks only a session without uncommitted changes, so for
any other the workers send their chunks to this process, which writes them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import zarr
from zarr.storage import StorePath, WrapperStore

from .._dask.client import active_client
from . import RECORD_GROUP as FOLDER
from .keys import Keys


def staged(folder: str, key: str) -> str:
    """Where a key is staged. Without a folder, it is written in its own place."""
    return f"{FOLDER}/{folder}/new/{key}" if folder else key


@dataclass(frozen=True)
class Staging:
    """A store as it would be after a write."""

    keys: Keys
    #: The folder that takes new keys.
    folder: str = ""
    #: Keys whose values may be found in other folders.
    elsewhere: Mapping[str, str] = field(default_factory=dict)

    def places(self, key: str) -> list[str]:
        """Where to look for a key, in order."""
        folders = filter(None, [self.folder, self.elsewhere.get(key)])
        return [*(staged(folder, key) for folder in folders), key]

    def get(self, key: str) -> bytes | None:
        found = (self.keys.get_if_allowed(place) for place in self.places(key))
        return next((data for data in found if data is not None), None)

    def put(self, key: str, data: bytes) -> None:
        self.keys.put(staged(self.folder, key), data)

    def array(
        self, path: str, metadata: dict[str, Any], check: Callable[[str, Any], None] | None = None
    ) -> Any:
        """A Zarr array that reads and writes here. ``check`` is shown each chunk that is read."""
        store = _Overlay(self.keys.readable(), self, check)
        array = zarr.Array.from_dict(StorePath(store, path), metadata)
        return array.with_config({"write_empty_chunks": True})


class _Overlay(WrapperStore[Any]):
    def __init__(
        self, store: Any, staging: Staging, check: Callable[[str, Any], None] | None
    ) -> None:
        super().__init__(store)
        self._inner = store
        self._staging = staging
        self._check = check

    def __str__(self) -> str:
        return str(self._staging.keys)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for place in self._staging.places(key):
            found = await self._inner.get(self._staging.keys.full(place), prototype, byte_range)
            if found is not None:
                break
        if self._check is not None:
            self._check(key, found)
        return found

    async def set(self, key: str, value: Any) -> None:
        await self._inner.set(self._staging.keys.full(staged(self._staging.folder, key)), value)

    async def delete(self, key: str) -> None:
        raise NotImplementedError(
            "a staged write deletes nothing, since it writes empty chunks too"
        )


def cannot_be_sent(keys: Keys) -> bool:
    """Whether tasks run on a cluster, and the store is a session that may not go there."""
    return active_client() is not None and keys.is_session


@dataclass(frozen=True)
class Access:
    """The access for a store that tasks write to directly."""

    staging: Staging

    def for_tasks(self, needed: Iterable[str]) -> Access:
        """What is sent with tasks that will read the ``needed`` keys."""
        return self

    def open(self) -> Staging:
        """The place to which a task writes. It is called in the task."""
        return self.staging

    def receipt(self, staging: Staging) -> Any:
        """What a task returns about the place that it wrote to. It is called in the task."""

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        """Bring what the tasks wrote into the store. It is called in the user's process."""


class _Forked(Access):
    def receipt(self, staging: Staging) -> Any:
        store: Any = staging.keys.store
        return store.session

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        store: Any = keys.store
        store.session.merge(self.receipt(self.staging), *receipts)


@dataclass(frozen=True)
class _Returned(Access):
    #: The old values of the keys that the tasks read.
    needed: Mapping[str, bytes | None] = field(default_factory=dict)

    def for_tasks(self, needed: Iterable[str]) -> Access:
        values = {key: self.staging.get(key) for key in needed}
        return _Returned(Staging(Keys.in_memory(), self.staging.folder), values)

    def open(self) -> Staging:
        keys = Keys.in_memory()
        keys.put_many({key: data for key, data in self.needed.items() if data is not None})
        return replace(self.staging, keys=keys)

    def receipt(self, staging: Staging) -> Any:
        found = {key: staging.keys.get(key) for key in staging.keys.under()}
        return {key: data for key, data in found.items() if data != self.needed.get(key)}

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        for chunks in receipts:
            keys.put_many(chunks)


def access_to(staging: Staging) -> Access:
    """Call it before this process writes anything, which would keep a session from forking."""
    keys = staging.keys
    if not cannot_be_sent(keys):
        return Access(staging)
    store: Any = keys.store
    if store.session.has_uncommitted_changes:
        return _Returned(staging)
    return _Forked(replace(staging, keys=Keys(store.session.fork().store, keys.path)))
