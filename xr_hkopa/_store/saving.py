"""Carrying out a write to an archive: the tasks, the resulting manifest, and the commit."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays.geometry import whole
from .._arrays.types import Array, Shape
from .._dask.progress import Progress, compute_watched
from .archive import manifest_of
from .documents import Documents
from .keys import Keys
from .manifest import Entry, Manifest
from .measuring import errors_of_slices, report_of
from .report import CompressionReport, combine
from .staging import Access, Staging
from .transaction import Changes, Effect, Transaction
from .writing import MOST_CHUNKS, Job, Write, Written, checksum, lazily

#: A variable that is no field is written by this process if it has at most so many cells. Its
#: chunks are long, so jobs that write different regions share them, and must take turns.
SMALL_VARIABLE = 2**20


@dataclass
class Draft:
    """A write that has been checked."""

    effect: Effect
    #: The archive as it will be, but for what only the encoding can tell.
    manifest: Manifest
    documents: Documents
    #: By the variable's name: where its cells go, and the cells.
    writes: dict[str, tuple[Write, Any]]
    deleted: Collection[str] = ()
    #: Stages the chunks that move over from an older format, and returns their keys.
    carried: Callable[[Staging], list[str]] | None = None


def _merged_bound(old: Array, new: Array, write: Write) -> Array:
    """The looser of two bounds for each cell. ``new`` is for the cells that are written."""
    shape = write.entry.shape
    old = grown(old, shape)
    varies = [max(pair) > 1 for pair in zip(old.shape, new.shape, strict=True)]
    merged = np.broadcast_to(old, np.where(varies, shape, 1).tolist()).copy()
    box = tuple(side if v else slice(None) for side, v in zip(write.box, varies, strict=True))
    merged[box] = np.maximum(merged[box], new)
    return merged


def as_array(bound: Any, ndim: int) -> Array:
    """A bound of a manifest, with an axis for each dimension."""
    return np.array(bound, float, ndmin=ndim)


def grown(bound: Array, shape: Shape) -> Array:
    """A bound for an array that has grown to this shape. The new steps have a bound of 0."""
    sides = zip(shape, bound.shape, strict=True)
    return np.pad(bound, [(0, max(size - n, 0) if n > 1 else 0) for size, n in sides])


def as_json(bound: Array) -> Any:
    return bound.item() if bound.size == 1 else bound.tolist()


def _stated(entry: Entry, write: Write, report: CompressionReport) -> dict[str, Any]:
    """The bounds that still hold. A kind that this write was not given goes by its errors."""
    stated = {}
    ndim = len(entry.dims)
    for kind, bound in entry.stated.items():
        measured = getattr(report, kind) if report.max_error else 0.0
        new = write.bounds.get(kind, as_array(math.inf if measured is None else measured, ndim))
        if np.isfinite(new).all():
            stated[kind] = as_json(_merged_bound(as_array(bound, ndim), new, write))
    return stated


def _is_small(write: Write) -> bool:
    return not write.entry.target and math.prod(write.shape) <= SMALL_VARIABLE


class _Run:
    """The tasks of a draft, once they have run."""

    def __init__(
        self,
        draft: Draft,
        job: Callable[[Write], Job],
        access: Access,
        keys: Keys,
        progress: Progress,
    ) -> None:
        self._draft = draft
        writes = {name: pair for name, pair in draft.writes.items() if math.prod(pair[0].shape)}
        self._jobs = {name: job(write) for name, (write, _) in writes.items()}
        small = {name: data for name, (write, data) in writes.items() if _is_small(write)}
        lazy = {
            name: lazily(data, self._jobs[name])
            for name, (_, data) in writes.items()
            if name not in small
        }
        done, self._small = compute_watched([lazy, small], progress, "compress")
        access.collect(keys, [receipt for results in done.values() for _, receipt in results])
        self.written: dict[str, list[Written]] = {
            name: [chunk for chunks, _ in results for chunk in chunks]
            for name, results in done.items()
        }
        self.reports = {
            name: report_of(name, write, self.written[name])
            for name, (write, _) in writes.items()
            if write.entry.target
        }

    def put_small(self, staging: Staging) -> list[Written]:
        written = []
        for name, cells in self._small.items():
            job = self._jobs[name]
            cells = np.asarray(cells[whole(job.write.shape)], job.write.entry.dtype)
            written += job.put_plain(staging, cells, job.write.box)
        return written

    def changes(
        self, manifest: Manifest, small: Sequence[Written], carried: Mapping[str, str]
    ) -> Changes:
        variables = dict(manifest.variables)
        for name, report in self.reports.items():
            entry = variables[name]
            is_packable = all(errors.packable for errors in errors_of_slices(self.written[name]))
            stated = _stated(entry, replace(self._jobs[name].write, entry=entry), report)
            variables[name] = replace(entry, stated=stated, packing=entry.packing * is_packable)
        written = [*small, *(chunk for own in self.written.values() for chunk in own)]
        chunks = {
            **carried,
            **{each.key: each.folder for each in written if each.folder is not None},
        }
        archive = replace(manifest, variables=variables).to_json()
        digest = str(sum(each.digest for each in written))
        return Changes(chunks, deleted=self._draft.deleted, archive=archive, digest=digest)


def _check_size(draft: Draft) -> None:
    count = sum(write.n_chunks for write, _ in draft.writes.values())
    if count > MOST_CHUNKS:
        raise ValueError(
            f"this write has {count:,} chunks, and at most {MOST_CHUNKS:,} are allowed; raise "
            "block=, or write it in parts with append_dim"
        )


def digest_of(
    draft: Draft, transaction: Transaction, progress: Progress
) -> tuple[str, CompressionReport]:
    """What ``save`` would record of the cells, and its report. Nothing is written."""
    access = Access(Staging(Keys.in_memory()))
    run = _Run(
        draft,
        partial(Job, access, needs_digest=True, is_dry=True),
        access,
        transaction.keys,
        progress,
    )
    changes = run.changes(draft.manifest, run.put_small(access.staging), {})
    return changes.digest, combine(run.reports)


def save(
    draft: Draft, transaction: Transaction, signature: str, progress: Progress, needs_digest: bool
) -> CompressionReport:
    _check_size(draft)
    keys = transaction.keys
    is_region = draft.effect == Effect.REWRITES_REGION
    earlier = () if is_region else tuple(transaction.attempts(signature))
    verify = draft.effect != Effect.ADDS
    with transaction.begin(draft.effect, signature, draft.documents) as access:
        migrated = draft.carried(access.staging) if draft.carried else []
        carried = dict.fromkeys(migrated, access.staging.folder)

        def job(write: Write) -> Job:
            return Job(access.for_tasks(write.old_keys()), write, earlier, verify, needs_digest)

        run = _Run(draft, job, access, keys, progress)
        small = run.put_small(transaction.staging)

        def rebase() -> tuple[Documents, Changes] | None:
            """Other jobs have committed. That is no conflict unless they changed our chunks."""
            own = [chunk for written in run.written.values() for chunk in written]
            committed = replace(transaction.staging, folder="")
            if any(checksum(committed.get(chunk.key)) != chunk.before for chunk in own):
                return None
            transaction.unstage(chunk.key for chunk in small)
            manifest = manifest_of(keys, transaction.base)
            documents = transaction.documents()
            return documents, run.changes(manifest, run.put_small(transaction.staging), {})

        changes = run.changes(draft.manifest, small, carried)
        transaction.commit(draft.documents, changes, rebase if is_region else None)
    return combine(run.reports)
