"""Our own record in a Zarr group, and the claims by which writers take turns to change it.

To commit is to create the claim of the next generation, which only one writer can do. The claim
holds the whole record. Its copy in ``RECORD`` follows once the write is in place, and saves readers
from listing the claims. ``docs/formats.md`` specifies both.
"""

from __future__ import annotations

import json
import time
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from . import RECORD_GROUP as FOLDER
from .errors import NewerFormatError, damage
from .keys import NODE, PAUSES, Keys, is_torn, node

VERSION = 4
RECORD = f"{FOLDER}/{NODE}"


@dataclass(frozen=True)
class Record:
    #: Counts the claims. At 0, nothing has been committed.
    generation: int = 0
    #: The folders under ``FOLDER`` in which the last write was staged. The first holds its plan.
    folders: tuple[str, ...] = ()
    #: The first folder of the last write that replaced all else.
    origin: str = ""
    #: Counts the writes that changed cells which readers could already see.
    rewrites: int = 0
    #: Whether such a write is now moving its chunks into place.
    is_moving: bool = False
    #: When the claim was made, in seconds since 1970.
    time: float = 0.0
    #: Tells a call that is made again from another call.
    digest: str = ""
    #: The writes that another writer has finished, and when. Their own may only have stalled.
    overtaken: dict[str, float] = field(default_factory=dict)
    #: For each key that a stalled writer could still spoil, the folder with a copy of its value.
    #: An empty name means that the key should not exist.
    spares: dict[str, str] = field(default_factory=dict)
    #: The manifest of an archive, as JSON. A model has none.
    archive: dict[str, Any] | None = None

    @property
    def writer(self) -> str:
        return self.folders[0] if self.folders else ""

    def to_bytes(self) -> bytes:
        return sealed(vars(self))


def sealed(content: Any) -> bytes:
    """A Zarr group whose attributes hold the content as text, so that any tool can copy them."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    attributes = {"version": str(VERSION), "crc32": str(zlib.crc32(text.encode())), "content": text}
    return node(attributes=attributes)


def unsealed(keys: object, key: str, document: bytes) -> Any:
    try:
        attributes = json.loads(document)["attributes"]
        version = int(attributes["version"])
        is_whole = str(zlib.crc32(attributes["content"].encode())) == attributes["crc32"]
        content = json.loads(attributes["content"]) if is_whole else None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise damage(keys, f"'{key}' cannot be read: {error!r}") from None
    if version > VERSION:
        raise NewerFormatError(
            f"{keys} has format version {version}, which is newer than this release reads "
            f"({VERSION}); upgrade xr-hkopa"
        )
    if not is_whole:
        raise damage(keys, f"'{key}' fails its checksum")
    return content


def is_within(key: Any) -> bool:
    """Whether a key that a store names stays inside that store."""
    return isinstance(key, str) and not {"", ".", ".."} & set(key.replace("\\", "/").split("/"))


def read(keys: Keys, key: str) -> Record | None:
    """A record or a claim. One that was cut short counts as none."""
    document = keys.get_if_allowed(key)
    if document is None or is_torn(document):
        return None
    content = unsealed(keys, key, document)
    try:
        found = Record(**content)
        names = [
            *found.folders,
            *found.overtaken,
            *found.spares,
            *filter(None, found.spares.values()),
        ]
        is_sound = type(found.generation) is int and all(map(is_within, names))
    except (TypeError, AttributeError):
        is_sound = False
    if not is_sound:
        raise damage(keys, f"'{key}' is not a record of ours")
    return replace(found, folders=tuple(found.folders))


def claim_key(generation: int) -> str:
    return f"{FOLDER}/{generation}/{NODE}"


def claims_among(names: list[str]) -> list[int]:
    """The generations among the children of ``FOLDER``."""
    return sorted(int(name) for name in names if name.isdecimal())


class Latest(NamedTuple):
    #: The last committed record, or None if the group has never had one.
    record: Record | None
    #: Whether its write may not yet be in place.
    is_pending: bool


def latest(keys: Keys, is_writer: bool = False) -> Latest:
    """A writer also lists the claims, since one that stalled may have put an old record back."""
    record = read(keys, RECORD)
    is_pending = record is not None and record.is_moving
    generation = record.generation if record else 0
    if is_writer or (record is None and keys.get_if_allowed(RECORD) is not None):
        for listed in reversed(claims_among(keys.children(FOLDER))):
            claim = read(keys, claim_key(listed)) if listed > generation else None
            if claim is not None:
                record, generation, is_pending = claim, listed, True
    while (claim := read(keys, claim_key(generation + 1))) is not None:
        record, generation, is_pending = claim, generation + 1, True
    return Latest(record, is_pending)


def claim(keys: Keys, record: Record) -> bool:
    """Whether this writer was the first to claim the record's generation."""
    document = record.to_bytes()
    key = claim_key(record.generation)
    try:
        keys.create(key, document)
    except Exception:  # the request may have arrived all the same
        found = keys.outcome_of(key)
        if found is None or is_torn(found):
            raise
    else:
        found = keys.outcome_of(key)
    if found is not None and is_torn(found):
        # An earlier claim was cut short, unless its writer is still writing it.
        time.sleep(PAUSES[-1])
        if keys.outcome_of(key) == found:
            keys.replace(key, document, None)
        found = keys.outcome_of(key)
    return found == document


def last(keys: Keys) -> Record:
    """The last committed record, as a writer finds it. It is blank if there has been none."""
    return latest(keys, is_writer=True).record or Record()
