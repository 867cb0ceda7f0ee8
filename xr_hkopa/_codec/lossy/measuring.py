"""Comparing decoded cells with the given ones. Both are floats, and NaN counts for nothing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays.types import Array
from ..targets import Errors, Target
from .special import Special
from .survey import survey


def wrong_cells(
    decoded: Array, given: Array, special: Special, target: Target, may_miss: bool
) -> Array | None:
    """The cells that took a reserved value or, if any ``may_miss``, are past their own bound."""
    low, high = special.moments.low, special.moments.high
    found = [decoded == value for value in special.reserved if low <= value <= high]
    if may_miss:
        allowed: Array | float = target.max_error
        if math.isfinite(target.pointwise_error):
            allowed = target.pointwise_error * np.abs(given, dtype=float)
        found.append(np.abs(np.subtract(decoded, given, dtype=float)) > allowed)
        found += [(given == limit) & (decoded != limit) for limit in special.kept_limits]
    if not found:
        return None
    wrong = np.logical_or.reduce(found) & ~np.isnan(given)
    return wrong if wrong.any() else None


def _errors(decoded: Array, given: Array, special: Special, target: Target) -> Errors:
    differences = np.subtract(decoded, given, dtype=float, order="C")
    moments = survey(differences)
    if not moments.count:
        return Errors(special.observed)
    pointwise = 0.0
    if math.isfinite(target.pointwise_error):
        pointwise = float(np.fmax.reduce(np.abs(differences / given), None))
    norm = moments.rms * math.sqrt(moments.count)
    return Errors(special.observed, norm, moments.largest, pointwise)


def _packed_again(cells: Array, packing: tuple[float, ...]) -> Array | None:
    """The cells after xarray has packed and unpacked them, or None if they do not fit."""
    scale, offset, low, high, *fills = packing
    integers = np.rint((cells.astype(np.float64) - offset) / scale)
    if ((integers < low) | (integers > high) | np.isin(integers, fills)).any():
        return None
    # xarray unpacks in this type and this order.
    return np.asarray(
        integers.astype(cells.dtype) * cells.dtype.type(scale) + cells.dtype.type(offset)
    )


def _is_packable(decoded: Array, given: Array, special: Special, target: Target) -> bool:
    exact = [value for value, _ in special.kept]
    if special.patched is not None:
        exact.append(special.cells[special.patched])
    values = np.concatenate([*exact, np.empty(0, special.cells.dtype)])
    again = _packed_again(values, target.packing)
    can_mark_nan = len(target.packing) > 4
    if again is None or not np.array_equal(again, values, equal_nan=can_mark_nan):
        return False
    again = _packed_again(np.where(np.isnan(given), np.nan, decoded), target.packing)
    if again is None or wrong_cells(again, given, special, target, may_miss=True) is not None:
        return False
    return target.is_met_by(_errors(again, given, special, target))


def measure(decoded: Array, given: Array, special: Special, target: Target) -> Errors:
    """The errors, and whether the target also holds once the cells are packed."""
    errors = _errors(decoded, given, special, target)
    if not target.packing:
        return errors
    return replace(errors, packable=_is_packable(decoded, given, special, target))
