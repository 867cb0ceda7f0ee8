"""The few configurations of a large array that are worth a spectrum, going by a sample."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays.configs import tile_of
from ...arrays.types import Config
from ...residual.base import Residual
from ...residual.patches import Sample
from .goal import Goal
from .single import Survey, greedy_start

#: The best tile grows with the array, and more slowly than the square root of its cells.
#: So these powers of the ratio of cells take the sample's best tile to likely ones.
GROWTHS = (0.25, 0.1, 0.4)
#: Spectra of a larger sample take longer than those of the shortlist itself.
SAMPLE_CELLS = 2**20
#: The number of tiles to try near each.
NEAREST = 2
#: Leaving 1% of a budget unspent costs about as much as a tile whose side is a third off.
WASTE = 10
#: A sample shows hybrid structure if a few greedy terms leave this share of the error, or need this
#: share of the parameters, of its best single configuration.
HYBRID_SHARE = 0.7


class Shortlist(NamedTuple):
    configs: list[Config]  # the most likely first
    n_params: float  # that the goal is expected to take
    is_hybrid: bool


def shortlist(residual: Residual, sample: Sample | None, goal: Goal) -> Shortlist:
    configs = residual.configs
    cells = math.prod(residual.shape)
    usable = np.flatnonzero(configs.params <= goal.max_params - residual.n_params)
    tiles = np.array(configs.shape) // configs.counts[usable]
    # The SVD and the EOFs, which no patch can show.
    uncut = usable[((tiles == 1) | (tiles == configs.shape)).all(axis=1)].tolist()
    n_params = (
        goal.max_params if goal.rss <= residual.exact_rss else min(goal.max_params, cells / 20)
    )
    sample = sample and sample.thinned(SAMPLE_CELLS)
    own = sample and sample.residual(residual.setting)
    ratio = math.prod(own.shape) / cells if own else 0.0
    if not (own and sample and own.configs.params.min() <= goal.max_params * ratio):
        chosen = [*configs.spread(usable, math.isqrt(cells) // 3), *uncut]
        return Shortlist([configs.configs[i] for i in dict.fromkeys(chosen)], n_params, False)
    rss = goal.rss / residual.count * own.count / own.unit**2
    scaled = replace(goal, rss=max(rss, own.exact_rss), max_params=goal.max_params * ratio)
    survey = Survey(own, scaled)
    missed, value, _ = survey.ratings[survey.best].badness
    if not missed:
        n_params = min(value / ratio, goal.max_params)
    best = np.log(tile_of(survey.best, own.shape))
    chosen = []
    waste = (
        0.0
        if goal.max_params == math.inf
        else goal.max_params % configs.params[usable] / goal.max_params
    )
    for power in GROWTHS:
        cut = best > 0
        wanted = best - cut * power * math.log(ratio) / cut.sum()
        distances = np.square(np.log(tiles) - wanted).sum(axis=1) + WASTE * waste
        chosen += usable[np.argsort(distances, kind="stable")[:NEAREST]].tolist()
    itself = configs.index[sample.config_of(survey.best)]
    chosen = [*chosen[:1], *uncut, *chosen[1:], *[itself] * (itself in usable)]
    greedy_start(own, scaled)
    is_hybrid = scaled.badness(own.n_params, own.rss)[:2] < (missed, HYBRID_SHARE * value)
    return Shortlist([configs.configs[i] for i in dict.fromkeys(chosen)], n_params, is_hybrid)
