"""Cells that are rounded and then stored exactly, because terms could add error to a later copy."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.types import Array
from ..fields import rounded_down
from ..targets import Target
from . import marks
from .special import Special

#: If this share of the cells has been rounded before, the rest are left as they are too.
MOSTLY_ROUNDED = 0.9
#: Rounding to a fixed grid cannot keep a mean. The cells stay exact if it would move the mean by
#: this share of their typical size, and by more than chance would.
MOST_DRIFT = 1e-3
#: Under ``rel_error``, cells from a chunk whose spread was this many times less stay as they are.
FINER_UNITS = 16


def can_carry_marks(special: Special, target: Target, unit: float) -> bool:
    dtype = special.cells.dtype
    if dtype.kind != "f":
        return False
    limits = np.finfo(dtype)
    if math.isfinite(target.pointwise_error):
        return bool(
            2.0 ** -marks.mantissa_bits(target.pointwise_error) >= marks.SPARE_PLACES * limits.eps
        )
    largest = max(special.moments.largest, float(limits.tiny))
    return unit >= marks.SPARE_PLACES * float(limits.eps) * rounded_down(largest, 1)


def _replaced(special: Special, rounded: Array) -> Array:
    """The cells, with ``rounded`` wherever that changes no special value and keeps the range."""
    data = special.off_limits()
    low, high = special.moments.low, special.moments.high
    with np.errstate(all="ignore"):
        rounded = (
            rounded.astype(special.cells.dtype) if special.cells.dtype.kind == "f" else rounded
        )
    is_changed = (rounded != data) & ~np.isnan(data)
    if np.count_nonzero(is_changed) <= (1 - MOSTLY_ROUNDED) * np.count_nonzero(~np.isnan(data)):
        return special.cells
    is_changed &= (low <= rounded) & (rounded <= high) & (data != 0)
    is_changed &= ~np.isin(rounded, special.reserved)
    cells = special.cells.copy()
    cells[is_changed] = rounded[is_changed]
    return cells


def with_marks(special: Special, target: Target, unit: float, marked: Array) -> Array:
    """For cells of which many are ``marked``: the others are rounded so as to be marked too."""
    data = special.data.astype(np.float64)
    if math.isfinite(target.pointwise_error):
        rounded = marks.odd_mantissas(data, marks.mantissa_bits(target.pointwise_error))
    else:
        rounded = (2 * np.floor(data / (2 * unit)) + 1) * unit
    if math.isfinite(target.rel_error):  # a few cells may carry the mark of another unit
        marked = marked | (data % (unit / FINER_UNITS) == 0)
    return _replaced(special, np.where(marked, data, rounded))


def on_fixed_grid(special: Special, target: Target) -> Array:
    """For cells that cannot carry marks: a grid that depends on the target alone.

    Rounding to it again changes nothing. A target that is relative has no such grid.
    """
    bound = min(target.max_error, target.rmse)
    if math.isinf(bound):
        return special.cells
    # Floats are moved off the grid by the unit, so that those that can carry the mark do.
    step, origin = 2 * math.floor(bound) + 1.0, 0.0
    if special.cells.dtype.kind == "f":
        origin = marks.unit_for(target.max_error, target.rmse)
        step = rounded_down(2 * (bound - origin), 1)
    data = special.data.astype(np.float64)
    with np.errstate(all="ignore"):
        cells = _replaced(special, np.rint((data - origin) / step) * step + origin)
    moments = special.moments
    drift = abs(np.nansum(cells - data))
    allowed = MOST_DRIFT * abs(moments.mean) * moments.count + step * math.sqrt(moments.count)
    return cells if drift <= allowed else special.cells
