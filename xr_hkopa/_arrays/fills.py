"""Telling the values that mark missing cells from the cells alone, where nobody declared them."""

from __future__ import annotations

import math

import numpy as np

from .types import Array

#: netCDF's default fill value for floats, and then common values at the limit of float32.
HUGE_FILLS = (9.969209968386869e36, 3.4028234663852886e38, -3.4028234663852886e38, -3.4e38, 3.4e38)
#: Numbers that people use as fill values. Some may be data too, such as a depth of -999.
FAMILIAR_FILLS = (
    *(-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -8888.0, -99.99),
    *(999.0, 999.9, 9999.0, 99999.0, 999999.0),
    *(-32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0, 2147483647.0),
    *(-9e33, -9.99e8, -9.99e33, 1e10, -1e10, 1e20, -1e20, 1e30, -1e30, 1e35, 1e36, -1e34, 1e37),
    -9.969209968386869e36,
    *HUGE_FILLS,
)
#: A familiar number is set apart if its gap to the other values is this many times their range.
FAMILIAR_GAP = 1.0
#: From this size, a familiar number marks missing cells even if no other cell has a value.
NEVER_DATA = 1e33


def is_familiar(value: float) -> bool:
    """The match allows for a number that has been through float32."""
    return any(abs(value - fill) <= 2e-7 * abs(fill) for fill in FAMILIAR_FILLS)


def extremes(cells: Array) -> tuple[float, float]:
    """The lowest and the highest of the cells that are not NaN. Both are NaN if all cells are."""
    return float(np.fmin.reduce(cells, None)), float(np.fmax.reduce(cells, None))


def familiar_fills(values: Array, low: float, high: float) -> list[float]:
    """The familiar numbers at the ends of these floats that a wide gap sets apart.

    ``low`` and ``high`` are their extremes. Several fills may hide each other's gap, so all are
    taken out before any is judged.
    """
    found: list[float] = []
    while ends := [end for end in {low, high} if is_familiar(end)]:
        found += ends
        values = np.where(np.isin(values, ends), np.nan, values)
        low, high = extremes(values)
    # Where the rest is constant, as in a mask of 0 and 9999, there is no range to judge by.
    span = high - low if low < high else math.inf
    return [
        value
        for value in found
        if max(low - value, value - high) > FAMILIAR_GAP * span
        or (abs(value) >= NEVER_DATA and not low < high)
    ]
