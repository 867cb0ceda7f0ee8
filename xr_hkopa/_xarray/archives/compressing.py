"""``compress``: from labelled data and the user's keywords to the entries of an archive."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._archive.codec import Codec
from ..._archive.store import estimating, log, stores
from ..._archive.store.blocks import BLOCK_CELLS, default_block
from ..._archive.store.guard import reads_from
from ..._archive.store.manifest import MAX_COUNT, Entry
from ..._archive.store.reading import open_archive
from ..._archive.store.report import CompressionReport
from ..._archive.store.writing import Base, Transaction, find_base
from ..._arrays.inputs import check_shape, float_dtype
from ..._arrays.tiling import shrink_to
from ..._dense.options import check_choice
from ..attributes import from_json, to_json
from ..encodings import (
    LOSSY,
    OMITTED,
    check_packing,
    declared_fills,
    declared_range,
    faithful,
    file_encoding,
    is_unsigned,
    packing_of,
)
from ..fields import fields_by_group, fields_of, qualified
from ..variables import is_time
from .appending import conform
from .backend import as_groups
from .cells import to_cells
from .recipes import Recipe, Settings

#: What ``xr.open_dataarray`` takes for a DataArray without a name.
UNNAMED = "__xarray_dataarray_variable__"
Data = xr.DataArray | xr.Dataset | xr.DataTree


def compress(
    data: Data,
    location: Any,
    settings: Settings,
    mode: Literal["w", "w-", "a"] | None,
    append_dim: str | None,
    storage_options: dict[str, Any] | None,
    progress: Literal["auto"] | bool,
    named: Collection[Hashable] = (),
    dry_run: bool = False,
) -> CompressionReport:
    """Variables that are ``named`` count as fields, whatever their attributes."""
    if mode is not None:
        check_choice("mode", mode, "w-", "w", "a")
    if mode is not None and (mode == "a") != (append_dim is not None):
        raise ValueError(f"mode={mode!r} and append_dim={append_dim!r} contradict each other")
    check_choice("progress", progress, "auto", True, False)
    check_choice("dry_run", dry_run, True, False)
    if isinstance(data, xr.DataArray) and not settings.is_lossless:
        float_dtype(data.dtype)
    groups = _groups(data)
    variables = _variables(groups)

    if append_dim is not None or not dry_run:
        keys = stores.open_store(location, dry_run, storage_options)
        encodings = [data.encoding, *(variable.encoding for variable in variables.values())]
        if reads_from([*encodings, *variables.values()], keys):
            raise ValueError(
                f"{keys} is, holds or lies within the source of this data; write somewhere else"
            )
    if append_dim is None:
        old = {}
        recipes = settings.recipes(_fields(data, groups, settings, named), variables)
    else:
        state, attributes, is_lagging = log.load(keys)
        if state is None:
            raise FileNotFoundError(f"there is no archive at {keys} to append to")
        base = Base(state if state.generation else open_archive(keys), attributes, is_lagging)
        old = state.variables
        recipes = settings.appending(old, variables)
        groups = conform(groups, as_groups(keys, state), append_dim)
    _warn_of_lossy_sources(variables, recipes)

    entries = {}
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            key = qualified(group, name)
            is_coordinate = name in dataset.coords
            entries[key] = _entry(
                key, variable, group, is_coordinate, recipes.get(key), old.get(key)
            )
    kept = tuple(key for key, (e, _) in entries.items() if not (e.target or e.labels["coordinate"]))
    if dry_run:
        note = "This was a dry run. The figures are estimated from a sample of blocks."
        return replace(estimating.dry_run(entries, progress), kept=kept, notes=(note,))

    root: dict[str, Any] = {}
    sampled = {}
    if append_dim is None:
        labels = {group: _labels(dataset) for group, dataset in groups.items()}
        root = labels.pop("/") | {"groups": labels}
        base = find_base(keys, mode == "w")
        if settings.dims is None:
            sampled = _joinable(groups, recipes)
    report = Transaction(keys, base, entries, append_dim).run(root, mode == "w", progress, sampled)
    return replace(report, kept=kept)


def _warn_of_lossy_sources(variables: dict[str, xr.Variable], recipes: dict[str, Recipe]) -> None:
    for name, recipe in recipes.items():
        encoding = variables[name].encoding
        earlier = encoding.get(LOSSY)
        if isinstance(encoding.get("serializer"), Codec):
            earlier = encoding["serializer"].to_dict()["configuration"]
        if earlier and earlier.get("max_error") != 0 and recipe.target != {"max_error": 0}:
            warnings.warn(
                f"{name!r} was already compressed with loss, at {earlier}, and the new error adds "
                "to that; compress its first source, or call drop_encoding() to accept the sum",
                stacklevel=4,
            )


def _groups(data: Data) -> dict[str, xr.Dataset]:
    if isinstance(data, xr.DataArray):
        check_shape(data.shape)
        data = data.to_dataset(name=UNNAMED if data.name is None else data.name)
    if isinstance(data, xr.DataTree):
        groups = {
            "/" + n.relative_to(data).strip("."): n.to_dataset(inherit=n is data)
            for n in data.subtree
        }
    else:
        groups = {"/": data}
    for dataset in groups.values():
        if odd := [
            name for name in (*dataset.variables, *dataset.dims) if not isinstance(name, str)
        ]:
            raise TypeError(f"an archive needs names that are strings, not {odd[0]!r}")
        for dim in dataset.dims:
            if dim in dataset.indexes and isinstance(dataset.indexes[dim], pd.MultiIndex):
                raise TypeError(
                    f"cannot archive the MultiIndex {dim!r}; call reset_index or unstack first"
                )
    return groups


def _variables(groups: dict[str, xr.Dataset]) -> dict[str, xr.Variable]:
    return {
        qualified(g, name): v
        for g, dataset in groups.items()
        for name, v in dataset.variables.items()
    }


def _fields(
    data: Data, groups: dict[str, xr.Dataset], settings: Settings, named: Collection[Hashable]
) -> dict[str, tuple[Hashable, ...]]:
    named = [
        *named,
        *settings.named,
        *(groups["/"].data_vars if isinstance(data, xr.DataArray) else ()),
    ]
    has_numbers = any(
        v.dtype.kind in "biuf" and v.ndim for d in groups.values() for v in d.values()
    )
    if settings.is_lossless and not has_numbers:
        return {}
    if isinstance(data, xr.DataTree):
        found = fields_by_group(data, settings.dims, named)
    else:
        # Flags and grids alone make an archive too, in which all is exact.
        everything = fields_of(groups["/"], settings.dims, list(groups["/"].data_vars))
        found = {"/": fields_of(groups["/"], settings.dims, named, required=not everything)}
    return {
        qualified(group, name): dims for group, own in found.items() for name, dims in own.items()
    }


def _labels(dataset: xr.Dataset) -> dict[str, Any]:
    unlimited = dataset.encoding.get("unlimited_dims") or ()
    names = [unlimited] if isinstance(unlimited, str) else sorted(map(str, unlimited))
    labels = {"attrs": to_json(dataset.attrs), "unlimited_dims": names}
    omitted = dataset.encoding.get(OMITTED)
    return labels | ({"omitted": to_json(omitted)} if omitted else {})


def _joinable(groups: dict[str, xr.Dataset], recipes: dict[str, Recipe]) -> dict[str, int]:
    """For each field that is a stack, the looped axis that a joint fit would take in."""
    axes = {}
    for group, dataset in groups.items():
        for name, array in dataset.data_vars.items():
            if recipe := recipes.get(qualified(group, name)):
                looped = [d for d in array.dims if d not in recipe.fitted and array.sizes[d] > 2]
                if looped := [dim for dim in looped if is_time(array, dim)] or looped:
                    axes[qualified(group, name)] = array.dims.index(looped[0])
    return axes


def _entry(
    name: str,
    variable: xr.Variable,
    group: str,
    coordinate: bool,
    recipe: Recipe | None,
    old: Entry | None,
) -> tuple[Entry, Any]:
    cells, calendar = to_cells(name, variable)
    dims = tuple(map(str, variable.dims))
    shape = tuple(map(int, variable.shape))
    dtype = "T" if cells.dtype.kind == "T" else cells.dtype.newbyteorder("=").str
    attrs = variable.attrs
    encoding = file_encoding(variable)
    if old is not None:
        attrs, encoding = (from_json(old.labels[key]) for key in ("attrs", "encoding"))
        if calendar != old.labels["calendar"] and variable.size and math.prod(old.shape):
            raise ValueError(f"cannot append: {name!r} is on another calendar than the archive's")
    if recipe is None and not variable.chunks:
        attrs, encoding = faithful(variable, attrs, encoding)
    labels = {"group": group, "coordinate": coordinate, "calendar": calendar}
    labels |= {"attrs": to_json(attrs), "encoding": to_json(encoding)}
    if recipe is None:
        block = shrink_to(tuple(max(size, 1) for size in shape), BLOCK_CELLS)
        return Entry(dims, shape, dtype, block, labels=labels), cells
    check_packing(name, variable)
    if is_unsigned(variable) and (old is None or "signed" in old.labels):
        labels["signed"], dtype = dtype, dtype.replace("i", "u")
    elif is_unsigned(variable):  # format 1 took them as signed, so only exact values are safe
        return replace(
            _entry(name, variable, group, coordinate, None, old)[0], labels=labels
        ), cells
    fitted = {dim: n for dim, n in zip(dims, shape, strict=True) if dim in recipe.fitted}
    is_lone = (
        "rel_error" in recipe.target
        and not variable.chunks
        and math.prod(fitted.values()) == variable.size
    )
    sizes = default_block(fitted, recipe.block, is_lone)
    block = tuple(sizes.get(dim, 1) for dim in dims)
    if (count := math.prod(map(min, block, shape))) > MAX_COUNT:
        raise ValueError(
            f"a block of {count} cells is more than the {MAX_COUNT} allowed; lower block="
        )
    declared = declared_fills(variable).astype(dtype)
    fills = tuple(declared[np.isfinite(declared)].tolist())
    packing = packing_of(encoding, np.dtype(dtype)) if old is None else old.packing
    how = recipe.fitted, recipe.target, fills, recipe.keep, packing, recipe.block
    valid = declared_range(attrs, encoding, variable.dtype)
    if len(fills) < len(declared):  # JSON holds no infinite fill value, so a range stands for it
        largest = float(np.finfo(dtype).max)
        valid = tuple(np.clip(valid or (-np.inf, np.inf), -largest, largest).tolist())
    return Entry(dims, shape, dtype, block, *how, labels, valid=valid), cells
