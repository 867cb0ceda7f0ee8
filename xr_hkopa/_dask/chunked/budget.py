"""The model for a size or an error, of an array in chunks.

It is the best single configuration among a few that the patches suggest, all decomposed in the same
reads. Exchanging terms would gain a few percent, for hundreds of reads.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays.sizes import MOST_PASSES, TASK_NUMBERS
from ..._arrays.types import Config
from ..._dense.plan import Plan
from ..._dense.sized.budget import stop_reason
from ..._dense.sized.goal import Goal, Rating
from ..._dense.sized.shortlist import Shortlist, shortlist
from ..._paper.backfitting import backfit
from ..._paper.criterion import record
from ..._paper.rules import Outcome
from .residual import ANSWER_SIZE, ChunkedResidual, count_within
from .search import SampleLedSearch
from .survey import Samples

#: The size that a sample predicts may be too small by this factor.
SIZE_MARGIN = 1.3
#: A tile whose unfinished rating is behind by more than this share drops out.
STILL_IN_RACE = 0.08


def fit_to_size(residual: ChunkedResidual, samples: Samples, plan: Plan) -> Outcome:
    goal = Goal.of(plan, residual)
    if residual.rss <= goal.rss:
        return Outcome("rel_error", ())
    listed = shortlist(residual, samples.patches, goal)
    empty = residual.snapshot()
    if (searched := _search(residual, samples, plan, listed)) is None:
        return _single(residual, plan, goal, listed)
    if residual.rss <= goal.rss:
        return searched
    found = residual.snapshot()
    badness = goal.badness(residual.n_params, residual.rss)
    residual.restore(empty)
    single = _single(residual, plan, goal, listed)
    if goal.badness(residual.n_params, residual.rss) <= badness:
        return single
    residual.restore(found)
    return searched


def _search(
    residual: ChunkedResidual, samples: Samples, plan: Plan, listed: Shortlist
) -> Outcome | None:
    """The greedy start, if the samples show structure that one configuration would miss."""
    goal = Goal.of(plan, residual)
    explained = max(1 - goal.rss / residual.variation, 1e-9)
    options = replace(plan.options, budget=None, rel_error=None, stop="noise", explained=explained)
    search = SampleLedSearch(
        residual, samples, replace(plan, options=options, max_terms=min(plan.max_terms, 20))
    )
    by_patches, by_probes = search.first.lead()
    if by_probes <= max(by_patches, 0) and not listed.is_hybrid:
        return None
    outcome = search.run()
    return (
        replace(outcome, stop_reason=stop_reason(residual, plan, goal)) if residual.groups else None
    )


def _best(residual: ChunkedResidual, goal: Goal, listed: Shortlist) -> tuple[Config, int]:
    """Leaves the iteration of the best configuration running."""
    configs = residual.configs
    allowance = min(SIZE_MARGIN * listed.n_params, goal.max_params)
    affordable = (goal.max_params - residual.n_params) / configs.params
    most = np.minimum(np.minimum(configs.max_rank, goal.max_terms), affordable)
    ranks = np.minimum(most, np.maximum(allowance // configs.params, 1)).astype(int)
    chosen = [i for config in listed.configs if ranks[i := configs.index[config]]]
    del chosen[count_within([ranks[i] * configs.params[i] for i in chosen], TASK_NUMBERS) :]
    subspaces = [residual.subspace(configs.configs[i], ranks[i]) for i in chosen]
    # The list is cut to what one read can answer, but keeps the likeliest tile and the SVD.
    likeliest, *others = subspaces
    room = ANSWER_SIZE - likeliest.answer_size
    subspaces = [likeliest, *others[: count_within([each.answer_size for each in others], room)]]
    residual.running = {subspace.config: subspace for subspace in subspaces}

    def rate(config: Config) -> Rating:
        i = configs.index[config]
        return goal.rate(residual.tail(config), int(configs.params[i]), int(ranks[i]), allowance)

    # The last read gives the factors. Padding needs one more to measure the error, which also does
    # the work of an iteration. From the second on, tiles that are clearly behind drop out.
    iterations = MOST_PASSES - 1 - (not residual.is_plain and not residual.weighted)
    for left in reversed(range(iterations)):
        residual.advance(list(residual.running.values()))
        ratings = {config: rate(config) for config in residual.running}
        best = min(ratings, key=lambda config: ratings[config].badness)
        missed, value = ratings[best].estimate
        if 0 < left < iterations - 1:
            # One that takes two reads for an iteration has not yet shown what it can do.
            residual.running = {
                config: subspace
                for config, subspace in residual.running.items()
                if ratings[config].estimate <= (missed, value * (1 + STILL_IN_RACE))
                or subspace.has_factors
            }
    return best, int(ranks[configs.index[best]])


def _single(residual: ChunkedResidual, plan: Plan, goal: Goal, listed: Shortlist) -> Outcome:
    options = plan.options
    before = residual.rss
    config, rank = _best(residual, goal, listed)
    i = residual.configs.index[config]
    sweeps = list[float]()
    while True:
        residual.take(config, rank)
        if not residual.is_plain:
            residual.start_sweeps()
        if residual.weighted and options.refine:
            # The read that gave the factors counts toward the default, and so does the first sweep.
            most_sweeps = (options.max_sweeps or MOST_PASSES - 1) - 1
            sweeps = backfit(residual, options.limits[0], most_sweeps)[0]
        affordable = (goal.max_params - residual.n_params) / residual.configs.params[i]
        most = min(residual.terms_left[i], goal.max_terms - residual.n_terms)
        rank = int(min(residual.n_terms, most, affordable))
        if residual.rss <= goal.rss or rank < 1:
            break
    _trim(residual, config, goal)
    history = record(residual, residual.groups[config], before, options.penalty(residual.count))
    return Outcome(stop_reason(residual, plan, goal), list(history), sweeps)


def _trim(residual: ChunkedResidual, config: Config, goal: Goal) -> None:
    """Put back the terms that the goal can do without."""
    if (spare := goal.rss - residual.rss) <= 0:
        return
    residual.sort()
    saved = residual.snapshot()
    group = residual.groups[config]
    if residual.weighted:
        rows, columns = residual.balance(config)
        group = group.with_factors(group.left * rows[:, None], group.right * columns[:, None])
    losses = np.cumsum(group.energies[:0:-1])
    if count := int((losses <= spare).sum()):
        residual.put_back(config, count, float(losses[count - 1]) if residual.is_plain else None)
        if not residual.is_plain:
            residual.start_sweeps()
        if residual.rss > goal.rss:
            residual.restore(saved)
