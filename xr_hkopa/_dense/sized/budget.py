"""The best model for a size or an error.

Spend what the start leaves. Then exchange the weakest terms for terms of other configurations,
backfit, and keep each exchange only if it helps. So the result is never worse than the start, which
is never worse than the SVD.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ..._arrays.sizes import MOST_PASSES, TRIAL_CELLS
from ..._arrays.terms import Group
from ..._arrays.thresholds import LARGE_ARRAY, is_large
from ..._arrays.types import Array, Shape
from ..._model.history import StopReason
from ..._paper.backfitting import backfit, is_optimal
from ..._paper.criterion import record
from ..._paper.rules import Outcome
from ..plan import Plan
from ..residual.base import Residual
from ..search import Search
from .goal import Goal

#: The most steps of the history after the start. A stored model sets aside room for them.
LATER_STEPS = 8
#: The shares of the parameters that the exchanges give up, in turn.
EXCHANGED_SHARES = (0.2, 0.25, 0.1, 0.15)
#: One search spends this share of the parameters on the configuration that it finds.
BATCH_SHARE = 0.05
#: Terms of different configurations are correlated, so backfitting converges slowly. Over-relaxing
#: each step by this factor takes about half the sweeps, and still never raises the error.
OVER_RELAXATION = 1.6
#: An exchange that gains less than this share counts as a failure.
LEAST_GAIN = 2e-3


def fit_to_size(residual: Residual, plan: Plan) -> Outcome:
    """Improve on the terms that ``residual`` has from its start."""
    options = plan.options
    goal = Goal.of(plan, residual)
    penalty = options.penalty(residual.count)
    start = list(residual.groups.values())
    history = [step for group in start for step in record(residual, group, residual.total, penalty)]
    most_steps = len(history) + LATER_STEPS

    def note(added: list[Group]) -> None:
        if added and len(history) < most_steps:
            history.extend(record(residual, added[-1][-1:], residual.rss, penalty))

    exchanger = _Exchanger(residual, plan, goal)
    added = exchanger.spend(goal)
    note(added)
    if not options.refine:
        return Outcome(stop_reason(residual, plan, goal), history, (), [*start, *added])

    del start, added
    if not is_large(plan.shape):
        exchanger.settle()
    failures = 0
    for number in range(_most_exchanges(plan.shape) if len(residual.configs) > 1 else 0):
        if residual.is_exact or failures == len(EXCHANGED_SHARES):
            break
        missed, before, _ = goal.badness(residual.n_params, residual.rss)
        note(exchanger.exchange(_share(number, plan.shape), across=number % 2 == 0))
        after = goal.badness(residual.n_params, residual.rss)[:2]
        failures = 0 if after < (missed, (1 - LEAST_GAIN) * before) else failures + 1
    # A second round of sweeps gains about 2%, which is not worth its passes over a large array.
    if not exchanger.sweeps or math.prod(plan.shape) <= LARGE_ARRAY:
        exchanger.settle()
    return Outcome(stop_reason(residual, plan, goal), history, exchanger.sweeps)


def _most_exchanges(shape: Shape) -> int:
    """On a large array, a second exchange would add a third to the time or more."""
    return 1 if is_large(shape) else 2 * TRIAL_CELLS // math.prod(shape)


def _share(number: int, shape: Shape) -> float:
    """The share of the parameters that an exchange gives up."""
    if not is_large(shape):
        return EXCHANGED_SHARES[number % len(EXCHANGED_SHARES)]
    # This is the only exchange. The larger the array, the more it gains from other tiles.
    return EXCHANGED_SHARES[-1] * (1 if math.prod(shape) <= LARGE_ARRAY else 2)


class _Exchanger:
    def __init__(self, residual: Residual, plan: Plan, goal: Goal) -> None:
        self._residual = residual
        self._goal = goal
        self._tol, self._max_sweeps = plan.options.limits
        if is_large(plan.shape) and plan.options.max_sweeps is None:
            self._max_sweeps = MOST_PASSES
        self._search = Search(residual, penalty=None)
        #: The relative error after each sweep, the last time that the present terms were settled.
        self.sweeps: list[float] = []
        #: The configurations that an exchange has tried in vain.
        self._has_failed = np.zeros(len(residual.configs), bool)

    def exchange(self, share: float, across: bool) -> list[Group]:
        """Give up a share of the parameters for other terms, if that helps. Returns the new terms.

        With ``across``, the new tiles do not nest with the main tile. They gain less at once, but
        straddle its edges, and backfitting then gains more.
        """
        residual = self._residual
        saved = residual.snapshot()
        rss = residual.rss
        badness = self._goal.badness(residual.n_params, rss)
        counts = residual.configs.counts
        main = np.array(max(residual.groups.values(), key=lambda g: g.rank * g.term_params).config)
        banned = (counts == main).all(axis=1)
        if across:
            banned = (counts % main == 0).all(axis=1) | (main % counts == 0).all(axis=1)
        goal = self._goal
        if rss <= goal.rss:
            # Toward an error, the size stays and backfitting must win the error back.
            goal = replace(goal, max_params=residual.n_params)

        self._give_up(share * residual.n_params)
        added = self.spend(goal, banned | self._has_failed) + self.spend(goal)
        self.settle(to_beat=rss)
        if self._goal.badness(residual.n_params, residual.rss) < badness:
            return added
        residual.restore(saved)
        self.sweeps = []
        if added:
            self._has_failed[residual.configs.index[added[0].config]] = True
        return []

    def settle(self, to_beat: float = math.inf) -> None:
        """Backfit and trim."""
        self.sweeps = self._backfit(to_beat)
        self._trim()

    def _backfit(self, to_beat: float) -> list[float]:
        residual = self._residual
        if is_optimal(residual):
            return []
        return backfit(residual, self._tol, self._max_sweeps, OVER_RELAXATION, to_beat=to_beat)[0]

    def spend(self, goal: Goal, banned: Array | None = None) -> list[Group]:
        """Add the terms that gain most for their size, until the goal is met or none fits."""
        residual = self._residual
        configs = residual.configs
        added = []
        while residual.rss > goal.rss:
            remaining = goal.max_params - residual.n_params
            most = np.minimum(residual.terms_left, goal.max_terms - residual.n_terms)
            most = np.minimum(most, np.floor(remaining / configs.params))
            if banned is not None:
                most[banned] = 0
            if not (most > 0).any():
                break
            self._search.charge(_with_waste(configs.params, remaining))
            config = self._search.best(most > 0)
            i = configs.index[config]
            before = residual.rss
            rank = min(math.ceil(BATCH_SHARE * residual.n_params / configs.params[i]), most[i])
            added.append(residual.take(config, int(rank)))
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

    def _trim(self) -> None:
        """Put back terms that the goal can do without."""
        residual = self._residual
        rss = self._goal.rss
        while residual.rss < rss and residual.n_terms > 1:
            terms = self._weakest()
            losses = np.cumsum([gain for _, gain in terms])
            count = int(np.searchsorted(losses, rss - residual.rss))
            if not count:
                return
            saved = residual.snapshot()
            self._put_back(terms[:count])
            if residual.rss > rss:
                self._backfit(to_beat=rss)
            if residual.rss > rss:
                residual.restore(saved)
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
