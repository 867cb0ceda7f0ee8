"""The residual of an array in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import als, kernels
from .gaps import smooth_fill
from .moments import Moments
from .residual import Bars, Residual, Setting
from .sampling import sampler_for
from .svd import TallMatrix, row_runs
from .terms import Group
from .tiling import clear_padding, mirror_to, zeros_to
from .types import Array, Config, Shape

#: Once a term explains this share, float32 sums can no longer tell what it leaves.
FLOAT32_SHARE = 0.995
#: Lanczos steps and tolerance: to rank configurations, and to polish the winner.
SCORING = (14, 7e-4)
POLISHING = (30, 1e-6)


def working_copy(
    values: Array,
    weights: Array | None,
    moments: Moments,
    offset: float,
    shape: Shape,
    weighted: bool,
) -> tuple[Array, Array | None]:
    """Data as a residual holds it at the start, and its weights, both padded to ``shape``."""
    exponent = 1 - math.frexp(moments.unit)[1]
    weight = None
    if weighted:
        scaled = 1.0 if weights is None else weights * np.float64(moments.count / moments.weight)
        weight = np.where(np.isnan(values), 0, scaled).astype(values.dtype)
        values = np.where(weight > 0, values, np.nan)
        weight = np.ascontiguousarray(zeros_to(weight, shape))
    data = np.ldexp(values, exponent, order="C")
    if offset:
        np.subtract(data, offset / moments.unit, out=data, dtype=np.float64)
    if weighted:
        data = smooth_fill(data, (moments.mean - offset) / moments.unit)
    return np.ascontiguousarray(data if data.shape == shape else mirror_to(data, shape)), weight


class DenseResidual(Residual):
    def __init__(self, setting: Setting, values: Array, weights: Array | None) -> None:
        super().__init__(setting, weights is not None or setting.moments.count < values.size)
        self._data, weight = working_copy(
            values, weights, setting.moments, setting.offset, self.shape, self.weighted
        )
        self._flat = self._data.reshape(-1)
        self._weights = None if weight is None else weight.reshape(-1)
        self._sizes = np.array(self.shape)
        self._buffer = np.empty(self._flat.size * (1 + self.weighted), values.dtype)
        self._energy = self._measure()  # unlike the RSS, this includes mirrored cells
        self._precise, self._scored = True, False
        self._tails: dict[Config, Array] = {}

    def _measure(self) -> float:
        if self._weights is None:
            return kernels.dot(self._flat, self._flat)
        return kernels.weighted_squares(self._flat, self._weights)

    def _offsets(self, config: Config) -> tuple[Array, Array]:
        return kernels.offsets(self._sizes, np.array(config))

    def _rearranged(self, config: Config) -> Array:
        return kernels.gather(self._flat, *self._offsets(config), self._buffer)

    def _rearranged_weights(self, config: Config) -> Array:
        assert self._weights is not None
        spare = self._buffer[self._flat.size :]
        return kernels.gather(self._weights, *self._offsets(config), spare)

    def _scratch(self) -> tuple[Array, Array]:
        """A buffer for a rearranged matrix, and an empty array of the type for its vectors."""
        if self._precise or self.weighted:
            return self._buffer, np.empty(0, np.float64)
        return self._buffer.view(np.float32), np.empty(0, np.float32)

    def estimate(self) -> Array:
        sampler = sampler_for(self.configs, self.setting.seed)
        shares = sampler.estimate(self._flat, self._weights, *sampler.offsets)
        tiny = self._energy < 1e-12 * self._flat.size  # its fourth power would leave float32
        self._precise = tiny or bool(shares.max() > FLOAT32_SHARE)
        return shares

    def scores(self, chosen: Array, bars: Bars, later: Array) -> Array:
        leading_off, self._scored = not self._scored, True

        def compute() -> list[Array]:
            if self.setting.exhaustive and not self.weighted:
                left = [self._spectrum(self.configs.configs[i], 1)[1] for i in chosen]
                return [1 - np.array(left) / self._energy]
            steps, tol = POLISHING if self.setting.exhaustive else SCORING
            energy, counts = self._energy, self.configs.counts[chosen]
            shares = np.zeros(len(chosen))
            # The first is likely to lead, and so to spare the others most of their steps.
            for part in (slice(1), slice(1, None)) if leading_off else (slice(None),):
                problem = (
                    self._flat,
                    self._weights,
                    self._sizes,
                    counts[part],
                    bars(shares)[part] * energy,
                )
                shares[part] = (
                    kernels.scores(*problem, energy, steps, tol, *self._scratch()) / energy
                )
            if shares.max() > FLOAT32_SHARE and not self._precise:
                self._precise = True
                return compute()
            return [shares]

        return self.setting.journal.recall(("scores", chosen.tolist()), compute)[0]

    def tails(self, configs: Sequence[Config], ranks: Sequence[int]) -> list[Array]:
        def compute() -> list[Array]:
            for config, rank in zip(configs, ranks, strict=True):
                if config not in self._tails:
                    self._tails[config] = self._spectrum(config, rank)
                    self._report()
            return [self._tails[config] for config in configs]

        return self.setting.journal.recall(("tails", list(configs)), compute)

    def _tall(self, config: Config) -> TallMatrix:
        rows, columns = self._offsets(config)
        scales = None
        if self.weighted:
            weights = self._rearranged_weights(config)
            scales = als.balance(*(weights.sum(axis, dtype=np.float64) for axis in (1, 0)))
        return TallMatrix(self._flat, rows, columns, scales)

    def _spectrum(self, config: Config, rank: int) -> Array:
        energies = self._tall(config).energies(rank)
        return np.append(np.cumsum(energies[::-1])[::-1], 0.0)

    def _leading(self, config: Config, rank: int) -> tuple[Array, Array]:
        def compute() -> list[Array]:
            rows, columns = self._offsets(config)
            narrow = min(len(rows), len(columns)) < kernels.SHORT_ROW
            exact = self.setting.exhaustive or not self.setting.searched
            if exact or self.weighted or rank > 1 or narrow:
                return list(self._tall(config).leading(rank))
            buffer, like = self._scratch()
            matrix = kernels.gather(self._flat, rows, columns, buffer)
            steps, tol = POLISHING
            basis = np.empty((steps + 2, len(columns)), like.dtype)
            kernels.lanczos(matrix, basis, steps, self._energy, 0.0, tol)
            right = basis[-1].astype(np.float64)
            right /= math.sqrt(right @ right)
            return [kernels.times(matrix, right)[:, None], right[:, None]]

        left, right = self.setting.journal.recall(("leading", config, rank), compute)
        return left, right

    def _changed(self, change: Group, gain: float | None) -> None:
        rows, columns = self._offsets(change.config)
        left, right = change.left, change.right
        if len(columns) > len(rows) * 64:
            rows, columns, left, right = columns, rows, right, left
        if change.rank <= kernels.FEW_TERMS:
            kernels.subtract_terms(self._flat, rows, columns, left.T.copy(), right.T.copy())
        else:
            # In float64, so that the rounding is that of the result and not of the terms.
            for run in row_runs(len(rows), len(columns)):
                kernels.scatter_subtract(self._flat, rows[run], columns, left[run] @ right.T)
        clear_padding(self._data, self.setting.shape)
        if self._weights is not None:
            self._flat *= self._weights > 0
        self._rss = self._energy = self._measure()
        self._scored = False
        self._tails = {}

    def _products(self, group: Group, stride: float) -> tuple[Array, Array]:
        matrix = self._rearranged(group.config)
        d_left = stride * (matrix @ group.right.astype(matrix.dtype)).astype(np.float64)
        product = (group.left + d_left).astype(matrix.dtype).T @ matrix
        return d_left, product.T.astype(np.float64)

    def _normal_equations(self, config: Config, factor: Array, side: int) -> tuple[Array, Array]:
        matrix, weights = self._rearranged(config), self._rearranged_weights(config)
        matrix *= weights
        if side:
            matrix, weights = matrix.T, weights.T
        factor = factor.astype(matrix.dtype)
        return als.row_grams(weights, factor), matrix @ factor

    def snapshot(self) -> Any:
        return dict(self.groups), self._flat.copy(), self._rss, self._energy

    def restore(self, snapshot: Any) -> None:
        self.groups, self._flat[:], self._rss, self._energy = snapshot
        self._tails = {}
