"""The error and the size of a block at every threshold, from a histogram of its entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays.types import Array
from .._kernels.jit import kernel
from .block import WorkingBlock

#: The step of the rounding, in thresholds. Toward an error, a coarse step gives the fewest bytes.
#: Under a budget an entry counts the same at any precision, so a fine step gives the least error.
STEP_FOR_ERROR = 1.6
STEP_FOR_BUDGET = 0.3
#: About how many bits it takes to say where one entry is.
POSITION_BITS = 3.5
#: A record of a block takes about this many bytes beside its streams.
HEADER_BYTES = 64
#: A float32 without its last 21 bits is a bin, of which each doubling has four.
_BIN_SHIFT = 21


@kernel
def _count_bins(bits: Array, counts: Array) -> None:
    """Add each float32, given as its ``bits`` (n,), to the count of its bin."""
    for j in range(len(bits)):
        counts[np.uint32(bits[j] >> _BIN_SHIFT)] += 1


@dataclass(frozen=True)
class Allowance:
    """What one block may have: a sum of squared errors, or else a number of parameters."""

    limit: float
    is_budget: bool

    @classmethod
    def of_rmse(cls, block: WorkingBlock, rmse: float) -> Allowance:
        """A small share is left for the rounding of the cells."""
        return cls(block.sum_of_squares(rmse) * 0.999, is_budget=False)

    @property
    def step_ratio(self) -> float:
        return STEP_FOR_BUDGET if self.is_budget else STEP_FOR_ERROR

    @property
    def entry_cost(self) -> float:
        """The size of an entry at the threshold: in parameters under a budget, or else in bytes."""
        return 1 + POSITION_BITS / 32 if self.is_budget else 1.0

    def vector_cost(self, side: int) -> float:
        """What a vector costs, as a number of entries."""
        return side if self.is_budget else 2 + side / 4


@dataclass(frozen=True, eq=False)
class Curve:
    """Estimates at some rising thresholds."""

    thresholds: Array
    #: The entries over each threshold, and the sum of squared errors.
    counts: Array
    rss: Array
    #: The parameters under a budget, and otherwise the bytes.
    sizes: Array
    allowance: Allowance

    @classmethod
    def of(cls, sizes: Array, factor: float, peaks: Sequence[Array], allowance: Allowance) -> Curve:
        """The curve from the magnitudes of entries, each of which stands for ``factor`` of them.

        ``peaks`` has, for each axis, the largest magnitude that uses each of its vectors.
        """
        counts = np.zeros(2 ** (32 - _BIN_SHIFT), np.int64)
        _count_bins(sizes.astype(np.float32, copy=False).ravel().view(np.uint32), counts)
        last = np.flatnonzero(counts)[-1] + 1
        span = slice(max(last - 240, 1), max(last + 1, 3))
        edges = np.arange(span.start, span.stop, dtype=np.uint32) << _BIN_SHIFT
        thresholds = edges.view(np.float32).astype(np.float64)
        counts = counts[span] * factor
        energies = counts * (1.095 * thresholds) ** 2
        kept = np.cumsum(counts[::-1])[::-1]
        dropped = np.cumsum(energies) - energies
        rss = dropped + kept * (allowance.step_ratio * thresholds) ** 2 / 12
        vectors = sum(
            allowance.vector_cost(len(peak)) * (peak[:, None] > thresholds).sum(axis=0)
            for peak in peaks
        )
        if allowance.is_budget:
            return cls(thresholds, kept, rss, kept * allowance.entry_cost + vectors, allowance)
        # An entry takes one bit more for each doubling above the threshold.
        doublings = np.cumsum(kept[::-1])[::-1] / 4
        bits = (kept + vectors) * (POSITION_BITS + 1) + 1.2 * doublings
        return cls(thresholds, kept, rss, bits / 8, allowance)

    def _limited(self) -> Array:
        """The log of the quantity that the allowance limits, signed so that it rises."""
        if self.allowance.is_budget:
            return np.asarray(-np.log(self.sizes + 1))
        rising: Array = np.maximum.accumulate(np.log(self.rss + 1e-300))
        return rising

    def _at(self, values: Array, limit: float) -> float:
        target = -math.log(limit + 1) if self.allowance.is_budget else math.log(limit + 1e-300)
        return math.exp(np.interp(target, self._limited(), np.log(values + 1e-300)))

    def ladder(self, count: int) -> tuple[Array, Array]:
        """The errors and parameters at so many thresholds, closest near the expected one."""
        spread = np.sinh(np.linspace(-3, 3, count)) * 0.7
        logs = np.log(self.thresholds)
        at = np.clip(math.log(self.threshold) + spread, logs[0], logs[-1])
        sizes = self.sizes if self.allowance.is_budget else self.sizes / 4
        rss = np.exp(np.interp(at, logs, np.log(self.rss + 1e-300)))
        return rss, np.interp(at, logs, sizes) + HEADER_BYTES / 4

    def threshold_for(self, limit: float) -> float:
        return self._at(self.thresholds, limit)

    @cached_property
    def threshold(self) -> float:
        """The threshold that is expected to use up the allowance."""
        return self.threshold_for(self.allowance.limit)

    @cached_property
    def expected_rss(self) -> float:
        return self._at(self.rss, self.allowance.limit)

    def count_over(self, threshold: float) -> float:
        return float(np.interp(threshold, self.thresholds, self.counts))

    def at(self, threshold: float) -> tuple[float, float]:
        """The error and the size at a threshold."""
        rss = np.interp(threshold, self.thresholds, self.rss)
        return float(rss), float(np.interp(threshold, self.thresholds, self.sizes))
