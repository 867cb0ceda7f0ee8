"""``fill`` and ``denoise`` on labelled data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._dask.restoring import Denoiser, Filler, Restorer, restore
from .encodings import lasting_attrs, result_encoding
from .fields import Dims, fields_of, resolve_dims
from .variables import is_time, portable, portable_coords, slices_last

ERROR_ATTRIBUTE = "hkopa_holdout_rmse"


def _time_axis(array: xr.DataArray, dims: tuple[Hashable, ...], time_dim: Hashable) -> int | None:
    if time_dim is None:
        return None
    if time_dim != "auto":
        if time_dim not in dims:
            raise ValueError(f"time_dim={time_dim!r} is not one of the fitted dimensions {dims}")
        return dims.index(time_dim)
    found = (axis for axis, dim in enumerate(dims) if is_time(array, dim))
    return next(found, 0 if len(dims) > 2 else None) if len(dims) > 1 else None


def _restore_array(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    restorer: Restorer,
    out_of_core: Literal["auto"] | bool,
) -> tuple[xr.DataArray, xr.DataArray]:
    values = slices_last(array, dims)
    data, errors = restore(values.data, len(dims), restorer, out_of_core)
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
    return _map(
        data,
        dims,
        lambda a, d: Filler(_time_axis(a, d, time_dim), everywhere, seed, bounds),
        out_of_core,
    )


def denoise(
    data: xr.DataArray | xr.Dataset,
    dims: Dims,
    sigma: float | None,
    out_of_core: Literal["auto"] | bool,
) -> Any:
    return _map(data, dims, lambda *_: Denoiser(sigma), out_of_core)[0]
