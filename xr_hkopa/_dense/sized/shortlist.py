"""The few configurations of an array in chunks that are worth a spectrum, going by a sample."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays.configs import tile_of
from ..._arrays.sizes import TASK_CELLS
from ..._arrays.types import Config
from ..residual.base import Residual
from ..residual.patches import Sample
from .goal import Goal
from .ratings import WASTE, TileRatings, usual_tile_cells
from .start import greedy_start

#: The best tile grows with the array, and more slowly than the square root of its cells.
#: So these powers of the ratio of cells take the sample's best tile to likely ones.
GROWTHS = (0.25, 0.1, 0.4)
#: An array counts as hybrid if, on a sample, greedy terms beat the best tile by this factor.
HYBRID_LEAD = 1.3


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
    n_params = goal.max_params
    if goal.rss > residual.exact_rss:
        n_params = min(goal.max_params, cells / 20)
    sample = sample and sample.thinned(TASK_CELLS)
    own = sample and sample.residual(residual.setting)
    ratio = math.prod(own.shape) / cells if own else 0.0
    if not (own and sample and own.configs.params.min() <= goal.max_params * ratio):
        chosen = [*configs.spread(usable, usual_tile_cells(residual.shape)), *uncut]
        return Shortlist([configs.configs[i] for i in dict.fromkeys(chosen)], n_params, False)

    rss = goal.rss / residual.count * own.count / own.unit**2
    scaled = replace(goal, rss=max(rss, own.exact_rss), max_params=goal.max_params * ratio)
    search = TileRatings(own, scaled)
    missed, value, _ = search.ratings[search.best].badness
    if not missed:
        n_params = min(value / ratio, goal.max_params)
    waste = np.zeros(len(usable))
    if goal.max_params < math.inf:
        waste = goal.max_params % configs.params[usable] / goal.max_params
    best = np.log(search.best)
    is_cut = best > 0
    chosen = []
    for power in GROWTHS:
        wanted = best - is_cut * power * math.log(ratio) / is_cut.sum()
        distances = np.square(np.log(tiles) - wanted).sum(axis=1) + WASTE * waste
        nearest, runner_up = usable[np.argsort(distances, kind="stable")].take([0, 1], mode="clip")
        chosen += [nearest, runner_up]
    chosen = [chosen[0], *uncut, *chosen[1:]]
    if (itself := configs.index[tile_of(search.best, configs.shape)]) in usable:
        chosen.append(itself)
    is_hybrid = greedy_start(own, scaled, (missed, value / HYBRID_LEAD, 0.0))
    return Shortlist([configs.configs[i] for i in dict.fromkeys(chosen)], n_params, is_hybrid)
