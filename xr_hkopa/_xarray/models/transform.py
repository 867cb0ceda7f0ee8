"""Other data in the terms of a model: the same ``b``s, and the ``a``s that fit it best."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from .building import Builder
from .grids import fitted_dims, matching_slices
from .layouts import open_model
from .weights import recorded_for


def transform(
    dataset: xr.Dataset, array: Any, weights: Any, renamed: Mapping[str, str] | None = None
) -> xr.Dataset:
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"the model of a DataArray takes a DataArray, not {type(array).__name__}")
    model = matching_slices(open_model(dataset), array)
    dims = fitted_dims(model, array)
    if weights is None:
        weights = recorded_for(model.origin.weights, array)
    return model.project(Builder(array, dims, weights, renamed))
