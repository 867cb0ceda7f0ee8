"""A slice in memory as the source of a fit: which algorithm runs, and on which padding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from numpy.typing import ArrayLike

from ..arrays.configs import ConfigSet, all_configs, divisors
from ..arrays.gil import concurrently
from ..arrays.inputs import as_float, as_weights, survey
from ..arrays.moments import Moments, rms_difference
from ..arrays.thresholds import MEDIUM_ARRAY, SMALL_ARRAY, is_large
from ..arrays.tiling import cover, grid_of
from ..model.kronecker_sum import KroneckerSum
from ..residual.base import Setting
from ..residual.checkpoint import digest
from ..residual.dense import DenseResidual
from ..residual.patches import Sample
from .backfitting import fit_known
from .criterion import information
from .fitting import Run, near_rounding
from .greedy import GreedySearch, greedy
from .options import Plan
from .sized.budget import fit_to_size
from .sized.goal import Goal
from .sized.padding import quick_search, thorough_search
from .sized.shortlist import Shortlist, shortlist
from .sized.single import CLOSE, Survey, greedy_start

#: An awkward size with a divisor in this range, such as 721, offers tiles enough for a few terms.
USEFUL_SIDES = range(5, 17)
#: It is then padded only if that lowers the logarithm of the first term's RSS by this much.
#: Mirrored edges have a kink, which costs a smooth field more than the further tiles gain.
CLEAR_LEAD = 0.65


class ArraySource:
    def __init__(
        self, array: ArrayLike, weights: ArrayLike | None, moments: Moments | None = None
    ) -> None:
        self._values = as_float(array)
        self._weights = None if weights is None else as_weights(weights, self._values)
        self.dtype = self._values.dtype
        with concurrently():
            self.moments = moments or survey(self._values, self._weights)

    def fingerprint(self) -> str:
        return digest(self._values, self._weights)

    def residual(self, setting: Setting) -> DenseResidual:
        return DenseResidual.of(setting, self._values, self._weights)

    def runs(self, plan: Plan, setting: Callable[[ConfigSet], Setting]) -> Iterator[Run]:
        options = plan.options
        first = self.residual(setting(plan.grids[0]))
        is_once = self._values.size > MEDIUM_ARRAY and options.search == "fast"
        if options.configs:
            return iter([(first, fit_known(first, plan))])
        if not options.by_size:
            return _greedy_runs(first, plan, is_once)
        if first.is_large:
            return self._large_run(first, plan)
        if is_once and is_large(plan.shape) and not options.candidates:
            return _quick_run(first, plan)
        return _thorough_runs(first, plan, is_once)

    def _large_run(self, residual: DenseResidual, plan: Plan) -> Iterator[Run]:
        """A sample of patches names a few configurations of each padding, to choose among."""
        offers = []
        for grid in plan.grids:
            residual = residual if grid is residual.configs else residual.reshaped(grid)
            goal = Goal.of(plan, residual)
            sample = Sample.of(self._values, self._weights, grid, plan.options.seed)
            listed = shortlist(residual, sample, goal)
            if listed.is_hybrid or len(plan.grids) == 1:
                offers = [((False, 0.0), grid, listed)]
                break
            near = replace(goal, max_params=min(goal.max_params, 1.5 * listed.n_params))
            survey = Survey(residual, near, listed.configs)
            best = survey.best
            offers.append((survey.ratings[best].estimate, grid, listed._replace(configs=[best])))
        _, grid, listed = min(offers, key=lambda offer: offer[0])
        residual = residual if grid is residual.configs else residual.reshaped(grid)
        yield residual, fit_to_size(residual, plan, listed)

    def rms_error(self, model: KroneckerSum, expected: float) -> float:
        if self._values.size > SMALL_ARRAY and not near_rounding(self, expected):
            return expected
        cells = model.to_array()
        with concurrently():
            return rms_difference(cells, self._values, self._weights)


def _greedy_runs(first: DenseResidual, plan: Plan, is_once: bool) -> Iterator[Run]:
    residuals = [first, *map(first.reshaped, plan.grids[1:])]
    if not is_once or len(residuals) == 1:
        for residual in residuals:
            yield residual, greedy(residual, plan)
        return
    searches = [GreedySearch(residual, plan) for residual in residuals]
    grid = plan.grids[1]
    uses_padding = grid.worth_padding(plan.shape)
    has_used_it = False
    # Until a term cuts a padded axis, the two searches take the same terms.
    while not (has_used_it or searches[1].stop_reason):
        for search in searches:
            search.step()
        has_used_it = any(uses_padding[grid.index[config]] for config in residuals[1].groups)
    penalty = plan.options.penalty(first.count)
    plain, padded = (information(r.rss, 1.0, r.count, r.n_params, penalty) for r in residuals)
    awkward = set(plan.shape) - set(grid.shape)
    has_tiles = all(set(divisors(size)) & set(USEFUL_SIDES) for size in awkward)
    lead = (plain - padded) / first.count
    search = searches[has_used_it and lead > (CLEAR_LEAD if has_tiles else -CLOSE)]
    del first, residuals, searches
    yield search.residual, search.finish()


def _tight_grid(plan: Plan, tile: tuple[int, ...]) -> ConfigSet:
    return all_configs(cover(plan.shape, tile), plan.options.max_factor_size)


def _quick_run(residual: DenseResidual, plan: Plan) -> Iterator[Run]:
    goal = Goal.of(plan, residual)
    search = quick_search(residual, goal, may_pad=len(plan.grids) > 1)
    tile = search.best
    if plan.options.refine:  # a few terms of different configurations may beat any single one
        empty = residual.snapshot()
        greedy_start(residual, goal)
        is_hybrid = goal.badness(residual.n_params, residual.rss) < search.ratings[tile].badness
        residual.restore(empty)
        del empty
        if is_hybrid:
            yield residual, fit_to_size(residual, plan)
            return
    if cover(plan.shape, tile) != residual.shape:
        residual = residual.reshaped(_tight_grid(plan, tile))
    del search
    listed = Shortlist([grid_of(plan.shape, tile)], math.inf, False)
    yield residual, fit_to_size(residual, plan, listed)


def _thorough_runs(first: DenseResidual, plan: Plan, is_once: bool) -> Iterator[Run]:
    residuals = [first]
    if plan.grids[-1].shape != plan.shape:
        goal = Goal.of(plan, first)
        padded = first.reshaped(plan.grids[-1])
        search = thorough_search(padded, goal)
        tiles = [tile for tile in search.ratings if cover(plan.shape, tile) != plan.shape]
        if tiles:
            tile = min(tiles, key=lambda tile: search.ratings[tile].estimate)
            if cover(plan.shape, tile) != padded.shape:
                padded = first.reshaped(_tight_grid(plan, tile))
        residuals = [first, padded] if first.shape == plan.shape else [padded]
        if is_once and tiles and len(residuals) > 1:
            as_it_is = Survey(first, goal)
            missed, value = as_it_is.ratings[as_it_is.best].estimate
            is_padded = search.ratings[tile].estimate < (missed, value * (1 + CLOSE))
            residuals = [padded if is_padded else first]
        del search
    for residual in residuals:
        yield residual, fit_to_size(residual, plan)
