"""Writing an archive as a transaction.

Each call writes its blocks to arrays of its own, which no other call ever writes to. When all are
there it commits, if no other has since it began. Only after that is anything removed.
"""

from __future__ import annotations

import hashlib
import json
import math
import re
import secrets
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._dask.progress import compute_watched
from . import log, manifest, pages
from .blocks import Job, Stored, store_part
from .log import FOLDER, Commit
from .manifest import Entry, Manifest, Part
from .measuring import report_of
from .report import CompressionReport, combine
from .stores import NODE, ZARR_ROOTS, Keys, is_torn, node
from .workers import access_to, cannot_be_sent

#: An append of up to this many steps keeps their index in the manifest.
INLINE_STEPS = 1024
#: The start of a key in one of our arrays, or in what a killed write left of its metadata.
_IN_ARRAY = re.compile(rf"{manifest.PATH}(?=/)")


@dataclass(frozen=True)
class Base:
    """What a write finds in the store."""

    state: Manifest
    root_attributes: dict[str, Any]
    #: As for ``log.Loaded``.
    is_lagging: bool = False
    #: The top folders and keys of a store that is not an archive, which the write replaces.
    foreign: Sequence[str] = ()
    is_empty: bool = False


def find_base(keys: Keys, overwrite: bool) -> Base:
    """Find the base for a write that is no append, if it may go ahead."""
    try:
        state, attributes, is_lagging = log.load(keys)
    except ValueError:
        if keys.under() == [NODE] and is_torn(keys.get(NODE) or b""):  # of a first write, cut short
            return Base(Manifest(), {})
        if not overwrite:
            raise
        state = None
    if state is not None:
        if state.generation and not overwrite:
            raise FileExistsError(f"the archive {keys} already exists; pass mode='w' to replace it")
        return Base(state, attributes, is_lagging)
    # A write killed within its very first step leaves just a temporary file.
    found = [key for key in keys.under() if not key.endswith(".partial")]
    foreign = [key for key in found if not key.startswith(f"{FOLDER}/")]
    if foreign and not any(root in found for root in ZARR_ROOTS):
        raise FileExistsError(f"{keys} exists and is not a Zarr store, so it is never replaced")
    is_blank = foreign == [NODE] and not log.load(keys).attributes if not overwrite else False
    if foreign and not overwrite and not (is_blank and b'"group"' in (keys.get(NODE) or b"")):
        raise FileExistsError(f"{keys} already exists; pass mode='w' to replace it")
    records = filter(None, (re.fullmatch(rf"{FOLDER}/(\d+)/{NODE}", key) for key in found))
    last = max((int(record[1]) for record in records), default=0)
    tops = sorted({key.partition("/")[0] for key in foreign} - {NODE})
    return Base(Manifest(last), {}, foreign=tops, is_empty=not found)


def _arrays(found: Sequence[str]) -> dict[str, list[str]]:
    """Our arrays among some keys, with the keys of each."""
    arrays: dict[str, list[str]] = {}
    for key in found:
        if match := _IN_ARRAY.match(key):
            arrays.setdefault(match[0], []).append(key)
    return arrays


def _inline(name: str, entry: Entry, data: Any, append_dim: str | None) -> tuple[Any, ...] | None:
    is_index = entry.dims == (append_dim,) and name.rpartition("/")[2] == append_dim
    if not is_index or entry.target or entry.shape[0] > INLINE_STEPS:
        return None
    values = np.asarray(data[:], entry.dtype)
    listed = (values.astype(np.int64) if values.dtype.kind in "mM" else values).tolist()
    plain = all(
        isinstance(v, str | int) or (isinstance(v, float) and math.isfinite(v)) for v in listed
    )
    return tuple(listed) if plain else None


def _resumed(part: Part, stored: Sequence[Stored]) -> Part:
    numbers: dict[str, list[int]] = {}
    for block in stored:
        if block.path != part.paths[0]:
            numbers.setdefault(block.path, []).append(
                int(np.ravel_multi_index(block.index, part.grid))
            )
    ends = {path: sorted(set(found) ^ {n + 1 for n in found}) for path, found in numbers.items()}
    return replace(part, resumed=ends)


class Transaction:
    def __init__(
        self,
        keys: Keys,
        base: Base,
        variables: Mapping[str, tuple[Entry, Any]],
        append_dim: str | None,
    ) -> None:
        """An append has been checked against ``base`` by the caller."""
        self._keys = keys
        self._base = base
        self._variables = variables
        self._append_dim = append_dim
        described = [append_dim, [(name, vars(entry)) for name, (entry, _) in variables.items()]]
        self._signature = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:8]
        self._writer = self._signature + secrets.token_hex(4)
        self._generation = base.state.generation + 1
        self._folder = f"{FOLDER}/{self._generation}"
        has_rmse = any("rmse" in entry.target for entry, _ in variables.values())
        self._version = manifest.VERSION if has_rmse else Manifest().version
        #: The arrays that hold the blocks of this write.
        self._used: set[str] = set()
        self._replaces = append_dim is None and bool(base.foreign or base.state.generation)

    def run(
        self,
        labels: dict[str, Any],
        overwrite: bool,
        progress: Literal["auto"] | bool,
        sampled: Mapping[str, int],
    ) -> CompressionReport:
        keys = self._keys
        state = self._base.state
        attempts = list(_arrays(keys.under(self._folder)))
        earlier = [
            path for path in attempts if path.startswith(f"{self._folder}/{self._signature}")
        ]
        if attempts and not (earlier or overwrite or state.generation):
            raise FileExistsError(
                f"the archive {keys} holds an unfinished write with other settings; "
                "pass mode='w' to replace it"
            )
        unconfirmed = self._unconfirmed_arrays()
        try:
            entries, reports = self._write_blocks([*unconfirmed, *earlier], progress, sampled)
        except Exception as error:
            self._give_way(error)  # the winner may have removed our arrays under us
            raise
        if unconfirmed and self._used <= set(unconfirmed):
            keys.put(NODE, log.root(state, self._base.root_attributes))
            self._delete_own_arrays()
            note = "The call before this one had committed the same data, so nothing was added."
            return replace(combine(reports), notes=(note,))
        content = Manifest(
            self._generation,
            self._writer,
            self._writer,
            entries,
            labels,
            self._version,
            self._leftovers(),
        )
        change = Commit(content, self._append_dim, state.writer)
        manifest.check(new := change.applied_to(state))
        self._give_way(None)
        if not log.commit(keys, change):
            self._give_way(None)
            raise FileExistsError(f"{keys} did not take the commit, so nothing changed; call again")
        try:
            self._tidy(new)
        except Exception as error:
            message = f"{keys} is complete, but tidying up after the write failed: {error}"
            warnings.warn(message, stacklevel=4)
        return combine(reports)

    def _unconfirmed_arrays(self) -> list[str]:
        """The arrays of the last append, if its call was cut short and this one may repeat it.

        Labels along the dimension would tell a repeat apart. Without them, the blocks must.
        """
        state = self._base.state
        is_alike = self._base.is_lagging and state.writer.startswith(self._signature)
        names = {name.rpartition("/")[2] for name in self._variables}
        if not is_alike or self._append_dim is None or self._append_dim in names:
            return []
        folder = f"{FOLDER}/{state.generation}/"
        return [path for path in state.paths() if path.startswith(folder)]

    def _leftovers(self) -> tuple[str, ...]:
        """What a replacement must delete outside our own folder."""
        if not self._replaces:
            return ()
        base = self._base
        of_format_1 = {path for path in base.state.paths() if not path.startswith(f"{FOLDER}/")}
        groups = {f"{path.partition('/')[0]}/{NODE}" for path in of_format_1}
        return tuple(sorted({*base.foreign, *base.state.leftovers, *of_format_1, *groups}))

    def _write_blocks(
        self, earlier: list[str], progress: Literal["auto"] | bool, sampled: Mapping[str, int]
    ) -> tuple[dict[str, Entry], dict[str, CompressionReport]]:
        keys = self._keys
        entries = {}
        jobs = {}
        reports = {}
        access = access_to(keys)
        if self._base.is_empty:
            access.keys.create(NODE, log.root(Manifest(), {}))
        if not self._base.state.writer:
            access.keys.create(f"{FOLDER}/{NODE}", node())
        for number, (name, (entry, data)) in enumerate(self._variables.items()):
            axis = entry.dims.index(self._append_dim) if self._append_dim else 0
            part, entries[name] = (
                Part((0,) * len(entry.dims), entry.shape, entry.block, axis),
                entry,
            )
            if not math.prod(entry.shape):
                continue
            if (values := _inline(name, entry, data, self._append_dim)) is not None:
                entries[name] = replace(entry, parts=(replace(part, block=(1,), values=values),))
                continue
            path = f"{self._folder}/{self._writer}-{number}"
            part = replace(part, paths=(path,), lengths=entry.shape[axis : axis + 1])
            manifest.check(Manifest(variables={name: replace(entry, parts=(part,))}))
            own = tuple(other for other in earlier if other.endswith(f"-{number}"))
            jobs[name] = Job(
                access.for_tasks(), entry, part, own, self._replaces, sampled.get(name)
            )
            pages.create(access.keys, path, part.grid)
        lazy = [store_part(self._variables[name][1], job) for name, job in jobs.items()]
        done = compute_watched(lazy, progress, "compress")
        access.collect(keys, [receipt for chunks in done for _, receipt in chunks])
        present = set(keys.under(self._folder))
        for (name, job), chunks in zip(jobs.items(), done, strict=True):
            stored = [block for blocks, _ in chunks for block in blocks]
            self._check_arrival(stored, present)
            self._used |= {block.path for block in stored}
            self._version = max(self._version, *(block.version for block in stored))
            packing = job.entry.packing * all(block.errors.packable for block in stored)
            entries[name] = replace(job.entry, packing=packing, parts=(_resumed(job.part, stored),))
            if job.entry.target:
                reports[name] = report_of(name, job, stored)
        written = [key for key in present if not key.endswith(".partial")]
        keys.flush([*written, f"{FOLDER}/{NODE}"])
        return entries, reports

    def _check_arrival(self, stored: Sequence[Stored], listed: set[str]) -> None:
        """A listing may be stale, so a block that it lacks is read before it counts as lost."""
        doubtful = [block for block in stored if pages.key(block.path, block.index) not in listed]
        if cannot_be_sent(self._keys):  # Icechunk lists a chunk that its storage may not hold
            doubtful.append(max(stored, key=lambda block: block.nbytes))
        for block in doubtful:
            try:
                pages.read(self._keys, block.path, block.index)
            except Exception as error:
                if isinstance(error, OSError):
                    raise
                raise OSError(
                    f"chunk '{pages.key(block.path, block.index)}' was written but is not in "
                    f"{self._keys}; the workers and this process must all see the same store"
                ) from error

    def _give_way(self, cause: Exception | None) -> None:
        """If another writer has committed, take our arrays away and say so."""
        keys = self._keys
        base = self._base.state
        try:
            taken = log.read_record(keys, self._generation) is not None
            # A store that was deleted and written anew has neither that record nor our base's.
            record = keys.get(log.record_key(base.generation)) if base.writer else b""
        except Exception:
            if cause is None:
                raise
            return
        if not taken and record is not None and base.writer.encode() in record:
            return
        self._delete_own_arrays()
        raise FileExistsError(
            f"another writer changed the archive {keys} while this one was at work, "
            "so this write changed nothing; call it again"
        ) from cause

    def _delete_own_arrays(self) -> None:
        with suppress(Exception):
            used = set((log.load(self._keys).state or Manifest()).paths())
            for path, own in _arrays(self._keys.under(self._folder)).items():
                if self._writer in path and path not in used:
                    self._keys.delete(own)

    def _tidy(self, new: Manifest) -> None:
        """Make the commit durable, bring the root up to date, and remove what is now useless."""
        keys = self._keys
        base = self._base
        keys.flush([log.record_key(self._generation)])
        # A format 1 archive is described by its root alone, so that must never be left torn.
        old = log.root(base.state, base.root_attributes) if self._append_dim else None
        root = log.root(new, base.root_attributes)
        keys.replace(NODE, root, old)
        keys.flush([NODE])

        # The folder before ours may hold what a writer that lost, or was killed, left there.
        folders = [self._folder, f"{FOLDER}/{base.state.generation}"]
        used = set(new.paths())
        doomed = []
        for folder in [FOLDER] if self._replaces else folders:
            for path, own in _arrays(keys.under(folder)).items():
                if path not in used and int(path.split("/")[1]) <= self._generation:
                    doomed += own
        if new.leftovers:
            inside = tuple(f"{path}/" for path in new.leftovers)
            doomed += [key for key in keys.under() if f"{key}/".startswith(inside)]
        keys.delete(doomed)
        if new.leftovers:
            keys.replace(NODE, log.root(replace(new, leftovers=()), base.root_attributes), root)
            keys.flush([NODE])
