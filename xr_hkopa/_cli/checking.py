"""``xr-hkopa check``: whether an archive holds its source, so that the source may be deleted."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.geometry import bounding_box, cut_to, is_run, whole
from .._arrays.types import Array
from .._dask.progress import compute_watched
from .._files import omitted
from .._files.inputs import Held, Source
from .._files.losses import Loss
from .._files.pictures import naming
from .._store.manifest import Entry
from .._store.saving import as_array, grown
from .._store.writing import by_chunks
from .._xarray import assessing, joins
from .._xarray.archives.cells import Unread
from .._xarray.assessing import Meaning
from .._xarray.encodings import FILLS, PACKING, VALID
from .._xarray.fields import Groups, qualified
from .errors_of_fields import Comparison, Measured, count_differing
from .facts import Facts


class _Unmatched(ValueError):
    pass


def _attribute_losses(owner: str, source: Any, held: Any) -> Iterator[Loss]:
    """Attributes that say how values are stored may change with the encoding, so are skipped."""
    for key in sorted(source.attrs.keys() - {*FILLS, *PACKING, *VALID}, key=str):
        if not joins.same_attribute(source.attrs[key], held.attrs.get(key)):
            yield Loss(str(key), f"{owner}: its attribute {key!r} differs")


def _in_scope(groups: Groups, group: str, name: Hashable) -> xr.Variable | None:
    """A group's variable. A tree keeps only the uppermost copy of a repeated index."""
    for path in map(str, (group, *PurePosixPath(group).parents)):
        found = groups[path].variables.get(name) if path in groups else None
        if found is not None and (path == group or found.dims == (name,)):
            return found
    return None


def _places(
    source: Groups, held: Groups, group: str, dim: Hashable, sizes: tuple[int, int]
) -> Array:
    """Where the source's steps lie along a dimension of the archive: by label, if that has more."""
    if sizes[0] == sizes[1]:
        return np.arange(sizes[0])
    for name in dim, naming.FILE:
        ours, theirs = _in_scope(source, group, name), _in_scope(held, group, name)
        if ours is not None and theirs is not None and ours.dims == theirs.dims == (dim,):
            labels = theirs.to_index_variable().to_index()
            if labels.is_unique:
                places = labels.get_indexer(ours.to_index_variable().to_index())
                if (places < 0).any():
                    raise _Unmatched(f"the archive has no {dim} {ours.values[places < 0][0]}")
                return np.asarray(places)
    raise _Unmatched(
        f"it has {sizes[1]} steps along {dim!r}, not {sizes[0]}, and no labels to match them by"
    )


def _comparison(
    entry: Entry | None, given: xr.Variable, held: xr.Variable, places: list[Array]
) -> Comparison:
    """``given`` has its dimensions in the archive's order, and lies at ``places`` in it."""
    box = whole(given.shape)
    if all(map(is_run, places)):
        box = bounding_box(places)
    else:
        held = held[tuple(places)]
    if entry is None or not entry.target or given.dtype.kind not in "iuf":
        return Comparison(held, box)
    if entry.stated == {"max_error": 0} and given.dtype == held.dtype:
        return Comparison(held, box)
    meanings = Meaning.of(given, entry.fills), Meaning.of(held, entry.fills)
    bounds = {}
    for kind, stated in entry.stated.items():
        bound = grown(as_array(stated, held.ndim), entry.shape)  # others' appends are exact
        if kind in ("max_error", "rmse"):
            bound = bound * abs(meanings[1].scale)
        bounds[kind] = cut_to(bound, places)
    apart = set()
    for kind in bounds.keys() & {"rmse", "rel_error"}:
        apart |= {axis for axis, dim in enumerate(entry.dims) if dim not in entry.fitted}
        apart |= {axis for axis, size in enumerate(bounds[kind].shape) if size > 1}
    keep = entry.keep if meanings[1].scale == 1 else ()
    return Comparison(held, box, meanings, bounds, tuple(sorted(apart)), keep)


def _further_facts(given: xr.Variable, comparison: Comparison) -> xr.Dataset:
    """Lazily, the facts of ``assess`` that no bound needs."""
    held = comparison.held[comparison.box]
    source, copy = (xr.DataArray(side.to_base_variable()) for side in (given, held))
    source.encoding, copy.encoding = given.encoding, held.encoding
    facts = assessing.assess(source, copy, None)
    names = ("variance_kept", "power_kept")
    return xr.Dataset(
        {f"least_{name}": facts[name].fillna(np.inf).min().variable for name in names}
    )


class _Check:
    def __init__(self, source: Source, held: Held) -> None:
        self._source = source.groups
        self._held = held
        self.losses = list(source.left_out)
        self.problems: list[str] = []
        #: For each variable: its source, its comparison, and the lazy results of that.
        self.pending: dict[str, tuple[xr.Variable, Comparison, Any]] = {}
        for group, dataset in source.groups.items():
            stored = held.groups.get(group, xr.Dataset())
            self.losses += _attribute_losses(f"group {group}", dataset, stored)
            self.losses += omitted.lacking(group, dataset, stored)
            for name in dataset.variables:
                try:
                    self._add(group, name)
                except _Unmatched as error:
                    self.problems.append(f"{qualified(group, name)}: {error}")

    def _add(self, group: str, name: Hashable) -> None:
        key = qualified(group, name)
        given = self._source[group].variables[name].to_base_variable()
        stored = _in_scope(self._held.groups, group, name)
        entry = self._held.manifest.variables.get(key)
        if stored is None:
            self.losses.append(Loss(key.lstrip("/"), f"{key}: the archive lacks it"))
            return
        if name == naming.LAYOUT and not given.ndim and not stored.ndim:
            if count_differing(given.values, stored.values):
                self.losses.append(
                    Loss(str(name), "the image's tags and metadata are not the archive's")
                )
            return
        if set(given.dims) != set(stored.dims):
            raise _Unmatched(f"it has the dimensions {stored.dims}, not {given.dims}")
        own_attrs = omitted.repeated_attrs(self._held.groups.get(group, xr.Dataset()), name)
        self.losses += _attribute_losses(
            key, given, stored if own_attrs is None else xr.Dataset(attrs=own_attrs)
        )
        given = given.transpose(*stored.dims)
        sides = zip(stored.dims, given.shape, stored.shape, strict=True)
        places = [
            _places(self._source, self._held.groups, group, dim, (n, m)) for dim, n, m in sides
        ]
        if given.size:
            comparison = _comparison(entry, given, stored.to_base_variable(), places)
            chunks = entry.chunks if entry and entry.dims == stored.dims else given.shape
            cells = given.data if given.chunks or not given.ndim else Unread(given)
            results = by_chunks(comparison, cells, comparison.box, chunks)
            self.pending[key] = given, comparison, results


def check(source: Source, held: Held, accepted: Collection[str], with_assess: bool) -> Facts:
    run = _Check(source, held)
    lazy = {key: results for key, (_, _, results) in run.pending.items()}
    further = {
        key: _further_facts(given, comparison)
        for key, (given, comparison, _) in run.pending.items()
        if with_assess and comparison.meanings is not None
    }
    lazy, further = compute_watched([lazy, further], True, "check")
    problems = run.problems
    variables = {}
    kept = []
    for key, (_, comparison, _) in run.pending.items():
        figures, found = comparison.judged(Measured.total(lazy[key]))
        problems += [f"{key}: {text}" for text in found]
        entry = held.manifest.variables.get(key)
        if entry is not None and entry.target:
            variables[key] = figures | {str(n): v.item() for n, v in further.get(key, {}).items()}
        elif entry is not None and not found and not entry.labels["coordinate"]:
            kept.append(key)
    problems += [str(loss) for loss in dict.fromkeys(run.losses) if not loss.is_among(accepted)]
    return {
        "kind": "check",
        "passed": not problems,
        "variables": variables,
        "kept": kept,
        "notes": problems,
    }
