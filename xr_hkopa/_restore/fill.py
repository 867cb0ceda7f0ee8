"""Filling gaps with a blend of two estimates, each sized on cells that it was not shown.

A short sum of terms is right when the array repeats itself from tile to tile. The conditional
mean of a Gaussian is right when it is merely smooth, as most fields are.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays.configs import all_configs
from .._arrays.inpaint import smooth_fill
from .._arrays.inputs import survey
from .._arrays.precision import CLOSE
from .._arrays.types import Array
from .._dense.fitting import fit_source
from .._dense.options import DEFAULT_MAX_TERMS, Options, make_plan
from .._dense.sources import ArraySource
from .._model.kronecker_sum import KroneckerSum
from .blank_steps import interpolate_steps
from .gaussian_fill import GaussianFill
from .held_out import error_in_gaps, hold_out

#: Ridges tried in turn, from a small model to a large one, until the held-out error rises.
RIDGES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
#: Rounds at each ridge, and with the chosen one once the held-out cells are back.
ROUNDS = 2
#: A time step with at most this share of the cells that the fullest has counts as blank.
BLANK_SHARE = 0.005


def _rms(error: Array) -> float:
    return math.sqrt(np.mean(np.square(error, dtype=np.float64)))


def _terms(values: Array, max_terms: int, seed: int) -> KroneckerSum:
    options = Options(max_terms=max_terms, center=True, pad=False, seed=seed)
    return fit_source(ArraySource(values, None), make_plan(options, values.shape))


def _best_sum(shown: Array, hidden: Array, truth: Array, seed: int) -> tuple[int, Array]:
    """The number of terms that predicts the hidden cells best, and its prediction."""
    if not len(all_configs(shown.shape)):
        return 0, np.zeros_like(truth)
    model = _terms(shown, DEFAULT_MAX_TERMS, seed)
    parts = [KroneckerSum([term], shown.shape).to_array()[hidden] for term in model.terms]
    sums = np.cumsum([np.full(len(truth), model.offset), *parts], axis=0)
    count = int(np.argmin([_rms(guess - truth) for guess in sums]))
    return count, sums[count]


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
    everywhere: bool,
    seed: int,
    bounds: tuple[float, float] | None,
) -> tuple[Array, float]:
    """The filled array, and the RMSE on held-out cells, which is NaN if none were needed."""
    moments = survey(values)
    missing = np.isnan(values)
    gaps = missing
    if time_axis is not None and not everywhere:
        gaps = missing & ~missing.all(axis=time_axis, keepdims=True)
    if not (moments.count and gaps.any()):
        return values.copy(), math.nan
    low, high = bounds or (0.0 if moments.low >= 0 else -math.inf, math.inf)
    if not moments.std:
        return np.where(gaps, min(max(moments.low, low), high), values), 0.0
    axis = time_axis or 0
    scaled = np.ascontiguousarray(
        np.moveaxis((values - np.float64(moments.mean)) / moments.std, axis, 0)
    )
    timed = time_axis is not None and len(scaled) > 2 and scaled[0].size > 1
    estimate, error = (_estimate_steps if timed else _estimate)(
        scaled, np.moveaxis(gaps, axis, 0), seed
    )
    filled = (np.moveaxis(estimate, 0, axis) * moments.std + moments.mean).astype(values.dtype)
    filled = np.clip(filled, *_inside(low, high, values.dtype))
    return np.where(gaps, filled, values), error * moments.std


def _inside(low: float, high: float, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """The limits in this type, rounded inward."""
    with np.errstate(over="ignore"):
        a = dtype.type(low)
        b = dtype.type(high)
    return np.nextafter(a, b) if float(a) < low else a, np.nextafter(b, a) if float(b) > high else b


def _estimate_steps(values: Array, gaps: Array, seed: int) -> tuple[Array, float]:
    """Fill the steps that have something to go by, and then the blank ones from those."""
    seen = ~np.isnan(values).reshape(len(values), -1)
    blank = seen.sum(axis=1) <= BLANK_SHARE * seen.sum(axis=1).max()
    if not blank.any():
        return _estimate(values, gaps, seed, timed=True)
    estimate = values.copy()
    parts = []
    if (count := gaps[~blank].sum()) > 0:
        timed = len(values) - int(blank.sum()) > 2
        estimate[~blank], error = _estimate(values[~blank], gaps[~blank], seed, timed)
        parts.append((count, error))
    cells = np.where(np.isnan(values), estimate, values).reshape(len(values), -1)
    usable = ~np.isnan(cells[~blank]).any(axis=0)
    cells[np.ix_(blank, usable)], errors = interpolate_steps(cells[:, usable], blank)
    parts += zip(gaps[blank].reshape(len(errors), -1).sum(axis=1), errors, strict=True)
    counts, squares = np.array(
        [(n, error**2) for n, error in parts if not math.isnan(error)] or [(1, np.nan)]
    ).T
    return smooth_fill(cells.reshape(values.shape)), math.sqrt(
        counts @ squares / max(counts.sum(), 1)
    )


def _estimate(values: Array, gaps: Array, seed: int, timed: bool = False) -> tuple[Array, float]:
    rng = np.random.default_rng(seed)
    hidden = hold_out(np.isnan(values), gaps, rng)
    if not hidden.any():
        return GaussianFill(values, timed).estimate.astype(np.float64), math.nan
    shown = np.where(hidden, np.nan, values)
    truth = values[hidden]
    running, ridge, spatial, smooth = _best_gaussian(shown, hidden, truth, timed)
    count, repeating = _best_sum(shown, hidden, truth, seed)
    difference = repeating - smooth[hidden]
    weight = min(
        float(difference @ (truth - smooth[hidden]) / (difference @ difference + 1e-300)), 1.0
    )
    if not count or weight < CLOSE:  # the sum is not worth fitting again
        weight = 0.0
    error = error_in_gaps(smooth[hidden] + weight * difference - truth, hidden, values, gaps, rng)
    running.reveal(smooth, values)
    for _ in range(ROUNDS):
        running.improve(ridge, spatial)
    estimate = running.estimate.astype(np.float64)
    if weight:
        estimate += weight * (_terms(values, count, seed).to_array() - estimate)
    return estimate, error
