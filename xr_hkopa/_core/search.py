"""Choosing the configuration of the next term without scoring them all.

A sample of every configuration says where to look, and so do earlier scores. Where it can, the
search takes larger samples of ever fewer. The most promising are scored in full. It then climbs
from the leaders to their neighbours, beside any others that could win, until its allowance for the
step is spent.
"""

from __future__ import annotations

import math

import numpy as np

from .contest import Contest
from .kernels import climb
from .residual import Residual
from .sampling import sampler_for
from .types import Array, Config

#: The search scores so many configurations before it takes stock again.
ROUND = 4
#: An array of up to this many cells is scored so quickly that taking stock would cost more. Its
#: rounds are large enough to take nearly every configuration that could win at once.
SMALL = 100_000
SMALL_ROUND = 48
#: A typical step scores this many cells for the square root of the number of configurations, as a
#: climb crosses a grid of them, and no more than a share of them, but always the least number.
STEP_CELLS = 550_000
STEP_SHARE = 0.15
LEAST_SCORES = 11
#: Beyond this many cells, samples grow and lead the search more surely, so the least number falls
#: slowly: to the first of these with fixed samples, and to the second with drawn ones.
LARGE = 400_000
FEWEST_SCORES = (9, 6)


class Search:
    """The search over one residual, which remembers its scores from term to term.

    It seeks the largest drop in the criterion that charges ``penalty`` for a parameter. With no
    penalty, it seeks the largest yield: the gain for each parameter.
    """

    def __init__(self, residual: Residual, penalty: float | None) -> None:
        self._residual, self._by_yield = residual, penalty is None
        # Never quite nothing, so that size breaks ties.
        self._price = max((penalty or 0.0) / residual.count, 1e-14)
        configs = self._configs = residual.configs
        cells = math.prod(configs.shape)
        self._round = SMALL_ROUND if cells <= SMALL else ROUND
        typical = min(STEP_CELLS * math.sqrt(len(configs)) / cells, STEP_SHARE * len(configs))
        least = LEAST_SCORES * min(LARGE / cells, 1) ** 0.2
        self._allowance = max(typical, least, FEWEST_SCORES[bool(residual.looks)], self._round)
        self._steps, self._lead = 0, -math.inf
        self._board = np.zeros(len(configs), climb.BOARD)
        self._merits, self._promises = self._board["merit"], self._board["promise"]
        self.charge(configs.params)

    def charge(self, params: Array) -> None:
        """Set how many parameters a term of each configuration counts as."""
        self._handicaps = np.log(params) if self._by_yield else self._price * params
        self._board["handicap"] = self._handicaps

    def best(self, allowed: Array, thorough: bool = False) -> Config:
        """The best of the allowed configurations. A thorough search scores every one."""
        if np.count_nonzero(allowed) == 1:
            return self._configs.configs[allowed.argmax()]
        self._merits[:] = self._lead = -math.inf
        if not self._residual.setting.exhaustive:
            self._climb(allowed)
        if thorough or self._residual.setting.exhaustive:
            self._promises[:] = -math.inf
            if len(rest := np.flatnonzero(allowed & (self._merits == -math.inf))):
                self._score(rest)
        return self._configs.configs[self._merits.argmax()]

    def all_merits(self) -> Array:
        """Score every configuration to the end, even those that are sure to lose."""
        self._score(np.arange(len(self._configs)), racing=False)
        return self._merits.copy()

    def _score(self, chosen: Array, racing: bool = True) -> None:
        contest = Contest(self._handicaps, self._by_yield, self._lead, self._promises, racing)
        shares = self._residual.scores(chosen, contest)
        best = climb.enter(self._board, self._by_yield, chosen, shares, self._residual.rss)
        self._lead = max(self._lead, best)

    def _forecast(self, allowed: Array) -> None:
        residual, rules = self._residual, (self._board, self._by_yield)
        if not residual.looks:
            shares, blur = (
                residual.estimate(),
                sampler_for(self._configs, residual.setting.seed).blur,
            )
            climb.forecast(*rules, np.arange(len(shares)), shares, blur, residual.rss, False)
        for count, side in residual.looks:
            chosen = np.flatnonzero(allowed)
            if len(chosen) > count:
                chosen = chosen[np.argsort(-self._board["guess"][chosen], kind="stable")[:count]]
            shares, blur = residual.look(chosen, side), np.full(len(chosen), 1 / side)
            climb.forecast(*rules, chosen, shares, blur, residual.rss, True)

    def _climb(self, allowed: Array) -> None:
        configs, rules = self._configs, (self._board, self._by_yield, self._round)
        self._forecast(allowed)
        chosen = climb.first_round(*rules, allowed)
        # Early steps gain most, so they may search most.
        self._steps += 1
        left = round(self._allowance * (0.7 + 1.5 / (1 + self._steps)))
        while len(chosen):
            self._score(chosen)
            if (left := left - len(chosen)) <= 0:
                break
            chosen = climb.next_round(*rules, self._lead, configs.counts, configs.places)[:left]
