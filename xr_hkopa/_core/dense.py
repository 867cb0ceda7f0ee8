"""The residual of an array in memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import als, kernels
from .configs import sides
from .gaps import smooth_fill
from .moments import Moments
from .residual import Bars, Residual, Setting
from .sampling import sampler_for
from .search import SMALL
from .svd import TallMatrix, row_runs
from .terms import Group
from .tiling import clear_padding, mirror_to, whole, zeros_to
from .turns import out_of_turn
from .types import Array, Config, Shape

#: Once a term explains this share, float32 sums can no longer tell what it leaves.
FLOAT32_SHARE = 0.995
#: Lanczos steps and tolerance: to rank configurations, and to polish the winner.
SCORING = (14, 7e-4)
POLISHING = (30, 3e-6)
#: And for exhaustive search, where whole spectra would cost ten times as much for a large array.
CONVERGING = (300, 1e-10)


def working_copy(
    values: Array,
    weights: Array | None,
    moments: Moments,
    offset: float,
    shape: Shape,
    weighted: bool,
    dtype: DTypeLike,
) -> tuple[Array, Array | None]:
    """Data as a residual holds it at the start, and its weights, both padded to ``shape``."""
    exponent = 1 - math.frexp(moments.unit)[1]
    weight = None
    if weighted:
        scaled = 1.0 if weights is None else weights * np.float64(moments.count / moments.weight)
        weight = np.where(np.isnan(values), 0, scaled).astype(dtype)
        values = np.where(weight > 0, values, np.nan)
        weight = np.ascontiguousarray(zeros_to(weight, shape))
    data = np.array(values, dtype, order="C")
    np.ldexp(data, exponent, out=data)
    if offset:
        np.subtract(data, offset / moments.unit, out=data, dtype=np.float64)
    if weighted:
        data = smooth_fill(data, (moments.mean - offset) / moments.unit)
    return np.ascontiguousarray(data if data.shape == shape else mirror_to(data, shape)), weight


class DenseResidual(Residual):
    def __init__(self, setting: Setting, values: Array, weights: Array | None) -> None:
        super().__init__(setting, weights is not None or setting.moments.count < values.size)
        self._data, weight = working_copy(
            values,
            weights,
            setting.moments,
            setting.offset,
            self.shape,
            self.weighted,
            values.dtype,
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

    def _recall(self, question: object, compute: Callable[[], list[Array]]) -> list[Array]:
        with out_of_turn():
            return self.setting.journal.recall(question, compute)

    def estimate(self) -> Array:
        sampler = sampler_for(self.configs, self.setting.seed)
        shares = sampler.estimate(self._flat, self._weights, *sampler.offsets)
        tiny = self._energy < 1e-12 * self._flat.size  # its fourth power would leave float32
        self._precise = tiny or bool(shares.max() > FLOAT32_SHARE)
        return shares

    def scores(self, chosen: Array, bars: Bars, later: Array) -> Array:
        shares = np.zeros(len(chosen))
        # The first is likely to lead, and so to spare the others most of their steps.
        alone = not self._scored and self._flat.size > SMALL
        for part in (slice(1), slice(1, None)) if alone else (slice(None),):
            shares[part] = self._scores(chosen[part], bars(shares)[part])
        self._scored = True
        if shares.max() > FLOAT32_SHARE and not self._precise:
            self._precise = True
            return self.scores(chosen, bars, later)
        return shares

    def _scores(self, chosen: Array, bars: Array) -> Array:
        energy, exhaustive, limits = self._energy, self.setting.exhaustive, SCORING
        if exhaustive:
            limits, bars = POLISHING if self.weighted else CONVERGING, np.zeros_like(bars)
        problem = (
            self._flat,
            self._weights,
            self._sizes,
            self.configs.counts[chosen],
            bars * energy,
            energy,
        )
        settings = (*limits, *self._scratch())

        def compute() -> list[Array]:
            if exhaustive and not self.weighted and self._flat.size <= SMALL:
                return [
                    energy
                    - np.array([self._spectrum(self.configs.configs[i], 1)[1] for i in chosen])
                ]
            return [kernels.scores(*problem, *settings)]

        return self._recall(("scores", chosen.tolist()), compute)[0] / energy

    def tails(self, configs: Sequence[Config], ranks: Sequence[int]) -> list[Array]:
        def compute() -> list[Array]:
            for config, rank in zip(configs, ranks, strict=True):
                if config not in self._tails:
                    self._tails[config] = self._spectrum(config, rank)
                    self._report()
            return [self._tails[config] for config in configs]

        return self._recall(("tails", list(configs)), compute)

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
            narrow = min(sides(config, self.shape)) < kernels.SHORT_ROW
            exact = self.setting.exhaustive or not self.setting.searched
            if exact or self.weighted or rank > 1 or narrow:
                return list(self._tall(config).leading(rank))
            left, right = kernels.leading(
                self._flat,
                self._sizes,
                np.array(config),
                self._energy,
                *POLISHING,
                *self._scratch(),
            )
            return [left[:, None], right[:, None]]

        left, right = self._recall(("leading", config, rank), compute)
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
            with out_of_turn():
                for run in row_runs(len(rows), len(columns)):
                    kernels.scatter(self._flat, rows[run], columns, left[run] @ right.T, np.True_)
        clear_padding(self._data, self.setting.shape)
        if self._weights is not None:
            self._flat *= self._weights > 0
        self._now_at(self._measure())

    def _now_at(self, rss: float) -> None:
        self._rss = self._energy = rss
        self._scored, self._tails = False, {}

    def sweep(self, stride: float = 1.0, in_order: bool = False) -> None:
        def is_small(group: Group) -> bool:
            return group.rank <= kernels.FEW_TERMS and not self.weighted

        for small, run in itertools.groupby(list(self.groups.values()), is_small):
            if small:
                self._refit_small(list(run), stride)
            else:
                for group in run:
                    self.refit(group.config, stride)

    def _refit_small(self, groups: list[Group], stride: float) -> None:
        """From NumPy, refitting a few terms takes longer in calls than in arithmetic."""
        factors = np.concatenate(
            [f.T.ravel() for group in groups for f in (group.left, group.right)]
        )
        configs, ranks = np.array([g.config for g in groups]), np.array([g.rank for g in groups])
        array = (self._flat, self._sizes, self._padding)
        with out_of_turn():
            rss = kernels.sweep(*array, configs, ranks, factors, stride, self._buffer)
        at = 0
        for group in groups:
            middle, end = at + group.left.size, at + group.rank * group.term_params
            left, right = (
                f.reshape(group.rank, -1).T for f in (factors[at:middle], factors[middle:end])
            )
            self.groups[group.config], at = group.with_factors(left, right), end
        self._now_at(rss)
        self._report()

    @cached_property
    def _padding(self) -> Array:
        outside = np.ones(self.shape, bool)
        outside[whole(self.setting.shape)] = False
        return np.flatnonzero(outside)

    def _products(self, group: Group, stride: float) -> tuple[Array, Array]:
        with out_of_turn():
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
        with out_of_turn():
            return als.row_grams(weights, factor), matrix @ factor

    def snapshot(self) -> Any:
        return dict(self.groups), self._flat.copy(), self._rss, self._energy

    def restore(self, snapshot: Any) -> None:
        self.groups, self._flat[:], self._rss, self._energy = snapshot
        self._tails = {}
