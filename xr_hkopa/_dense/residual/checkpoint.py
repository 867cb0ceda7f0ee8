"""Checkpoints, as a journal of a fit's costly results.

A fit is deterministic. To resume one, run it again and answer each costly question from the
journal until that runs out. So no algorithm has to save its state, and the model is the same.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._arrays.types import Array

VERSION = 5
MANIFEST = "checkpoint.json"
#: The names of our own files. No other is ever removed.
ANSWER = re.compile(r"\d{6}\.npz")


def digest(*arrays: Array | None) -> str:
    """A fingerprint of the shapes, types and values of some arrays."""
    state = hashlib.sha256()
    for array in arrays:
        if array is not None:
            state.update(f"{array.shape}{array.dtype}".encode())
            state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


class Journal:
    """A journal that keeps nothing."""

    def recall(self, question: object, compute: Callable[[], list[Array]]) -> list[Array]:
        return compute()


class FileJournal(Journal):
    """A folder with one ``.npz`` file for each answer, in order."""

    def __init__(self, folder: Path, data: str, options: dict[str, str]) -> None:
        self._folder = folder
        self._position = 0
        self._replaying = True
        manifest = folder / MANIFEST
        advice = "delete it, or give another path"
        if not manifest.is_file():
            if folder.is_file() or any(p.suffix != ".part" for p in folder.glob("*")):
                raise ValueError(f"'{folder}' exists and is not a checkpoint; give another path")
            folder.mkdir(parents=True, exist_ok=True)
            self._start(data, options)
            return
        try:
            found = json.loads(manifest.read_text())
            version = found["version"]
            old_data = found["data"]
            old_options = found["options"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"the checkpoint '{folder}' is damaged; {advice}") from None
        if version != VERSION:  # its answers would mean something else
            self._start(data, options)
            return
        if old_data != data:
            raise ValueError(
                f"the checkpoint '{folder}' was made from other data, weights or chunks; {advice}"
            )
        if changed := [name for name, value in options.items() if old_options.get(name) != value]:
            raise ValueError(
                f"the checkpoint '{folder}' was made with other options "
                f"({', '.join(changed)}); {advice}"
            )

    def _start(self, data: str, options: dict[str, str]) -> None:
        self._remove_from("")
        part = (self._folder / MANIFEST).with_suffix(".part")
        part.write_text(json.dumps({"version": VERSION, "data": data, "options": options}))
        part.replace(self._folder / MANIFEST)

    def _remove_from(self, first: str) -> None:
        for path in sorted(self._folder.glob("*.npz"), reverse=True):
            if ANSWER.fullmatch(path.name) and path.name >= first and not _is_foreign(path):
                path.unlink()

    def recall(self, question: object, compute: Callable[[], list[Array]]) -> list[Array]:
        while _is_foreign(path := self._folder / f"{self._position:06d}.npz"):
            self._position += 1
        self._position += 1
        key = np.frombuffer(hashlib.sha256(repr(question).encode()).digest(), np.uint8)
        if self._replaying:
            stored = _read(path)
            if stored and np.array_equal(stored[0], key):
                return stored[1:]
            # Later answers followed from one that is now computed anew, so they are void.
            self._replaying = False
            self._remove_from(path.name)
        answer = compute()
        part = path.with_suffix(".part")
        with part.open("wb") as file:
            np.savez(file, key, *answer)
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)
        return answer


def _is_foreign(path: Path) -> bool:
    """Whether a file is whole, and does not start with the digest of a question as ours do."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            key = stored.get("arr_0")
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return False
    return key is None or (key.shape, key.dtype) != ((32,), np.uint8)


def _read(path: Path) -> list[Array]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return [stored[f"arr_{i}"] for i in range(len(stored.files))]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return []
