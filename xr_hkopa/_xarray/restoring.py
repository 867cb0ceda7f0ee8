"""``fill`` and ``denoise`` on labelled data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._arrays.missing import clipped
from .._arrays.types import Array
from .._dask.restoring import Denoiser, Filler, Restorer, restore
from .encodings import lasting_attrs, result_encoding
from .fields import Dims, fields_of, resolve_dims
from .variables import is_time, portable, portable_coords, slices_last, valid_range_of

ERROR_ATTRIBUTE = "hkopa_holdout_rmse"
#: Steps that differ by less than this share count as even, as months do.
EVEN_STEPS = 0.15


def _time_dim(array: xr.DataArray, dims: tuple[Hashable, ...], given: Hashable) -> Hashable:
    if given != "auto":
        if given is not None and given not in array.dims:
            raise ValueError(f"time_dim={given!r} is not one of the dimensions {array.dims}")
        return given
    looped = [dim for dim in array.dims if dim not in dims and array.sizes[dim] > 1]
    named = (dim for dim in (*dims, *looped) if is_time(array, dim))
    return next(named, dims[0] if len(dims) > 2 else None)


def _uneven_times(array: xr.DataArray, dim: Hashable) -> Array | None:
    """The times of the steps as numbers, unless they are even, or are not in order."""
    if dim not in array.indexes or array.sizes[dim] < 3:
        return None
    labels = array.indexes[dim]
    if labels.dtype.kind not in "iufmM" and not isinstance(labels, xr.CFTimeIndex):
        return None
    elapsed = np.asarray(labels - labels[0])
    if not elapsed[-1]:
        return None
    times = np.asarray(elapsed / elapsed[-1], float)
    steps = np.diff(times)
    return times if steps.min() > 0 and steps.max() > (1 + EVEN_STEPS) * steps.min() else None


def _restore_array(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    restorer: Restorer,
    out_of_core: Literal["auto"] | bool,
) -> tuple[xr.DataArray, xr.DataArray]:
    values = slices_last(array, dims)
    data, errors = restore(values.data, len(dims), restorer, out_of_core)
    data = clipped(data, valid_range_of(array))
    result = array.copy(deep=False, data=xr.Variable(values.dims, data).transpose(*array.dims).data)
    result.attrs = lasting_attrs(array)
    result.encoding = result_encoding(array)
    result = result.assign_coords(portable_coords(array).coords)
    loop = values.dims[: -len(dims)]
    coords = {name: c for name, c in result.coords.items() if set(c.dims) <= set(loop)}
    error = xr.DataArray(errors, coords, loop, name=array.name)
    if not values.chunks and not np.isnan(errors).all():
        result.attrs[ERROR_ATTRIBUTE] = float(np.sqrt(np.nanmean(np.square(errors))))
    return result, error


def _map(
    data: xr.DataArray | xr.Dataset,
    dims: Dims,
    restorer_for: Callable[[xr.DataArray, tuple[Hashable, ...]], Restorer],
    out_of_core: Literal["auto"] | bool,
) -> tuple[Any, Any]:
    if isinstance(data, xr.DataArray):
        fitted = resolve_dims(data, dims)
        return _restore_array(data, fitted, restorer_for(data, fitted), out_of_core)
    fields = fields_of(data, dims)
    pairs = {name: _map(data[name], own, restorer_for, out_of_core) for name, own in fields.items()}
    variables = {name: portable(array.variable) for name, array in data.data_vars.items()}
    variables |= {name: pair[0].variable for name, pair in pairs.items()}
    restored = data.assign(variables).assign_coords(portable_coords(data).coords)
    return restored, xr.Dataset({name: pair[1] for name, pair in pairs.items()})


def fill(
    data: xr.DataArray | xr.Dataset,
    dims: Dims,
    time_dim: Hashable,
    everywhere: bool,
    out_of_core: Literal["auto"] | bool,
    seed: int,
    bounds: Any,
) -> tuple[Any, Any]:
    def filler(array: xr.DataArray, dims: tuple[Hashable, ...]) -> Filler:
        dim = _time_dim(array, dims, time_dim)
        if dim is None:
            return Filler(None, everywhere, seed, bounds)
        order = [*(each for each in array.dims if each not in dims), *dims]
        axis = order.index(dim) - len(order)
        return Filler(axis, everywhere, seed, bounds, _uneven_times(array, dim))

    return _map(data, dims, filler, out_of_core)


def denoise(
    data: xr.DataArray | xr.Dataset,
    dims: Dims,
    sigma: float | None,
    out_of_core: Literal["auto"] | bool,
) -> Any:
    return _map(data, dims, lambda *_: Denoiser(sigma), out_of_core)[0]
