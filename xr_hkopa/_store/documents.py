"""The metadata of a Zarr group and all below it, in either format, as JSON for a write to edit."""

from __future__ import annotations

import copy
import json
import posixpath
from collections.abc import Iterator
from typing import Any

from . import RECORD_GROUP as FOLDER
from .errors import damage
from .keys import NODE, Keys
from .staging import Staging

Document = dict[str, Any]
CONSOLIDATED = "consolidated_metadata"
#: The consolidated metadata of Zarr format 2, and the documents of a node.
SUMMARY_2 = ".zmetadata"
NAMES_2 = (".zarray", ".zgroup", ".zattrs")


def as_bytes(document: Document) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _consolidated(members: dict[str, Document]) -> Document:
    return {"kind": "inline", "must_understand": False, "metadata": members}


def _parsed(keys: Keys, key: str, data: bytes) -> Document:
    try:
        return dict(json.loads(data))
    except (ValueError, TypeError) as error:
        raise damage(keys, f"'{key}' is not Zarr's JSON: {error}") from None


def _without_members(document: Document) -> Document:
    return {name: value for name, value in document.items() if name != CONSOLIDATED}


class Documents:
    """``by_key`` has each document by its key, without consolidated metadata and our own record."""

    def __init__(self, by_key: dict[str, Document], summary: bytes | None = None) -> None:
        self.by_key = by_key
        #: The bytes of the root's summary as they were read, if it had one.
        self.summary = summary
        self._before = copy.copy(by_key)

    @classmethod
    def read(cls, view: Staging, is_writer: bool = False) -> Documents:
        """A writer reads each array's own document too, since the summary may lag behind it."""
        keys = view.keys
        summary = view.get(NODE)
        if summary is not None:
            root = _parsed(keys, NODE, summary)
            members = (root.get(CONSOLIDATED) or {}).get("metadata")
            found = {f"{path}/{NODE}": each for path, each in (members or {}).items()}
            found[NODE] = root
            summary = None if members is None else summary
        else:
            summary = view.get(SUMMARY_2)
            found = {} if summary is None else _parsed(keys, SUMMARY_2, summary)["metadata"]
        if summary is None:
            found = dict(_walk(view, "", (NODE,) if found else NAMES_2))
        found = {key: each for key, each in found.items() if not key.startswith(f"{FOLDER}/")}
        if is_writer and summary is not None:
            own = [key for key in found if "/" in key]
            places = [view.places(key)[0] for key in own]
            for key, data in zip(own, keys.get_many(places), strict=True):
                if data is not None:
                    found[key] = _parsed(keys, key, data)
        return cls({key: _without_members(each) for key, each in found.items()}, summary)

    @property
    def existed(self) -> bool:
        """Whether they were read from a store."""
        return bool(self._before)

    @property
    def zarr_format(self) -> int:
        return 3 if NODE in self.by_key else 2

    @property
    def summary_key(self) -> str:
        return NODE if self.zarr_format == 3 else SUMMARY_2

    def nodes(self, kind: str) -> dict[str, Document]:
        """In format 3, the documents of each ``"array"`` or ``"group"`` by its path."""
        found = self.by_key.items()
        return {
            posixpath.dirname(key): each for key, each in found if each.get("node_type") == kind
        }

    def array_key(self, path: str) -> str:
        return f"{path}/{NODE if self.zarr_format == 3 else '.zarray'}"

    def array(self, path: str) -> Document | None:
        found = self.by_key.get(self.array_key(path))
        return found if found and "shape" in found else None

    def edit(self, key: str, **fields: Any) -> None:
        self.by_key[key] = self.by_key.get(key, {}) | fields

    def update_attributes(self, group: str, attrs: dict[str, Any]) -> None:
        if self.zarr_format == 2:
            self.edit(posixpath.join(group, ".zattrs"), **attrs)
            return
        key = posixpath.join(group, NODE)
        self.edit(key, attributes=self.by_key[key].get("attributes", {}) | attrs)

    def remove(self, path: str) -> None:
        self.by_key = {k: v for k, v in self.by_key.items() if not k.startswith(f"{path}/")}

    def changed(self, consolidate: bool) -> dict[str, bytes]:
        """The documents that have been edited, with the root's summary if ``consolidate``."""
        edited = {key: each for key, each in self.by_key.items() if each != self._before.get(key)}
        if consolidate and (
            edited or self.summary is None or self.by_key.keys() != self._before.keys()
        ):
            edited[self.summary_key] = self._summarised()
        return {key: as_bytes(each) for key, each in edited.items()}

    def _summarised(self) -> Document:
        if self.zarr_format == 2:
            return {"metadata": self.by_key, "zarr_consolidated_format": 1}
        members = {}
        # Zarr's reader wants the members of each group next to each other.
        for key in sorted(self.by_key.keys() - {NODE}, key=lambda k: (k.count("/"), k.split("/"))):
            document = self.by_key[key]
            if document.get("node_type") == "group":
                document = document | {CONSOLIDATED: _consolidated({})}
            members[posixpath.dirname(key)] = document
        return self.by_key[NODE] | {CONSOLIDATED: _consolidated(members)}


def _walk(view: Staging, path: str, names: tuple[str, ...]) -> Iterator[tuple[str, Document]]:
    """The documents of a node and of all below it, by listing."""
    found = {}
    for name in names:
        key = posixpath.join(path, name)
        data = view.get(key)
        if data is not None:
            found[key] = _parsed(view.keys, key, data)
    yield from found.items()
    if found and not any(
        "shape" in each for key, each in found.items() if not key.endswith(".zattrs")
    ):
        start = f"{path}/".lstrip("/")
        pending = (key.removeprefix(start) for key in view.elsewhere if key.startswith(start))
        children = {*view.keys.children(path), *(key.partition("/")[0] for key in pending)}
        for child in sorted(children - {*NAMES_2, NODE, SUMMARY_2, FOLDER}):
            yield from _walk(view, posixpath.join(path, child), names)


def refresh_parents(keys: Keys) -> None:
    """Bring the consolidated metadata of the groups above this one up to date."""
    own = None
    path = ""
    above = keys
    while (step := above.parent()) is not None:
        above, name = step
        path = posixpath.join(name, path).rstrip("/")
        if not any(map(above.get_if_allowed, (NODE, ".zgroup"))):
            return
        if own is None:
            own = Documents.read(Staging(keys)).by_key
        # Jobs on sibling groups may write the summary at once, so it is read until it is right.
        for _ in range(5):
            parent = Documents.read(Staging(above))
            if parent.summary is None:
                break
            parent.remove(path)
            parent.by_key |= {f"{path}/{key}": document for key, document in own.items()}
            summary = parent.changed(consolidate=True).get(parent.summary_key)
            if summary is None:
                break
            above.replace(parent.summary_key, summary, parent.summary)
            above.flush([parent.summary_key])
