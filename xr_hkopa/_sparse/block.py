"""The data of one block, made ready for projecting: centred, scaled, and with its gaps filled."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._arrays.geometry import grid_of
from .._arrays.masks import compact
from .._arrays.moments import Moments
from .._arrays.precision import FLOAT32_RANGE
from .._arrays.types import Array, Shape
from .._kernels.gaps import fill_gaps
from .._model.base import Observed
from . import tiles


class WorkingBlock:
    """``data`` is ``(values - offset) / unit`` in ``dtype``, with NaN where cells do not count.

    ``filled`` is the same with a smooth guess in those cells. The weights have a mean of 1.
    """

    def __init__(self, observed: Observed, dtype: Any, offset: float | None = None) -> None:
        values, weights = self.observed = observed
        self.shape: Shape = values.shape
        self._tile_weights: dict[Shape, Array] = {}
        self.data = np.array(values, np.result_type(values, dtype), order="C")
        if weights is not None:
            self.data[weights <= 0] = np.nan
        self.offset = self._rough_mean() if offset is None else offset
        shift = np.array([self.offset], self.data.dtype)
        low, high, count, total, squares = tiles.centre(self.data.reshape(-1), shift)
        self.is_in_range = FLOAT32_RANGE[0] < high - low < FLOAT32_RANGE[1]
        if self.is_in_range and weights is None and offset is None:
            mean = total / count
            std = math.sqrt(max(squares / count - mean**2, 0))
            self.moments = Moments(int(count), count, self.offset + mean, std, low, high)
        else:
            self.moments = Moments.of(values, weights)
        self.count = self.moments.count
        self.unit = 1.0
        if not self.is_in_range:
            self.unit = max(self.moments.unit, Moments(1, low=0, high=abs(self.offset)).unit)
            self.data = values / np.float64(self.unit) - self.offset / self.unit
            self.data = np.ascontiguousarray(self.data)
            if weights is not None:
                self.data[weights <= 0] = np.nan
        self.data = self.data.astype(dtype, copy=False)
        self.missing = compact(np.isnan(self.data)) if self.count < values.size else None

    def sum_of_squares(self, rmse: float) -> float:
        """The sum of squares, in the block's units, that goes with an RMSE."""
        return (rmse / self.unit) ** 2 * self.count

    @property
    def largest(self) -> float:
        """The largest magnitude in ``data``."""
        extremes = (self.moments.low, self.moments.high)
        return max(abs(extreme / self.unit - self.offset / self.unit) for extreme in extremes)

    def _rough_mean(self) -> float:
        """The mean of scattered cells, as a number that the data's type holds exactly."""
        cells = self.data.reshape(-1)
        some = cells[evenly_spread(len(cells), 1024)]
        some = some if np.isfinite(some).any() else cells
        some = some[np.isfinite(some)].astype(np.float64)
        return float(self.observed.values.dtype.type((some / len(some)).sum()))

    @cached_property
    def filled(self) -> Array:
        return self.data if self.missing is None else fill_gaps(self.data, self.missing)

    @cached_property
    def weights(self) -> Array:
        """The weight of each cell as a flat array, which is empty if there are no weights."""
        if self.observed.weights is None:
            return np.empty(0, self.data.dtype)
        scaled = self.observed.weights * np.float64(self.count / self.moments.weight)
        return np.where(np.isnan(self.data), 0, scaled).astype(self.data.dtype).ravel()

    @cached_property
    def typical_weight(self) -> float:
        """The weighted mean of the weights."""
        return float(np.square(self.weights).sum()) / self.count or 1.0

    def tile_weights(self, tile: Shape) -> Array:
        """The mean weight in each tile (tiles,). Gaps, and cells past the edge, count as 0."""
        if tile not in self._tile_weights:
            self._tile_weights[tile] = self._mean_weights(tile)
        return self._tile_weights[tile]

    def _mean_weights(self, tile: Shape) -> Array:
        if len(self.weights):
            sums = self.weights.reshape(self.shape)
        elif self.missing is not None:
            sums = ~self.missing
        else:
            sums = np.ones((1,) * len(tile))
        for axis, (size, side) in enumerate(zip(self.shape, tile, strict=True)):
            starts = np.arange(0, size, side)
            if sums.shape[axis] == size:
                sums = np.add.reduceat(sums, starts, axis, dtype=np.float64)
            else:
                lengths = np.minimum(size - starts, side)
                sums = sums * lengths.reshape(-1, *[1] * (len(tile) - axis - 1))
        means: Array = np.broadcast_to(sums / math.prod(tile), grid_of(self.shape, tile))
        return means.ravel()


@lru_cache(maxsize=64)
def evenly_spread(size: int, count: int) -> Array:
    """About ``count`` rising indices below ``size``, which follow no period of the data."""
    if count >= size:
        return np.arange(size)
    golden = (np.arange(count) * 0.6180339887498949 + 0.5) % 1
    return np.asarray((np.arange(count) + golden) * (size / count), np.int64)
