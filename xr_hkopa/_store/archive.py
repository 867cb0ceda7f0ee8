"""An archive that has been opened: its manifest, its metadata, and the reading of its cells."""

from __future__ import annotations

import json
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numcodecs
import numpy as np

from .._arrays.geometry import is_run
from .._arrays.types import Array
from . import finishing
from . import record as records
from .documents import Documents
from .errors import damage, incomplete, replaced
from .keys import NODE, Keys
from .manifest import Entry, Manifest, array_document, path_of
from .record import RECORD, Record
from .staging import Staging


class Opened(Protocol):
    """What an archive of any format offers."""

    keys: Keys
    manifest: Manifest
    #: Zarr's own metadata, which other writers may have changed since our last write.
    documents: Documents
    #: It differs after each write.
    commit: str

    def read(self, name: str, indices: Sequence[Array]) -> Array:
        """The cells at ``np.ix_(*indices)``."""


def manifest_of(keys: Keys, record: Record) -> Manifest:
    try:
        return Manifest.from_json(record.archive or {})
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise damage(keys, f"its record cannot be read: {error!r}") from None


def _check_chunk(keys: Keys, path: str, entry: Entry, key: str, data: Any) -> None:
    """Zarr would read a lost chunk as the fill value, and would not name a corrupt one."""
    if not key.startswith(f"{path}/c"):
        return
    if data is None:
        index = tuple(map(int, key.removeprefix(f"{path}/c").split("/")[1:]))
        if entry.holds_chunk(index):
            raise damage(keys, f"chunk '{key}' is missing")
    elif not entry.target:
        try:
            numcodecs.CRC32C(location="end").decode(data.as_numpy_array())
        except (RuntimeError, ValueError):
            raise damage(keys, f"chunk '{key}' is corrupt or truncated") from None


class Archive:
    def __init__(self, record: Record, view: Staging, documents: Documents) -> None:
        self.keys = view.keys
        self.manifest = manifest_of(view.keys, record)
        self.documents = documents
        self.commit = f"{record.generation}-{record.writer}-{zlib.crc32(documents.summary or b'')}"
        self._record = record
        self._view = view

    def array(self, name: str) -> Any:
        path = path_of(name)
        document = self.documents.array(path) or {}
        entry = self.manifest.variables.get(name)
        check = None
        if entry is not None and not entry.labels.get("foreign") and is_described(entry, document):
            check = partial(_check_chunk, self.keys, path, entry)
        try:
            return self._view.array(path, document, check)
        except (ValueError, LookupError, TypeError) as error:
            raise damage(self.keys, f"the metadata of {name!r} cannot be read: {error!r}") from None

    def _is_unchanged(self) -> bool:
        """Whether no write has changed cells since we last looked. If not, we turn to its state."""
        now = records.read(self.keys, RECORD)
        known = self._record
        if now is not None:
            # Our own record may be a claim that is not yet in place.
            if now.generation < known.generation:
                return True
            if (now.origin, now.rewrites) == (known.origin, known.rewrites):
                return True
        now, is_pending = records.latest(self.keys)
        if now is None or now.origin != self._record.origin:
            raise replaced(self.keys)
        is_same = now.rewrites == self._record.rewrites
        self._record, self._view = now, finishing.view_of(self.keys, now, is_pending)
        return is_same

    def read(self, name: str, indices: Sequence[Array]) -> Array:
        selection = tuple(slice(i[0], i[-1] + 1) if is_run(i) else i for i in indices)
        while True:
            try:
                array = self.array(name)
                is_plain = all(isinstance(item, slice) for item in selection)
                cells = array[selection] if is_plain else array.oindex[selection]
            except ValueError:
                if self._is_unchanged():
                    raise
            else:
                if self._is_unchanged():
                    return np.asarray(cells)


def is_described(entry: Entry, document: dict[str, Any]) -> bool:
    """Whether an array is still the one that we made. Others may have resized it."""
    own = array_document(entry, {})
    return all(
        (document.get(key) or None) == (own[key] or None)
        for key in ("data_type", "chunk_grid", "dimension_names")
    )


def find_archive(keys: Keys) -> Opened | None:
    """The last committed state, or None if the store is no archive."""
    record, is_pending = records.latest(keys)
    if record is not None and record.archive is not None:
        view = finishing.view_of(keys, record, is_pending)
        return Archive(record, view, Documents.read(view))
    from .legacy.archive import find_old

    old = find_old(keys)
    if (
        old is None
        and record is not None
        and not record.generation
        and not Documents.read(Staging(keys)).by_key
    ):
        raise incomplete(keys)
    return old


def looks_like_archive(keys: Keys) -> bool:
    """A guess that takes few requests."""
    record = records.read(keys, RECORD)
    if record is not None and record.generation:
        return record.archive is not None
    root = json.loads(keys.get(NODE) or "{}")
    return "hkopa_archive" in root.get("attributes", {}) or (record is not None and not root)


def open_archive(keys: Keys) -> Opened:
    found = find_archive(keys)
    if found is None:
        raise ValueError(f"{keys} is not an hkopa archive; open a stored model with xr.open_zarr")
    return found
