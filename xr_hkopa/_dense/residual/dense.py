"""The residual of an array in memory."""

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
from ..._arrays.masks import compact
from ..._arrays.precision import FLOAT32_RESOLUTION
from ..._arrays.terms import Group
from ..._arrays.thresholds import FEW_TERMS, LONG_ROW, SKETCHED_SIDE, SMALL_ARRAY
from ..._arrays.tiling import clear_padding, mirror_to, zeros_to
from ..._arrays.types import Array, Config, Shape
from ..._kernels import layout, refitting, scoring, vectors
from ..._kernels.lanczos import SCORING
from ..._kernels.rows import subtract_rows
from ..._paper.rearrangement import leading_terms, rss_after_leading_term
from .base import Residual, Setting
from .importance_sampling import Draw, plan_stages
from .sampling import sampler_for
from .search_state import SearchState
from .single_term import WeightedMatrix
from .svd import TallMatrix, row_runs
from .weighted import POLISH_STEPS, POLISH_TOL, TileWeights, polished, refitted
from .working_copy import working_copy

logger = logging.getLogger("xr_hkopa")

#: The Lanczos steps and tolerance that polish the winner of a search.
POLISHING = (30, 3e-6)
#: And for exhaustive search, where whole spectra would cost ten times as much for a large array.
CONVERGING = (300, 1e-10)
#: And for scores under weights on a large array, where each step is a pass over two arrays.
WEIGHTED_SCORING = (3, 2e-2)


def _tail(energies: Array) -> Array:
    return np.append(np.cumsum(energies[::-1])[::-1], 0.0)


def _offsets(shape: Shape, config: Config) -> tuple[Array, Array]:
    return layout.offsets(np.array(shape), np.array(config))


_small_offsets = lru_cache(maxsize=64)(_offsets)


class DenseResidual(Residual):
    def __init__(self, setting: Setting, data: Array, weights: Array | None) -> None:
        """Start from a ``working_copy`` in the padded shape. The residual takes over ``data``."""
        super().__init__(setting, weights is not None)
        self._data = data
        self._flat = data.reshape(-1)
        self._weights = None if weights is None else weights.reshape(-1)
        self._distinct_weights = None if weights is None else compact(weights)
        #: What ``_searched`` returns, until the residual changes.
        self._scaled: Array | None = None
        self._sizes = np.array(self.shape)
        self._buffer = np.empty(self._flat.size * (1 + self.weighted), data.dtype)
        self._energy = self._measure()  # unlike the RSS, this includes mirrored cells
        self._precise = True
        self._draw: Draw | None = None
        if self._flat.size > SMALL_ARRAY:
            self.stages = plan_stages(self.configs)

    @classmethod
    def of(cls, setting: Setting, values: Array, weights: Array | None) -> DenseResidual:
        weighted = weights is not None or setting.moments.count < values.size
        start = setting.moments, setting.offset, setting.configs.shape, weighted
        return cls(setting, *working_copy(values, weights, *start))

    def reshaped(self, configs: ConfigSet) -> DenseResidual:
        """A residual that has no terms yet, with another padding."""
        cells = whole(self.setting.shape)
        weights = None
        if self._weights is not None:
            weights = zeros_to(self._weights.reshape(self.shape)[cells], configs.shape)
        data = mirror_to(self._data[cells], configs.shape)
        return DenseResidual(replace(self.setting, configs=configs), data, weights)

    def _measure(self) -> float:
        if self._weights is None:
            return vectors.dot(self._flat, self._flat)
        return vectors.weighted_dot(self._flat, self._flat, self._weights)

    def _offsets(self, config: Config) -> tuple[Array, Array]:
        return (_small_offsets if self._flat.size <= SMALL_ARRAY else _offsets)(self.shape, config)

    def _rearranged(self, config: Config) -> Array:
        return layout.gather(self._flat, *self._offsets(config), self._buffer)

    def _tile_weights(self, config: Config) -> TileWeights:
        assert self._distinct_weights is not None
        return TileWeights(self._distinct_weights, self.shape, config)

    def _times_weights(self, config: Config) -> Array:
        """The rearranged product of the residual and the weights."""
        assert self._distinct_weights is not None
        self._scaled = self._draw = None  # they use the same buffer
        spare = self._buffer[self._flat.size :]
        np.multiply(self._data, self._distinct_weights, out=spare.reshape(self.shape))
        return layout.gather(spare, *self._offsets(config), self._buffer)

    @property
    def _takes_plain_step(self) -> bool:
        """Whether terms come from full SVDs. On a large array, iterations reach the same."""
        return self.setting.exhaustive and not self.weighted and self._flat.size <= SMALL_ARRAY

    @property
    def _has_own_weights(self) -> bool:
        """Whether the weights vary along every axis, so that no two tiles share them."""
        return self._distinct_weights is not None and self._distinct_weights.shape == self.shape

    def _weighted_matrix(self, config: Config) -> tuple[WeightedMatrix, int]:
        """The rearrangement, and 1, or else its transpose and -1 if that is quicker."""
        assert self._weights is not None
        order = -1 if layout.is_better_transposed(*self._offsets(config)) else 1
        rows, columns = self._offsets(config)[::order]
        cells = layout.gather(self._flat, rows, columns, self._buffer)
        weights = layout.gather(self._weights, rows, columns, self._buffer[self._flat.size :])
        return WeightedMatrix(cells, weights, self.count / self._flat.size), order

    def _searched(self) -> tuple[Array, Array | None]:
        """The cells and the weights on which configurations are scored.

        Weights that never change along some axis, as with land, are taken into the cells. That is
        exact for tiles that span the other axes or cut them into single cells, and near for others.
        """
        distinct = self._distinct_weights
        is_exact = self.setting.exhaustive or not self.groups
        if distinct is None or distinct.shape == self.shape or is_exact:
            return self._flat, self._weights
        if self._scaled is None:
            self._scaled = self._buffer[self._flat.size :]
            np.multiply(self._data, np.sqrt(distinct), out=self._scaled.reshape(self.shape))
        return self._scaled, None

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
        limits = SCORING
        if exhaustive:
            limits = POLISHING if self.weighted else CONVERGING
        elif self.is_large and self._searched()[1] is not None:
            limits = WEIGHTED_SCORING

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

    def balance(self, config: Config) -> tuple[Array, Array]:
        if self._weights is not None and self._has_own_weights:
            matrix = layout.gather(self._weights, *self._offsets(config), self._buffer)
            return als.balance(*(np.einsum(f"ij->{side}", matrix, dtype=float) for side in "ij"))
        weights = self._tile_weights(config)
        return als.balance(weights.sums(0), weights.sums(1))

    def _tall(self, config: Config, rough: bool, coarse: bool = False) -> TallMatrix:
        scales = self.balance(config) if self.weighted else None
        if self._distinct_weights is not None and self.groups:
            self._data *= self._distinct_weights > 0
        return TallMatrix(self._flat, *self._offsets(config), scales, rough, coarse)

    def _leading(self, config: Config, rank: int) -> tuple[Array, Array]:
        left, right = self._recall(("leading", config, rank), lambda: self._solve(config, rank))
        return left, right

    def _solve(self, config: Config, rank: int) -> list[Array]:
        """Choose a solver for the leading terms, and run it."""
        is_exact = self.setting.exhaustive or not self.setting.searched
        # With fewer tiles than steps, the Lanczos vectors would outgrow the array.
        is_narrow = math.prod(config) <= POLISHING[0] + 1
        if self._takes_plain_step:
            solver = self._by_svd
        elif is_exact or rank > 1:
            solver = self._by_gram_matrix
        elif self._has_own_weights:
            solver = self._by_weighted_steps
        elif self.weighted or is_narrow:
            solver = self._by_gram_matrix
        else:
            solver = self._by_lanczos
        logger.debug("%d terms of %s are found%s", rank, config, solver.__name__.replace("_", " "))
        return solver(config, rank)

    def _by_svd(self, config: Config, rank: int) -> list[Array]:
        group = leading_terms(self._data, config, rank)
        return [group.left, group.right]

    def _by_weighted_steps(self, config: Config, rank: int) -> list[Array]:
        matrix, order = self._weighted_matrix(config)
        factors = matrix.leading(self.rss, self._scratch()[1])[::order]
        return [factor[:, None] for factor in factors]

    def _by_gram_matrix(self, config: Config, rank: int) -> list[Array]:
        """A later term of a search may come from a sketch, where a Gram matrix is costly."""
        is_costly = self.is_large or min(sides(config, self.shape)) > SKETCHED_SIDE
        may_sketch = bool(self.groups) and self.setting.searched and not self.setting.exhaustive
        left, right = self._tall(config, is_costly and may_sketch).leading(rank)
        if self.weighted and self._are_solved_together(config, rank):
            weights = self._tile_weights(config)
            left, right = polished(self._times_weights(config), weights, left, right, self.rss)
        return [left, right]

    def _by_lanczos(self, config: Config, rank: int) -> list[Array]:
        offsets = self._offsets(config)
        factors = scoring.leading(self._flat, *offsets, self._energy, *POLISHING, *self._scratch())
        return [factor[:, None] for factor in factors]

    def _are_solved_together(self, config: Config, rank: int) -> bool:
        return len(als.batches(rank, max(sides(config, self.shape)))) == 1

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
        self._scaled = None

    def sweep(self, relaxation: float = 1.0) -> None:
        def is_small(group: Group) -> bool:
            return self._is_light(group) and not self.weighted

        for small, run in itertools.groupby(list(self.groups.values()), is_small):
            if small:
                self._refit_small(list(run), relaxation)
            else:
                for group in run:
                    self._refit(group.config, relaxation)

    def _refit(self, config: Config, relaxation: float = 1.0) -> None:
        """Move the terms of a configuration, together, toward the best fit given all others."""
        if self.weighted:
            self._refit_weighted(config, 0, relaxation)
        else:
            self._changed(*self._step(config, relaxation))
        self._report()

    def _step(self, config: Config, relaxation: float) -> tuple[Group, float | None]:
        """Update a group by alternating least squares, and give the change and what it gains."""
        group = self.groups[config] = self.groups[config].orthonormal()
        d_left, product = self._products(group, relaxation)
        left = group.left + d_left
        d_right = relaxation * als.right_correction(left, group.right, d_left, product)
        self.groups[config] = group.with_factors(left, group.right + d_right)
        change = group.with_factors(np.hstack([d_left, left]), np.hstack([group.right, d_right]))
        gain = np.vdot(d_left, d_left) + np.vdot(left.T @ left, d_right.T @ d_right)
        return change, float(gain) * (2 / relaxation - 1) if self.is_plain else None

    def _refit_weighted(self, config: Config, first: int, relaxation: float = 1.0) -> None:
        rank = self.groups[config].rank
        if self._has_own_weights and (rank == 1 or (self.is_large and rank <= FEW_TERMS)):
            for number in range(first, rank):
                self._refit_one(config, number, relaxation)
            return
        weights = self._tile_weights(config)
        for run in als.batches(self.groups[config].rank - first, max(sides(config, self.shape))):
            group = self.groups[config]
            terms = slice(first + run.start, first + run.stop)
            left = group.left.copy()
            right = group.right.copy()
            (left[:, terms], right[:, terms]), change = refitted(
                self._times_weights(config),
                weights,
                left[:, terms],
                right[:, terms],
                relaxation,
            )
            self.groups[config] = group.with_factors(left, right)
            self._changed(group.with_factors(*change), None)

    def _refit_one(self, config: Config, number: int, relaxation: float) -> None:
        group = self.groups[config]
        matrix, order = self._weighted_matrix(config)
        u, v = (group.left[:, number], group.right[:, number])[::order]
        d_u, d_v, _ = matrix.step(u, v, False, matrix.cells.dtype, relaxation)
        left, right = group.left.copy(), group.right.copy()
        left[:, number], right[:, number] = (u + d_u, v + d_v)[::order]
        self.groups[config] = group.with_factors(left, right)
        change = np.stack([d_u, u + d_u], axis=1), np.stack([v, d_v], axis=1)
        self._changed(group.with_factors(*change[::order]), None)

    def _polish(self, config: Config, first: int, before: float) -> None:
        """``_leading`` has done this already, as far as memory and its rounding allow."""
        is_resolved = self.rss > FLOAT32_RESOLUTION * before
        if is_resolved and self._are_solved_together(config, self.groups[config].rank - first):
            return
        for _ in range(POLISH_STEPS):
            last = self.rss
            self._refit_weighted(config, first)
            if last - self.rss <= POLISH_TOL * min(before - self.rss, 10 * self.rss):
                break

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

    def _products(self, group: Group, relaxation: float) -> tuple[Array, Array]:
        """``d = relaxation * R @ right`` and ``R.T @ (left + d)``, with ``R`` the rearrangement."""
        matrix = self._rearranged(group.config)
        d_left = relaxation * (matrix @ group.right.astype(matrix.dtype)).astype(np.float64)
        product = (group.left + d_left).astype(matrix.dtype).T @ matrix
        return d_left, product.T.astype(np.float64)

    def snapshot(self) -> Any:
        return dict(self.groups), self._flat.copy(), self._rss, self._energy

    def restore(self, snapshot: Any) -> None:
        self.groups, self._flat[:], self._rss, self._energy = snapshot
        self._forget()
