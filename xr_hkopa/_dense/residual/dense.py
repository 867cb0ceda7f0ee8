"""The residual of an array in memory whose cells all count the same."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import als
from ..._arrays.configs import ConfigSet, sides
from ..._arrays.geometry import whole
from ..._arrays.precision import FLOAT32_RESOLUTION
from ..._arrays.terms import Group
from ..._arrays.thresholds import FEW_TERMS, LONG_ROW, SKETCHED_SIDE, SMALL_ARRAY
from ..._arrays.tiling import clear_padding, mirror_to
from ..._arrays.types import Array, Config, Shape
from ..._kernels import layout, refitting, scoring, vectors
from ..._kernels.lanczos import SCORING
from ..._kernels.rows import subtract_rows
from ..._paper.rearrangement import leading_terms, rss_after_leading_term
from .base import Residual, Setting
from .importance_sampling import Draw, plan_stages
from .sampling import sampler_for
from .search_state import SearchState
from .svd import TallMatrix, row_runs

logger = logging.getLogger("xr_hkopa")

#: Finds the left and the right factor of so many leading terms of a configuration.
Solver = Callable[[Config, int], list[Array]]

#: The Lanczos steps and tolerance that polish the winner of a search.
POLISHING = (30, 3e-6)
#: And for exhaustive search, where whole spectra would cost ten times as much for a large array.
CONVERGING = (300, 1e-10)


def _tail(energies: Array) -> Array:
    return np.append(np.cumsum(energies[::-1])[::-1], 0.0)


def _offsets(shape: Shape, config: Config) -> tuple[Array, Array]:
    return layout.offsets(np.array(shape), np.array(config))


_small_offsets = lru_cache(maxsize=64)(_offsets)


class DenseResidual(Residual):
    def __init__(self, setting: Setting, data: Array, weighted: bool = False) -> None:
        """Start from a ``working_copy`` in the padded shape. The residual takes over ``data``."""
        super().__init__(setting, weighted)
        self._data = data
        self._flat = data.reshape(-1)
        self._sizes = np.array(self.shape)
        self._buffer = np.empty(self._flat.size * (1 + weighted), data.dtype)
        self._energy = self._measure()  # unlike the RSS, this includes mirrored cells
        self._precise = True
        self._draw: Draw | None = None
        if self._flat.size > SMALL_ARRAY:
            self.stages = plan_stages(self.configs)

    def _mirrored_to(self, shape: Shape) -> Array:
        return mirror_to(self._data[whole(self.setting.shape)], shape)

    def reshaped(self, configs: ConfigSet) -> DenseResidual:
        """A residual that has no terms yet, with another padding."""
        return DenseResidual(
            replace(self.setting, configs=configs), self._mirrored_to(configs.shape)
        )

    def _measure(self) -> float:
        return vectors.dot(self._flat, self._flat)

    def _offsets(self, config: Config) -> tuple[Array, Array]:
        return (_small_offsets if self._flat.size <= SMALL_ARRAY else _offsets)(self.shape, config)

    @property
    def _takes_plain_step(self) -> bool:
        """Whether terms come from full SVDs. On a large array, iterations reach the same."""
        return self.setting.exhaustive and not self.weighted and self._flat.size <= SMALL_ARRAY

    def _searched(self) -> tuple[Array, Array | None]:
        """The cells, and any weights, on which configurations are scored."""
        return self._flat, None

    def _scoring_limits(self) -> tuple[int, float]:
        return CONVERGING if self.setting.exhaustive else SCORING

    def _scratch(self) -> tuple[Array, Array]:
        """A buffer for a rearranged matrix, and an empty array of the type for its vectors."""
        if self._precise:
            return self._buffer, np.empty(0, np.float64)
        if self._searched()[1] is not None:
            return self._buffer, np.empty(0, self._buffer.dtype)
        return self._buffer.view(np.float32), np.empty(0, np.float32)

    def _recall(self, question: object, compute: Callable[[], list[Array]]) -> list[Array]:
        return self.setting.journal.recall(question, compute)

    def estimate(self) -> Array:
        sampler = sampler_for(self.configs, self.setting.seed)
        return self._set_precision(sampler.estimate(*self._searched(), *sampler.offsets))

    def sample(self, chosen: Array, side: int) -> Array:
        if self._draw is None:
            widest = self.stages[-1][1]
            self._draw = Draw(*self._searched(), self.configs, widest, self.setting.seed)
        return self._set_precision(self._draw.shares(chosen, side))

    def _set_precision(self, shares: Array) -> Array:
        tiny = self._energy < 1e-12 * self._flat.size  # its fourth power would leave float32
        self._precise = tiny or bool(1 - shares.max() < FLOAT32_RESOLUTION)
        return shares

    def scores(self, chosen: Array, state: SearchState) -> Array:
        exhaustive = self.setting.exhaustive
        limits = self._scoring_limits()

        def compute() -> list[Array]:
            if self._takes_plain_step:
                configs = (self.configs.configs[i] for i in chosen)
                left = [rss_after_leading_term(self._data, config) for config in configs]
                return [self._energy - np.array(left)]
            scores = scoring.scorer(self._flat.size <= SMALL_ARRAY)
            found = scores(
                *self._searched(),
                self._sizes,
                self.configs.counts,
                chosen,
                state.penalties,
                state.per_parameter,
                state.best_merit,
                state.estimates,
                self._energy,
                (*limits, state.prune and not exhaustive),
                *self._scratch(),
            )
            return [found]

        shares = self._recall(("scores", chosen.tolist()), compute)[0] / self._energy
        if not self._precise and 1 - max(shares.tolist()) < FLOAT32_RESOLUTION:
            self._precise = True
            return self.scores(chosen, state)
        return shares

    def tail(self, config: Config, rank: int, rough: bool = False, coarse: bool = False) -> Array:
        """The RSS left by 0, 1, 2... terms of a configuration, up to ``rank`` at least.

        A ``rough`` tail may come from a sketch, and is then a few percent too high. A ``coarse``
        tail is computed in the data's own type, and is right only where it is large.
        """

        def compute() -> list[Array]:
            return [_tail(self._tall(config, rough, coarse).energies(rank))]

        [tail] = self._recall(("tail", self.shape, config, rank, rough, coarse), compute)
        self._report()
        return tail

    def _tall(self, config: Config, rough: bool, coarse: bool = False) -> TallMatrix:
        return TallMatrix(self._flat, *self._offsets(config), None, rough, coarse)

    def _leading(self, config: Config, rank: int) -> tuple[Array, Array]:
        solver = self._solver(config, rank)
        logger.debug("%d terms of %s are found%s", rank, config, solver.__name__.replace("_", " "))
        left, right = self._recall(("leading", config, rank), lambda: solver(config, rank))
        return left, right

    def _needs_spectrum(self, rank: int) -> bool:
        """Whether an iteration for one term would be too rough, or give too few."""
        return rank > 1 or self.setting.exhaustive or not self.setting.searched

    def _solver(self, config: Config, rank: int) -> Solver:
        if self._takes_plain_step:
            return self._by_svd
        # With fewer tiles than steps, the Lanczos vectors would outgrow the array.
        if self._needs_spectrum(rank) or math.prod(config) <= POLISHING[0] + 1:
            return self._by_gram_matrix
        return self._by_lanczos

    def _by_svd(self, config: Config, rank: int) -> list[Array]:
        group = leading_terms(self._data, config, rank)
        return [group.left, group.right]

    def _by_gram_matrix(self, config: Config, rank: int) -> list[Array]:
        """A later term of a search may come from a sketch, where a Gram matrix is costly."""
        is_costly = self.is_large or min(sides(config, self.shape)) > SKETCHED_SIDE
        may_sketch = bool(self.groups) and self.setting.searched and not self.setting.exhaustive
        return list(self._tall(config, is_costly and may_sketch).leading(rank))

    def _by_lanczos(self, config: Config, rank: int) -> list[Array]:
        offsets = self._offsets(config)
        factors = scoring.leading(self._flat, *offsets, self._energy, *POLISHING, *self._scratch())
        return [factor[:, None] for factor in factors]

    def _is_light(self, group: Group) -> bool:
        return group.rank <= FEW_TERMS or self._flat.size <= SMALL_ARRAY

    def _changed(self, change: Group, gain: float | None) -> None:
        # Large terms go in float64, so that the rounding is the result's and not theirs.
        if not self._is_light(change):
            self._subtract_in_blocks(change)
        elif self._flat.size > SMALL_ARRAY and 1 < change.tile[-1] < LONG_ROW <= self.shape[-1]:
            subtract_rows(self._data, change)  # narrow tiles would leave the vector lanes idle
        else:
            factors = np.ascontiguousarray(change.left.T), np.ascontiguousarray(change.right.T)
            layout.subtract_terms(self._flat, self._sizes, np.array(change.config), *factors)
        clear_padding(self._data, self.setting.shape)
        self._now_at(self._measure())

    def _subtract_in_blocks(self, change: Group) -> None:
        (rows, columns), left, right = self._offsets(change.config), change.left, change.right
        if len(columns) > len(rows) * 64:
            rows, columns, left, right = columns, rows, right, left
        size = np.linalg.norm(left, axis=0) @ np.linalg.norm(right, axis=0)
        if size**2 < self._energy:
            # A change smaller than the residual rounds no worse than the residual does.
            left = left.astype(self._flat.dtype)
            right = right.astype(self._flat.dtype)
        for run in row_runs(len(rows), len(columns)):
            block = layout.gather(self._flat, rows[run], columns, self._buffer)
            block -= left[run] @ right.T
            layout.scatter(self._flat, rows[run], columns, block)

    def _now_at(self, rss: float) -> None:
        self._rss = self._energy = rss
        self._forget()

    def _forget(self) -> None:
        self._draw = None

    def sweep(self, relaxation: float = 1.0) -> None:
        for is_light, run in itertools.groupby(list(self.groups.values()), self._is_light):
            if is_light:
                self._refit_small(list(run), relaxation)
            else:
                for group in run:
                    self._refit(group.config, relaxation)

    def _refit(self, config: Config, relaxation: float) -> None:
        """Move the terms of a configuration by one step of alternating least squares."""
        group = self.groups[config].orthonormal()
        matrix = layout.gather(self._flat, *self._offsets(config), self._buffer)
        d_left = relaxation * (matrix @ group.right.astype(matrix.dtype)).astype(np.float64)
        left = group.left + d_left
        product = (left.astype(matrix.dtype).T @ matrix).T.astype(np.float64)
        d_right = relaxation * als.right_correction(left, group.right, d_left, product)
        self.groups[config] = group.with_factors(left, group.right + d_right)
        change = group.with_factors(np.hstack([d_left, left]), np.hstack([group.right, d_right]))
        self._changed(change, None)
        self._report()

    def _refit_small(self, groups: list[Group], relaxation: float) -> None:
        """Refit a few terms in a kernel. NumPy would spend longer in calls than in arithmetic."""
        for group in groups:
            offsets = self._offsets(group.config)
            self.groups[group.config] = refitting.refit(
                self._flat, *offsets, group, relaxation, self._buffer
            )
            clear_padding(self._data, self.setting.shape)
        self._now_at(self._measure())
        self._report()

    def snapshot(self) -> Any:
        return dict(self.groups), self._flat.copy(), self._rss, self._energy

    def restore(self, snapshot: Any) -> None:
        self.groups, self._flat[:], self._rss, self._energy = snapshot
        self._forget()
