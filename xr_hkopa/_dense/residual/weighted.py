"""The residual of an array in memory that has weights, or missing cells, which weigh nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import als
from ..._arrays.configs import ConfigSet, sides
from ..._arrays.geometry import whole
from ..._arrays.masks import compact
from ..._arrays.precision import FLOAT32_RESOLUTION
from ..._arrays.thresholds import FEW_TERMS
from ..._arrays.tiling import zeros_to
from ..._arrays.types import Array, Config
from ..._kernels import layout, vectors
from ..._kernels.lanczos import SCORING
from .base import Setting
from .dense import POLISHING, DenseResidual, Solver
from .single_term import WeightedMatrix
from .svd import TallMatrix
from .tile_weights import POLISH_STEPS, POLISH_TOL, TileWeights, polished, refitted
from .working_copy import working_copy

#: The Lanczos steps and tolerance for scores on a large array, where a step reads two arrays.
WEIGHTED_SCORING = (3, 2e-2)


class WeightedResidual(DenseResidual):
    def __init__(self, setting: Setting, data: Array, weights: Array) -> None:
        self._weights = weights.reshape(-1)
        self._distinct_weights = compact(weights)
        #: What ``_searched`` returns, until the residual changes.
        self._scaled: Array | None = None
        super().__init__(setting, data, weighted=True)

    def reshaped(self, configs: ConfigSet) -> WeightedResidual:
        weights = self._weights.reshape(self.shape)[whole(self.setting.shape)]
        setting = replace(self.setting, configs=configs)
        return WeightedResidual(
            setting, self._mirrored_to(configs.shape), zeros_to(weights, configs.shape)
        )

    def _measure(self) -> float:
        return vectors.weighted_dot(self._flat, self._flat, self._weights)

    def _forget(self) -> None:
        super()._forget()
        self._scaled = None

    def _tile_weights(self, config: Config) -> TileWeights:
        return TileWeights(self._distinct_weights, self.shape, config)

    def _times_weights(self, config: Config) -> Array:
        """The rearranged product of the residual and the weights."""
        self._forget()  # they use the same buffer
        spare = self._buffer[self._flat.size :]
        np.multiply(self._data, self._distinct_weights, out=spare.reshape(self.shape))
        return layout.gather(spare, *self._offsets(config), self._buffer)

    @property
    def _has_own_weights(self) -> bool:
        """Whether the weights vary along every axis, so that no two tiles share them."""
        return self._distinct_weights.shape == self.shape

    def _weighted_matrix(self, config: Config) -> tuple[WeightedMatrix, int]:
        """The rearrangement, and 1, or else its transpose and -1 if that is quicker."""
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
        if self._has_own_weights or is_exact:
            return self._flat, self._weights
        if self._scaled is None:
            self._scaled = self._buffer[self._flat.size :]
            np.multiply(self._data, np.sqrt(distinct), out=self._scaled.reshape(self.shape))
        return self._scaled, None

    def balance(self, config: Config) -> tuple[Array, Array]:
        if self._has_own_weights:
            matrix = layout.gather(self._weights, *self._offsets(config), self._buffer)
            return als.balance(*(np.einsum(f"ij->{side}", matrix, dtype=float) for side in "ij"))
        weights = self._tile_weights(config)
        return als.balance(weights.sums(0), weights.sums(1))

    def _scoring_limits(self) -> tuple[int, float]:
        if self.setting.exhaustive:
            return POLISHING
        return WEIGHTED_SCORING if self.is_large and self._searched()[1] is not None else SCORING

    def _tall(self, config: Config, rough: bool, coarse: bool = False) -> TallMatrix:
        scales = self.balance(config)
        if self.groups:
            self._data *= self._distinct_weights > 0
        return TallMatrix(self._flat, *self._offsets(config), scales, rough, coarse)

    def _solver(self, config: Config, rank: int) -> Solver:
        if self._has_own_weights and not self._needs_spectrum(rank):
            return self._by_weighted_steps
        return self._by_gram_matrix

    def _by_gram_matrix(self, config: Config, rank: int) -> list[Array]:
        left, right = super()._by_gram_matrix(config, rank)
        if self._are_solved_together(config, rank):
            weights = self._tile_weights(config)
            left, right = polished(self._times_weights(config), weights, left, right, self.rss)
        return [left, right]

    def _by_weighted_steps(self, config: Config, rank: int) -> list[Array]:
        matrix, order = self._weighted_matrix(config)
        factors = matrix.leading(self.rss, self._scratch()[1])[::order]
        return [factor[:, None] for factor in factors]

    def _are_solved_together(self, config: Config, rank: int) -> bool:
        return len(als.batches(rank, max(sides(config, self.shape)))) == 1

    def sweep(self, relaxation: float = 1.0) -> None:
        for config in list(self.groups):
            self._refit_weighted(config, 0, relaxation)
            self._report()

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
            weighted = self._times_weights(config)
            new, change = refitted(weighted, weights, left[:, terms], right[:, terms], relaxation)
            left[:, terms], right[:, terms] = new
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


def residual_of(setting: Setting, values: Array, weights: Array | None) -> DenseResidual:
    """The residual of a slice that has no terms yet."""
    weighted = weights is not None or setting.moments.count < values.size
    data, weights = working_copy(
        values, weights, setting.moments, setting.offset, setting.configs.shape, weighted
    )
    return (
        DenseResidual(setting, data)
        if weights is None
        else WeightedResidual(setting, data, weights)
    )
