"""Filling gaps with a blend of two estimates, each sized on cells that it was not shown.

A short sum of terms is right when the array repeats itself from tile to tile. The conditional
mean of a Gaussian is right when it is merely smooth, as most fields are.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays.configs import all_configs
from .._arrays.moments import Moments
from .._arrays.types import Array
from .._dense.fitting import fit_source
from .._dense.options import DEFAULT_MAX_TERMS, Options
from .._dense.plan import make_plan
from .._dense.sources import ArraySource
from .._kernels.gaps import smooth_fill
from .._model.kronecker_sum import KroneckerSum
from .blank_steps import interpolate_steps
from .gaussian_fill import GaussianFill
from .held_out import error_in_gaps, hold_out, region_counts

#: Ridges tried in turn, from a small model to a large one, until the held-out error rises.
RIDGES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
#: Rounds at each ridge, and with the chosen one once the held-out cells are back.
ROUNDS = 2
#: If so many terms add nothing to the smooth estimate, no more are sought.
FIRST_TERMS = 3
#: A time step with at most this share of the cells that the fullest has counts as blank.
BLANK_SHARE = 0.005
#: A sum of terms with less weight than this in the blend is not worth fitting again.
LEAST_BLEND = 0.08


def _rms(error: Array) -> float:
    return math.sqrt(np.mean(np.square(error, dtype=np.float64)))


def _terms(values: Array, max_terms: int, seed: int) -> KroneckerSum:
    options = Options(max_terms=max_terms, center=True, pad=False, seed=seed)
    return fit_source(ArraySource(values, None), make_plan(options, values.shape))


def _best_sum(
    shown: Array, hidden: Array, truth: Array, smooth: Array, seed: int
) -> tuple[int, float, Array]:
    """The number of terms that best helps ``smooth`` on hidden cells, its weight, and the blend."""
    if not len(all_configs(shown.shape)):
        return 0, 0.0, smooth
    for max_terms in FIRST_TERMS, DEFAULT_MAX_TERMS:
        model = _terms(shown, max_terms, seed)
        parts = [KroneckerSum([term], shown.shape).to_array()[hidden] for term in model.terms]
        sums = np.cumsum([np.full(len(truth), model.offset), *parts], axis=0)
        count = int(np.argmin([_rms(guess - truth) for guess in sums]))
        difference = sums[count] - smooth
        weight = min(float(difference @ (truth - smooth) / (difference @ difference + 1e-300)), 1.0)
        if not count or weight < LEAST_BLEND:
            return 0, 0.0, smooth
        if len(model.terms) < max_terms:
            break
    return count, weight, smooth + weight * difference


def _best_gaussian(
    shown: Array, hidden: Array, truth: Array, timed: bool
) -> tuple[GaussianFill, float, bool, Array]:
    """The best estimate of the hidden cells, with its ridge and whether it uses tiles."""
    running = GaussianFill(shown, timed)
    best = (RIDGES[0], True, running.estimate)
    lowest = math.inf
    # Across time alone, a round is cheap, so that comes first and gives the tiles their start.
    for spatial in (False, True) if timed else (True,):
        last = math.inf
        for ridge in RIDGES:
            for _ in range(ROUNDS):
                running.improve(ridge, spatial)
            error = _rms(running.estimate[hidden] - truth)
            if error < lowest:
                best = (ridge, spatial, running.estimate)
                lowest = error
            if error > last:
                break
            last = error
        running.reveal(best[2], shown)
    return running, *best


def fill(
    values: Array,
    time_axis: int | None,
    land: Array | None,
    times: Array | None,
    seed: int,
    bounds: tuple[float, float] | None,
) -> tuple[Array, float]:
    """The filled array, and the RMSE on held-out cells, which is NaN if none were needed.

    ``land`` marks cells that stay missing. ``times`` are those of the steps, if they are uneven.
    """
    moments = Moments.of(values)
    missing = np.isnan(values)
    gaps = missing if land is None else missing & ~land
    if not (moments.count and gaps.any()):
        return values.copy(), math.nan
    low, high = bounds or (0.0 if moments.low >= 0 else -math.inf, math.inf)
    if not moments.std:
        return np.where(gaps, min(max(moments.low, low), high), values), 0.0
    axis = time_axis or 0
    scaled = np.ascontiguousarray(
        np.moveaxis((values - np.float64(moments.mean)) / moments.std, axis, 0)
    )
    moved_gaps = np.moveaxis(gaps, axis, 0)
    if times is not None:
        estimate, error = _estimate_steps(scaled, moved_gaps, times, seed)
    elif time_axis is not None and len(scaled) > 2 and scaled[0].size > 1:
        estimate, error = _estimate_steps(scaled, moved_gaps, np.arange(len(scaled)), seed)
    else:
        estimate, error = _estimate(scaled, moved_gaps, seed)
    filled = (np.moveaxis(estimate, 0, axis) * moments.std + moments.mean).astype(values.dtype)
    filled = np.clip(filled, *_inside(low, high, values.dtype))
    return np.where(gaps, filled, values), error * moments.std


def _inside(low: float, high: float, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """The limits in this type, rounded inward."""
    with np.errstate(over="ignore"):
        a = dtype.type(low)
        b = dtype.type(high)
    return np.nextafter(a, b) if float(a) < low else a, np.nextafter(b, a) if float(b) > high else b


def _estimate_steps(values: Array, gaps: Array, times: Array, seed: int) -> tuple[Array, float]:
    """Fill the steps that have something to go by, and then the blank ones from those."""
    seen = ~np.isnan(values).reshape(len(values), -1)
    blank = seen.sum(axis=1) <= BLANK_SHARE * seen.sum(axis=1).max()
    if not blank.any():
        return _estimate(values, gaps, seed, timed=len(values) > 2)
    counts = gaps.reshape(len(gaps), -1).sum(axis=1)
    errors = np.zeros(len(values))
    estimate = values.copy()
    if counts[~blank].any():
        timed = bool(np.count_nonzero(~blank) > 2)
        estimate[~blank], errors[~blank] = _estimate(values[~blank], gaps[~blank], seed, timed)
    cells = np.where(np.isnan(values), estimate, values).reshape(len(values), -1)
    usable = seen[~blank].any(axis=0)
    cells[np.ix_(blank, usable)], errors[blank] = interpolate_steps(
        cells[:, usable], seen[:, usable], blank, times
    )
    is_measured = ~np.isnan(errors) & (counts > 0)
    error = math.nan
    if is_measured.any():
        error = math.sqrt(np.average(errors[is_measured] ** 2, weights=counts[is_measured]))
    return smooth_fill(cells.reshape(values.shape)), error


def _estimate(values: Array, gaps: Array, seed: int, timed: bool = False) -> tuple[Array, float]:
    rng = np.random.default_rng(seed)
    cuts = region_counts(gaps, timed)
    hidden = hold_out(np.isnan(values), gaps, cuts, rng)
    if not hidden.any():
        return GaussianFill(values, timed).estimate.astype(np.float64), math.nan
    shown = np.where(hidden, np.nan, values)
    truth = values[hidden]
    running, ridge, spatial, smooth = _best_gaussian(shown, hidden, truth, timed)
    count, weight, blend = _best_sum(shown, hidden, truth, smooth[hidden], seed)
    error = error_in_gaps(blend - truth, hidden, values, gaps, cuts, timed, rng)
    running.reveal(smooth, values)
    for _ in range(ROUNDS):
        running.improve(ridge, spatial)
    estimate = running.estimate.astype(np.float64)
    if weight:
        estimate += weight * (_terms(values, count, seed).to_array() - estimate)
    return estimate, error
