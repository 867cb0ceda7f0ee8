"""Choosing the configuration of the next term without scoring them all.

A sample of every configuration says where to look, and so do earlier scores. The most promising
are scored in full. The search then climbs from the leaders to their neighbours, beside any
others that could win, until its allowance for the step is spent.

Scores here are in nats, ``-ln(1 - share)``, which is what a term takes off the log of the RSS.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .jit import kernel
from .residual import Residual
from .sampling import sampler_for
from .types import Array, Config

#: Shares closer to 1 than this differ by rounding alone, so the fewest parameters win.
RESOLUTION = 1e-13
#: Configurations scored first: by their samples, and by their earlier scores.
BY_SAMPLE = 2
BY_MEMORY = 3
#: The search climbs from this many leaders, and scores so many before it takes stock again.
LEADERS = 2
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
#: The samples of a larger array than this are larger too, and lead the search more surely.
LARGE = 1_000_000
LEAST_SCORES_IF_LARGE = 9
#: How far a sample, or an earlier gain, may understate what a term would gain.
SAMPLE_SLACK = 1.5
MEMORY_SLACK = 1.08
#: An earlier share is not expected to grow by more than this factor as the RSS falls.
MOST_GROWTH = 1.8
#: A score is forgotten once its sample has grown by this factor: new structure has come to light.
SURPRISE = 2.5
#: The leader is expected to score no less than its forecast over this.
DOUBT = 1.15


class Objective(Protocol):
    """How a term's score and its parameters trade off."""

    def merit(self, nats: Array, params: Array) -> Array:
        """Higher is better."""

    def bar(self, merit: float, params: Array) -> Array:
        """The shares that would match a merit."""


def to_nats(shares: Array) -> Array:
    nats: Array = -np.log(np.maximum(1 - shares, RESOLUTION))
    return nats


@dataclass(frozen=True)
class Criterion:
    """The drop in the information criterion, for each cell."""

    cost: float  # the penalty, over the number of cells

    def merit(self, nats: Array, params: Array) -> Array:
        return (
            nats - max(self.cost, 1e-14) * params
        )  # so that even without a penalty, size breaks ties

    def bar(self, merit: float, params: Array) -> Array:
        bar: Array = -np.expm1(-np.maximum(merit + self.cost * params, 0))
        return bar


class Yield:
    """The gain for each parameter."""

    def merit(self, nats: Array, params: Array) -> Array:
        merit: Array = -np.expm1(-nats) / params
        return merit

    def bar(self, merit: float, params: Array) -> Array:
        return merit * params


def _top(merits: Array, among: Array, count: int) -> Array:
    """Those of the indices ``among`` with the highest merits, best first."""
    return among[(-merits[among]).argsort(kind="stable")[:count]]


@kernel
def _forecast(memory: Array, sample: Array, blur: Array, rss: float) -> tuple[Array, Array, Array]:
    """Whose earlier score still tells, and the likely and the highest score of each."""
    known, likely, highest = np.zeros(len(sample), np.bool_), sample.copy(), sample.copy()
    for i, (old_score, old_sample, old_rss) in enumerate(zip(memory[0], memory[1], memory[2])):  # noqa: B905
        known[i] = old_rss > 0 and sample[i] < SURPRISE * old_sample + blur[i]
        if not known[i]:
            highest[i] = SAMPLE_SLACK * sample[i] + blur[i]
            continue
        # Later terms may have taken part of a gain, or have left it whole in a smaller RSS.
        growth = min(old_rss / rss, MOST_GROWTH)
        whole = -math.log1p(-min(-math.expm1(-old_score) * growth, 0.9))
        highest[i] = MEMORY_SLACK * max(whole, old_score)
        # A sample keeps its cells, so it keeps its bias and its change is news.
        change = (sample[i] + 1e-9) / (old_sample + 1e-9)
        likely[i] = min(old_score * math.sqrt(change * math.sqrt(growth)), highest[i])
    return known, likely, highest


class Search:
    """The search over one residual, which remembers its scores from term to term."""

    def __init__(self, residual: Residual, objective: Objective) -> None:
        self._residual, self._objective = residual, objective
        configs = self._configs = residual.configs
        #: What a term of each configuration costs.
        self.costs = configs.params
        cells = math.prod(configs.shape)
        self._round = SMALL_ROUND if cells <= SMALL else ROUND
        typical = min(STEP_CELLS * math.sqrt(len(configs)) / cells, STEP_SHARE * len(configs))
        least = LEAST_SCORES if cells <= LARGE else LEAST_SCORES_IF_LARGE
        self._allowance = max(typical, least, self._round)
        self._steps = 0
        # Each one's last score, and its sample and the RSS at that time.
        self._memory = np.zeros((3, len(configs)))
        self._score, self._sample, self._rss = self._memory

    def best(self, allowed: Array, thorough: bool = False) -> Config:
        """The best of the allowed configurations. A thorough search scores every one."""
        merits = np.full(len(self._configs), -np.inf)
        if np.count_nonzero(allowed) == 1:
            return self._configs.configs[int(allowed.argmax())]
        if not self._residual.setting.exhaustive:
            self._climb(allowed, merits)
        if thorough or self._residual.setting.exhaustive:
            rest = np.flatnonzero(allowed & (merits == -np.inf))
            if len(rest):
                self._rescore(rest, merits, rest[:0])
        return self._configs.configs[int(merits.argmax())]

    def _rescore(self, chosen: Array, merits: Array, later: Array) -> None:
        costs, leader = self.costs[chosen], float(merits.max())

        def bars(reached: Array) -> Array:
            best = self._objective.merit(to_nats(reached), costs).max()
            return self._objective.bar(max(leader, best), costs)

        self._score[chosen] = nats = to_nats(self._residual.scores(chosen, bars, later))
        self._rss[chosen] = self._residual.rss
        merits[chosen] = self._objective.merit(nats, costs)

    def _climb(self, allowed: Array, merits: Array) -> None:
        residual, merit, costs = self._residual, self._objective.merit, self.costs
        sample = to_nats(residual.estimate())
        blur = sampler_for(self._configs, residual.setting.seed).blur
        known, likely, highest = _forecast(self._memory, sample, blur, residual.rss)
        guess, hope = merit(likely, costs), merit(highest, costs)
        hope[~allowed] = -np.inf
        later = _top(guess, allowed.nonzero()[0], len(guess))
        later = later[hope[later] >= merit(likely[later[:1]] / DOUBT, costs[later[:1]])]
        # The first round takes some on trust in their samples, and more on their earlier scores.
        place = np.where(
            known[later], known[later].cumsum() / BY_MEMORY, (~known[later]).cumsum() / BY_SAMPLE
        )
        scored = chosen = later[place <= self._round / ROUND]
        # Early steps gain most, so they may search most.
        self._steps += 1
        allowance = round(self._allowance * (0.7 + 1.5 / (1 + self._steps)))
        while len(chosen):
            self._rescore(chosen, merits, later)
            self._sample[chosen], hope[chosen] = sample[chosen], -np.inf
            if len(scored) >= allowance or not (open_ := hope > merits.max()).any():
                break
            near = (self._configs.neighbours(i) for i in _top(merits, scored, LEADERS))
            among = next((n[open_[n]] for n in near if open_[n].any()), scored[:0])
            # Samples of real fields run high, all by much the same factor.
            bias = self._score[scored].sum() / (sample[scored].sum() + 1e-9)
            guess = merit(np.where(known, likely, bias * sample), costs)
            nearby = _top(guess, among, self._round // 2)
            open_[nearby] = False
            others = _top(guess, open_.nonzero()[0], self._round - len(nearby))
            chosen = np.concatenate([nearby, others])[: allowance - len(scored)]
            scored = np.concatenate([scored, chosen])
