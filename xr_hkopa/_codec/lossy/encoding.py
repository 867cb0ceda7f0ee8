"""The lossy payload of some cells, whose errors are measured on what will be decoded."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays.moments import Moments
from ..._arrays.types import Array
from .. import differences
from ..fields import rounded_down
from ..targets import Errors, Target
from . import choosing, marks
from .fitting import Fit, Fitter, Goal
from .measuring import measure, wrong_cells
from .payload import Arrangement, Logarithms
from .special import Special
from .survey import survey

logger = logging.getLogger("xr_hkopa")

#: The mean is kept to this share of the cells' typical size, and of their spread.
BIAS = 2e-4
#: The RMSE aims this far below its target, for the rounding of sums. Where decoded cells may be
#: saved again, it also leaves room for new cells beside them to be rounded to the marks.
RMSE_MARGIN = (1e-4, 4e-3)
#: Terms are formed in float32, which resolves a step of this share of the range.
FINEST_STEP = 2**-20
#: Terms win where rounded cells would take fewer bits than the first, and lose above the second.
#: Between the two, both are tried on a sample of about so many cells, or a sixteenth of them.
DOUBTFUL_BITS = (0.75, 2.5)
TRIAL_CELLS = (2**14, 2**16)
#: Terms ring at the edges of flat regions. With the first share of the cells at a limit, they are
#: tried on the sample whatever the bits. With the second, they are not tried.
MANY_AT_LIMITS = (0.15, 0.6)
#: Terms are slower, so they must save this share of the sample's bytes.
TERMS_GAIN = 0.02


class Candidate(NamedTuple):
    payload: bytes
    errors: Errors
    #: False if no shift kept the mean, by more than chance explains.
    keeps_mean: bool


def _bias(moments: Moments) -> float:
    has_both_signs = moments.low < 0 < moments.high
    return BIAS * (moments.rms if has_both_signs else min(abs(moments.mean), moments.std))


def _goal(special: Special, target: Target) -> Goal:
    moments = special.moments
    target = target.before_packing(special.observed.std)
    bound = target.max_error
    rmse = target.rmse_for(special.observed.std)
    unit = marks.unit_for(bound, target.as_asked.rmse_for(special.observed.std))
    # Cells that are kept exactly leave their share of the error to the others.
    rmse *= math.sqrt(special.observed.count / moments.count) * (
        1 - RMSE_MARGIN[target.is_repeatable]
    )
    # The grid must leave some values within the range.
    grid = min(2 * unit, rounded_down(max((moments.high - moments.low) / 4, 1e-300), 1))
    fine_grid = grid if target.is_repeatable else grid / 256
    phase = 0.5

    dtype = special.cells.dtype
    whole = 1.0
    if dtype.kind == "f":  # float16 is rounded as integers are, if the marks are too fine for it
        whole = 2 * float(np.spacing(dtype.type(moments.largest / 2)))
    if dtype.kind != "f" or (dtype.itemsize == 2 and whole > fine_grid / 2):
        phase = 0.5 if dtype.kind == "f" and whole <= grid / 2 else 0.0
        grid = fine_grid = grid if phase else whole
        if not phase and math.isfinite(bound):
            bound = (
                min(bound, (math.floor(bound / grid) + 0.499) * grid)
                if dtype.kind == "f"
                else math.floor(bound) + 0.499
            )
    bias = max(_bias(moments), grid / moments.count)
    return Goal(
        moments,
        bound,
        rmse,
        bias,
        grid,
        phase,
        fine_grid,
        special.low_share,
        special.high_share,
        special.spacing,
    )


def _rounded_bits(data: Array, goal: Goal) -> float:
    """About the bits of a cell without terms."""
    places, exists, axes = differences.neighbourhoods(data.shape)
    sample = np.rint((data.reshape(-1)[places].astype(float) - goal.moments.mean) / goal.plain_step)
    return differences.best_orders(np.where(exists, sample, 0), axes, data.ndim)[1]


def _suits_terms(data: Array, goal: Goal) -> bool:
    moments = goal.moments
    at_limits = goal.low_share + goal.high_share
    is_nearly_constant = moments.high - moments.low <= goal.bound and moments.std <= goal.rmse
    is_too_fine = goal.step < FINEST_STEP * (moments.high - moments.low)
    if is_nearly_constant or is_too_fine or at_limits > MANY_AT_LIMITS[1]:
        return False
    bits = _rounded_bits(data, goal)
    if bits > DOUBTFUL_BITS[1] or (bits < DOUBTFUL_BITS[0] and at_limits < MANY_AT_LIMITS[0]):
        return bits < DOUBTFUL_BITS[0]
    sample = choosing.busy_sample(data, min(max(data.size // 16, TRIAL_CELLS[0]), TRIAL_CELLS[1]))
    counted = survey(sample)
    if not counted.count:
        return True
    # A sample need not keep its mean, and it takes the limits of the whole.
    own = replace(moments, count=counted.count)
    fitter = Fitter(sample, replace(goal, moments=own, bias=math.inf), is_trial=True)
    fits = fitter.with_terms(), fitter.without_terms()
    with_terms, without = (len(fit.lossy.to_bytes()) if fit else math.inf for fit in fits)
    return with_terms < (1 - TERMS_GAIN) * without


def _fits(data: Array, goal: Goal) -> Iterator[Fit]:
    fitter = Fitter(data, goal)
    ways = [fitter.without_terms]
    if _suits_terms(data, goal):
        ways.insert(0, fitter.with_terms)
    for way in ways:
        logger.debug("cells of shape %s are encoded %s", data.shape, way.__name__.replace("_", " "))
        fit = way()
        if fit is not None:
            yield fit


def _logarithmic(special: Special, share: float) -> tuple[Array, Goal, int] | None:
    """The logarithms, their goal, and the bits of a decoded magnitude. None if no error is left."""
    bits = marks.mantissa_bits(share)
    if special.cells.dtype.kind == "f":
        # Rounding to the marks and to the type takes its part, whichever way a processor rounds.
        share = (1 + share) / (1 + 2.0 ** (1 - bits) + float(np.finfo(special.cells.dtype).eps)) - 1
    else:
        share /= 2
    data = np.log2(np.abs(special.data.astype(np.float64)))
    moments = survey(data)
    if share < 1e-12 or not moments.std:
        return None
    bound = math.log2(1 + share)
    grid = rounded_down(min(bound, moments.high - moments.low) / 1024, 1)
    return data, Goal(moments, bound, math.inf, math.inf, grid, 0.5, grid, 0.0, 0.0), bits


def _with_logarithms(fit: Fit, given: Array, goal: Goal, bits: int, special: Special) -> Fit:
    """A bound on shares allows more error down than up, which leaves room to keep the total."""
    decoded = np.exp2(fit.decoded[~np.isnan(given)]).sum()
    gain = float(np.nansum(np.abs(given), dtype=float) / decoded)
    least = 1 - (2**goal.bound - 1) ** 2
    gain = float(np.float32(min(max(gain, least), 1) if math.isfinite(gain) else 1))
    low, high = special.moments.low, special.moments.high
    if special.cells.dtype.kind == "f":
        low, high = marks.marked_within(low, high, bits)
    logarithms = Logarithms(gain, bits, low, high, given < 0)
    fit.lossy.logarithms = logarithms
    cells = logarithms.undone(fit.decoded, slice(None), special.cells.dtype)
    return fit._replace(decoded=cells.astype(given.dtype, copy=False))


def candidates(special: Special, target: Target) -> Iterator[Candidate]:
    """Payloads that meet the target, the most promising first. ``special.data`` is not constant."""
    is_logarithmic = math.isfinite(target.pointwise_error)
    if is_logarithmic:
        prepared = _logarithmic(special, target.pointwise_error)
        if prepared is None:
            return
        data, goal, bits = prepared
    else:
        data, goal = special.data, _goal(special, target)
        # Where the cells are further apart than a step, rounding them would gain nothing.
        if goal.plain_step < 1.2 * special.spacing:
            return
    arrangement = Arrangement(data.shape, choosing.map_axes(data, goal.step))
    given = arrangement.as_maps(special.data)
    patched = None if special.patched is None else arrangement.as_maps(special.patched)
    for fit in _fits(arrangement.as_maps(data) if is_logarithmic else given, goal):
        outcome = fit.outcome
        if is_logarithmic:
            fit = _with_logarithms(fit, given, goal, bits, special)
        wrong = wrong_cells(
            fit.decoded, given, special, target, outcome.has_misses or is_logarithmic
        )
        if wrong is not None:
            np.copyto(fit.decoded, given, where=wrong)
            wrong = wrong if patched is None else wrong | patched
        wrong = patched if wrong is None else wrong
        if wrong is not None:
            fit.lossy.patches = wrong, arrangement.as_maps(special.cells)[wrong]
        if wrong is None and not (is_logarithmic or target.packing):
            norm = math.sqrt(outcome.squares) * goal.scale
            errors = Errors(special.observed, norm, outcome.largest)
        else:
            errors = measure(fit.decoded, given, special, target)
        if target.is_met_by(errors):
            fit.lossy.kept = [(value, arrangement.as_maps(mask)) for value, mask in special.kept]
            by_chance = goal.step * math.sqrt(goal.moments.count)
            drift = abs(outcome.bias) * goal.scale - 10 * goal.bias * goal.moments.count
            yield Candidate(
                arrangement.to_bytes() + fit.lossy.to_bytes(), errors, drift <= by_chance
            )
