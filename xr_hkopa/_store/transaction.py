"""One transaction on a Zarr group, through which every write of ours goes.

A write stages its chunks and its metadata in a folder of its own. It then claims the next
generation, which commits it, and moves the keys into place: chunks first, and the root's summary
last.
"""

from __future__ import annotations

import secrets
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from . import RECORD_GROUP as FOLDER
from . import finishing
from . import record as records
from .documents import Documents
from .errors import overtaken
from .finishing import LONGEST_STALL, Action, Plan, Step
from .keys import PAUSES, Keys, node
from .record import RECORD, Record
from .staging import Access, access_to, staged

#: The seconds that a write of a region waits for another's commit, before it finishes that itself.
PATIENCE = 0.5


class Effect(Enum):
    """What a write does to the cells that readers can see."""

    ADDS = auto()
    REWRITES = auto()
    #: It rewrites cells, and may be put on top of commits that changed other chunks.
    REWRITES_REGION = auto()
    REPLACES = auto()


@dataclass
class Changes:
    """What a write has staged, besides its metadata."""

    #: Each chunk's key, and the folder in which it is staged.
    chunks: dict[str, str] = field(default_factory=dict)
    #: Those of them that readers must not see before the new metadata.
    late: Collection[str] = ()
    deleted: Collection[str] = ()
    #: For the record.
    archive: dict[str, Any] | None = None
    digest: str = ""


class Transaction:
    """Creating one finishes any write that was cut short. Its own starts with ``begin``."""

    def __init__(self, keys: Keys, is_patient: bool = False) -> None:
        self.keys = keys
        self._patience = PATIENCE if is_patient else 0.0
        #: The write that this one found unfinished.
        self.resumed: Record | None = None
        self.base = self._settled()
        self.staging = finishing.view_of(keys, self.base, False)
        self._effect = Effect.ADDS
        self._folder = ""

    def _settled(self) -> Record:
        while True:
            record, is_pending = records.latest(self.keys, is_writer=True)
            if record is None or not is_pending:
                return record or Record()
            if abs(time.time() - record.time) < self._patience:
                time.sleep(PAUSES[0])
                continue
            self.resumed = record
            finishing.take_over(self.keys, record)

    def documents(self) -> Documents:
        return Documents.read(replace(self.staging, folder=""), is_writer=True)

    def steady_documents(self) -> Documents:
        """The metadata of the base. If another writer commits meanwhile, that becomes the base."""
        while True:
            documents = self.documents()
            if finishing.is_last(self.keys, self.base):
                return documents
            base, self.base = self.base, self._settled()
            if base == self.base:
                return documents
            self.staging = finishing.view_of(self.keys, self.base, False)

    def attempts(self, signature: str = "") -> list[str]:
        """The folders of unfinished writes on the same base: all, or those with this signature."""
        start = f"{self.base.generation}-"
        found = [name for name in self.keys.children(FOLDER) if name.startswith(start)]
        return [name for name in found if f"-{signature}" in name and name != self._folder]

    @contextmanager
    def begin(
        self, effect: Effect, signature: str, documents: Documents, forks: bool = True
    ) -> Iterator[Access]:
        """Stage and commit within this. Writes with one ``signature`` have the same settings.

        ``forks`` says whether tasks on a cluster will write.
        """
        keys = self.keys
        self._effect = effect
        base = f"{'r' if effect == Effect.REWRITES_REGION else ''}{self.base.generation}"
        self._folder = f"{base}-{int(time.time()):x}-{signature}-{secrets.token_hex(4)}"
        # Where nobody can look on or cut in, what is only added needs no staging.
        is_direct = keys.has_one_writer and effect == Effect.ADDS
        self.staging = replace(self.staging, folder="" if is_direct else self._folder)
        access = access_to(self.staging) if forks else Access(self.staging)
        undone: dict[str, bytes | None] = {}
        try:
            if keys.is_session:  # it takes no chunk until it has an array to hold it
                early = {key: node(**each) for key, each in documents.by_key.items()}
                if is_direct:
                    early = documents.changed(consolidate=False)
                    undone = {key: keys.get(key) for key in early}
                for key, data in early.items():
                    access.staging.put(key, data)
            elif not self.base.generation and not is_direct:
                keys.create(RECORD, Record().to_bytes())
                if documents.zarr_format == 2:
                    keys.put(f"{FOLDER}/.zgroup", b'{"zarr_format":2}')
                keys.flush_own_name()
            with warnings.catch_warnings() if keys.has_one_writer else nullcontext():
                if keys.has_one_writer:  # in a ZIP file, the last entry of a name counts
                    warnings.filterwarnings("ignore", "Duplicate name")
                yield access
        except BaseException as error:
            keys.delete(key for key, data in undone.items() if data is None)
            keys.put_many({key: data for key, data in undone.items() if data is not None})
            # The winner of a race may have removed our chunks under us.
            is_told = isinstance(error, FileExistsError) or not isinstance(error, Exception)
            if not is_told and self._has_lost():
                raise overtaken(keys) from error
            raise

    def _has_lost(self) -> bool:
        """Whether another writer's commit has ruled ours out. If so, our folder is removed."""
        with suppress(Exception):
            now = records.last(self.keys)
            is_used = self._folder in (*now.folders, *now.overtaken, *now.spares.values())
            is_region = self._effect == Effect.REWRITES_REGION and now.origin == self.base.origin
            if now.writer == self.base.writer or now.writer == self._folder or is_region:
                return False
            if not is_used:
                self.discard()
            return self._folder not in now.overtaken
        return False

    def discard(self) -> None:
        self.keys.delete_folder(f"{FOLDER}/{self._folder}")

    def unstage(self, keys: Iterable[str]) -> None:
        self.keys.delete(staged(self._folder, key) for key in keys)

    def _check_arrival(self, chunks: Mapping[str, str]) -> None:
        """A listing may be stale, so a chunk that it lacks is read before it counts as lost."""
        keys = self.keys
        places = [staged(folder, key) for key, folder in chunks.items()]
        listed = set(keys.under(f"{FOLDER}/{self._folder}"))
        # Icechunk lists a chunk that its storage may not hold, so some are read whatever it says.
        for place in {
            *(places[:1] if keys.is_session else ()),
            *(set(places) - listed if self.staging.folder else ()),
        }:
            if keys.get(place) is None:
                raise OSError(
                    f"chunk '{place}' was written but is not in {keys}; the workers and this "
                    "process must all see the same store"
                )

    def _plan(self, documents: Documents, changes: Changes) -> Plan:
        """Stage the metadata, and order all the keys."""
        keys = self.keys
        folder = self.staging.folder
        edited = documents.changed(consolidate=keys.store.supports_consolidated_metadata)
        summary = {key: folder for key in edited if key == documents.summary_key}
        if not folder:
            keys.put_many({key: data for key, data in edited.items() if key not in summary})
            keys.put_many({key: edited[key] for key in summary})
            keys.delete(changes.deleted)
            return []
        keys.put_many({staged(folder, key): data for key, data in edited.items()})
        late = {key: changes.chunks[key] for key in changes.late}
        chunks = Step(Action.MOVE, {k: f for k, f in changes.chunks.items() if k not in late})
        nodes = Step(Action.MOVE, {key: folder for key in edited if key not in summary})
        root = Step(Action.SHOW, summary)
        gone = set(changes.deleted) - edited.keys() - changes.chunks.keys()
        deletion = Step(Action.DELETE, dict.fromkeys(sorted(gone), ""))
        steps = [chunks, nodes, root]
        if keys.is_session:
            steps = [root, nodes, chunks]
        elif documents.summary is None and self._effect == Effect.ADDS and documents.existed:
            steps = [chunks, root, nodes]  # until there is a summary, readers go by the nodes
        steps.append(Step(Action.MOVE, late))
        # Old keys may stand where a replacement needs folders. Otherwise they go last, for readers.
        steps = [deletion, *steps] if self._effect == Effect.REPLACES else [*steps, deletion]
        return [step for step in steps if step.keys]

    def _next_record(self, plan: Plan, changes: Changes) -> Record:
        base = self.base
        now = time.time()
        stalled = {name: at for name, at in base.overtaken.items() if now - at < LONGEST_STALL}
        suspect = {
            key
            for name in stalled
            for key in finishing.keys_of(finishing.read_plan(self.keys, name))
        }
        own = finishing.keys_of(plan)
        spares = {key: folder for key, folder in (base.spares | own).items() if key in suspect}
        is_rewrite = self._effect != Effect.ADDS
        is_new = self._effect == Effect.REPLACES or not base.origin
        return Record(
            generation=base.generation + 1,
            folders=tuple(dict.fromkeys([self._folder, *filter(None, own.values())])),
            origin=self._folder if is_new else base.origin,
            rewrites=base.rewrites + is_rewrite,
            is_moving=is_rewrite,
            time=now,
            digest=changes.digest,
            overtaken=stalled,
            spares=spares,
            archive=changes.archive,
        )

    def _try_commit(self, documents: Documents, changes: Changes) -> bool:
        keys = self.keys
        self._check_arrival(changes.chunks)
        now = records.last(keys)
        if (now.generation, now.writer) != (self.base.generation, self.base.writer):
            return False
        if documents.summary is not None and keys.get(documents.summary_key) != documents.summary:
            return False  # another library has written
        plan = self._plan(documents, changes)
        record = self._next_record(plan, changes)
        if plan:
            keys.put(finishing.plan_key(self._folder), records.sealed(plan))
        own = finishing.keys_of(plan).items()
        keys.flush([finishing.plan_key(self._folder), *(staged(f, k) for k, f in own if f)])
        if records.claim(keys, record) and finishing.finish(keys, record, plan):
            return True
        # Another writer may have found our claim, and finished the write for us.
        return self._folder in records.last(keys).overtaken

    def commit(
        self,
        documents: Documents,
        changes: Changes,
        rebase: Callable[[], tuple[Documents, Changes] | None] | None = None,
    ) -> None:
        """Commit, unless another writer has since this one began.

        Then ``rebase`` may give the same write on top of the new ``base``, or None if they
        conflict.
        """
        while not self._try_commit(documents, changes):
            origin = self.base.origin
            rebased = None
            if rebase is not None:
                self.base = self._settled()
                self.staging = replace(self.staging, elsewhere=self.base.spares)
                rebased = rebase() if self.base.origin == origin else None
            if rebased is None:
                now = records.last(self.keys)
                if self._folder not in (*now.folders, *now.spares.values()):
                    self.discard()
                raise overtaken(self.keys)
            documents, changes = rebased
