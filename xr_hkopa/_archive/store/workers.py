"""How the tasks of a write reach its store.

Most stores can be sent to a cluster as they are. An Icechunk session cannot. It is forked, and the
workers' copies are merged back. Icechunk forks only a session without uncommitted changes, so for
any other the workers send their chunks to this process, which writes them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from zarr.storage import MemoryStore

from ..._dask.client import active_client
from .stores import Keys


def cannot_be_sent(keys: Keys) -> bool:
    """Whether tasks run on a cluster, and the store is a session that may not go there."""
    return active_client() is not None and hasattr(getattr(keys.store, "session", None), "fork")


@dataclass(frozen=True)
class Access:
    """The access for a store that tasks write to directly."""

    #: Where this process creates the arrays.
    keys: Keys

    def for_tasks(self) -> Access:
        """What is sent with the tasks."""
        return self

    def open(self) -> Keys:
        """Open the place to which a task writes. It is called in the task."""
        return self.keys

    def receipt(self, keys: Keys) -> Any:
        """What a task returns about the place that it wrote to. It is called in the task."""

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        """Bring what the tasks wrote into the store. It is called in the user's process."""


class _Forked(Access):
    def receipt(self, keys: Keys) -> Any:
        store: Any = keys.store
        return store.session

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        store: Any = keys.store
        store.session.merge(self.receipt(self.keys), *receipts)


class _Returned(Access):
    def for_tasks(self) -> Access:
        return _Returned(self.open())

    def open(self) -> Keys:
        return Keys(MemoryStore())

    def receipt(self, keys: Keys) -> Any:
        return {key: keys.get(key) for key in keys.under()}

    def collect(self, keys: Keys, receipts: Sequence[Any]) -> None:
        for chunks in receipts:
            for key, data in chunks.items():
                keys.put(key, data)


def access_to(keys: Keys) -> Access:
    if not cannot_be_sent(keys):
        return Access(keys)
    store: Any = keys.store
    if store.session.has_uncommitted_changes:
        return _Returned(keys)
    return _Forked(Keys(store.session.fork().store, keys.path))
