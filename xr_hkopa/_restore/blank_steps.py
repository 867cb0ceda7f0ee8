"""Time steps that are wholly missing, where only continuity in time can help.

Each starts as the linear interpolation between the steps around it. To that come three corrections:
for the curvature that the next steps show, for any cycle, and toward the mean. Their weights are
fitted on observed steps, each held out with a gap of the same shape, which also gives the error.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from .._arrays.als import DAMPING
from .._arrays.sizes import BAND_CELLS
from .._arrays.types import Array

#: The number of held-out steps that the weights are fitted on.
TRIALS = 128
#: The longest period that is sought, in steps. It covers a year of days.
LONGEST_CYCLE = 400


def _linear(count: int, steps: Array, offsets: tuple[int, ...]) -> Array:
    """Weights (steps, count) that interpolate each step from those at one or two offsets."""
    weights = np.zeros((len(steps), count))
    shares = [1.0] if len(offsets) == 1 else np.abs(offsets[::-1]) / np.ptp(offsets)
    for offset, share in zip(offsets, shares, strict=True):
        weights[np.arange(len(steps)), steps + offset] = share
    return weights


def _having(known: Array, steps: Array, offsets: tuple[int, ...]) -> Array:
    """Mark the steps that have known steps at all these offsets."""
    places = steps[:, None] + np.array(offsets)
    return np.asarray(
        (known[places.clip(0, len(known) - 1)] & (places >= 0) & (places < len(known))).all(axis=1)
    )


def _corrections(known: Array, steps: Array, offsets: tuple[int, ...], cycle: int) -> Array:
    """The weights (correction, steps, count). No correction uses a step within the gap."""
    count = len(known)
    everything = np.arange(len(known))
    base = _linear(count, steps, offsets)
    outer = tuple(k + int(np.sign(k)) for k in offsets)
    found = np.zeros((3, len(steps), count))
    wide = _having(known, steps, outer)
    found[0, wide] = _linear(count, steps[wide], outer) - base[wide]
    lags = everything - steps[:, None]
    outside = known & np.any([lags * np.sign(k) >= abs(k) for k in offsets], axis=0)
    found[1] = outside / np.maximum(outside.sum(axis=1, keepdims=True), 1) - base
    # What interpolation misses at the same phase of other cycles.
    alike = (
        (lags % cycle == 0)
        & (np.abs(lags) > np.abs(offsets).max())
        & _having(known, everything, (0, *offsets))
    )
    mean = alike / np.maximum(alike.sum(axis=1, keepdims=True), 1)
    shares = _linear(2 * count + 1, np.array([count]), offsets)[0]
    found[2] = mean - sum(shares[count + k] * np.roll(mean, k, axis=1) for k in offsets)
    return found


def interpolate_steps(cells: Array, blank: Array) -> tuple[Array, list[float]]:
    """Interpolate the ``blank`` rows of ``cells`` (steps, places), each with its expected RMSE."""
    known = ~blank
    count = len(blank)
    observed = np.flatnonzero(known)
    cells = np.where(known[:, None], cells, 0)
    sample = cells[:, :: math.ceil(cells.shape[1] * TRIALS / BAND_CELLS)]
    sample = (sample - sample[known].mean(axis=0)) * known[:, None]

    def trials(offsets: tuple[int, ...]) -> Array:
        steps = observed[_having(known, observed, offsets)]
        return steps[:: math.ceil(len(steps) / TRIALS) or 1]

    @cache
    def cycle() -> int:
        """The period at which the errors of interpolation repeat best."""
        missed = np.zeros_like(sample)
        steps = observed[_having(known, observed, (-1, 1))]
        missed[steps] = sample[steps] - (sample[steps - 1] + sample[steps + 1]) / 2
        # Multiples of the period repeat as well, but have fewer pairs of steps.
        lags = range(3, min(count // 2, LONGEST_CYCLE) + 1)
        return max(lags, key=lambda lag: np.vdot(missed[lag:], missed[:-lag]), default=count)

    @cache
    def fitted(offsets: tuple[int, ...]) -> tuple[Array, float]:
        steps = trials(offsets)
        if not len(steps):
            return np.zeros(3), math.nan
        missed = (sample[steps] - _linear(count, steps, offsets) @ sample).ravel()
        weights = np.zeros(3)
        if len(steps) > len(weights):  # more trials than unknowns
            terms = (_corrections(known, steps, offsets, cycle()) @ sample).reshape(3, -1)
            gram = terms @ terms.T
            weights = np.linalg.solve(
                gram + np.diag(DAMPING * gram.diagonal() + 1e-30), terms @ missed
            )
            missed = missed - weights @ terms
        return weights, math.sqrt(np.mean(np.square(missed)))

    rows = []
    errors = []
    for step in np.flatnonzero(blank):
        after = int(np.searchsorted(observed, step))
        offsets = tuple((observed[max(after - 1, 0) : after + 1] - step).tolist())
        own = np.array([step])
        weights, error = fitted(offsets)
        rows.append(
            _linear(count, own, offsets)[0]
            + weights @ _corrections(known, own, offsets, cycle())[:, 0]
        )
        errors.append(error)
    return np.array(rows) @ cells, errors
