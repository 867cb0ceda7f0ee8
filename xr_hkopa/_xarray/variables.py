"""Checks and conversions of labelled input: fill values, weights and coordinates."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.inputs import check_shape, check_weight_values, check_weights_shape, float_dtype
from .._arrays.missing import with_nan
from .encodings import FILLS, declared_fills, declared_range, is_unsigned, lasting_encoding


def is_time(array: xr.DataArray, dim: Hashable) -> bool:
    if dim in array.indexes:
        coordinate = array[dim]
        if coordinate.dtype.kind == "M" or isinstance(array.indexes[dim], xr.CFTimeIndex):
            return True
        if coordinate.attrs.get("axis") == "T" or " since " in str(coordinate.attrs.get("units")):
            return True
    return str(dim).lower() in ("time", "t")


def check_plain(name: Hashable, variable: xr.Variable) -> None:
    """Refuse an array with units of its own, which would be lost."""
    may_be = "pint" in sys.modules and variable.size  # and then one cell tells, so little is read
    if may_be and hasattr(variable[(0,) * variable.ndim].data, "magnitude"):
        raise TypeError(
            f"{'the data' if name is None else repr(name)} is a pint quantity; "
            "call .pint.dequantify() first, which moves its units to an attribute"
        )


def slices_last(array: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.Variable:
    """The checked values with the fitted dimensions last, and NaN in every missing cell."""
    dtype = float_dtype(array.dtype)
    check_shape(array.shape)
    check_plain(array.name, array.variable)
    values = array.variable.transpose(..., *dims)
    fills = declared_fills(array)
    data = values.astype(f"u{array.dtype.itemsize}").data if is_unsigned(array) else values.data
    if len(fills):
        missing = np.isin(values.data, fills)
        if values.chunks or missing.any() or array.attrs.keys() & {*FILLS}:
            data = np.where(missing, dtype.type(np.nan), data.astype(dtype))
    return xr.Variable(values.dims, with_nan(data, valid_range_of(array)))


def valid_range_of(array: xr.DataArray) -> tuple[float, ...]:
    return declared_range(array.attrs, array.encoding, array.dtype)


def aligned_weights(
    array: xr.DataArray, weights: Any, order: tuple[Hashable, ...]
) -> xr.Variable | None:
    """Weights with the dimensions in ``order``, of size 1 where they do not vary."""
    if weights is None:
        return None
    if not isinstance(weights, xr.DataArray):
        raise TypeError(
            f"weights must be a DataArray, with named dimensions, not {type(weights).__name__}"
        )
    if extra := [dim for dim in weights.dims if dim not in array.dims]:
        raise ValueError(f"weights have the dimension {extra[0]!r}, which the data lacks")
    for dim in weights.dims:
        labelled = dim in weights.indexes and dim in array.indexes
        if weights.sizes[dim] != array.sizes[dim] or (
            labelled and not weights.indexes[dim].equals(array.indexes[dim])
        ):
            raise ValueError(
                f"weights are not aligned with the data along {dim!r}; reindex them first"
            )
    check_weights_shape(weights, weights.shape)
    if weights.chunks is None:
        check_weight_values(weights.values)
    expanded: xr.Variable = weights.variable.set_dims(order)
    return expanded


def portable(variable: xr.Variable) -> xr.Variable:
    """A variable that can be written to any store, whatever store and chunks it came in."""
    variable = variable.copy(deep=False)
    variable.encoding = lasting_encoding(variable.encoding)
    if variable.chunks:
        variable = variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
    return variable


def portable_coords(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """The coordinates alone, with their indexes."""
    coords = data.coords.to_dataset().copy()
    for variable in coords.variables.values():
        variable.encoding = lasting_encoding(variable.encoding)
    return coords.assign_coords({n: portable(v) for n, v in coords.variables.items() if v.chunks})
