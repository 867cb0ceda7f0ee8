"""The log of commits, and the root's summary of it.

To commit is to create the record of the next generation, which only one writer can do. Records are
never removed, or a stalled writer could create one again. The root saves readers from going through
them all. It may lag, so they look for the record after it.
"""

from __future__ import annotations

import json
import time
import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from . import manifest
from .manifest import VERSION, Manifest
from .pages import damage
from .stores import NODE, PAUSES, Keys, is_torn, node

FOLDER = "hkopa_blocks"
KEY, RECORD_KEY = "hkopa_archive", "hkopa_commit"
#: A hint for whoever opens an archive as plain Zarr, and finds no variables.
HINT = {"hkopa_readme": 'This is an xr-hkopa archive. Use xr.open_dataset(store, engine="hkopa").'}


@dataclass(frozen=True)
class Commit:
    """A whole archive or, with an ``append_dim``, what is added to the one by ``parent``."""

    content: Manifest
    append_dim: str | None = None
    parent: str = ""

    def applied_to(self, base: Manifest) -> Manifest:
        if self.append_dim is None:
            return self.content
        if self.parent != base.writer:
            raise ValueError("it follows another commit than the one before it")
        variables = dict(base.variables)
        for name, new in self.content.variables.items():
            variables[name] = variables[name].grown(new, new.dims.index(self.append_dim))
        return replace(
            base,
            generation=self.content.generation,
            writer=self.content.writer,
            variables=variables,
            version=max(base.version, self.content.version),
        )


def record_key(generation: int) -> str:
    return f"{FOLDER}/{generation}/{NODE}"


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def _sealed(content: dict[str, Any]) -> dict[str, Any]:
    version = content.pop("version")
    return {"version": version, "checksum": _checksum(content), **content}


class NewerFormatError(ValueError):
    pass


def _unsealed(keys: Keys, content: dict[str, Any]) -> Manifest:
    if (version := content.pop("version")) > VERSION:
        raise NewerFormatError(
            f"the archive {keys} has format version {version}, which is newer than this release "
            f"reads ({VERSION}); upgrade xr-hkopa"
        )
    if content.pop("checksum") != _checksum(content):
        raise ValueError("the checksum does not match")
    return manifest.from_json(content, version)


def read_record(keys: Keys, generation: int) -> bytes | None:
    """The record of a commit. A last record that was cut short is no commit, and gives None."""
    record = keys.get_if_allowed(record_key(generation))
    if record is None or not is_torn(record):
        return record
    is_last = keys.get_if_allowed(record_key(generation + 1)) is None
    return None if is_last else record


class Loaded(NamedTuple):
    #: The last committed state, or None if the store is no archive.
    state: Manifest | None
    #: The other attributes of the root.
    attributes: dict[str, Any]
    #: Whether the root lags behind the log, so that the last write did not finish its tidying.
    is_lagging: bool


def load(keys: Keys) -> Loaded:
    key = NODE
    state = None
    others: dict[str, Any] = {}
    is_lagging = False
    try:
        root = keys.get(NODE)
        # The log makes up for a root that was cut short.
        if root is not None and not (is_torn(root) and keys.get(record_key(1))):
            others = dict(json.loads(root).get("attributes") or {})
        if KEY in others:
            state = _unsealed(keys, others.pop(KEY))
        while True:
            base = state or Manifest()
            key = record_key(base.generation + 1)
            if (record := read_record(keys, base.generation + 1)) is None:
                break
            if state is None:  # the root is still that of a store that was replaced
                others = {}
            content = json.loads(record)["attributes"][RECORD_KEY]
            change = Commit(_unsealed(keys, content), content["append_dim"], content["parent"])
            state = change.applied_to(base)
            is_lagging = True
            if state.generation != base.generation + 1:
                raise ValueError("it is of another generation")
        if state is not None:
            key = NODE
            manifest.check(state)
    except NewerFormatError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise damage(keys, f"in '{key}', {error}") from None
    return Loaded(state, others, is_lagging)


def commit(keys: Keys, change: Commit) -> bool:
    """Whether this writer was the first to claim its generation."""
    content = manifest.to_json(change.content)
    content |= {"append_dim": change.append_dim, "parent": change.parent}
    record = node(attributes={RECORD_KEY: _sealed(content)})
    key = record_key(change.content.generation)
    try:
        keys.create(key, record)
    except Exception:  # the request may have arrived all the same
        found = keys.outcome_of(key)
        if found is None or is_torn(found):
            raise
    else:
        found = keys.outcome_of(key)
    if found is not None and is_torn(found):
        # An earlier commit was cut short, unless its writer is still writing this record.
        time.sleep(PAUSES[-1])
        if keys.outcome_of(key) == found:
            keys.replace(key, record, None)
        found = keys.outcome_of(key)
    return found == record


def root(state: Manifest, others: dict[str, Any]) -> bytes:
    return node(attributes=HINT | others | {KEY: _sealed(manifest.to_json(state))})
