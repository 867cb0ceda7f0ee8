"""``compress``: checking the keywords, and choosing what kind of write they ask for."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import pandas as pd
import xarray as xr
from dask.base import tokenize

from ..._arrays.inputs import check_shape, float_dtype
from ..._arrays.keywords import check_choice
from ..._dask.progress import Progress
from ..._store import estimating, replacing, saving
from ..._store.archive import Opened, find_archive
from ..._store.errors import incomplete
from ..._store.keys import Keys, open_store
from ..._store.report import CompressionReport, combine
from ..._store.saving import Draft
from ..._store.transaction import Effect, Transaction
from ..encodings import ARCHIVE
from ..fields import Groups, groups_of
from .continuing import Region
from .drafting import Data, Drafter
from .recipes import Settings

#: What ``xr.open_dataarray`` takes for a DataArray without a name.
UNNAMED = "__xarray_dataarray_variable__"


@dataclass(frozen=True)
class Destination:
    """The keywords of ``compress`` that say where."""

    store: Any
    mode: Literal["w", "w-", "a", "r+"] | None = None
    append_dim: str | None = None
    region: Region | None = None
    storage_options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.mode is not None:
            check_choice("mode", self.mode, "w-", "w", "a", "r+")
        if self.append_dim is not None and self.region is not None:
            raise ValueError("append_dim and region contradict each other")
        if self.append_dim is not None and self.mode not in (None, "a"):
            raise ValueError(
                f"mode={self.mode!r} and append_dim={self.append_dim!r} contradict each other"
            )
        if self.region is not None and self.mode in ("w", "w-"):
            raise ValueError(f"mode={self.mode!r} and region contradict each other")
        if self.mode == "r+" and self.region is None:
            raise ValueError("mode='r+' replaces cells, so give a region, such as region='auto'")

    @property
    def needs_archive(self) -> bool:
        return self.append_dim is not None or self.region is not None


def _groups(data: Data) -> Groups:
    if isinstance(data, xr.DataArray):
        check_shape(data.shape)
        data = data.to_dataset(name=UNNAMED if data.name is None else data.name)
    groups = groups_of(data, inherit=False)
    for dataset in groups.values():
        for name in (*dataset.variables, *dataset.dims):
            if not isinstance(name, str):
                raise TypeError(f"an archive needs names that are strings, not {name!r}")
            if name in dataset.indexes and isinstance(dataset.indexes[name], pd.MultiIndex):
                raise TypeError(
                    f"cannot archive the MultiIndex {name!r}; call reset_index or unstack first"
                )
    return groups


def _refuse_own_source(data: Data, groups: Groups, keys: Keys) -> None:
    """Users seldom mean to replace a source by its lossy copy. A miss here breaks nothing."""
    variables = (variable for dataset in groups.values() for variable in dataset.variables.values())
    encodings = [data.encoding, *(variable.encoding for variable in variables)]
    sources = {encoding.get(key) for encoding in encodings for key in ("source", ARCHIVE)}
    if any(isinstance(source, str) and keys.overlaps(source) for source in sources):
        raise ValueError(
            f"{keys} is, holds or lies within the source of this data; write somewhere else"
        )


def _signature(groups: Groups, settings: Settings, where: Destination) -> str:
    """It is the same for a call that is made again."""
    layout = [
        (group, name, variable.dims, variable.shape, str(variable.dtype))
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
    ]
    labels = [
        index.to_numpy() for d in groups.values() for index in d.indexes.values() if where.region
    ]
    kind = where.append_dim, where.region, where.mode == "a"
    return str(tokenize(layout, labels, vars(settings), kind))[:8]


def _continuation(
    drafter: Drafter, archive: Opened | None, where: Destination, is_repeat: bool
) -> Draft:
    if archive is None:
        raise FileNotFoundError(f"there is no archive at {drafter.keys} to write to")
    if where.append_dim is not None:
        return drafter.appended(archive, where.append_dim)
    if where.region is not None:
        return drafter.in_region(archive, where.region)
    return drafter.added(archive, is_repeat)


def _creation(drafter: Drafter, transaction: Transaction, signature: str, overwrite: bool) -> Draft:
    draft = drafter.created()
    deleted = replacing.keys_to_replace(transaction, overwrite)
    if not overwrite and transaction.attempts() and not transaction.attempts(signature):
        raise FileExistsError(
            f"the archive {transaction.keys} holds an unfinished write with other settings; "
            "pass mode='w' to replace it"
        )
    return replace(draft, effect=Effect.REPLACES, deleted=deleted) if deleted else draft


def _with_kept(report: CompressionReport, draft: Draft, settings: Settings) -> CompressionReport:
    """Fields that are exact for want of a target count among the variables that were kept."""
    kept = [
        name
        for name, (write, _) in draft.writes.items()
        if not write.entry.labels["coordinate"] and not any(b.any() for b in write.bounds.values())
    ]
    asked = settings.lossless_among(kept)
    lossy = {
        name: own for name, own in report.variables.items() if name not in kept or name in asked
    }
    return replace(
        combine(lossy), kept=tuple(name for name in kept if name not in lossy), notes=report.notes
    )


def _dry_run(drafter: Drafter, where: Destination, progress: Progress) -> CompressionReport:
    if drafter.keys is None:
        draft = drafter.created()
    else:
        draft = _continuation(drafter, find_archive(drafter.keys), where, False)
    note = "This was a dry run. The figures are estimated from a sample of chunks."
    report = replace(estimating.dry_run(draft.writes, progress), notes=(note,))
    return _with_kept(report, draft, drafter.settings)


def compress(
    data: Data,
    where: Destination,
    settings: Settings,
    progress: Progress,
    named: Collection[Hashable] = (),
    dry_run: bool = False,
) -> CompressionReport:
    """Variables that are ``named`` count as fields, whatever their attributes."""
    check_choice("progress", progress, "auto", True, False)
    check_choice("dry_run", dry_run, True, False)
    if isinstance(data, xr.DataArray) and not settings.is_lossless and not where.needs_archive:
        float_dtype(data.dtype)
    groups = _groups(data)
    if dry_run:
        keys = open_store(where.store, True, where.storage_options) if where.needs_archive else None
        return _dry_run(Drafter(data, groups, settings, named, keys), where, progress)

    keys = open_store(where.store, False, where.storage_options)
    drafter = Drafter(data, groups, settings, named, keys)
    is_continuation = where.needs_archive or where.mode == "a"
    if not is_continuation:
        _refuse_own_source(data, groups, keys)
    signature = _signature(groups, settings, where)
    transaction = replacing.transaction_on(keys, where.mode == "w", where.region is not None)
    resumed = transaction.resumed
    is_repeat = resumed is not None and f"-{signature}-" in resumed.writer
    archive = replacing.current_archive(transaction) if is_continuation else None
    if archive is None and where.needs_archive and transaction.attempts():
        raise incomplete(keys)

    if resumed and is_repeat and archive is not None and where.append_dim is not None:
        draft = drafter.appended(archive, where.append_dim, is_repeat=True)
        digest, report = saving.digest_of(draft, transaction, progress)
        if digest == resumed.digest:
            note = "The call before this one had committed the same data, so nothing was added."
            return _with_kept(replace(report, notes=(note,)), draft, settings)
    if where.needs_archive or archive is not None:
        draft = _continuation(drafter, archive, where, is_repeat)
    else:
        draft = _creation(drafter, transaction, signature, where.mode == "w" or is_repeat)
    report = saving.save(draft, transaction, signature, progress, where.append_dim is not None)
    return _with_kept(report, draft, settings)
