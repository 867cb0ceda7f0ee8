"""``assess``: what a lossy copy keeps of its source."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._arrays.conventions import numbers_in
from .._arrays.inputs import float_dtype
from .._arrays.types import Array, Shape
from .encodings import declared_fills, declared_range, is_unsigned
from .models import schema
from .models.reconstruct import reconstruct
from .variables import is_time

#: An ``xr.Variable``, on Dask or in memory. xarray declares no type for the result of arithmetic.
Lazy: TypeAlias = Any


def scale_of(array: xr.DataArray | xr.Variable) -> float:
    """The scale factor of values that are still packed, or 1."""
    return float((numbers_in(array.attrs.get("scale_factor")) or [1])[0])


def physical(array: xr.DataArray) -> Lazy:
    """The values in float64, unpacked, with NaN in every cell that CF calls missing."""
    float_dtype(array.dtype)
    values = xr.Variable(array.dims, array.data)
    missing = xr.Variable(array.dims, np.isin(values.data, declared_fills(array)))
    if is_unsigned(array):
        values = values.astype(f"u{array.dtype.itemsize}")
    if limits := declared_range(array.attrs, array.encoding, array.dtype):
        missing = missing | (values < limits[0]) | (values > limits[1])
    offset = (numbers_in(array.attrs.get("add_offset")) or [0])[0]
    values = values.astype(np.float64).where(~missing)
    if scale_of(array) != 1 or offset:
        values = values * scale_of(array) + float(offset)
    return values


def on_one_grid(source: xr.DataArray, decoded: Any) -> xr.DataArray:
    """``decoded`` as an array with the dimensions of ``source``, once their grids are checked."""
    if isinstance(decoded, xr.DataTree):
        decoded = decoded.to_dataset()
    if isinstance(decoded, xr.Dataset) and schema.SOURCE_KEY in decoded.attrs:
        decoded = reconstruct(decoded, None, True)
    elif isinstance(decoded, xr.Dataset) and source.name in decoded.data_vars:
        decoded = decoded[source.name]
    elif isinstance(decoded, np.ndarray) and decoded.shape == source.shape:
        decoded = xr.DataArray(decoded, dims=source.dims)
    if not isinstance(decoded, xr.DataArray):
        raise TypeError(
            f"compare with a DataArray of the same grid, or a model, not {type(decoded).__name__}"
        )
    if dict(decoded.sizes) != dict(source.sizes):
        raise ValueError(f"the copy has sizes {dict(decoded.sizes)}, not {dict(source.sizes)}")
    for dim in source.indexes.keys() & decoded.indexes.keys():
        if not source.indexes[dim].equals(decoded.indexes[dim]):
            raise ValueError(f"the copy has other labels along {dim!r}; reindex it first")
    return decoded.transpose(*source.dims)


def _power(lines: Array) -> Array:
    """The power spectrum of each line, with the line's own mean in its gaps."""
    missing = np.isnan(lines)
    count = np.maximum((~missing).sum(axis=-1, keepdims=True), 1)
    mean = np.nansum(lines, axis=-1, keepdims=True) / count
    return np.asarray(np.abs(np.fft.rfft(np.where(missing, mean, lines))) ** 2)


def _spectrum(values: xr.Variable) -> Lazy:
    last = values.dims[-1]
    if values.chunks:
        values = values.chunk({last: -1})
    power: xr.Variable = xr.apply_ufunc(
        _power,
        values,
        input_core_dims=[[last]],
        output_core_dims=[["wavenumber"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"wavenumber": values.sizes[last] // 2 + 1}},
    )
    return power.sum(values.dims[:-1])


def _ratio(part: xr.Variable, whole: xr.Variable) -> Lazy:
    return part / whole.where(whole > 0)


def _merged(parts: Array, axis: Shape, keepdims: bool = True) -> Array:
    """Join counts, means and sums of squares along some axes (Chan, Golub and LeVeque, 1983)."""
    count = parts["count"].sum(axis, keepdims=True)
    mean = (parts["count"] * parts["mean"]).sum(axis, keepdims=True) / np.maximum(count, 1)
    squares = parts["squares"] + parts["count"] * (parts["mean"] - mean) ** 2
    merged = np.empty(count.shape, parts.dtype)
    merged["count"] = count
    merged["mean"] = mean
    merged["squares"] = squares.sum(axis, keepdims=True)
    return merged


def _moments(cells: Array, axis: Shape) -> Array:
    counted = np.isfinite(cells)
    count = counted.sum(axis, keepdims=True)
    moments = np.empty(count.shape, [("count", "f8"), ("mean", "f8"), ("squares", "f8")])
    moments["count"] = count
    moments["mean"] = cells.sum(axis, where=counted, keepdims=True) / np.maximum(count, 1)
    moments["squares"] = np.square(cells - moments["mean"]).sum(axis, where=counted, keepdims=True)
    return moments


def _variance(merged: Array) -> Array:
    variances = merged["squares"] / np.maximum(merged["count"], 1)
    is_rounding = variances < (1e-14 * merged["mean"]) ** 2
    return np.where(is_rounding, 0, variances)


def variance(values: xr.Variable, dims: Sequence[Hashable]) -> Lazy:
    """The variance of the finite cells, in one pass. Dask's own warns where there are none."""
    axes = tuple(map(values.dims.index, dims))
    others = [dim for dim in values.dims if dim not in dims]
    if not values.chunks:
        return xr.Variable(others, _variance(_moments(values.values, axes)).squeeze(axes))
    import dask.array as da

    data = values.data
    sizes = [(1,) * len(each) if axis in axes else each for axis, each in enumerate(data.chunks)]
    meta = _moments(np.zeros((1,) * data.ndim), axes)
    parts = data.map_blocks(_moments, axes, chunks=sizes, meta=meta)
    lazy = da.reduction(parts, _merged, _merged, axes, keepdims=True, dtype=meta.dtype, meta=meta)
    lazy = lazy.map_blocks(_variance, meta=np.empty((0,) * data.ndim)).squeeze(axes)
    return xr.Variable(others, lazy)


def paired(source: xr.DataArray, decoded: xr.DataArray) -> tuple[xr.Variable, xr.Variable, Any]:
    """Both sides with NaN where either is missing, and the count of cells missing in just one."""
    if source.chunks and not decoded.chunks:
        decoded = decoded.chunk(source.chunksizes)
    elif decoded.chunks and not source.chunks:
        source = source.chunk(decoded.chunksizes)
    given = physical(source)
    copy = physical(decoded)
    changed = (given.isnull() != copy.isnull()).sum()
    both = given.notnull() & copy.notnull()
    return given.where(both), copy.where(both), changed


def error_of(given: xr.Variable, copy: xr.Variable) -> Lazy:
    """``copy - given``, which is 0 for infinities that agree."""
    agree = copy == given
    return copy.where(~agree, 0) - given.where(~agree, 0)


def assess(source: xr.DataArray, decoded: Any, dim: Hashable) -> xr.Dataset:
    if not source.ndim or not source.size:
        raise ValueError(f"cannot assess an array of shape {source.shape}")
    if dim is None:
        dim = next((name for name in source.dims if is_time(source, name)), source.dims[0])
    if dim not in source.dims:
        raise ValueError(f"unknown dimension {dim!r}; the data has {source.dims}")
    given, copy, changed = paired(source, on_one_grid(source, decoded))
    error = error_of(given, copy)
    count = error.count()
    facts = {
        "rmse": _ratio((error**2).sum(), count) ** 0.5,
        "max_error": abs(error).fillna(0).max(),
        "bias": _ratio(error.sum(), count),
        "missing_changed": changed,
        "variance_kept": _ratio(variance(copy, [dim]), variance(given, [dim])),
        "power_kept": _ratio(_spectrum(copy), _spectrum(given)),
    }
    if "units" in source.attrs:
        for name in ("rmse", "max_error", "bias"):
            facts[name].attrs = {"units": source.attrs["units"]}
    coords = {name: c.variable for name, c in source.coords.items() if dim not in c.dims}
    waves = np.arange(source.shape[-1] // 2 + 1)
    meaning = {"long_name": f"cycles along {source.dims[-1]}"}
    return xr.Dataset(facts, coords | {"wavenumber": xr.Variable("wavenumber", waves, meaning)})
