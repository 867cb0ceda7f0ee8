"""More cells for the variables that an archive has: an append, or a region."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._arrays.geometry import box_at, corner_of, whole
from ..._arrays.types import Box
from ..._codec.lossy.measuring import measure
from ..._codec.lossy.special import Special
from ..._store.manifest import Entry, Manifest, path_of
from ..._store.writing import Write
from .. import joins
from ..fields import Groups, qualified
from ..variables import check_plain
from .cells import FORM, UNITS, stored_dtype, to_cells
from .entries import target_of
from .recipes import Settings

Region = str | Mapping[Hashable, slice | str]
#: For each group, where the new cells start along each dimension that they do not span.
Starts = dict[str, dict[Hashable, int]]


def _is_held(entry: Entry, stored: xr.Variable, given: xr.Variable) -> bool:
    """Whether the archive holds these values: a field's to within its bound, and others exactly."""
    if stored.to_base_variable().equals(given):
        return True
    if not (entry.stated and given.dtype.kind in "iuf" and stored.dtype == given.dtype):
        return False
    loosest = {kind: np.max(bound) for kind, bound in entry.stated.items()}
    target = replace(target_of(entry, given, entry.keep), packing=(), **loosest)
    special = Special(np.ascontiguousarray(given.values), target)
    held = stored.values
    is_exact = np.isnan(special.data)
    if not np.array_equal(held[is_exact], special.cells[is_exact], equal_nan=True):
        return False
    is_complete = not np.isnan(held[~is_exact].astype(float)).any()
    return is_complete and target.is_met_by(measure(held, special.data, special, target))


def check_against(
    manifest: Manifest, group: str, old: xr.Dataset, new: xr.Dataset, dims: list[Hashable]
) -> None:
    """Check the variables of a group that both have. Those without ``dims`` must be unchanged."""
    for name, variable in new.variables.items():
        check_plain(name, variable)
    unlabelled = [d for d in new.dims if d in old.coords and d not in new.coords and d not in dims]
    if unlabelled:
        raise ValueError(
            f"the new data lacks the coordinate {unlabelled[0]!r} of the archive's grid"
        )
    joins.check_grid(
        old, new, dims, lambda n, *pair: _is_held(manifest.variables[qualified(group, n)], *pair)
    )


def _check_known(new: Groups, old: Groups) -> None:
    for group, dataset in new.items():
        if group not in old:
            raise ValueError(f"the archive has no group {group!r}; add it with mode='a'")
        for name in dataset.variables.keys() - old[group].variables.keys():
            raise ValueError(f"the archive has no variable {name!r}; add it with mode='a'")


def _index(dataset: xr.Dataset, dim: Hashable) -> Any:
    return dataset.variables[dim].to_index_variable().to_index()


def _has_labels(dataset: xr.Dataset, dim: Hashable) -> bool:
    return dim in dataset.variables and dataset.variables[dim].dims == (dim,)


def at_the_end(manifest: Manifest, new: Groups, old: Groups, dim: str, is_repeat: bool) -> Starts:
    """Where an append goes. A call that ``is_repeat`` is laid over the steps that it has added."""
    for holder, groups in ("archive", old), ("new data", new):
        if not any(dim in dataset.dims for dataset in groups.values()):
            raise ValueError(f"append_dim={dim!r} is not a dimension of the {holder}")
    _check_known(new, old)
    starts: Starts = {}
    for group, stored in old.items():
        given = new.get(group, xr.Dataset())
        for name, variable in stored.variables.items():
            if dim in variable.dims and name not in given.variables:
                raise ValueError(f"cannot append: the new data lacks {name!r}")
        check_against(manifest, group, stored, given, [dim])
        if _has_labels(given, dim) and not is_repeat:
            joins.check_labels([_index(stored, dim), _index(given, dim)], dim, is_append=True)
        if dim in stored.dims:
            starts[group] = {dim: stored.sizes[dim] - is_repeat * given.sizes[dim]}
    return starts


def _start_of(dim: Hashable, where: slice | str, stored: xr.Dataset, given: xr.Dataset) -> int:
    size = given.sizes[dim]
    if isinstance(where, slice):
        if where.step not in (None, 1):
            raise ValueError(f"the region along {dim!r} must have a step of 1, not {where.step}")
        start, stop, _ = where.indices(stored.sizes[dim])
        if stop - start != size:
            raise ValueError(
                f"the region has {max(stop - start, 0)} steps along {dim!r}, and the data {size}"
            )
        return start
    if where != "auto":
        raise TypeError(f"a region is a slice or 'auto' for each dimension, not {where!r}")
    if not (_has_labels(stored, dim) and _has_labels(given, dim)):
        if size != stored.sizes[dim]:
            raise ValueError(
                f"there are no labels along {dim!r} to find the region by; give a slice"
            )
        return 0
    labels = _index(given, dim)
    if labels.equals(_index(stored, dim)):
        return 0
    places = _index(stored, dim).get_indexer(labels)
    if (places < 0).any():
        raise ValueError(
            f"the archive has no {dim} {labels[places < 0][0]}; add steps with append_dim"
        )
    if (np.diff(places) != 1).any():
        raise ValueError(
            f"the labels along {dim!r} are not one stretch of the archive's, in its order"
        )
    return int(places[0]) if size else 0


def in_region(manifest: Manifest, new: Groups, old: Groups, region: Region) -> Starts:
    _check_known(new, old)
    dims = {dim for dataset in new.values() for dim in dataset.dims}
    if isinstance(region, str) and region == "auto":
        region = dict.fromkeys(dims, "auto")
    if not isinstance(region, Mapping):
        raise TypeError(f"region is 'auto', or maps dimensions to slices, not {region!r}")
    for dim in region.keys() - dims:
        raise ValueError(f"the region names {dim!r}, which is not a dimension of the data")
    starts: Starts = {}
    for group, given in new.items():
        own = [dim for dim in given.dims if dim in region]
        check_against(manifest, group, old[group], given, own)
        starts[group] = {}
        for dim in own:
            # A group may have inherited its labels from one above.
            above = [path for path in new if f"{group}/".startswith(f"{path.rstrip('/')}/")]
            holder = next((path for path in above if _has_labels(new[path], dim)), group)
            starts[group][dim] = _start_of(dim, region[dim], old[holder], new[holder])
    return starts


def _like(name: str, new: xr.Variable, old: xr.Variable) -> xr.Variable:
    """The new values in the archive's type, if that holds them. Text may be wider."""
    if new.dtype == old.dtype or (new.dtype.kind == old.dtype.kind and new.dtype.kind in "SU"):
        return new
    if {new.dtype.kind, old.dtype.kind} <= set("OUT") and (
        new.dtype.kind != "O" or all(isinstance(v, str) for v in new.values.flat)
    ):
        return new.copy(
            data=np.array(new.values.tolist(), str if old.dtype.kind == "U" else old.dtype)
        )
    if new.dtype.kind == old.dtype.kind and new.dtype.kind in "mM":
        finer = np.result_type(new.dtype, old.dtype)
        return new.astype(old.dtype) if new.astype(old.dtype).equals(new) else new.astype(finer)
    if old.dtype.kind != "O" and np.can_cast(new.dtype, old.dtype):
        cast = new.astype(old.dtype)
        # NumPy calls the cast from int64 to float64 safe, though it rounds.
        may_round = new.dtype.kind in "iu" and new.dtype.itemsize == 8
        with np.errstate(invalid="ignore"):
            if not may_round or cast.astype(new.dtype).equals(new):
                return cast
    raise ValueError(
        f"{name!r} has dtype {new.dtype}, but {old.dtype} in the archive, "
        "which may not hold its values"
    )


def _write_of(
    name: str, entry: Entry, new: xr.Variable, old: xr.Variable, box: Box
) -> tuple[Write, Any]:
    shape = tuple(max(size, side.stop) for size, side in zip(entry.shape, box, strict=True))
    start = corner_of(box)
    write = Write(
        path_of(name), replace(entry, shape=shape), {}, start, new.shape, old_shape=entry.shape
    )
    if entry.labels.get("foreign"):
        return write, joins.as_stored(name, new, old, np.dtype(entry.dtype))
    new = _like(name, new, old)
    new.attrs = old.attrs
    cells, form = to_cells(name, new, entry.labels.get("unit", next(iter(UNITS))))
    if form.get("calendar") != entry.labels.get("calendar") and new.size and old.size:
        raise ValueError(f"{name!r} is on another calendar than the archive's")
    dtype = stored_dtype(cells, form)
    is_wider = (
        cells.dtype.kind in "SU" and np.dtype(dtype).itemsize > np.dtype(entry.dtype).itemsize
    )
    is_finer = any(form.get(key) != entry.labels.get(key) for key in ("unit", "times"))
    if not (is_wider or is_finer) or not new.size:
        return write, cells

    # Longer text and finer times need another type in the store, so all cells are written again.
    values = np.zeros(shape, np.result_type(old.dtype, new.dtype))
    values[whole(old.shape)] = old.values
    if not xr.Variable(old.dims, values[whole(old.shape)].astype(old.dtype)).equals(old):
        raise ValueError(f"no one unit holds both the new times of {name!r} and the archive's")
    values[box] = new.values
    cells, form = to_cells(name, xr.Variable(old.dims, values))
    labels = {key: value for key, value in entry.labels.items() if key not in FORM} | form
    entry = replace(entry, shape=shape, dtype=stored_dtype(cells, form), labels=labels)
    return Write(path_of(name), entry, {}, (0,) * len(shape), shape), cells


def continuing_writes(
    manifest: Manifest,
    new: Groups,
    old: Groups,
    starts: Starts,
    settings: Settings,
    is_region: bool,
) -> dict[str, tuple[Write, Any]]:
    arrays = {}
    boxes = {}
    stored = {}
    for group, dataset in new.items():
        own = starts.get(group, {})
        for short, variable in dataset.variables.items():
            name = qualified(group, short)
            stored[name] = old[group].variables[short]
            arrays[name] = dataset[short].transpose(*stored[name].dims)
            # As in xarray, a region leaves the labels as they are.
            if own.keys() & set(variable.dims) and not (is_region and variable.dims == (short,)):
                corner = [own.get(dim, 0) for dim in stored[name].dims]
                boxes[name] = box_at(corner, arrays[name].shape)
    recipes = settings.continuing(manifest.variables, arrays, boxes)
    writes = {}
    for name, box in boxes.items():
        variable = arrays[name].variable.to_base_variable()
        write, cells = _write_of(name, manifest.variables[name], variable, stored[name], box)
        if name in recipes:
            target = target_of(write.entry, variable, recipes[name].keep)
            fills = tuple(value for value in target.fills if math.isfinite(value))
            entry = replace(write.entry, fills=fills)
            write = replace(write, entry=entry, target=target, bounds=recipes[name].bounds)
        writes[name] = write, cells
    return writes
