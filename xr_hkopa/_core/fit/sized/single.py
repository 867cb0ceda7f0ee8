"""The best single configuration for a size or an error. One spectrum gives it at every rank."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...arrays.configs import ConfigSet
from ...arrays.terms import Group
from ...arrays.thresholds import SMALL_WORK
from ...arrays.types import Array, Config
from ...residual.base import Residual
from ..backfitting import backfit
from ..search import Search
from .goal import Goal, Rating

#: A climb starts where the short side of the rearranged matrix is about this long.
START_SIDE = 128
#: The climb goes on from the leader, and from runners-up within this share of it.
CLOSE = 0.04
LEADERS = 3
FINALISTS = 4
#: The greedy start takes up to this many terms, while each explains this share of what is left.
GREEDY_TERMS = 20
GREEDY_SHARE = 0.1
GREEDY_SWEEPS = (1e-3, 20)


class Survey:
    """Ratings of the configurations that a climb toward the goal passes, or of those given."""

    def __init__(self, residual: Residual, goal: Goal, among: Sequence[Config] = ()) -> None:
        self._residual = residual
        self._goal = goal
        self._configs = residual.configs
        complete = float((self._configs.max_rank * self._configs.params).max())
        self.allowance = min(goal.max_params - residual.n_params, complete)
        self.ratings = dict(zip(among, self.rate(residual, list(among)), strict=True))
        if not among:
            self._climb()

    @property
    def best(self) -> Config:
        return min(self.ratings, key=lambda config: self.ratings[config].badness)

    def rate(self, residual: Residual, configs: list[Config]) -> list[Rating]:
        chosen = [residual.configs.index[config] for config in configs]
        ranks = self.ranks(residual.configs)[chosen]
        params = residual.configs.params[chosen]
        tails = residual.tails(configs, ranks.tolist())
        return [
            self._goal.rate(tail, int(cost), int(rank), self.allowance)
            for tail, cost, rank in zip(tails, params, ranks, strict=True)
        ]

    def ranks(self, configs: ConfigSet) -> Array:
        most = np.minimum(configs.max_rank, self._goal.max_terms)
        ranks: Array = np.minimum(most, self.allowance // configs.params).astype(np.int64)
        return ranks

    def _climb(self) -> None:
        configs = self._configs
        usable = self.ranks(self._configs) > 0
        if (worth := usable & configs.worth_padding(self._residual.setting.shape)).any():
            usable = worth
        chosen = self._starts(np.flatnonzero(usable))
        while new := [c for i in sorted(chosen) if (c := configs.configs[i]) not in self.ratings]:
            self.ratings.update(zip(new, self.rate(self._residual, new), strict=True))
            leaders = sorted((rating.estimate, config) for config, rating in self.ratings.items())
            missed, value = leaders[0][0]
            close = [
                c for estimate, c in leaders[:LEADERS] if estimate <= (missed, value * (1 + CLOSE))
            ]
            near = [configs.neighbours(configs.index[config]) for config in [*close, self.best]]
            chosen = set(np.flatnonzero(np.any(near, axis=0) & usable).tolist())

    def _starts(self, usable: Array) -> set[int]:
        configs = self._configs
        short = configs.max_rank[usable].astype(float)
        work = (short * math.prod(configs.shape) / 2 + 4 * short**3).sum()
        if self._residual.setting.exhaustive or work < SMALL_WORK:
            return set(usable.tolist())
        # Planted structure has no slopes to climb, but shows in the samples.
        planted = usable[np.argmax((self._residual.estimate() / configs.params)[usable])]
        return {*configs.spread(usable, START_SIDE), int(planted)}


def greedy_start(residual: Residual, goal: Goal) -> list[Group]:
    """Take the strong terms by BIC, and backfit them.

    A field that is a few terms of different configurations needs hundreds of any single one.
    """
    search = Search(residual, math.log(residual.count))
    found = list[Group]()
    while residual.rss > goal.rss and len(found) < min(GREEDY_TERMS, goal.max_terms):
        allowed = residual.configs.params <= goal.max_params - residual.n_params
        if not (allowed := allowed & (residual.terms_left > 1)).any():
            break
        before = residual.rss
        term = residual.take(search.best(allowed))
        if residual.rss > (1 - GREEDY_SHARE) * before:
            residual.put_back(term.config, 1)
            break
        found.append(term)
        # Terms that disturb each other leave errors, which later terms would be spent on.
        if len(residual.groups) > 1:
            backfit(residual, GREEDY_SHARE / 2, GREEDY_SWEEPS[1])
    if len(residual.groups) > 1:
        backfit(residual, *GREEDY_SWEEPS)
    return found


def best_single(
    residual: Residual, goal: Goal, among: Sequence[Config] = ()
) -> tuple[Config, int, tuple[bool, float, float]]:
    """The configuration, and its number of terms, that comes closest to the goal, and how close."""
    ratings = Survey(residual, goal, among).ratings
    leaders = sorted(ratings, key=lambda config: ratings[config].badness)

    def tried(config: Config) -> tuple[bool, float, float]:
        saved = residual.snapshot()
        residual.take(config, ratings[config].rank)
        badness = goal.badness(residual.n_params, residual.rss)
        residual.restore(saved)
        return badness

    # Under weights a spectrum is only a guide, so the leaders are fitted to see.
    # On a large array that would take a third of the time, and gain under 1%.
    if residual.weighted and not residual.is_large:
        missed, value, _ = ratings[leaders[0]].badness
        close = (missed, value * (1 + 3 * CLOSE), math.inf)
        finalists = [c for c in leaders[:FINALISTS] if not among or ratings[c].badness <= close]
        badness, best = min((tried(config), config) for config in finalists)
        return best, ratings[best].rank, badness
    return leaders[0], ratings[leaders[0]].rank, ratings[leaders[0]].badness
