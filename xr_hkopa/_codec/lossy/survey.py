"""The moments of an array of floats, in one compiled pass."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.moments import Moments
from ..._arrays.types import Array
from ..._kernels.jit import kernel
from ..._kernels.memory import read, read_some
from ..._kernels.simd import RUN, cast, greater, highest, lesser, lowest, run_of, total, where

#: The number of each lane, to tell those past the end of an array.
LANE_NUMBERS = np.arange(RUN, dtype=np.float64)


@kernel
def _sums(values: Array, centre: float, factor: float) -> tuple[float, float, float, float, float]:
    """Of the ``values`` (n,) that are not NaN: the count, the lowest and the highest.

    Then come the sum and the sum of squares of ``(values - centre) * factor``.
    """
    counts = sums = squares = run_of(0.0)
    low = run_of(np.inf)
    high = run_of(-np.inf)
    for at in range(0, len(values), RUN):
        run = cast(read_some(values, at, len(values) - at), np.float64)
        if at + RUN > len(values):
            run = where(read(LANE_NUMBERS, 0) < len(values) - at, run, np.nan)
        low = lesser(low, run)
        high = greater(high, run)
        counts = where(run == run, counts + 1, counts)
        run = where(run == run, (run - centre) * factor, 0)
        sums = sums + run
        squares = squares + run * run
    return total(counts), lowest(low), highest(high), total(sums), total(squares)


def survey(values: Array) -> Moments:
    """The moments of contiguous float32 or float64 values, without NaN.

    If there is an infinity or the range overflows, only the count and the extremes are right.
    """
    flat = values.reshape(-1)
    count, low, high, sums, squares = _sums(flat, 0.0, 1.0)
    if not count:
        return Moments()
    if low == high or not math.isfinite(high - low):
        return Moments(int(count), count, low, 0.0, low, high)
    centre = 0.0
    unit = 1.0
    # One pass serves unless the squares leave the floats, or the mean swamps the spread.
    if not 1e-100 < high - low < 1e100 or squares - sums * (sums / count) < 1e-6 * squares:
        centre = sums / count if math.isfinite(sums) else low
        unit = max(high - low, 1e-300)
        sums, squares = _sums(flat, centre, 1 / unit)[3:]
    mean = sums / count
    std = math.sqrt(max(squares / count - mean * mean, 0))
    return Moments(int(count), count, centre + mean * unit, std * unit, low, high)
