"""A sample of whole patches, which stands in for a large array as far as small tiles go.

With a small tile, ``b`` is all that is shared, and each entry of ``a`` depends on its own tile
alone. So the patches, stacked along the first axis, have the same best tiles and nearly the same
``b``s as the array.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._arrays.configs import ConfigSet, divisors, tile_of
from ..._arrays.geometry import relative
from ..._arrays.moments import Moments
from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.terms import Group
from ..._arrays.thresholds import MEDIUM_ARRAY
from ..._arrays.types import Array, Box, Config, Shape
from ..._model.expand import expand_box
from .base import Setting
from .checkpoint import Journal
from .dense import DenseResidual
from .weighted import residual_of

#: The sample holds half the array, or one chunk. It is spread over at least this many patches.
LEAST_PATCHES = 64
#: Many small patches choose the first terms better than a few large ones.
PATCH_CELLS = 2**14
#: Where some cells lie in the sample, with their values and any weights.
SamplePart: TypeAlias = tuple[Box, Array, Array | None]


@dataclass(frozen=True, eq=False)
class Patches:
    """Where the sample lies, and the configurations of the array that it can show."""

    patch: Shape
    corners: Array  # (patches, axis)
    configs: ConfigSet

    @classmethod
    def of(cls, shape: Shape, configs: ConfigSet, seed: int) -> Patches | None:
        if math.prod(shape) <= MEDIUM_ARRAY:
            return cls(configs.shape, np.zeros((1, len(shape)), int), configs)
        cells = min(math.prod(shape) // 2, CHUNK_CELLS)
        tiles = np.array(configs.shape) // configs.counts
        patch_cells = min(cells // LEAST_PATCHES, PATCH_CELLS)
        tiles = tiles[configs.columns <= patch_cells // 4]
        patch = _best_patch(shape, configs.shape, tiles, patch_cells)
        shown = [tile_of(t, configs.shape) for t in tiles.tolist() if not np.mod(patch, t).any()]
        if not shown:
            return None
        grid = tile_of(patch, shape)
        count = cells // math.prod(patch)
        count = min(count, math.prod(grid))
        # One from each equal stretch of the grid, since fields differ from place to place.
        ends = np.arange(count + 1) * math.prod(grid) // count
        places = np.random.default_rng(seed).integers(ends[:-1], ends[1:])
        corners = np.stack(np.unravel_index(places, grid), axis=1) * patch
        return cls(patch, corners, ConfigSet(configs.shape, shown))

    @property
    def shape(self) -> Shape:
        return (len(self.corners) * self.patch[0], *self.patch[1:])

    def box(self, number: int) -> Box:
        corner = self.corners[number]
        return tuple(map(slice, corner.tolist(), (corner + self.patch).tolist()))

    def cut(self, values: Array, weights: Array | None, box: Box) -> Iterator[SamplePart]:
        """The parts of the sample within the ``values`` of a box."""
        start, stop = np.array([(side.start, side.stop) for side in box]).T
        low = np.maximum(self.corners, start)
        high = np.minimum(self.corners + self.patch, stop)
        for number in np.flatnonzero((low < high).all(axis=1)).tolist():
            shared = tuple(map(slice, low[number].tolist(), high[number].tolist()))
            (first, *rest), cells = relative(shared, self.box(number)), relative(shared, box)
            down = number * self.patch[0]
            where = (slice(first.start + down, first.stop + down), *rest)
            yield where, values[cells].copy(), None if weights is None else weights[cells].copy()

    def join(self, parts: Sequence[SamplePart]) -> Sample:
        return Sample(self, *join_parts(self.shape, parts))


def join_parts(shape: Shape, parts: Sequence[SamplePart]) -> tuple[Array, Array | None]:
    _, cells, weight = parts[0]
    values = np.full(shape, np.nan, cells.dtype)
    weights = None if weight is None else np.zeros(shape, weight.dtype)
    for box, cells, weight in parts:
        values[box] = cells
        if weights is not None:
            weights[box] = weight
    return values, weights


@dataclass(frozen=True, eq=False)
class Sample:
    patches: Patches
    values: Array
    weights: Array | None

    def thinned(self, cells: int) -> Sample:
        """Evenly spaced patches, of about so many cells in all."""
        step = max(round(self.values.size / cells), 1)
        patch = self.patches.patch

        def some(array: Array) -> Array:
            return array.reshape(-1, *patch)[::step].reshape(-1, *patch[1:])

        patches = replace(self.patches, corners=self.patches.corners[::step])
        return Sample(
            patches, some(self.values), None if self.weights is None else some(self.weights)
        )

    def shows(self, config: Config) -> bool:
        return config in self.patches.configs.index

    def config_of(self, own: Config) -> Config:
        """The configuration of the array that has the tile of one of the sample's own."""
        return tile_of(tile_of(own, self.values.shape), self.patches.configs.shape)

    def residual(
        self, setting: Setting, groups: Sequence[Group] = (), most_params: float = math.inf
    ) -> DenseResidual | None:
        """What ``groups`` leave of it, in the unit of the array, unless no term could be taken."""
        patches = self.patches
        shape = self.values.shape
        unit = setting.moments.unit
        tiles = np.array(patches.configs.shape) // patches.configs.counts
        if not len(tiles := tiles[patches.configs.params <= most_params]):
            return None
        cells = np.empty_like(self.values)
        stacks = (array.reshape(-1, *patches.patch) for array in (self.values, cells))
        for number, (given, left) in enumerate(zip(*stacks, strict=True)):
            model = expand_box(groups, patches.box(number))
            left[...] = (given - np.float64(setting.offset)) / unit - model
        if not (moments := Moments.of(cells, self.weights)).std:
            return None
        own = replace(
            setting,
            shape=shape,
            configs=ConfigSet(shape, [tile_of(tile, shape) for tile in tiles.tolist()]),
            moments=moments,
            offset=0.0,
            rounding=setting.rounding * setting.moments.rms / unit / moments.rms,
            journal=Journal(),
            report=lambda *_: None,
        )
        return residual_of(own, cells, self.weights)


def _best_patch(shape: Shape, padded: Shape, tiles: Array, most: int) -> Shape:
    """The smallest patch, of at most ``most`` cells, that the most of ``tiles`` divide."""
    sides = [
        np.array([side for side in divisors(full) if side <= min(size, most)])
        for size, full in zip(shape, padded, strict=True)
    ]
    counts = np.zeros(list(map(len, sides)))
    cells = np.ones(())
    tiles = tiles[(tiles <= [choices[-1] for choices in sides]).all(axis=1)]
    counts[tuple(map(np.searchsorted, sides, tiles.T))] = 1
    for choices in sides:  # each step sums over the first axis, and adds a last one
        counts = np.tensordot(counts, choices % choices[:, None] == 0, (0, 0))
        cells = np.multiply.outer(cells, choices)
    best = np.where(cells <= most, counts - cells / (2 * most + 1), -1).argmax()
    places = np.unravel_index(best, counts.shape)
    return tuple(int(choices[place]) for choices, place in zip(sides, places, strict=True))
