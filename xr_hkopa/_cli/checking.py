"""``xr-hkopa check``: whether an archive holds its source, so that the source may be deleted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from .._archive.store.manifest import Entry, Manifest
from .._dask.progress import compute_watched
from .._files.inputs import Groups
from .._files.pictures import naming
from .._xarray import assessing
from .._xarray.assessing import Lazy
from .._xarray.encodings import FILLS, PACKING, VALID
from .._xarray.fields import qualified
from .facts import Facts


def _differing_cells(source: xr.Variable, held: xr.Variable) -> Lazy:
    source = source.to_base_variable()
    held = held.to_base_variable()
    if source.dtype.kind in "OUST":
        source = source.compute()
        pairs = zip(source.values.flat, held.values.flat, strict=True)
        same = [np.array_equal(a, b) or (a != a and b != b) for a, b in pairs]
        return xr.Variable((), same.count(False))
    return (~((source == held) | (source.isnull() & held.isnull()))).sum()


def _worst_error(entry: Entry, given: xr.Variable, error: xr.Variable) -> Lazy:
    """The largest error of the entry's own kind, over cells or over slices."""
    [kind] = entry.target
    if kind == "max_error":
        return abs(error).fillna(0).max()
    if kind == "pointwise_error":
        against = abs(given)
    else:
        count = error.count(entry.fitted)
        error = ((error**2).sum(entry.fitted) / count.where(count > 0)) ** 0.5
        if kind == "rmse":
            return error.fillna(0).max()
        against = assessing.variance(given, entry.fitted) ** 0.5
    # An error where the value or the spread is zero is infinitely large.
    shares = (abs(error) / against.where(against > 0)).fillna(np.inf)
    return shares.where(abs(error) > 0, 0).max()


def _measures(entry: Entry, source: xr.DataArray, held: xr.DataArray) -> xr.Dataset:
    """Lazily, the figures of one variable."""
    if not entry.target or (entry.bound and entry.bound.is_lossless and source.dtype == held.dtype):
        return xr.Dataset({"cells_changed": _differing_cells(source.variable, held.variable)})
    source = source if source.chunks else source.chunk(held.chunksizes)
    facts = assessing.assess(source, held, None).reset_coords(drop=True)
    given, copy, _ = assessing.paired(source, held)
    facts["worst"] = _worst_error(entry, given, assessing.error_of(given, copy))
    if entry.keep and assessing.scale_of(held) == 1:
        marked = [np.isin(side.data, entry.keep) for side in (given, copy)]
        facts["cells_changed"] = (), ((marked[0] | marked[1]) & (given != copy).data).sum()
    for name in ("variance_kept", "power_kept"):
        facts[f"least_{name}"] = facts[name].fillna(np.inf).min()
    return facts.drop_vars(["variance_kept", "power_kept", *facts.coords])


def _judged(entry: Entry, held: xr.DataArray, measures: xr.Dataset) -> tuple[Facts, list[str]]:
    """The figures to print for one variable, and what is wrong with it."""
    figures = {str(name): value.values.item() for name, value in measures.items()}
    problems = []
    if "worst" in figures:
        [(kind, bound)] = entry.target.items()
        worst = figures.pop("worst")
        figures |= {f"worst_{kind}": worst, "bound": bound}
        if kind in ("max_error", "rmse"):
            bound *= abs(assessing.scale_of(held))
        # The errors are summed in another order than when written, so may round otherwise.
        if not (worst <= bound or math.isclose(worst, bound)):
            problems.append(f"its {kind} is {worst:.6g}, over the bound {bound:.6g}")
    if count := figures.get("missing_changed"):
        problems.append(f"{count} cells are missing on one side only")
    if count := figures.get("cells_changed"):
        problems.append(f"{count} cells that should be exact differ")
    return figures, problems


def _attribute_problems(source: Any, held: Any) -> list[str]:
    """Attributes that say how values are stored may change with the encoding, so are skipped."""
    problems = []
    for key in source.attrs.keys() - {*FILLS, *PACKING, *VALID}:
        ours, theirs = (xr.Variable((), 0, {key: side.attrs.get(key)}) for side in (source, held))
        if not ours.identical(theirs):
            problems.append(f"its attribute {key!r} differs")
    return sorted(problems)


def check(source: Groups, archive: Groups, manifest: Manifest) -> Facts:
    problems: list[str] = []
    pending = {}
    for group, dataset in source.items():
        stored = archive.get(group, xr.Dataset())
        problems += [f"group {group}: {text}" for text in _attribute_problems(dataset, stored)]
        for name in dataset.drop_vars(naming.LAYOUT, errors="ignore").variables:
            key = qualified(group, name)
            if key not in manifest.variables:
                # A tree keeps only the uppermost copy of an index that its groups repeat.
                if not (name in dataset.indexes and group != "/"):
                    problems.append(f"{key}: the archive lacks it")
                continue
            given = xr.DataArray(dataset.variables[name].to_base_variable())
            held = xr.DataArray(stored.variables[name].to_base_variable())
            given.encoding = dataset.variables[name].encoding
            held.encoding = stored.variables[name].encoding
            if dict(given.sizes) != dict(held.sizes):
                problems.append(f"{key}: it has sizes {dict(held.sizes)}, not {dict(given.sizes)}")
                continue
            problems += [f"{key}: {text}" for text in _attribute_problems(given, held)]
            held = held.transpose(*given.dims)
            pending[key] = held, _measures(manifest.variables[key], given, held)

    computed = compute_watched([measures for _, measures in pending.values()], True, "check")
    variables = {}
    kept = []
    for (key, (held, _)), measures in zip(pending.items(), computed, strict=True):
        entry = manifest.variables[key]
        figures, found = _judged(entry, held, measures)
        problems += [f"{key}: {text}" for text in found]
        if entry.target:
            variables[key] = figures
        elif not found and not entry.labels["coordinate"]:
            kept.append(key)
    return {
        "kind": "check",
        "passed": not problems,
        "variables": variables,
        "kept": kept,
        "notes": problems,
    }
