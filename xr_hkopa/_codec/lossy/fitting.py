"""Approximating a stack of maps within a bound on each cell, an RMSE, or both.

There are two ways. Smooth fields take terms and a few corrections. Fields with large flat regions
or much noise take corrections alone, which are then the cells rounded to whole steps.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays.moments import Moments
from ..._arrays.spreading import coprime_stride
from ..._arrays.types import Array
from ..._kernels.gaps import fill_maps
from ..fields import rounded_down
from . import choosing, transforms
from .finishing import Finish, Outcome, Rule, correct
from .payload import Lossy, approximate
from .terms import Terms, stacks
from .transforms import Transform
from .trellis import quantise

logger = logging.getLogger("xr_hkopa")

#: The trellis's step, over the bound on each cell. The terms and the corrections then take the
#: fewest bytes together.
STEP_FOR_BOUND = 1.5
#: The same over the RMSE, as a first guess. The more coefficients are zero, the longer it gets.
STEP_FOR_RMSE = 2.3
#: A step is good enough when it uses this share of the squared error allowed. The second share is
#: for arrays of over ``QUICK_CELLS``, where another trial takes time.
TIGHT = (0.975, 0.93)
QUICK_CELLS = 2**16
#: The most trials of a step, and of a shift that keeps the mean.
MOST_STEPS = 12
MOST_SHIFTS = 6
#: Terms decode to a limit wherever they come within this share of the bound, or of the RMSE.
EDGE_FOR_BOUND = 0.75
EDGE_FOR_RMSE = 1.5
#: Steps are stored with so many bits.
STEP_BITS = 10
#: Corrections are below this, so that their differences fit in 32 bits.
MOST_CORRECTION = 2**26


@dataclass(frozen=True)
class Goal:
    """What is asked of the cells that are approximated, in their own units."""

    moments: Moments
    #: The most error in a cell, and the most RMSE. One of them may be infinite.
    bound: float
    rmse: float
    #: The mean error should be within this.
    bias: float
    #: Decoded cells are ``(k + phase) * grid``.
    grid: float
    phase: float
    #: Cells without terms may lie on a finer grid.
    fine_grid: float
    #: The shares of the cells at each limit, if they must stay there, and otherwise 0.
    low_share: float
    high_share: float
    #: The distance between the levels of quantised data, or else 0.
    spacing: float = 0.0

    @property
    def step(self) -> float:
        """The trellis's first step."""
        return min(STEP_FOR_BOUND * self.bound, STEP_FOR_RMSE * self.rmse)

    @property
    def plain_step(self) -> float:
        """The longest step to which cells could be rounded without terms."""
        return min(2 * self.bound, math.sqrt(12) * self.rmse)

    @property
    def scale(self) -> float:
        return rounded_down(self.step, 1)

    def share_used(self, outcome: Outcome) -> float:
        """The squared error over the one allowed."""
        return outcome.squares / self.moments.count * (self.scale / self.rmse) ** 2

    def keeps_mean(self, outcome: Outcome) -> bool:
        return abs(outcome.bias) * self.scale <= self.bias * self.moments.count

    def finish(self, offset: float, step: float, grid: float, edge: float) -> Finish:
        """Cells within ``edge`` of a limit that is kept become it. Others stay within the range."""
        low, high = self.moments.low, self.moments.high
        inner_low = (math.ceil(low / grid - self.phase) + self.phase) * grid
        inner_high = (math.floor(high / grid - self.phase) + self.phase) * grid
        # An edge that came near the mean would take in so many cells that the total was lost.
        low_edge = low + _near(min(edge, (self.moments.mean - low) / 4), self.step)
        high_edge = high - _near(min(edge, (high - self.moments.mean) / 4), self.step)
        lows = (low_edge, low) if self.low_share else (inner_low, inner_low)
        highs = (high_edge, high) if self.high_share else (inner_high, inner_high)
        return Finish(offset, self.scale, step, grid, self.phase, 0.0, *lows, *highs)

    def rule(self, trigger: float, shift: float = 0.0) -> Rule:
        low = self.moments.low if self.low_share else math.nan
        high = self.moments.high if self.high_share else math.nan
        return Rule(trigger, self.bound, low, high, shift)


class Fit(NamedTuple):
    lossy: Lossy
    decoded: Array
    outcome: Outcome


def _longest_step(
    start: float, longest: float, trial: Callable[[float], float], tight: float, slope: float = 1.6
) -> float | None:
    """About the longest step that meets the RMSE, or None. The last call of ``trial`` is for it.

    ``trial`` gives the share of the allowed squared error that a step uses, which grows about as
    the step to the power ``slope``.
    """
    good = 0.0
    bad = math.inf
    step = min(start, longest)
    previous = None
    for attempt in range(MOST_STEPS):
        step = rounded_down(step, STEP_BITS)
        share = min(max(trial(step), 1e-4), 1e4)
        if share <= 1:
            good = step
            if share >= tight or step > 0.99 * min(longest, bad) or attempt >= MOST_STEPS // 2:
                return step
        else:
            bad = step
        if previous is not None and step != previous[0]:
            measured = math.log(share / previous[1]) / math.log(step / previous[0])
            slope = min(max(measured, 0.4), 2.0)
        previous = step, share
        step = min(step * ((1 + tight) / 2 / share) ** (1 / slope), 8 * step, longest)
        if attempt >= MOST_STEPS // 2:
            step = good or 0.7 * step
        elif not good < step < bad:
            step = math.sqrt(good * bad)
    return None


def _near(value: float, unit: float) -> float:
    """A round number within a 4096th of ``unit`` of the value, which takes few bytes."""
    fine = rounded_down(unit, 1) / 4096
    return round(value / fine) * fine if abs(value) < fine * 2**52 else value


class Fitter:
    """Both ways for one stack ``data`` (maps, rows, columns), where NaN counts for nothing."""

    def __init__(self, data: Array, goal: Goal, is_trial: bool = False) -> None:
        """A trial on a sample takes the wavelet, and a step that is only near the best."""
        self._is_trial = is_trial
        self._data = data
        self._goal = goal
        self._tight = TIGHT[is_trial or data.size > QUICK_CELLS]
        self._span = goal.moments.high - goal.moments.low

    def _corrected(
        self, approximation: Array | None, finish: Finish, rule: Rule, into: Fit | None
    ) -> Fit:
        """``into`` is an earlier fit, whose arrays are used again."""
        if into is None:
            steps, decoded = np.empty(self._data.shape, np.int32), np.empty_like(self._data)
        else:
            steps, decoded = into.lossy.corrections, into.decoded
        outcome = correct(self._data, approximation, finish, rule, steps, decoded)
        return Fit(Lossy(finish, [], steps), decoded, outcome)

    def _centring_shift(self, outcome: Outcome) -> float:
        return -outcome.bias * self._goal.scale / max(outcome.movable, 1)

    def _rounded(self, step: float, into: Fit | None) -> Fit:
        """The cells in whole steps from their commonest limit, shifted so as to keep the mean.

        Under a bound on each cell, the step shrinks to leave room for the shift. Quantised data
        often leaves room by itself, so the first shift is tried without that.
        """
        goal = self._goal
        anchor = _near(goal.moments.mean, goal.fine_grid * 4096 * (goal.phase == 0) or step)
        if goal.low_share or goal.high_share:
            anchor = goal.moments.low if goal.low_share >= goal.high_share else goal.moments.high
        shift = dither = 0.0
        for attempt in range(MOST_SHIFTS):
            finish = goal.finish(anchor + shift, step, goal.fine_grid, 0.0)
            # Whatever the shift, the cells of no steps become the limit, and no others do.
            if goal.low_share and anchor == goal.moments.low:
                finish = finish._replace(low_edge=anchor + shift + step / 2)
            elif goal.high_share and anchor == goal.moments.high:
                finish = finish._replace(high_edge=anchor + shift - step / 2)
            into = self._corrected(None, finish._replace(dither=dither), goal.rule(0, shift), into)
            if goal.keeps_mean(into.outcome) and not into.outcome.has_misses:
                break
            dither = 1.0
            shift = _near(shift + self._centring_shift(into.outcome), step)
            if abs(shift) > step / 2:  # nearly all the cells have become the limit
                step, shift = rounded_down(min(step, self._span) / 2, STEP_BITS), 0.0
            room = 2 * (goal.bound - abs(shift) - goal.fine_grid)
            if room < step and (attempt or goal.spacing < step / 4):
                step = rounded_down(max(room, step / 2), STEP_BITS)
        assert into is not None
        return into

    def without_terms(self) -> Fit | None:
        goal = self._goal
        is_whole = goal.phase == 0
        longest = 2 * goal.bound - goal.fine_grid
        if is_whole and math.isfinite(longest):
            longest = (2 * math.floor(goal.bound / goal.grid) + 1) * goal.grid
        longest = min(longest, 4 * self._span)
        # Cells at a limit take no error, which leaves more for the others.
        start = goal.rmse * math.sqrt(12 / max(1 - goal.low_share - goal.high_share, 0.01))
        if not 0 < self._span < MOST_CORRECTION * min(start, longest) / 4:
            return None
        fit = None

        def trial(step: float) -> float:
            nonlocal fit
            fit = self._rounded(max(step, 4 * self._span / MOST_CORRECTION), fit)
            return goal.share_used(fit.outcome)

        return fit if _longest_step(start, longest, trial, self._tight, slope=2) else None

    def _coefficients(self, offset: float) -> list[tuple[Terms, Array]]:
        """For each of the ``stacks``: terms without levels, and the coefficients to quantise."""
        goal = self._goal
        maps = np.subtract(self._data, offset)
        maps *= 1 / goal.scale
        maps = maps.astype(np.float32, copy=False)
        if goal.moments.count < maps.size:
            maps = fill_maps(maps)
        step = goal.step / goal.scale
        found = []
        for stack in stacks(len(maps)):
            basis = choosing.best_basis(maps[stack], step)
            terms = basis.project(maps[stack])
            kind = Transform.WAVELET if self._is_trial else choosing.best_transform(terms, step)
            logger.debug("%d maps get the basis %s and %s", len(terms), basis.kind.name, kind.name)
            found.append((Terms(basis, kind, step, terms), transforms.forward(terms, kind)))
        return found

    def _first_step(self, coefficients: list[Array]) -> float:
        """The step at which a sample of the coefficients meets the RMSE, in units of the scale."""
        goal = self._goal
        rows = max(coefficients, key=np.size)
        rows = rows.reshape(-1, rows.shape[-1])
        stride = coprime_stride(rows.size // QUICK_CELLS, coefficients[0].shape[1])
        sample = np.ascontiguousarray(rows[stride // 2 % len(rows) :: stride])
        share = sum(map(np.size, coefficients)) / self._data.size
        allowed = (goal.rmse / goal.scale) ** 2 * sample.size / share
        start = goal.step / goal.scale
        found = _longest_step(start, 64 * start, lambda s: quantise(sample, s)[1] / allowed, 0.95)
        return found or start

    def with_terms(self) -> Fit | None:
        goal = self._goal
        offset = float(self._data.dtype.type(_near(goal.moments.mean, goal.step)))
        parts = self._coefficients(offset)
        edge = 0.0
        if goal.low_share or goal.high_share:
            edge = min(EDGE_FOR_BOUND * goal.bound, EDGE_FOR_RMSE * goal.rmse)
        # A correction must be able to land between the edge and the bound.
        correction = min(2 * goal.bound - edge - goal.grid * (goal.phase > 0), 3 * goal.rmse)
        correction = rounded_down(max(correction, goal.grid), STEP_BITS)
        rule = goal.rule(goal.bound)
        fit = None
        shift = 0.0

        def trial(step: float) -> float:
            nonlocal fit, shift
            terms = [replace(t, step=step, levels=quantise(own, step)[0]) for t, own in parts]
            approximation = approximate(terms, slice(0, len(self._data)), len(self._data))
            for _ in range(MOST_SHIFTS):
                finish = goal.finish(offset + shift, correction, goal.grid, edge)
                fit = self._corrected(approximation, finish, rule, fit)
                if goal.keeps_mean(fit.outcome) or goal.share_used(fit.outcome) > 1.1:
                    break
                shift = _near(shift + self._centring_shift(fit.outcome), goal.step)
                shift = min(max(shift, -goal.step), goal.step)
            assert fit is not None
            fit.lossy.terms = terms
            return goal.share_used(fit.outcome)

        longest = min(STEP_FOR_BOUND * goal.bound, 64 * goal.step) / goal.scale
        start = longest
        if math.isfinite(goal.rmse):
            start = self._first_step([own for _, own in parts])
        return fit if _longest_step(start, longest, trial, self._tight) else None
