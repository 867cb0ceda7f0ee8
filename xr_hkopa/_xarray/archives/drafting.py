"""From labelled data and the user's keywords to the draft of a write, by what the write is."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..._store.archive import Opened
from ..._store.documents import Documents
from ..._store.keys import Keys
from ..._store.legacy.archive import OldArchive
from ..._store.manifest import Manifest, path_of
from ..._store.saving import Draft
from ..._store.transaction import Effect
from ..._store.writing import Write
from ..attributes import from_json, to_json
from ..encodings import OMITTED, unlimited_dims
from ..fields import (
    Groups,
    OwnDims,
    candidates,
    fields_by_group,
    fields_of,
    qualified,
    resolve_dims,
)
from ..variables import is_time
from . import continuing, plain
from .backend import as_groups
from .continuing import Region
from .entries import check_names, new_write, time_of
from .legacy import migrated
from .recipes import Fields, Recipe, Settings, holds_classes

Data = xr.DataArray | xr.Dataset | xr.DataTree
Writes = dict[str, tuple[Write, Any]]


def _labels(dataset: xr.Dataset) -> dict[str, Any]:
    labels = {"attrs": to_json(dataset.attrs), "unlimited_dims": unlimited_dims(dataset)}
    omitted = dataset.encoding.get(OMITTED)
    return labels | ({"omitted": to_json(omitted)} if omitted else {})


def _joinable_axis(array: xr.DataArray, recipe: Recipe) -> int | None:
    """For a stack, the looped axis that a joint fit would take in."""
    looped = [dim for dim in array.dims if dim not in recipe.fitted and array.sizes[dim] > 2]
    looped = [dim for dim in looped if is_time(array, dim)] or looped
    return array.dims.index(looped[0]) if looped else None


def _draft(effect: Effect, manifest: Manifest, documents: Documents, writes: Writes) -> Draft:
    """The draft, with the entries of its writes in the manifest and in Zarr's metadata."""
    variables = manifest.variables | {name: write.entry for name, (write, _) in writes.items()}
    changed = [name for name in writes if manifest.variables.get(name) != variables[name]]
    manifest = replace(manifest, variables=variables)
    if changed or not documents.existed:
        plain.describe(documents, manifest, changed if documents.existed else list(variables))
    writes = {
        name: (replace(write, document=documents.array(path_of(name)) or {}), cells)
        for name, (write, cells) in writes.items()
    }
    return Draft(effect, manifest, documents, writes)


@dataclass(frozen=True)
class Drafter:
    data: Data
    groups: Groups
    settings: Settings
    #: Variables that count as fields, whatever their attributes.
    named: Collection[Hashable]
    keys: Keys | None

    def _classes(self) -> list[str]:
        """The integers that one target for all leaves exact. An only field is none of them."""
        if isinstance(self.settings.dims, OwnDims):
            return []
        arrays = {
            qualified(group, name): dataset[name]
            for group, dataset in self.groups.items()
            for name in {*candidates(dataset), *self.named} & dataset.data_vars.keys()
        }
        most_dims = min(max((array.ndim for array in arrays.values()), default=0), 2)
        arrays = {name: array for name, array in arrays.items() if array.ndim >= most_dims}
        return [
            name for name, array in arrays.items() if len(arrays) > 1 and holds_classes(name, array)
        ]

    def _fields(self, classes: list[str]) -> Fields:
        data, settings, root = self.data, self.settings, self.groups["/"]
        named = [*self.named, *settings.named]
        if isinstance(data, xr.DataArray):
            named += root.data_vars
        found: dict[str, tuple[Hashable, ...]] = {}
        if settings.is_lossless:
            arrays = {
                name: a
                for name, g, a in self._arrays()
                if a.ndim and a.name in self.groups[g].data_vars
            }
            found = {
                name: a.dims[-2:] for name, a in arrays.items() if a.dtype.kind == "c" and a.size
            }
            if not any(array.dtype.kind in "biuf" for array in arrays.values()):
                return found
        if isinstance(data, xr.DataTree):
            by_group = fields_by_group(data, settings.dims, named)
        else:
            dims = settings.dims
            # A table of indices may be the largest variable, so it does not choose the dimensions.
            measured = root.drop_vars(set(classes) - set(named))
            if dims is None and classes and any(measured[n].ndim > 1 for n in candidates(measured)):
                dims = resolve_dims(measured, None)
            # Flags and grids alone make an archive too, in which all is exact.
            everything = fields_of(root, dims, list(root.data_vars))
            by_group = {"/": fields_of(root, dims, named, required=not everything)}
        return found | {
            qualified(g, n): dims for g, own in by_group.items() for n, dims in own.items()
        }

    def _arrays(self) -> Iterator[tuple[str, str, xr.DataArray]]:
        """Every variable, with its name in the archive and its group."""
        for group, dataset in self.groups.items():
            for short in dataset.variables:
                yield qualified(group, short), group, dataset[short]

    def _new_writes(self, skipped: Collection[str] = ()) -> Writes:
        found = [each for each in self._arrays() if each[0] not in skipped]
        arrays = {name: array for name, _, array in found}
        classes = self._classes()
        fields = {name: dims for name, dims in self._fields(classes).items() if name in arrays}
        lengths = self.settings.lengths(arrays)
        recipes = self.settings.recipes(fields, arrays, classes)
        writes = {}
        for name, group, array in found:
            dataset = self.groups[group]
            labels = {"group": group, "coordinate": array.name in dataset.coords}
            time = time_of(array, unlimited_dims(dataset))
            write, cells = new_write(name, array, labels, recipes.get(name), lengths, time)
            if name in recipes and self.settings.dims is None:
                write = replace(write, sampled=_joinable_axis(array, recipes[name]))
            writes[name] = write, cells
        return writes

    def created(self) -> Draft:
        check_names(self.keys, self.groups)
        manifest = Manifest({}, {group: _labels(dataset) for group, dataset in self.groups.items()})
        return _draft(Effect.ADDS, manifest, Documents({}), self._new_writes())

    def _on(self, archive: Opened, effect: Effect, manifest: Manifest, writes: Writes) -> Draft:
        """The draft of a write to an archive. One of an older format is migrated along with it."""
        if any(w.old_shape is None and n in manifest.variables for n, (w, _) in writes.items()):
            effect = Effect.REPLACES  # a reader would take the new cells for those of the old type
        if not isinstance(archive, OldArchive):
            return _draft(effect, manifest, archive.documents, writes)
        draft = _draft(Effect.REWRITES, manifest, Documents({}), writes)
        return replace(draft, deleted=archive.own_keys(), carried=migrated(archive, manifest)[1])

    def _opened(self, archive: Opened) -> tuple[Manifest, Groups]:
        manifest = plain.refreshed(archive)
        groups = as_groups(archive, manifest)
        if isinstance(archive, OldArchive):
            check_names(self.keys, groups)
            manifest = migrated(archive, manifest)[0]
        return manifest, groups

    def appended(self, archive: Opened, dim: str, is_repeat: bool = False) -> Draft:
        manifest, old = self._opened(archive)
        starts = continuing.at_the_end(manifest, self.groups, old, dim, is_repeat)
        writes = continuing.continuing_writes(
            manifest, self.groups, old, starts, self.settings, False
        )
        return self._on(archive, Effect.ADDS, manifest, writes)

    def in_region(self, archive: Opened, region: Region) -> Draft:
        manifest, old = self._opened(archive)
        starts = continuing.in_region(manifest, self.groups, old, region)
        writes = continuing.continuing_writes(
            manifest, self.groups, old, starts, self.settings, True
        )
        return self._on(archive, Effect.REWRITES_REGION, manifest, writes)

    def added(self, archive: Opened, is_repeat: bool) -> Draft:
        """A call that ``is_repeat`` finds its own variables there, and writes them again."""
        manifest, old = self._opened(archive)
        groups = dict(manifest.groups)
        existing = set(manifest.variables)
        for group, dataset in self.groups.items():
            stored = old.get(group, xr.Dataset())
            again = [name for name in dataset.data_vars if name in stored.variables]
            if again and not is_repeat:
                raise ValueError(
                    f"the archive already has {again[0]!r}; replace its cells with region='auto'"
                )
            existing -= {qualified(group, name) for name in again}
            continuing.check_against(manifest, group, stored.drop_vars(again), dataset, [])
            labels = groups.get(group, _labels(dataset))
            groups[group] = labels | {"attrs": to_json(from_json(labels["attrs"]) | dataset.attrs)}
        check_names(self.keys, old, self.groups)
        writes = self._new_writes(existing)
        return self._on(archive, Effect.ADDS, replace(manifest, groups=groups), writes)
