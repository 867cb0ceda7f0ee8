"""Scattered cells that show the configurations whose tiles are too large for the patches.

They are picked out of the chunks once, and then kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..._arrays.configs import tile_of
from ..._arrays.terms import Group
from ..._arrays.types import Array, Box, Shape
from ..._dense.residual.sampling import Sampler
from ..._model.expand import expand_points
from .chunk import View

#: The samples from one chunk: their places in the table of samples, their values, and any weights.
Picked: TypeAlias = tuple[Array, Array, Array | None]


def _reflect(index: Array, size: int) -> Array:
    return np.where(index < size, index, 2 * size - 1 - index)


def pick(
    values: Array, weights: Array | None, box: Box, shape: Shape, points: tuple[Array, Array]
) -> Picked:
    """The sampled cells of one chunk. ``points`` are those of ``Sampler.points``."""
    corners, within = points  # (configuration, point, axis)
    side = corners.shape[1]
    start, stop = np.array([(s.start, s.stop) for s in box]).T
    last = corners + within.max(axis=1, keepdims=True)
    first = np.minimum(corners, 2 * np.array(shape) - 1 - last)  # allowing for mirrored cells
    configs, rows = np.nonzero(((first < stop) & (last >= start)).all(axis=-1))
    cells = [
        _reflect(corners[configs, rows, axis, None] + within[configs, :, axis], size) - start[axis]
        for axis, size in enumerate(shape)
    ]
    inside = np.logical_and.reduce(
        [(c >= 0) & (c < n) for c, n in zip(cells, values.shape, strict=True)]
    )
    positions = ((configs * side + rows)[:, None] * side + np.arange(side))[inside]
    index = tuple(c[inside] for c in cells)
    return positions.astype(np.int32), values[index], None if weights is None else weights[index]


class Probes:
    def __init__(self, sampler: Sampler, picked: Sequence[Picked]) -> None:
        self._sampler = sampler
        shape = (len(sampler.configs), sampler.side, sampler.side)
        self._values = np.empty(shape, picked[0][1].dtype)
        self._weights = None if picked[0][2] is None else np.empty(shape, picked[0][2].dtype)
        for positions, values, weights in picked:
            self._values.reshape(-1)[positions] = values
            if self._weights is not None:
                self._weights.reshape(-1)[positions] = weights

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        return self._sampler.points()

    def _residual(self, number: int, view: View, groups: Sequence[Group]) -> tuple[Array, Array]:
        """The probe of one configuration less these terms, and its weights. It reads no data."""
        corners, within = (each[number] for each in self._points)
        points = np.moveaxis(corners[:, None] + within, -1, 0)
        real = np.logical_and.reduce(
            [index < n for index, n in zip(points, view.shape, strict=True)]
        )
        cells = (self._values[number].astype(np.float64) - view.offset) / view.moments.unit
        if groups:
            cells = (cells - expand_points(groups, list(points))) * real
        weights = (
            real * ~np.isnan(cells) * (1.0 if self._weights is None else self._weights[number])
        )
        return np.nan_to_num(cells), weights

    def matrix(
        self, number: int, view: View, groups: Sequence[Group]
    ) -> tuple[Array, Array, Array]:
        """Part of the rearranged residual, its weights, and the number of each of its rows."""
        config, (rows, columns) = self._sampler.configs.configs[number], self._sampler.sizes[number]
        cells, weights = (each[:rows, :columns] for each in self._residual(number, view, groups))
        tiles = self._points[0][number, :rows] // tile_of(config, view.padded)
        return cells, weights, np.asarray(np.ravel_multi_index(tuple(tiles.T), config))

    def estimate(self, view: View, groups: Sequence[Group]) -> Array:
        """``Sampler.estimate`` of the residual, or 0 where that is within the sampling error."""
        side = self._sampler.side
        residual = np.empty(self._values.shape)
        weights = np.empty_like(residual) if view.weighted else None
        for number in range(len(residual)):
            residual[number], weight = self._residual(number, view, groups)
            if weights is not None:
                weights[number] = weight
        rows = np.arange(0, residual.size, side, dtype=np.uint64).reshape(-1, side)
        columns = np.tile(np.arange(side, dtype=np.uint64), (len(rows), 1))
        flat_weights = None if weights is None else weights.reshape(-1)
        shares = self._sampler.estimate(residual.reshape(-1), flat_weights, rows, columns)
        return np.where(shares > self._sampler.sampling_error, shares, 0.0)
