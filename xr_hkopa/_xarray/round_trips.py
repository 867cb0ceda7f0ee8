"""Encodings under which xarray writes a variable's values unchanged.

xarray applies any encoding that a variable carries, and says nothing if that rounds or wraps its
values, as ``tests/xarray/test_libraries.py`` shows. So the encoding is first tried on them.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.types import Array
from .encodings import FILLS, PACKING, SCALING, unpacked

#: Floats of days are rounded anyway, so times count as unchanged if they move by less than this.
TIME_ROUNDING = np.timedelta64(1, "ms")


def _read_back(given: xr.Variable) -> xr.Variable:
    kind = given.dtype.kind
    options: dict[str, Any] = {"decode_timedelta": kind == "m"}
    if kind == "O":
        options["decode_times"] = xr.coders.CFDatetimeCoder(use_cftime=True)
    elif kind == "M":
        unit: Any = np.datetime_data(given.dtype)[0]
        options["decode_times"] = xr.coders.CFDatetimeCoder(time_unit=unit)
    stored = xr.Dataset({"cells": xr.conventions.encode_cf_variable(given)})
    return xr.decode_cf(stored, **options).variables["cells"]


def _chunk_survives(cells: Array, encoding: dict[Any, Any]) -> Array:
    given = xr.Variable("cell", cells.ravel(), encoding=encoding)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            back = _read_back(given)
            is_same = back.equals(given)
            if cells.dtype.kind == "M" and back.isnull().equals(given.isnull()):
                is_same = not (abs(back - given) >= TIME_ROUNDING).any()
        except (ValueError, OverflowError, TypeError):
            is_same = False
    return np.full((1,) * cells.ndim, is_same)


def _survives(variable: xr.Variable, encoding: dict[Any, Any]) -> bool:
    trial = partial(_chunk_survives, encoding=encoding)
    if not variable.chunks:
        return bool(trial(variable.values).all())
    meta = np.empty((0,) * variable.ndim, bool)
    return bool(variable.data.map_blocks(trial, chunks=meta.ndim * (1,), meta=meta).all())


def with_one_fill(
    attrs: dict[Any, Any], encoding: dict[Any, Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """xarray reads several values as missing, but writes one. The others become an attribute."""
    if encoding.get("missing_value") is None:
        return attrs, encoding
    fills = np.concatenate([np.ravel(encoding[n]) for n in FILLS if encoding.get(n) is not None])
    if np.size(encoding["missing_value"]) == len(np.unique(fills)) == 1:
        return attrs, encoding
    encoding = encoding | {"_FillValue": fills[0]}
    return attrs | {"missing_value": encoding.pop("missing_value")}, encoding


def faithful(
    variable: xr.Variable, attrs: dict[Any, Any], encoding: dict[Any, Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """These, widened if writing the variable's values with them would change any."""
    kind = variable.dtype.kind
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    is_time = kind in "mMO" and "units" in encoding
    narrowed = kind in "iuf" and (stored != variable.dtype or encoding.keys() & {*SCALING})
    if not (is_time or narrowed) or not variable.size or _survives(variable, encoding):
        return attrs, encoding
    if not is_time:
        return unpacked(attrs, encoding, variable.dtype)
    plain = {name: value for name, value in encoding.items() if name not in (*PACKING, *FILLS)}
    wider = plain | {"dtype": "float64"}
    if _survives(variable, wider):
        return attrs, wider
    return attrs, {name: value for name, value in plain.items() if name != "units"}
