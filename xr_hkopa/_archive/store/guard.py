"""Detect a write whose data comes from the store that it would replace.

The check cannot see through every wrapper. Nothing is lost where it fails, because a write removes
nothing until it is committed. But users seldom mean to replace a source with its lossy copy.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from .stores import Keys


def _spelt(place: Any) -> str:
    """The location of a store, a path or a URL, in a normal form."""
    if isinstance(place, FsspecStore):
        place = place.fs.unstrip_protocol(place.path)
    elif isinstance(place, LocalStore):
        place = place.root
    elif isinstance(place, Store):
        return f"object://{id(place)}/"
    path = str(place).rpartition("::")[2].removeprefix("file://").removeprefix("local://")
    if "://" in path:
        scheme, _, rest = path.partition("://")
        return f"{scheme}://{rest.strip('/')}/"
    return f"{Path(path).expanduser().resolve().as_posix().rstrip('/')}/"


def _places(thing: Any) -> tuple[set[str], set[str]]:
    """Find the stores, paths and URLs that an object refers to.

    They may lie at any depth in encodings, lazy wrappers and task graphs. Pickling visits them all.
    """
    stores = set[str]()
    names = set[str]()

    class Finder(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, StorePath | Keys):
                below = f"{value.path}/".lstrip("/")
                stores.update(root + below for root in _places(value.store)[0])
            elif isinstance(value, Store) and not isinstance(value, WrapperStore):
                stores.add(_spelt(value))
            elif isinstance(value, str | Path) and "\0" not in (text := str(value)):
                if len(text) < 1024 and (Path(text).is_absolute() or "://" in text):
                    names.add(_spelt(value))
            elif not isinstance(value, np.ndarray) and "lock" not in type(value).__name__.lower():
                return None
            return 0  # skip its contents

    with suppress(Exception):  # what was seen before something that cannot be pickled still counts
        Finder(io.BytesIO()).dump(thing)
    return stores, names


def reads_from(sources: Iterable[Any], keys: Keys) -> bool:
    """Whether any of the sources names the store, a part of it, or a store around it."""
    targets = tuple(_places(keys)[0])
    return any(
        any(place.startswith(targets) for place in stores | names)
        or any(target.startswith(tuple(stores)) for target in targets)
        for stores, names in map(_places, sources)
    )
