"""From a model back to a DataArray like the one it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..._arrays.keywords import check_choice, check_whole
from ..encodings import FILLS
from .layouts import open_model
from .stored import Layout, Wanted


def as_data(model: Layout, values: xr.Variable) -> xr.DataArray:
    """Give values the labels of the data.

    Missing cells are NaN, so a fill value is only an encoding.
    """
    values = values.transpose(*model.dims)
    values.attrs = dict(model.origin.attrs)
    values.encoding = dict(model.origin.encoding)
    fills = {name: values.attrs.pop(name) for name in FILLS if name in values.attrs}
    for name, fill in list(fills.items())[:1]:  # xarray cannot write two that differ
        values.encoding[name] = model.dtype.type(np.ravel(fill)[0])
    return model.labelled(values, model.origin.name)


def expanded(model: Layout, wanted: Wanted, lazy: bool = False) -> xr.DataArray:
    rising, orders = zip(*(np.unique(i, return_inverse=True) for i in model.indices), strict=True)
    shape = tuple(map(len, rising))
    if 0 in model.loop_shape + shape:
        data = np.empty(model.loop_shape + shape, model.dtype)
    else:
        data = model.cells(rising, wanted, lazy)
    for axis, order in enumerate(orders, len(model.loop)):
        if (np.diff(order) != 1).any():
            is_reversed = (np.diff(order) == -1).all()
            data = data[(slice(None),) * axis + (slice(None, None, -1) if is_reversed else order,)]
    positions = model.positions
    dims = [*model.loop, *(dim for position in positions for dim in position.dims)]
    values = xr.Variable(dims, data[(..., *(slice(None) if p.ndim else 0 for p in positions))])
    if wanted.mask and values.size and (missing := model.missing(values)) is not None:
        values = values.where(~missing)
    return as_data(model, values)


def reconstruct(
    dataset: xr.Dataset, n_terms: int | None, mask: bool, terms: Sequence[int] | None = None
) -> xr.DataArray:
    if n_terms is not None:
        check_whole("n_terms", n_terms, least=0)
        if terms is not None:
            raise ValueError("n_terms and terms contradict each other; give only one of them")
    check_choice("mask", mask, True, False)
    model = open_model(dataset)
    places = None if terms is None else model.places_of(terms, "terms")
    return expanded(model, Wanted(n_terms, places, mask))
