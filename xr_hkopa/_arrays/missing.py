"""Cells that hold a number but are missing: by a familiar fill value, or by CF's valid range."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .fills import extremes, familiar_fills, is_familiar
from .inputs import as_float, float_dtype
from .types import Array

#: Maps that lie wholly outside the valid range hold flags if they have at most so many values.
#: Otherwise the range is left over from other units, as after ``kelvin - 273.15``.
MOST_FLAGS = 16
#: An approximation of valid cells comes within this share of the range's width of that range.
OVERSHOOT = 0.02
#: A familiar number beyond these limits marks missing cells even where all others are equal. One
#: within them, such as 65535, may be a saturated sensor.
PLAUSIBLE = (0.0, 1e9)


def limits_in(valid: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Readers compare cells with the limits in the variable's own type."""
    with np.errstate(over="ignore"):
        return np.array(valid).astype(dtype)


def _without_invalid(cells: Array, valid: tuple[float, ...]) -> Array:
    low, high = limits_in(valid, cells.dtype)
    least, most = extremes(cells)
    if not (least < low or most > high):
        return cells
    is_invalid = (cells < low) | (cells > high)
    map_axes = tuple(range(cells.ndim))[-2:]
    is_outside = (is_invalid | np.isnan(cells)).all(map_axes, keepdims=True)
    outside = np.unique(cells[is_invalid & is_outside])
    is_too_small = is_outside.all() and least > 0 and most < low  # as few flags are
    if len(outside) > MOST_FLAGS or is_too_small:
        is_invalid &= ~is_outside
    return np.where(is_invalid, np.nan, cells)


def _without_fills(cells: Array) -> Array:
    ends = extremes(cells)
    familiar = list(filter(is_familiar, ends))
    if not familiar:
        return cells
    fills = familiar_fills(cells, *ends)
    if not fills:
        low, high = extremes(np.where(np.isin(cells, familiar), np.nan, cells))
        if not low < high:  # land beside a dry day, or a chunk of land alone
            fills = [value for value in familiar if not PLAUSIBLE[0] < value < PLAUSIBLE[1]]
    return np.where(np.isin(cells, fills), np.nan, cells) if fills else cells


def _with_nan(values: Array, valid: tuple[float, ...], keeps_type: bool) -> Array:
    if not values.size:
        return values.astype(float_dtype(values.dtype))
    if keeps_type and values.dtype.kind != "f" and not np.ma.isMaskedArray(values):
        low, high = extremes(values)
        if not valid and not is_familiar(low) and not is_familiar(high):
            return values
    cells = as_float(values)
    return _without_fills(_without_invalid(cells, valid) if valid else cells)


def with_nan(values: Any, valid: tuple[float, ...] = ()) -> Any:
    """A NumPy or Dask array with NaN in such cells. On Dask, each chunk is judged by itself."""
    if values.dtype.itemsize == 1 and not valid:  # it can hold no familiar fill value
        return values
    if not hasattr(values, "map_blocks"):
        return _with_nan(np.asanyarray(values), valid, keeps_type=True)
    meta = np.empty((0,) * values.ndim, float_dtype(values.dtype))
    return values.map_blocks(partial(_with_nan, valid=valid, keeps_type=False), meta=meta)


def keep_within(cells: Array, valid: tuple[float, ...], sample: Array) -> None:
    """Clip an estimate in place, unless a ``sample`` of it shows that it is in other units."""
    low, high = limits_in(valid, cells.dtype)
    least, most = extremes(sample)
    width = valid[1] - valid[0]
    margin = OVERSHOOT * (width if math.isfinite(width) else most - least)
    if least <= high + margin and most >= low - margin:
        np.clip(cells, low, high, out=cells)


def clipped(cells: Any, valid: tuple[float, ...]) -> Any:
    """``keep_within`` for a copy of a NumPy or Dask array, with each chunk as its own sample."""
    if not valid or not cells.size:
        return cells
    if hasattr(cells, "map_blocks"):
        return cells.map_blocks(partial(clipped, valid=valid), meta=cells)
    cells = cells.copy()
    keep_within(cells, valid, cells)
    return cells
