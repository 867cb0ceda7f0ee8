"""The log of commits of formats 2 and 3, and the root's summary of it.

The root may lag behind the log, so a reader looks for the record after it.
"""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass, replace
from typing import Any

from ..errors import NewerFormatError, damage
from ..keys import NODE, Keys, is_torn
from . import manifest
from .manifest import VERSION, Manifest

FOLDER = "hkopa_blocks"
KEY, RECORD_KEY = "hkopa_archive", "hkopa_commit"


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


def load(keys: Keys) -> Manifest | None:
    """The last committed state, or None if the store is no archive of these formats."""
    key = NODE
    state = None
    others: dict[str, Any] = {}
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
            content = json.loads(record)["attributes"][RECORD_KEY]
            change = Commit(_unsealed(keys, content), content["append_dim"], content["parent"])
            state = change.applied_to(base)
            if state.generation != base.generation + 1:
                raise ValueError("it is of another generation")
        if state is not None:
            key = NODE
            manifest.check(state)
    except NewerFormatError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise damage(keys, f"in '{key}', {error}") from None
    return state
