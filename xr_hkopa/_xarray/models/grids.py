"""Whether other data lies on a model's grid, as far as its tiles need."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._arrays.types import Array
from ..variables import is_time
from .layouts import open_model
from .stored import Layout

#: Coordinates agree to this share of a step.
SAME_LABEL = 1e-3
#: A cell lies on a regular grid if it is within this share of a step of it.
ON_GRID = 1e-2
#: Steps of time agree to this share, as months do.
SAME_STEP = 0.15


def same_labels(ours: Array, theirs: Array) -> bool:
    if ours.shape != theirs.shape:
        return False
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return ours.dtype.kind == theirs.dtype.kind and bool(np.array_equal(ours, theirs))
    span = np.nanmax(ours).astype(float) - np.nanmin(ours)
    return bool(
        np.allclose(ours, theirs, 1e-7, SAME_LABEL * span / max(ours.shape), equal_nan=True)
    )


def _continues(ours: Array, theirs: Array, in_time: bool) -> bool:
    """Whether it has the same step, and in space is another stretch of the same grid."""
    try:
        step = (ours[-1] - ours[0]) / (len(ours) - 1)
        steps = np.asarray(np.diff(theirs) / step, float)
        if in_time:
            return not len(steps) or bool(abs(np.median(steps) - 1) < SAME_STEP)
        places = np.asarray((theirs - ours[0]) / step, float)
    except TypeError:
        return False
    regular = np.allclose(places, round(places[0]) + np.arange(len(places)), 0, ON_GRID)
    return len(ours) != len(theirs) and (
        regular or same_labels(ours[: len(theirs)], theirs[: len(ours)])
    )


def _differing(stored: Layout, array: xr.DataArray, axis: int, dim: Hashable) -> Hashable | None:
    """A coordinate along a fitted axis on which the model and the data disagree."""
    model = stored.dataset
    original = stored.origin.original
    if not stored.is_whole(axis) or array.sizes[dim] != stored.origin.shape[axis]:
        return dim
    fitted = {d for position in stored.positions for d in position.dims}
    for name, ours in model.coords.items():
        dims = list(map(original, ours.dims))
        theirs = array.coords.get(original(name)) if original(name) in array.coords else None
        if theirs is None or dim not in dims or not set(ours.dims) <= fitted:
            continue
        if set(theirs.dims) != set(dims) or not same_labels(
            ours.values, theirs.transpose(*dims).values
        ):
            return original(name)
    return None


def fitted_dims(stored: Layout, array: xr.DataArray) -> tuple[Hashable, ...]:
    """The data's names for the fitted dimensions, once its grid and units are seen to suit."""
    origin = stored.origin
    ours = origin.attrs.get("units")
    theirs = array.attrs.get("units")
    if ours is not None and theirs is not None and ours != theirs:
        raise ValueError(f"the model is in {ours!r} and the data in {theirs!r}; convert it first")
    own = [(*p.dims, name)[0] for p, name in zip(stored.positions, origin.fitted, strict=True)]
    dims = tuple(map(origin.original, own))
    if lacking := [dim for dim in dims if dim not in array.dims]:
        raise ValueError(
            f"the data lacks the fitted dimension {lacking[0]!r}; "
            "rename it, or for a single step use expand_dims"
        )
    differing = {k: name for k, d in enumerate(dims) if (name := _differing(stored, array, k, d))}
    spans = stored.spans() if differing else None
    tiles = [origin.shape] if spans is None else spans
    for axis, name in differing.items():
        dim = dims[axis]
        widest = max((tile[axis] for tile in tiles), default=1)
        if widest == 1 and spans is not None:
            continue
        in_time = is_time(array, dim)
        size = origin.shape[axis]
        labelled = own[axis] in stored.dataset.indexes and dim in array.indexes
        if stored.is_whole(axis) and widest < size:
            if not labelled and array.sizes[dim] != size:
                continue
            if labelled and _continues(
                stored.dataset[own[axis]].values, array[dim].values, in_time
            ):
                continue
        problem = f"its coordinate {name!r} differs"
        if not stored.is_whole(axis):
            problem = "the model was selected or sorted along it"
        elif array.sizes[dim] != size:
            problem = f"it has {array.sizes[dim]} cells where the model has {size}"
        raise ValueError(
            f"the data is on another grid along {dim!r}, which the model's tiles span: {problem}; "
            "reindex or regrid the data like the original, or fit with tiles of one cell along it"
        )
    return dims


def matching_slices(stored: Layout, array: xr.DataArray) -> Layout:
    """The model, with looped dimensions that the data has too, in the data's order."""
    model = stored.dataset
    original = stored.origin.original
    for own in stored.loop:
        dim = original(own)
        if model.sizes[own] == 1:
            model = model.squeeze(own)
        elif own in model.indexes and dim in array.coords and array[dim].isin(model[own]).all():
            model = model.sel({own: array[dim].values})
        elif array.sizes.get(dim) != model.sizes[own] or (
            own in model.indexes and dim in array.indexes
        ):
            raise ValueError(
                f"the model holds a slice for each {dim!r}, and the data has others; "
                f"select one first, as in model.isel({own}=0)"
            )
    return open_model(model)
