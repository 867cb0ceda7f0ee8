"""The best model for a size or an error.

Start from the best single configuration, or from a few greedy terms, and spend what is left. Then
exchange the weakest terms for others of any configuration, backfit, and keep the exchange only if
it helps. So the result is never worse than the start, which is never worse than the SVD.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays.terms import Group
from ...arrays.types import Array
from ...model.history import StopReason
from ...residual.base import Residual
from ..backfitting import backfit, is_optimal, limits
from ..criterion import record
from ..options import Plan
from ..outcome import Outcome
from ..search import Search
from .goal import Goal
from .shortlist import Shortlist
from .single import best_single, greedy_start

#: One search spends up to this share of the parameters on the configuration that it finds.
BATCH_FRACTION = 0.04


class Exchange(NamedTuple):
    share: float  # of the parameters, given up
    #: Add only tiles that do not nest with the main one. They gain less at once, but straddle its
    #: edges, and backfitting then gains more.
    across: bool
    batch: float = BATCH_FRACTION
    #: The most sweeps before the exchange is judged.
    sweeps: int = 14


EXCHANGES: tuple[Exchange, ...] = (
    Exchange(0.15, True),
    Exchange(0.25, False),
    Exchange(0.08, True),
    Exchange(0.0, False),
    Exchange(0.25, True),
    Exchange(0.2, False),
    Exchange(0.15, True),
)


#: As many exchanges are tried as pass over this many cells in all, but always the least number.
EXCHANGE_CELLS = 900_000
LEAST_EXCHANGES = 4
#: A large array gets one exchange, in a few large batches. It gains half as much as all of those.
LARGE_EXCHANGE = Exchange(0.33, True, 0.11)
#: A matrix of medium size gets a smaller one, which needs fewer sweeps.
MEDIUM_EXCHANGE = Exchange(0.15, True, 0.06, sweeps=6)
#: Outside its exchange, a large array is backfitted only this many sweeps at a time.
QUICK_SWEEPS = 2
#: Terms of different configurations are correlated, so backfitting converges slowly. Over-relaxing
#: each step by this factor takes about half the sweeps, and still never raises the error.
OVER_RELAXATION = 1.6


def fit_to_size(residual: Residual, plan: Plan, listed: Shortlist | None = None) -> Outcome:
    """A large array comes with the configurations that are ``listed`` by a sample of it."""
    options = plan.options
    goal = Goal.of(plan, residual)
    penalty, (tol, max_sweeps) = options.penalty(residual.count), limits(options)
    before = residual.rss
    if before <= goal.rss:
        return Outcome("rel_error", ())
    start = _start(residual, plan, goal, listed)
    history = [step for group in start for step in record(residual, group, before, penalty)]
    exchanges = EXCHANGES[: max(EXCHANGE_CELLS // math.prod(residual.shape), LEAST_EXCHANGES)]
    if listed:
        exchanges = (LARGE_EXCHANGE if residual.is_large else MEDIUM_EXCHANGE,)
    exchanger = _Exchanger(residual, goal, tol, min(exchanges[0].sweeps, max_sweeps), bool(listed))
    max_sweeps = options.max_sweeps or (QUICK_SWEEPS if listed else max_sweeps)

    def note(added: list[Group]) -> None:
        if added:
            history.extend(record(residual, added[-1][-1:], residual.rss, penalty))

    if not options.refine:
        added = exchanger.spend(goal)
        note(added)
        return Outcome(stop_reason(residual, plan, goal), history, (), [*start, *added])
    del start
    exchanger.settle(sweeps=QUICK_SWEEPS if listed else None)
    note(exchanger.spend(goal))
    for exchange in exchanges if len(residual.configs) > 1 else ():
        if residual.is_exact:
            break
        saved = residual.snapshot()
        old = goal.badness(residual.n_params, residual.rss)
        added = exchanger.exchange(exchange, old[1] if old[0] else math.inf)
        if goal.badness(residual.n_params, residual.rss) < old:
            note(added)
        else:
            residual.restore(saved)
        del saved
    sweeps = [] if is_optimal(residual) else backfit(residual, tol, max_sweeps, OVER_RELAXATION)[0]
    exchanger.trim()
    return Outcome(stop_reason(residual, plan, goal), history, sweeps)


def _start(residual: Residual, plan: Plan, goal: Goal, listed: Shortlist | None) -> list[Group]:
    """The best single configuration, unless a few greedy terms already do better."""
    near = replace(goal, max_params=min(goal.max_params, 1.5 * listed.n_params)) if listed else goal
    config, rank, badness = best_single(residual, near, listed.configs if listed else ())
    if badness[0] and near != goal:
        config, rank, badness = best_single(residual, goal, [config])
    if plan.options.refine and len(residual.configs) > 1 and (not listed or listed.is_hybrid):
        empty = residual.snapshot()
        if greedy_start(residual, goal) and goal.badness(residual.n_params, residual.rss) < badness:
            return list(residual.groups.values())
        residual.restore(empty)
        del empty
    return [residual.take(config, rank)]


class _Exchanger:
    def __init__(
        self, residual: Residual, goal: Goal, tol: float, sweeps: int, is_quick: bool
    ) -> None:
        self._residual = residual
        self._goal = goal
        self._tol = tol
        self._sweeps = sweeps
        self._is_quick = is_quick
        self._search = Search(residual, penalty=None)

    def exchange(self, exchange: Exchange, to_beat: float) -> list[Group]:
        residual = self._residual
        counts = self._residual.configs.counts
        main = np.array(max(residual.groups.values(), key=lambda g: g.rank * g.term_params).config)
        nested = (counts % main == 0).all(axis=1) | (main % counts == 0).all(axis=1)
        banned = nested if exchange.across else (counts == main).all(axis=1)
        batch = exchange.batch * residual.n_params
        goal = self._goal
        if self._is_quick and to_beat == math.inf:
            # Toward an error, the size stays and backfitting must win the error back. Spending
            # until the error is met would overshoot by more than a single trim can take off.
            to_beat = goal.rss
            goal = replace(goal, max_params=residual.n_params)
        self._give_up(exchange.share * residual.n_params)
        added = self.spend(goal, banned if exchange.share else None, batch) + self.spend(goal)
        self.settle(to_beat)
        return added

    def settle(self, to_beat: float = math.inf, sweeps: int | None = None) -> None:
        if not is_optimal(self._residual):
            sweeps = min(sweeps or self._sweeps, self._sweeps)
            backfit(self._residual, self._tol, sweeps, OVER_RELAXATION, to_beat=to_beat)
        self.trim()

    def spend(
        self, goal: Goal, banned: Array | None = None, batch: float | None = None
    ) -> list[Group]:
        """Add the terms that gain most for their size, until the goal is met or none fits."""
        residual = self._residual
        configs = self._residual.configs
        added = []
        while residual.rss > goal.rss:
            remaining = goal.max_params - residual.n_params
            most = np.minimum(residual.terms_left, goal.max_terms - residual.n_terms)
            allowed = (
                (configs.params <= remaining) & (most > 0) & (True if banned is None else ~banned)
            )
            if not allowed.any():
                break
            self._search.charge(_with_waste(configs.params, remaining))
            config = self._search.best(allowed)
            i = configs.index[config]
            before = residual.rss
            size = batch or BATCH_FRACTION * residual.n_params
            size = min(size, remaining if self._is_quick else remaining / 2)
            rank = min(size // configs.params[i], most[i])
            added.append(residual.take(config, max(int(rank), 1)))
            if residual.rss >= before:
                break
        return added

    def _weakest(self) -> list[tuple[Group, float]]:
        """The group and the gain of each term but the strongest, the least for its size first."""
        self._residual.sort()
        groups = self._residual.groups.values()
        gains = [(group, gain) for group in groups for gain in group.energies[::-1].tolist()]
        return sorted(gains, key=lambda pair: pair[1] / pair[0].term_params)[:-1]

    def _put_back(self, terms: list[tuple[Group, float]]) -> None:
        for config, count in Counter(group.config for group, _ in terms).items():
            self._residual.put_back(config, count)

    def _give_up(self, n_params: float) -> None:
        """Put back the weakest terms, at least one, until ``n_params`` are free."""
        terms = self._weakest()
        freed = np.cumsum([group.term_params for group, _ in terms])
        self._put_back(terms[: np.searchsorted(freed, n_params) + 1])

    def trim(self) -> None:
        """Put back terms that the goal can do without."""
        residual = self._residual
        rss = self._goal.rss
        while residual.rss < rss and residual.n_terms > 1:
            terms = self._weakest()
            losses = np.cumsum([gain for _, gain in terms])
            count = int(np.searchsorted(losses, rss - residual.rss))
            # One more may go if backfitting makes up for some of its loss.
            if not count and (self._is_quick or not terms or residual.rss + losses[0] / 2 > rss):
                return
            saved = residual.snapshot()
            self._put_back(terms[: max(count, 1)])
            if residual.rss > rss:
                sweeps = min(QUICK_SWEEPS, self._sweeps) if self._is_quick else self._sweeps
                backfit(residual, self._tol, sweeps, OVER_RELAXATION, to_beat=rss)
            if residual.rss > rss:
                residual.restore(saved)
                return
            if self._is_quick:
                return


def _with_waste(params: Array, remaining: float) -> Array:
    """What each term costs, counting the end of the budget that it would leave unusable."""
    prices = np.append(0, np.unique(params))
    left = np.clip(remaining - params, 0, 2 * prices[1])
    waste = left - prices[np.searchsorted(prices, left, side="right") - 1]
    costs: Array = params + np.where(left < 2 * prices[1], waste, 0)
    return costs


def stop_reason(residual: Residual, plan: Plan, goal: Goal) -> StopReason:
    if residual.rss <= goal.rss:
        return "exact" if plan.options.rel_error is None else "rel_error"
    if residual.n_terms >= goal.max_terms:
        return "max_terms"
    if plan.options.budget is not None:
        return "budget"
    return "max_params" if goal.max_params < math.inf else "precision"
