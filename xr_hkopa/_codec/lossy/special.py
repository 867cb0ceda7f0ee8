"""The cells that a lossy payload keeps exact: missing cells, fill values, zeros and limits."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.fills import FAMILIAR_FILLS, familiar_fills
from ..._arrays.missing import limits_in
from ..._arrays.moments import Moments
from ..._arrays.spreading import coprime_stride
from ..._arrays.types import Array
from ..targets import Target
from .survey import survey

#: The sample in which repeated values are counted has about so many cells.
SAMPLE_CELLS = 2**13
#: A value is far commoner than those next to it if it occurs this many times as often. Levels of
#: quantised data differ less.
FAR_COMMONER = 8
#: A limit is much repeated if it is this many times as common as the values next to it, or if it
#: fills this share of the cells. The lowest level of plain noise is neither.
PILED_UP = 4
REPEATED_SHARE = 0.1
#: Any repeated extreme is set apart if its gap to the other values is this many times their range.
WIDE_GAP = 5
#: At most this many values of one kind get a mask each.
MOST_MASKS = 16


def _stand_out(counts: Array, factor: float = FAR_COMMONER) -> Array:
    """Which of the distinct values, in order, are commoner by a factor than the two on each side.

    Small counts differ by chance, so they do not stand out.
    """
    padded = np.pad(counts, 2)
    beside = np.maximum.reduce([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    return np.asarray(counts >= np.maximum(factor * beside + np.sqrt(beside), FAR_COMMONER))


class Special:
    """Some cells, parted into those that stay exact and those that are approximated.

    Attributes
    ----------
    data : array of float32 or float64
        The cells, with NaN in those that stay exact. ``moments`` are its own.
    observed : Moments
        Those of the cells that are not missing, against which errors are measured.
    kept : list of (value, mask)
        The exact values that are stored as masks.
    patched : array of bool or None
        Further exact cells, whose values are stored one by one.
    reserved : list of float
        No other cell may be decoded to one of these.
    set_aside : list of float
        Values that were taken for undeclared fill values.
    low_share, high_share : float
        The share of ``data`` at each of its limits if those cells must stay there, and otherwise 0.
    spacing : float
        The distance between the levels of quantised data, or else 0.
    """

    def __init__(self, cells: Array, target: Target) -> None:
        self.cells = cells
        self.data = cells.astype(np.result_type(cells.dtype, np.float32), copy=False)
        self.moments = survey(self.data)
        self.kept: list[tuple[Array, Array]] = []
        self.patched: Array | None = None
        self.reserved: list[float] = []
        self.set_aside: list[float] = []

        if self.moments.count < cells.size:
            self.kept.append((np.array([np.nan], cells.dtype), np.isnan(cells)))
        self._keep([math.inf, -math.inf])
        self._reserve(list(target.fills))
        if target.valid:
            self._keep_invalid(*target.valid)
        self._set_aside_fills()
        if target.is_blind:
            self._reserve(list(FAMILIAR_FILLS))
        if target.is_repeatable and (target.is_blind or not target.is_for_each_cell):
            self._keep_common_values(target.is_blind)
        self.observed: Moments = self.moments

        self._reserve(list(target.keep))
        if math.isfinite(target.pointwise_error):
            self._keep([0.0])
        self._find_limits()
        if target.is_repeatable:
            self._protect_unmarked()

    def _protect_unmarked(self) -> None:
        """A cell that takes a limit has an error and no mark, so a copy could move it again.

        So only zero may be taken, and zero is always kept.
        """
        limits = self.kept_limits
        low, high = self.moments.low, self.moments.high
        self._reserve([limit for limit in limits if limit])
        if 0 not in limits:
            self._keep([0.0])
        self.low_share *= low == 0
        self.high_share *= high == 0

    def _keep(self, values: list[float]) -> None:
        for value in values:
            if self.moments.low <= value <= self.moments.high:
                mask = self.data == value
                if mask.any():
                    self.kept.append((np.array([value]).astype(self.cells.dtype), mask))
                    self._leave_out(mask)

    def _leave_out(self, mask: Array) -> None:
        self.data = np.where(mask, np.nan, self.data)
        self.moments = survey(self.data)

    def _reserve(self, values: list[float]) -> None:
        with np.errstate(over="ignore"):
            values = np.array(values, float).astype(self.data.dtype).tolist()
        self._keep(values)
        self.reserved += values

    def _keep_invalid(self, low: float, high: float) -> None:
        """Cells outside the valid range are missing by CF.

        Valid cells stay valid, since no decoded cell leaves the range of ``data``.
        """
        if self.cells.dtype.kind == "f":
            low, high = limits_in((low, high), self.cells.dtype).tolist()
        if low <= self.moments.low and self.moments.high <= high:
            return
        invalid = (self.data < np.float64(low)) | (self.data > np.float64(high))
        flags, counts = np.unique(self.data[invalid], return_counts=True)
        is_on_one_side = self.moments.high < low or self.moments.low > high
        if is_on_one_side and len(flags) > MOST_MASKS:
            return  # the range is in other units than the data, which stays outside it anyway
        self._keep(flags[np.argsort(-counts, kind="stable")[:MOST_MASKS]].tolist())
        if len(flags) > MOST_MASKS:
            self.patch(invalid & ~np.isnan(self.data))

    def patch(self, mask: Array) -> None:
        """Keep these cells exact, one by one."""
        self.patched = mask if self.patched is None else mask | self.patched
        self._leave_out(mask)

    @property
    def kept_limits(self) -> list[float]:
        """The limits of ``data`` whose cells must stay there."""
        limits = (self.moments.low, self.low_share), (self.moments.high, self.high_share)
        return [limit for limit, share in limits if share]

    def off_limits(self) -> Array:
        """``data``, with NaN also in the cells that stay at a limit."""
        data = self.data
        for limit in self.kept_limits:
            data = np.where(data == limit, np.nan, data)
        return data

    def _histogram(self, whole: bool = False) -> tuple[Array, Array]:
        """The distinct values of a sample or of all the cells, in order, and their counts."""
        stride = 1 if whole else coprime_stride(self.data.size // SAMPLE_CELLS, self.data.size)
        some = self.data.reshape(-1)[::stride]
        return np.unique(some[~np.isnan(some)], return_counts=True)

    def _set_aside_fills(self) -> None:
        """Take out the values that a wide gap parts from the rest: familiar, and then repeated."""
        self.set_aside = familiar_fills(self.data, self.moments.low, self.moments.high)
        self._keep(self.set_aside)
        for _ in range(MOST_MASKS):
            values, counts = self._histogram()
            if len(values) < FAR_COMMONER:  # a few classes have no range to be apart from
                return
            halves = values.astype(float) / 2  # so that no difference overflows
            low_gap = (halves[1] - halves[0]) / (halves[-1] - halves[1])
            high_gap = (halves[-1] - halves[-2]) / (halves[-2] - halves[0])
            end = 0 if low_gap > high_gap else -1
            if max(low_gap, high_gap) <= WIDE_GAP or counts[end] < 2:
                return
            self.set_aside.append(float(values[end]))
            self._keep([float(values[end])])

    def _keep_common_values(self, is_blind: bool) -> None:
        """A value that is far commoner than its neighbours may be a fill value or a placeholder.

        With the attributes at hand, it matters only because a placeholder would take a share of an
        RMSE, and those at the limits are left to ``_find_limits``.
        """
        values, counts = self._histogram(whole=is_blind)
        is_common = _stand_out(counts)
        if len(values):
            # A fill value at the end of the range may be rare, and next to the data.
            is_common[[0, -1]] = is_blind
        order = np.argsort(-counts[is_common], kind="stable")[:MOST_MASKS]
        self._reserve(values[is_common][order].tolist())

    def _find_limits(self) -> None:
        values, counts = self._histogram()
        is_amid = (values == 0) & (self.moments.low < 0 < self.moments.high)
        if _stand_out(counts)[is_amid].any():
            self._keep([0.0])
        is_repeated = _stand_out(counts, PILED_UP) | (
            counts > max(REPEATED_SHARE * counts.sum(), 1)
        )
        at_low = is_repeated & (values == self.moments.low)
        at_high = is_repeated & (values == self.moments.high)
        self.low_share = float(counts[at_low].sum() / max(counts.sum(), 1))
        self.high_share = float(counts[at_high].sum() / max(counts.sum(), 1))
        self.spacing = 0.0
        if 1 < len(values) < counts.sum() / 4:
            gaps = np.sort(np.diff(values / 2))
            self.spacing = 2 * float(gaps[len(gaps) // 10])
