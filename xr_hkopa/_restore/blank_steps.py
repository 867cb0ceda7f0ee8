"""Time steps that are wholly missing, where only continuity in time can help.

Each starts as the linear interpolation between the steps around it. To that come three corrections:
for the curvature that the next steps show, for any cycle, and toward the mean. Their weights are
fitted on observed steps, each held out with a gap of the same shape, which also gives the error.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from .._arrays.sizes import BAND_CELLS
from .._arrays.types import Array

#: The number of held-out steps that the weights are fitted on.
TRIALS = 128
#: The weights are fitted only on more trials than this, which is their number.
FEWEST_TRIALS = 3
#: The longest period that is sought, in steps. It covers a year of days.
LONGEST_CYCLE = 400
#: A step learns from at most so many cycles on each side.
MOST_CYCLES = 16
#: The ridge on the corrections' weights, as a share of the diagonal.
RIDGE = 2e-2

#: Where the known steps around a gap lie, from a step within it. A gap at an end has only one.
Offsets = tuple[int, ...]


def _outer(offsets: Offsets) -> Offsets:
    """One step further from the gap, on each side."""
    return tuple(offset + (1 if offset > 0 else -1) for offset in offsets)


class _Record:
    """Some ``cells`` (steps, places) at their ``times``, with values in the ``known`` steps."""

    def __init__(self, cells: Array, known: Array, times: Array) -> None:
        self.cells = np.where(known[:, None], cells, 0)
        self.known = known
        self._times = times
        self._sums = np.concatenate([np.zeros_like(cells[:1], float), self.cells.cumsum(0, float)])
        self._counts = np.append(0, known.cumsum())

    def having(self, steps: Array, offsets: Offsets) -> Array:
        """Mark the steps that have known steps at all these offsets."""
        places = steps[:, None] + np.array(offsets)
        is_inside = (places >= 0) & (places < len(self.known))
        return np.asarray((self.known.take(places, mode="clip") & is_inside).all(axis=1))

    def linear(self, steps: Array, offsets: Offsets) -> Array:
        before, after = steps + offsets[0], steps + offsets[-1]
        if len(offsets) == 1:
            return np.asarray(self.cells[before])
        share = (self._times[steps] - self._times[before]) / (
            self._times[after] - self._times[before]
        )
        return np.asarray(
            self.cells[before] + share[:, None] * (self.cells[after] - self.cells[before])
        )

    def _mean_outside(self, steps: Array, offsets: Offsets) -> Array:
        first = steps + offsets[0] + 1 if offsets[0] < 0 else np.zeros_like(steps)
        last = steps + offsets[-1] if offsets[-1] > 0 else np.full_like(steps, len(self.known))
        sums = self._sums[-1] - self._sums[last] + self._sums[first]
        counts = self._counts[-1] - self._counts[last] + self._counts[first]
        return np.asarray(sums / counts[:, None])

    def _missed_in_other_cycles(self, steps: Array, offsets: Offsets, cycle: int) -> Array:
        sums = np.zeros((len(steps), self.cells.shape[1]))
        counts = np.zeros(len(steps))
        reach = min(MOST_CYCLES, len(self.known) // cycle)
        for lag in range(-reach * cycle, reach * cycle + 1, cycle):
            if abs(lag) > max(map(abs, offsets)):
                is_alike = self.having(steps + lag, (0, *offsets))
                others = steps[is_alike] + lag
                sums[is_alike] += self.cells[others] - self.linear(others, offsets)
                counts += is_alike
        return np.asarray(sums / np.maximum(counts, 1)[:, None])

    def corrections(self, steps: Array, offsets: Offsets, cycle: int) -> Array:
        """An array (correction, steps, places). No correction uses a step within the gap."""
        base = self.linear(steps, offsets)
        outer = _outer(offsets)
        is_wide = self.having(steps, outer)
        found = np.zeros((3, *base.shape))
        found[0, is_wide] = self.linear(steps[is_wide], outer) - base[is_wide]
        found[1] = self._mean_outside(steps, offsets) - base
        found[2] = self._missed_in_other_cycles(steps, offsets, cycle)
        return found

    def best_cycle(self) -> int:
        """The period at which the errors of interpolation repeat best."""
        count = len(self.known)
        steps = np.flatnonzero(self.having(np.arange(count), (-1, 0, 1)))
        missed = np.zeros_like(self.cells)
        missed[steps] = self.cells[steps] - self.linear(steps, (-1, 1))
        # Multiples of the period repeat as well, but have fewer pairs of steps.
        lags = range(3, min(count // 2, LONGEST_CYCLE) + 1)
        return max(lags, key=lambda lag: np.vdot(missed[lag:], missed[:-lag]), default=count)


def _fitted(
    sample: _Record, seen: Array, offsets: Offsets, is_wide: bool, cycle: int
) -> tuple[Array, float]:
    """The corrections' weights for a gap of this shape, and the RMSE on cells that were ``seen``.

    A gap ``is_wide`` if the ``_outer`` steps are known too, which makes it far easier.
    """
    steps = np.flatnonzero(sample.having(np.arange(len(seen)), (0, *offsets)))
    wide = steps[sample.having(steps, _outer(offsets))]
    if is_wide and len(wide) > FEWEST_TRIALS:
        steps = wide
    steps = steps[:: math.ceil(len(steps) / TRIALS) or 1]
    weights = np.zeros(3)
    if not seen[steps].any():  # the record is too short for a trial, so only the mean is sure
        return weights, math.sqrt(sample.cells[sample.known].var(axis=0).mean())
    missed = (sample.cells[steps] - sample.linear(steps, offsets))[seen[steps]]
    if len(steps) > FEWEST_TRIALS:
        terms = sample.corrections(steps, offsets, cycle)[:, seen[steps]]
        gram = terms @ terms.T
        weights = np.linalg.solve(gram + np.diag(RIDGE * gram.diagonal() + 1e-30), terms @ missed)
        missed = missed - weights @ terms
    return weights, math.sqrt(np.mean(np.square(missed)))


def interpolate_steps(cells: Array, seen: Array, blank: Array, times: Array) -> tuple[Array, Array]:
    """The ``blank`` rows of ``cells`` (steps, places), and the RMSE to expect of each.

    In the other rows, cells that were not ``seen`` hold estimates.
    """
    record = _Record(cells, ~blank, times)
    some = slice(None, None, math.ceil(cells.shape[1] * TRIALS / BAND_CELLS))
    sample = _Record(cells[:, some], ~blank, times)
    cycle = sample.best_cycle()
    known = np.flatnonzero(~blank)
    alike = defaultdict(list)
    for step in np.flatnonzero(blank):
        after = int(np.searchsorted(known, step))
        offsets = tuple((known[max(after - 1, 0) : after + 1] - step).tolist())
        alike[offsets, bool(record.having(np.array([step]), _outer(offsets))[0])].append(step)

    errors = np.zeros(len(blank))
    for (offsets, is_wide), listed in alike.items():
        steps = np.array(listed)
        weights, errors[steps] = _fitted(sample, seen[:, some], offsets, is_wide, cycle)
        corrections = np.tensordot(weights, record.corrections(steps, offsets, cycle), 1)
        record.cells[steps] = record.linear(steps, offsets) + corrections
    return record.cells[blank], errors[blank]
