"""The sparse model of one block that uses up an allowance of error or of parameters."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._arrays.precision import FLOAT32_ERROR, FLOAT32_RESOLUTION, MOST_ROUNDS
from .._model.base import Fitted
from .._model.history import StopReason
from .._model.plain import constant, copied
from .block import WorkingBlock
from .curves import Allowance, Curve
from .model import SparseSum, measured, true_rmse
from .rounding import Rounded, Rounder
from .sampling import TileSearch, Trial, sample_of

#: The search for a threshold ends once it leaves less than this share of the allowance unused.
ERROR_SLACK = 0.12
BUDGET_SLACK = 0.01


def _estimated_cost(rounded: Rounded, allowance: Allowance) -> float:
    """What the entries use of the allowance, without encoding or expanding all of them."""
    if not allowance.is_budget:
        return rounded.estimated_rss()
    of_vectors = np.dot(rounded.basis.tile, rounded.basis.ranks)
    return float(len(rounded.entries.levels) * allowance.entry_cost + of_vectors)


def _search(
    rounder: Rounder, cost: Callable[[Rounded], float], curve: Curve, lowest: float
) -> Rounded | None:
    """The entries whose ``cost`` comes nearest to the allowance from below, if any do.

    The sample's curve guides each step. Bisection takes over where that leaves the bracket.
    """
    allowance = curve.allowance
    slack = BUDGET_SLACK if allowance.is_budget else ERROR_SLACK
    aim = allowance.limit * (1 - slack / 2)
    direction = -1 if allowance.is_budget else 1
    low = lowest / 2
    high = math.inf
    best = None
    threshold = max(curve.threshold_for(aim), lowest)
    rounded = rounder.at(threshold)
    if abs((estimate := _estimated_cost(rounded, allowance)) - aim) > allowance.limit * slack / 2:
        ratio = curve.threshold_for(aim) / curve.threshold_for(estimate)
        threshold = max(threshold * min(max(ratio, 1 / 2), 2), lowest)
    for step in range(MOST_ROUNDS):
        if threshold != rounded.threshold:
            rounded = rounder.at(threshold)
        spent = cost(rounded)
        if is_within := spent <= allowance.limit:
            best = rounded
            if spent >= allowance.limit * (1 - slack):
                break
        if is_within == allowance.is_budget:
            high = threshold
        else:
            low = threshold
        if high < max(1.002 * low, 1.002 * lowest) or (high == math.inf and rounded.is_empty):
            break
        ratio = curve.threshold_for(aim) / curve.threshold_for(spent)
        if step > 2 or ratio == 1:
            ratio = (1.2 if is_within else 1 / 1.2) ** (direction * (step + 1))
        threshold = max(threshold * min(max(ratio, 1 / 64), 64), lowest)
        if not low < threshold < high:
            threshold = math.sqrt(low * high)
    return best


def _best_entries(block: WorkingBlock, trial: Trial) -> Rounded | None:
    allowance = trial.allowance
    curve = trial.curve
    moments = block.moments
    variation = block.sum_of_squares(moments.std)
    # Finer steps than this are lost in the rounding of the cells.
    lowest = float(np.finfo(block.observed.values.dtype).eps) * moments.rms / block.unit / 8

    def cost(rounded: Rounded) -> float:
        if allowance.is_budget:
            return SparseSum.of(rounded).n_params
        return block.sum_of_squares(true_rmse(None, rounded))

    threshold = max(curve.threshold, lowest)
    # What is left out of the projection is found by a subtraction, which needs a large error.
    is_coarse = curve.expected_rss > FLOAT32_RESOLUTION * variation
    rounder = Rounder(block, trial.basis(threshold, is_coarse), allowance.step_ratio, curve)
    rounder.drop_weak_vectors(threshold, allowance)
    best = _search(rounder, cost, curve, max(lowest, threshold / 4))
    if best is not None and threshold / 4 < best.threshold < 4 * threshold:
        return best
    # The sample misled, so the vectors were chosen for another threshold.
    rounder = Rounder(block, trial.basis(threshold, False), allowance.step_ratio)
    if best is not None:
        rounder.drop_weak_vectors(best.threshold, allowance)
    return _search(rounder, cost, curve, lowest) or best


def curve_of(block: WorkingBlock, allowance: Allowance, share: float) -> Curve:
    """The curve of error against size for the best tile, from this share of the block."""
    trial = TileSearch(block, allowance).best_trial()
    if trial.sizes.size < share * block.data.size:
        numbers = sample_of(block, trial.tile, trial.tile, share * block.data.size)
        trial = Trial.of(block, trial.vectors, numbers, allowance)
    return trial.curve


def _fit(block: WorkingBlock, allowance: Allowance, reason: StopReason) -> Fitted | None:
    trial = TileSearch(block, allowance).best_trial()
    fine = block.sum_of_squares(FLOAT32_ERROR * block.moments.std)
    # Outside the plain range, a cell could also leave the range of float32 on the way.
    if trial.curve.expected_rss < fine or not block.is_in_range:
        block = WorkingBlock(block.observed, np.float64)
        trial = TileSearch(block, allowance).trial_of(trial.tile)
    rounded = _best_entries(block, trial)
    if rounded is None or rounded.is_empty:
        return None
    model = SparseSum.of(rounded)
    is_smaller = model.n_bytes < block.observed.values.nbytes
    return measured(model, rounded, reason) if is_smaller else None


def to_error(block: WorkingBlock, rmse: float, reason: StopReason) -> Fitted:
    """The fewest bytes within a weighted RMSE. At worst that is a copy of the cells."""
    mean_alone = constant(block.observed, block.moments, reason)
    if mean_alone.rmse <= rmse:
        return mean_alone
    fitted = _fit(block, Allowance.of_rmse(block, rmse), reason)
    return fitted or copied(block.observed, block.moments)


def to_budget(block: WorkingBlock, n_params: float, reason: StopReason) -> Fitted:
    """The least error within so many parameters. At worst that is the mean alone."""
    observed = block.observed
    data = block.moments
    mean_alone = constant(observed, data, reason)
    if not data.std or n_params < 2:
        return mean_alone
    if n_params > observed.values.size:
        return copied(observed, data)
    fitted = _fit(block, Allowance(n_params, is_budget=True), reason)
    if fitted is None or fitted.rmse >= mean_alone.rmse:
        return mean_alone
    return fitted
