"""Norms and standard deviations of floats of any size, in one pass over Dask's chunks.

xarray's own square the cells. They overflow beyond 1e154 and vanish below 1e-162, as
``tests/xarray/test_libraries.py`` shows.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.precision import NEGLIGIBLE
from .._arrays.types import Array, Shape


def _merged(parts: Array, axis: Shape, keepdims: bool = True) -> Array:
    """Join counts, means and roots of sums of squares (Chan, Golub and LeVeque, 1983)."""
    count = parts["count"].sum(axis, keepdims=True)
    mean = (parts["count"] / np.maximum(count, 1) * parts["mean"]).sum(axis, keepdims=True)
    spread = np.hypot(parts["norm"], np.sqrt(parts["count"]) * (parts["mean"] - mean))
    merged = np.empty(count.shape, parts.dtype)
    merged["count"], merged["mean"], merged["norm"] = count, mean, _norm(spread, axis, True)
    return merged


def _moments(cells: Array, axis: Shape) -> Array:
    parts = np.zeros(cells.shape, [("count", "f8"), ("mean", "f8"), ("norm", "f8")])
    parts["count"] = np.isfinite(cells)
    np.copyto(parts["mean"], cells, where=np.isfinite(cells))
    return _merged(parts, axis)


def _deviation(merged: Array) -> Array:
    deviations = merged["norm"] / np.sqrt(np.maximum(merged["count"], 1))
    is_rounding = deviations < NEGLIGIBLE * np.abs(merged["mean"])
    return np.where(is_rounding, 0, deviations)


def standard_deviation(values: xr.Variable, dim: Hashable) -> xr.Variable:
    """That of the finite cells along a dimension, in one pass."""
    axes = (values.dims.index(dim),)
    others = [name for name in values.dims if name != dim]
    if not values.chunks:
        return xr.Variable(others, _deviation(_moments(values.values, axes)).squeeze(axes))
    import dask.array as da

    data = values.data
    sizes = [(1,) * len(each) if axis in axes else each for axis, each in enumerate(data.chunks)]
    meta = _moments(np.zeros((1,) * data.ndim), axes)
    parts = data.map_blocks(_moments, axes, chunks=sizes, meta=meta)
    lazy = da.reduction(parts, _merged, _merged, axes, keepdims=True, dtype=meta.dtype, meta=meta)
    deviations = lazy.map_blocks(_deviation, meta=np.empty((0,) * data.ndim))
    return xr.Variable(others, deviations.squeeze(axes))


def _norm(sizes: Array, axis: Any, keepdims: bool) -> Array:
    """The root of the sum of squares, without NaN. No square overflows or vanishes."""
    largest = np.fmax.reduce(np.abs(sizes), axis, keepdims=True, initial=0)
    unit = np.where((largest > 0) & np.isfinite(largest), largest, 1)
    norm = np.sqrt(np.nansum((sizes / unit) ** 2, axis, keepdims=True)) * unit
    return np.asarray(norm if keepdims else norm.squeeze(axis))


def norm_over(values: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    axes = tuple(map(values.dims.index, dims))
    others = [dim for dim in values.dims if dim not in dims]
    if not values.chunks:
        return xr.Variable(others, _norm(values.values, axes, False))
    import dask.array as da

    return xr.Variable(others, da.reduction(values.data, _norm, _norm, axes, dtype=float))
