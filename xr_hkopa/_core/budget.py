"""The best model for a size or an error.

Start from the best single configuration and spend what is left. Then trade the weakest terms for
others of any configuration, backfit, and keep the trade only if it helps. So the result is never
worse than the start, which is never worse than the SVD.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .backfitting import backfit, is_optimal, limits
from .criterion import record
from .goal import Goal
from .history import Step, StopReason
from .options import Plan
from .outcome import Outcome
from .residual import Residual
from .search import Search
from .single import best_single
from .terms import Group
from .types import Array


class Trade(NamedTuple):
    share: float  # of the parameters, given up
    #: Buy only tiles that do not nest with the main one. They gain less at once, but straddle its
    #: edges, and backfitting then gains more.
    across: bool


TRADES = (
    Trade(0.15, True),
    Trade(0.25, False),
    Trade(0.08, True),
    Trade(0.0, False),
    Trade(0.25, True),
    Trade(0.2, False),
    Trade(0.15, True),
)
#: As many trades are tried as pass over this many cells in all, but always the least number.
TRADE_CELLS = 900_000
LEAST_TRADES = 4
#: Sweeps before a trade is judged, at most.
TRADE_SWEEPS = 14
#: Terms of different configurations creep along a shallow valley together. Overshooting each step
#: by this factor gets there in about half the sweeps, and still never raises the error.
OVERSHOOT = 1.6
#: One search spends up to this share of the parameters on the configuration that it finds.
BITE = 0.04


def fit_to_size(residual: Residual, plan: Plan) -> Outcome:
    options, goal = plan.options, Goal.of(plan, residual)
    penalty, (tol, max_sweeps) = options.penalty(residual.count), limits(options)
    before = residual.rss
    if before <= goal.rss:
        return Outcome("rel_error", ())
    start = residual.take(*best_single(residual, goal))
    history: list[Step] = list(record(residual, start, before, penalty))
    trader = _Trader(residual, goal, tol, min(TRADE_SWEEPS, max_sweeps))

    def note(added: list[Group]) -> None:
        if added:
            history.extend(record(residual, added[-1][-1:], residual.rss, penalty))

    if not options.refine:
        added = trader.spend()
        note(added)
        return Outcome(_reason(residual, plan, goal), history, (), [start, *added])
    trader.settle()
    note(trader.spend())
    count = max(TRADE_CELLS // math.prod(residual.shape), LEAST_TRADES)
    for trade in TRADES[:count] if len(residual.configs) > 1 else ():
        if residual.is_exact:
            break
        saved, old = residual.snapshot(), goal.badness(residual.n_params, residual.rss)
        added = trader.trade(trade, old[1] if old[0] else math.inf)
        if goal.badness(residual.n_params, residual.rss) < old:
            note(added)
        else:
            residual.restore(saved)
        del saved
    sweeps = [] if is_optimal(residual) else backfit(residual, tol, max_sweeps, OVERSHOOT)[0]
    trader.trim()
    return Outcome(_reason(residual, plan, goal), history, sweeps)


class _Trader:
    def __init__(self, residual: Residual, goal: Goal, tol: float, sweeps: int) -> None:
        self._residual, self._goal, self._tol, self._sweeps = residual, goal, tol, sweeps
        self._search = Search(residual, penalty=None)

    def trade(self, trade: Trade, to_beat: float) -> list[Group]:
        residual, counts = self._residual, self._residual.configs.counts
        main = np.array(max(residual.groups.values(), key=lambda g: g.rank * g.term_params).config)
        nested = (counts % main == 0).all(axis=1) | (main % counts == 0).all(axis=1)
        banned = nested if trade.across else (counts == main).all(axis=1)
        self._give_up(trade.share * residual.n_params)
        added = self.spend(banned if trade.share else None) + self.spend()
        self.settle(to_beat)
        return added

    def settle(self, to_beat: float = math.inf) -> None:
        if not is_optimal(self._residual):
            backfit(self._residual, self._tol, self._sweeps, OVERSHOOT, to_beat=to_beat)
        self.trim()

    def spend(self, banned: Array | None = None) -> list[Group]:
        """Add the terms that gain most for their size, until the goal is met or none fits."""
        residual, goal, configs = self._residual, self._goal, self._residual.configs
        added = []
        while residual.rss > goal.rss:
            room = goal.max_params - residual.n_params
            most = np.minimum(residual.terms_left, goal.max_terms - residual.n_terms)
            allowed = (configs.params <= room) & (most > 0) & (True if banned is None else ~banned)
            if not allowed.any():
                break
            self._search.charge(_with_waste(configs.params, room))
            config = self._search.best(allowed)
            i, before = configs.index[config], residual.rss
            rank = min(min(room / 2, BITE * residual.n_params) // configs.params[i], most[i])
            added.append(residual.take(config, max(int(rank), 1)))
            if residual.rss >= before:
                break
        return added

    def _weakest(self) -> tuple[Group, float]:
        """The group whose last term gains least for its size, and that term's gain."""
        gains = [(g, float(g[-1:].energies[0])) for g in self._residual.groups.values()]
        return min(gains, key=lambda pair: pair[1] / pair[0].term_params)

    def _give_up(self, n_params: float) -> None:
        """Put back the weakest terms, at least one, until ``n_params`` are free."""
        residual = self._residual
        residual.sort()
        keep = residual.n_params - max(n_params, 1)
        while residual.n_terms > 1 and residual.n_params > keep:
            residual.put_back(self._weakest()[0].config, 1)

    def trim(self) -> None:
        """Put back terms that the goal can do without."""
        residual, rss = self._residual, self._goal.rss
        while residual.rss < rss and residual.n_terms > 1:
            residual.sort()
            group, gain = self._weakest()
            if residual.rss + gain / 2 > rss:  # the others will make up for some of it
                return
            saved = residual.snapshot()
            residual.put_back(group.config, 1)
            if residual.rss > rss:
                backfit(residual, self._tol, self._sweeps, OVERSHOOT, to_beat=rss)
            if residual.rss > rss:
                residual.restore(saved)
                return


def _with_waste(params: Array, room: float) -> Array:
    """What each term costs, counting the end of the budget that it would leave unusable."""
    prices = np.append(0, np.unique(params))
    left = np.clip(room - params, 0, 2 * prices[1])
    waste = left - prices[np.searchsorted(prices, left, side="right") - 1]
    costs: Array = params + np.where(left < 2 * prices[1], waste, 0)
    return costs


def _reason(residual: Residual, plan: Plan, goal: Goal) -> StopReason:
    if residual.rss <= goal.rss:
        return "exact" if plan.options.rel_error is None else "rel_error"
    if residual.n_terms >= goal.max_terms:
        return "max_terms"
    if plan.options.budget is not None:
        return "budget"
    return "max_params" if goal.max_params < math.inf else "precision"
