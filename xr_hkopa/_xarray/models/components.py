"""The factors of a dense model as labelled arrays."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..._arrays.terms import Side
from ..._arrays.types import Array
from ..._model.display import sizes
from .layouts import open_model
from .layouts.dense import DenseLayout
from .stored import TermShape, no_term


def _one_shape(stored: DenseLayout, term: Any) -> tuple[list[int], TermShape]:
    """The places of the terms asked for, and the configuration that they must share."""
    shapes = stored.term_shapes()
    labels = stored.labels.tolist()
    places = [place for place, found in enumerate(shapes) if found]
    if term is not None:
        places = stored.places_of(term, "term")
        if absent := [labels[place] for place in places if not shapes[place]]:
            raise no_term(absent[0])
    if not places:
        raise ValueError("there are no terms to give")
    if mixed := [place for place in places if len(shapes[place]) > 1]:
        raise ValueError(
            f"the slices differ in the configuration of term {labels[mixed[0]]}; select one "
            f"first, as in model.isel({stored.loop[0]}=0), or fit with configs="
        )
    terms: dict[TermShape, list[int]] = {}
    for place in places:
        terms.setdefault(min(shapes[place]), []).append(labels[place])
    if len(terms) > 1:
        listed = "; ".join(
            f"term={found} for {sizes(shape.config)}" for shape, found in terms.items()
        )
        raise ValueError(f"terms of different configurations do not stack; ask for {listed}")
    return places, next(iter(terms))


def _never_had(missing: Any, axis: int, tile: int, side: Side) -> Any:
    """Along one axis: the tiles, or the cells of a tile, that are missing throughout."""
    count = -(-missing.shape[axis] // tile)
    shape = missing.shape
    if short := count * tile - shape[axis]:
        growth = [(0, short * (k == axis)) for k in range(missing.ndim)]
        missing = np.pad(missing, growth, constant_values=True)
    split = missing.reshape(*shape[:axis], count, tile, *shape[axis + 1 :])
    return split.all(axis=axis + (side == Side.LEFT))


def _centres(labels: Array, tile: int) -> Array:
    first = np.arange(0, len(labels), tile)
    last = np.minimum(first + tile, len(labels)) - 1
    low = labels[(first + last) // 2]
    high = labels[(first + last + 1) // 2]
    try:
        return np.asarray(low + (high - low) / 2)
    except TypeError:  # text
        return np.asarray(low)


def labelled_factor(model: xr.Dataset, term: Any, side: Side) -> xr.DataArray:
    stored: DenseLayout = open_model(model).whole_slices()
    origin = stored.origin
    first = len(stored.loop)
    places, shape = _one_shape(stored, term)
    data = stored.factors(places, shape, side)
    mask = stored.missing()
    missing = None if mask is None else mask.data
    dims: list[Hashable] = []
    coords: dict[Hashable, Any] = {}
    for position, tile, size in zip(stored.positions, shape.tile, origin.shape, strict=True):
        axis = first + len(dims)
        length = -(-size // tile) if side == Side.LEFT else min(tile, size)
        before: tuple[Any, ...] = (slice(None),) * (axis + 1)
        if length == 1:
            data = data[(*before, 0)]
            missing = missing.all(axis=axis) if missing is not None and position.ndim else missing
        elif length == size:
            whole = position.size == size and (np.diff(position.values) == 1).all()
            data = data[(*before, slice(size) if whole else position.values[()])]
            dims += position.dims
        elif position.size == size and (np.diff(position.values) == 1).all():
            [dim], data = position.dims, data[(*before, slice(length))]
            missing = None if missing is None else _never_had(missing, axis, tile, side)
            dims.append(dim if side == Side.LEFT else f"{origin.original(dim)}_in_tile")
            labels = _centres(model[dim].values, tile) if side == Side.LEFT else np.arange(tile)
            coords[dims[-1]] = (labels, model[dim].attrs if side == Side.LEFT else {})
        else:
            raise ValueError(
                "the model was selected along a fitted dimension that its tiles cut; "
                "take the factors of the whole model, and select from those"
            )
    if missing is not None:
        where = da.where if isinstance(data, da.Array) else np.where
        data = where(np.expand_dims(missing, first), stored.dtype.type(np.nan), data)
    units = (
        {"units": origin.attrs["units"]} if side == Side.LEFT and "units" in origin.attrs else {}
    )
    values = xr.Variable((*stored.loop, "term", *dims), data, units)
    array = stored.labelled(values, ("scores", "components")[side], apart=coords)
    named = {
        name: coords[dim]
        for dim, name in zip(values.dims, array.dims, strict=True)
        if dim in coords
    }
    array = array.assign_coords({name: (name, *found) for name, found in named.items()})
    array = array.assign_coords(term=stored.labels[places])
    return array.squeeze("term") if np.ndim(term) == 0 and term is not None else array
