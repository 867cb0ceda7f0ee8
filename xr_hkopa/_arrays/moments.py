"""Weighted sums of a field that add up across chunks and do not overflow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .geometry import bands, whole
from .sizes import CACHE_CELLS
from .types import Array

#: The error, in units of the last place, of a fit that is exact. A float32 array is exact to its
#: own rounding. A float64 one also carries the rounding of the fit.
EXACT_ULPS = {4: 0.6, 8: 50.0}


def rounding_error(dtype: np.dtype[Any]) -> float:
    """The error, against the data's RMS, that counts as none."""
    return EXACT_ULPS[dtype.itemsize] * float(np.finfo(dtype).eps)


@dataclass(frozen=True)
class Moments:
    """The moments of the cells that count, which are observed and have a positive weight."""

    count: int = 0
    weight: float = 0.0
    mean: float = 0.0
    std: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> Moments:
        """NaN cells are left out, and an infinity is an error."""
        total = cls()
        for band in bands(whole(values.shape), CACHE_CELLS) if values.size else ():
            weight = None if weights is None else weights[band].ravel().astype(np.float64)
            total += cls._of_band(values[band].ravel().astype(np.float64, copy=False), weight)
        return total

    @classmethod
    def _of_band(cls, x: Array, weights: Array | None) -> Moments:
        low = float(x.min())
        high = float(x.max())
        if not (math.isfinite(low) and math.isfinite(high)) and np.isinf(x).any():
            raise ValueError("the data holds an infinity; replace it with NaN to leave it out")
        if math.isnan(low) or weights is not None:
            counted = ~np.isnan(x) if weights is None else ~np.isnan(x) & (weights > 0)
            if not counted.any():
                return cls()
            x = x[counted]
            weights = None if weights is None else weights[counted]
            low = float(x.min())
            high = float(x.max())
        weight = float(len(x) if weights is None else weights.sum())
        if low == high:
            return cls(len(x), weight, low, 0.0, low, high)
        unit = max(-low, high)
        x = x / unit
        # Not `@`: that would wake the threads of BLAS, which then spin through a whole small fit.
        mean = float(x.sum() if weights is None else np.einsum("i,i", x, weights)) / weight
        x -= mean
        squares = float(np.einsum("i,i", x, x if weights is None else x * weights))
        return cls(len(x), weight, mean * unit, math.sqrt(squares / weight) * unit, low, high)

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        weight = self.weight + other.weight
        mine = self.weight / weight
        theirs = other.weight / weight
        gap = other.mean - self.mean
        std = math.hypot(
            math.sqrt(mine) * self.std,
            math.sqrt(theirs) * other.std,
            math.sqrt(mine * theirs) * gap,
        )
        low = min(self.low, other.low)
        high = max(self.high, other.high)
        return Moments(self.count + other.count, weight, self.mean + theirs * gap, std, low, high)

    @property
    def rms(self) -> float:
        return math.hypot(self.mean, self.std)

    @property
    def largest(self) -> float:
        """The largest magnitude."""
        return max(-self.low, self.high)

    def shifted(self, by: float) -> Moments:
        """The moments of the same cells with a constant added."""
        return replace(self, mean=self.mean + by, low=self.low + by, high=self.high + by)

    def relative(self, rmse: float) -> float:
        """An error divided by the standard deviation. It is NaN if no cell counts."""
        if self.std:
            return rmse / self.std
        if not self.count:
            return math.nan
        return math.inf if rmse else 0.0

    @property
    def unit(self) -> float:
        """A power of two near the largest magnitude. Dividing by it changes no digit."""
        exponent = math.frexp(self.largest)[1] if self.count else 0
        return math.ldexp(1.0, min(exponent, 1023))


def rms_difference(cells: Array, values: Array, weights: Array | None) -> float:
    """The weighted RMSE of ``cells``, which it overwrites. Halving first prevents overflow."""
    cells /= 2
    cells -= values / 2
    return 2 * Moments.of(cells, weights).rms
