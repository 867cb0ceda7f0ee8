"""The first terms of a fit to a size or an error, and the padding that goes with them.

They are the terms of the best single tile, unless a few greedy terms already do better. A field
that is a few terms of different configurations needs hundreds of terms of any single one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..._arrays.configs import ConfigSet, all_configs
from ..._arrays.thresholds import SMALL_ARRAY
from ..._paper.backfitting import backfit
from ..options import DEFAULT_MAX_TERMS
from ..plan import Plan
from ..residual.base import Residual
from ..residual.dense import DenseResidual
from ..search import Search
from .goal import Badness, Goal
from .ratings import TileRatings

#: Greedy terms are taken while each explains this share of what is left.
STRONG_SHARE = 0.1


def starts(empty: DenseResidual, plan: Plan) -> Iterator[DenseResidual]:
    """Residuals with their first terms. A small awkward array starts both as it is and padded."""
    options = plan.options
    rates_all = options.search == "exhaustive" or bool(options.candidates)
    padded = plan.grids[-1] if plan.grids[-1].shape != plan.shape else None
    is_thorough = rates_all or math.prod(plan.shape) <= SMALL_ARRAY
    if is_thorough and len(plan.grids) > 1:
        yield _started(empty.reshaped(empty.configs), plan, None, rates_all)
    residual = _started(empty, plan, padded, rates_all)
    del empty
    yield residual


def _started(
    empty: DenseResidual, plan: Plan, padded: ConfigSet | None, rates_all: bool
) -> DenseResidual:
    options = plan.options
    goal = Goal.of(plan, empty)
    search = TileRatings(empty, goal, padded, rates_all)
    rating = search.ratings[search.best]
    shape, config = search.layout(search.best)
    residual = empty
    if shape != empty.shape:
        residual = empty.reshaped(all_configs(shape, options.max_factor_size))

    # Toward an error, hybrid data has no best tile that could tell its padding.
    hybrid = empty if options.to_error else residual
    if options.refine and len(hybrid.configs) > 1 and greedy_start(hybrid, goal, rating.badness):
        return hybrid
    residual.take(config, rating.rank)
    return residual


def greedy_start(residual: Residual, goal: Goal, to_beat: Badness) -> bool:
    """Take the strong terms by BIC, and keep them if they come nearer the goal than ``to_beat``."""
    empty = residual.snapshot()
    search = Search(residual, math.log(residual.count))
    misses_goal, rss_to_beat, _ = to_beat
    most_terms = min(DEFAULT_MAX_TERMS, goal.max_terms)
    while residual.rss > goal.rss and residual.n_terms < most_terms:
        is_affordable = residual.configs.params <= goal.max_params - residual.n_params
        allowed = is_affordable & (residual.terms_left > 1)
        if not allowed.any():
            break
        before = residual.rss
        term = residual.take(search.best(allowed))
        if residual.rss > (1 - STRONG_SHARE) * before:
            residual.put_back(term.config, 1)
            break
        # Terms that disturb each other leave errors, which later terms would be spent on.
        if len(residual.groups) > 1:
            backfit(residual, STRONG_SHARE / 2, DEFAULT_MAX_TERMS)
        at_this_rate = residual.rss * (residual.rss / before) ** (most_terms - residual.n_terms)
        if misses_goal and at_this_rate > rss_to_beat:
            break

    if residual.groups and goal.badness(residual.n_params, residual.rss) < to_beat:
        return True
    residual.restore(empty)
    return False
