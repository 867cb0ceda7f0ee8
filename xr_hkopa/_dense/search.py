"""Choosing the configuration of the next term without scoring them all.

A small sample of each rearranged matrix, and the scores of earlier steps, give every configuration
an estimate. On a large array, later stages take larger samples of the best. Then rounds of
configurations are scored in full: first the best estimates, and after them the neighbours of the
leader and any others that could still win, until the step has used its number of scores.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.thresholds import LARGE_ARRAY, SMALL_ARRAY
from .._arrays.types import Array, Config
from .._kernels import climb
from .._paper.greedy import GreedySearch
from .plan import Plan
from .residual.base import Residual
from .residual.sampling import sampler_for
from .residual.search_state import SearchState

#: The full scores in a typical step.
STEP_SCORES = 4
#: A small array is scored so quickly that choosing would cost more than scoring, so it gets nearly
#: every configuration that could win.
SMALL_STEP_SCORES = 64
#: A large array's last samples are large, and so are surer.
LARGE_STEP_SCORES = 3
#: The most for a step that goes by the gain for each parameter, as the exchanges of a budget do.
MOST_SIZED_SCORES = 16
#: Where the configurations are many, a step scores about this many cells for each of them.
CELLS_PER_CONFIG = 16_000


def _step_scores(cells: int, n_configs: int, per_parameter: bool) -> float:
    if cells <= SMALL_ARRAY:
        return SMALL_STEP_SCORES
    if cells > LARGE_ARRAY:
        return LARGE_STEP_SCORES
    scores = max(CELLS_PER_CONFIG * n_configs / cells, STEP_SCORES)
    # A search by BIC must find faint terms. The exchanges of a budget gain nothing from so many.
    return min(scores, MOST_SIZED_SCORES) if per_parameter else scores


class Search:
    """The search over one residual, which remembers its scores from term to term.

    It seeks the largest drop in the criterion that charges ``penalty`` for a parameter. With no
    penalty, it seeks the largest gain per parameter.
    """

    def __init__(self, residual: Residual, penalty: float | None) -> None:
        self._residual = residual
        self._per_parameter = penalty is None
        # Never quite nothing, so that size breaks ties.
        self._price = max((penalty or 0.0) / residual.count, 1e-14)
        configs = self._configs = residual.configs
        cells = math.prod(configs.shape)
        self._step_scores = _step_scores(cells, len(configs), self._per_parameter)
        self._round = (SMALL_STEP_SCORES if cells <= SMALL_ARRAY else STEP_SCORES) // 2
        self._steps = 0
        self._best_merit = -math.inf
        self._table = np.zeros(len(configs), climb.ENTRY)
        self._merits = self._table["merit"]
        self._estimates = self._table["expected_merit"]
        self.charge(configs.params)

    def charge(self, params: Array) -> None:
        """Set how many parameters a term of each configuration counts as."""
        self._penalties = np.log(params) if self._per_parameter else self._price * params
        self._table["penalty"] = self._penalties

    def best(self, allowed: Array, thorough: bool = False) -> Config:
        """The best of the allowed configurations. A thorough search scores every one."""
        if np.count_nonzero(allowed) == 1:
            return self._configs.configs[allowed.argmax()]
        self._merits[:] = self._best_merit = -math.inf
        if not self._residual.setting.exhaustive:
            self._climb(allowed)
        if thorough or self._residual.setting.exhaustive:
            self._estimates[:] = -math.inf
            if len(rest := np.flatnonzero(allowed & (self._merits == -math.inf))):
                self._score(rest)
        return self._configs.configs[self._merits.argmax()]

    def all_merits(self) -> Array:
        """Score every configuration to convergence, even those that are sure to lose."""
        self._score(np.arange(len(self._configs)), prune=False)
        return self._merits.copy()

    def _score(self, chosen: Array, prune: bool = True) -> None:
        residual = self._residual
        per_parameter = self._per_parameter
        state = SearchState(
            self._penalties, per_parameter, self._best_merit, self._estimates, prune
        )
        shares = residual.scores(chosen, state)
        best = climb.record_scores(self._table, per_parameter, chosen, shares, residual.rss)
        self._best_merit = max(self._best_merit, best)

    def _estimate(self, allowed: Array) -> None:
        residual = self._residual
        rules = (self._table, self._per_parameter)
        if not residual.stages:
            shares = residual.estimate()
            errors = sampler_for(self._configs, residual.setting.seed).sampling_error
            everyone = np.arange(len(shares))
            climb.record_samples(*rules, everyone, shares, errors, residual.rss, False)
        for count, side in residual.stages:
            chosen = np.flatnonzero(allowed)
            if len(chosen) > count:
                order = np.argsort(-self._table["expected_merit"][chosen], kind="stable")
                chosen = chosen[order[:count]]
            shares = residual.sample(chosen, side)
            errors = np.full(len(chosen), 1 / side)
            climb.record_samples(*rules, chosen, shares, errors, residual.rss, True)

    def _climb(self, allowed: Array) -> None:
        configs = self._configs
        rules = (self._table, self._per_parameter, self._round)
        self._estimate(allowed)
        chosen = climb.first_round(*rules, allowed)
        # The first terms gain most, so their steps get the most scores.
        self._steps += 1
        left = round(self._step_scores * (0.7 + 1.5 / (1 + self._steps)))
        while len(chosen):
            self._score(chosen)
            if (left := left - len(chosen)) <= 0:
                break
            near = configs.neighbours(int(self._merits.argmax()))
            chosen = climb.next_round(*rules, self._best_merit, near)[:left]


def greedy_search(residual: Residual, plan: Plan) -> GreedySearch:
    """The paper's loop, with this search as its choice of a configuration."""
    rules = plan.rules(residual.count)
    return GreedySearch(residual, rules, Search(residual, rules.penalty).best)
