"""Writing boxes of any Zarr arrays within a transaction, through the arrays' own codecs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from .._arrays.geometry import box_at
from .._arrays.types import Box
from .._dask.progress import Progress, compute_watched
from .documents import Documents
from .staging import cannot_be_sent
from .transaction import Changes, Effect, Transaction
from .writing import chunk_keys


def _aligned(start: int, size: int, stored: int, given: int) -> tuple[int, ...]:
    """Chunks for values at ``start``, such that no two share a stored chunk."""
    step = -(-given // stored) * stored
    first = (start + step) // stored * stored
    return tuple(np.diff([start, *range(first, start + size, step), start + size]).tolist())


class ArrayWrites:
    """Nothing is written before ``commit``."""

    def __init__(self, transaction: Transaction, documents: Documents) -> None:
        self._transaction = transaction
        self.documents = documents
        self._writes: list[tuple[str, Box, Any]] = []

    def array(self, path: str) -> Any:
        """An array with its metadata as changed so far."""
        return self._transaction.staging.array(path, self.documents.array(path) or {})

    def write(self, path: str, starts: Sequence[int], values: Any) -> None:
        """Put values at a corner of an array, which grows to hold them."""
        box = box_at(starts, values.shape)
        old = (self.documents.array(path) or {})["shape"]
        shape = [max(size, side.stop) for size, side in zip(old, box, strict=True)]
        self.documents.edit(self.documents.array_key(path), shape=shape)
        self._writes.append((path, box, values))

    def _stage(self, progress: Progress) -> Mapping[str, list[str]]:
        """Returns the keys of each array that were written."""
        writes = self._writes
        if cannot_be_sent(self._transaction.keys):  # the workers compute, and this process writes
            computed = compute_watched([values for _, _, values in writes], progress, "append")
            writes = [(*old[:2], new) for old, new in zip(writes, computed, strict=True)]
        lazy = []
        keys: dict[str, list[str]] = {}
        for path, box, values in writes:
            target = self.array(path)
            keys.setdefault(path, []).extend(chunk_keys(path, target, box))
            if isinstance(values, da.Array):
                # Zarr writes a shard at a time, so no two tasks may share one.
                units = target.shards or target.chunks
                sizes = zip(box, values.shape, units, values.chunksize, strict=True)
                chunks = tuple(_aligned(side.start, *rest) for side, *rest in sizes)
                lazy.append((values.rechunk(chunks).astype(target.dtype), target, box))
            else:
                target[box] = np.asarray(values).astype(target.dtype)
        if lazy:
            sources, targets, regions = map(list, zip(*lazy, strict=True))
            pending = da.store(sources, targets, lock=False, regions=regions, compute=False)
            compute_watched([pending], progress, "append")
        return keys

    def commit(
        self,
        progress: Progress,
        digest: str = "",
        late: Collection[str] = (),
        deleted: Collection[str] = (),
    ) -> None:
        """The ``late`` arrays are overwritten where readers see them, so they move last."""
        transaction = self._transaction
        with transaction.begin(Effect.ADDS, "model", self.documents, forks=False):
            keys = self._stage(progress)
            folder = transaction.staging.folder
            chunks = {key: folder for own in keys.values() for key in own}
            later = [key for path in late for key in keys[path]]
            transaction.commit(self.documents, Changes(chunks, later, deleted, digest=digest))
