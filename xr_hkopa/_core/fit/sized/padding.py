"""The best tile for a size or an error, where the array may be padded to suit it.

On a smooth field, a few percent of the parameters that go to padding, or that are left unspent,
cost several times that in error. So each tile that is tried is the least wasteful one nearby.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...arrays.configs import SHORTEST_PADDED, ConfigSet, divisors, is_mirror, tile_of
from ...arrays.thresholds import is_large
from ...arrays.tiling import cover, grid_of
from ...arrays.types import Array, Shape
from ...residual.dense import DenseResidual
from .goal import Goal, Rating
from .shortlist import WASTE
from .single import CLOSE, LEADERS, START_SIDE, Survey

#: The quick climb changes the sides of a tile by this factor.
STEP = 1.5
#: The thorough search rates at most this many tiles.
TRIALS = 40
#: Float32 gives a remainder of this share of the sum of squares to a part in a thousand.
COARSE_SHARE = 1e-3


class TileSearch:
    """Ratings of tiles, each on the array padded just as far as that tile needs."""

    def __init__(self, residual: DenseResidual, goal: Goal, may_pad: bool) -> None:
        """``residual`` has no terms yet."""
        self._residual = residual
        self._goal = goal
        self._shape = residual.setting.shape
        self._sides = [
            np.array(range(1, size + 1) if may_pad and size >= SHORTEST_PADDED else divisors(size))
            for size in self._shape
        ]
        self._largest_factor = int(max(residual.configs.rows.max(), residual.configs.columns.max()))
        self._allowance = min(goal.max_params - residual.n_params, 2 * math.prod(self._shape))
        self.ratings: dict[Shape, Rating] = {}
        self._least_share = 1.0

    @property
    def best(self) -> Shape:
        return min(self.ratings, key=lambda tile: self.ratings[tile].estimate)

    def _rating(self, tile: Shape, rough: bool) -> Rating | None:
        config = grid_of(self._shape, tile)
        factors = math.prod(config), math.prod(tile)
        rank = int(min(*factors, self._goal.max_terms, self._allowance // sum(factors)))
        if not rank or min(factors) < 2 or max(factors) > self._largest_factor:
            return None
        if is_mirror(config, cover(self._shape, tile)):
            return None
        residual = self._residual
        if cover(self._shape, tile) != residual.shape:
            residual = residual.reshaped(ConfigSet(cover(self._shape, tile), [config]))
        if rough:
            tail = residual.rough_tail(config, rank)
        elif self._is_coarse:
            tail = residual.coarse_tail(config)
        else:
            [tail] = residual.tails([config], [rank])
        rating = self._goal.rate(tail, sum(factors), rank, self._allowance)
        self._least_share = min(self._least_share, tail[rating.rank] / tail[0])
        return rating

    @property
    def _is_coarse(self) -> bool:
        """Whether the ratings so far leave so much that float32 will do for the next."""
        residual = self._residual
        is_suited = is_large(self._shape) and not (residual.weighted or residual.is_large)
        return is_suited and bool(self.ratings) and self._least_share > COARSE_SHARE

    def rate(self, tiles: Iterable[Shape]) -> None:
        for tile in tiles:
            if tile not in self.ratings and (rating := self._rating(tile, rough=False)):
                self.ratings[tile] = rating

    def rate_if_close(self, tiles: Iterable[Shape]) -> None:
        """Rate tiles whose spectra are slow, such as the SVD's. A sketch rules most of them out."""
        for tile in tiles:
            rough = self._rating(tile, rough=True) if self.ratings else None
            if rough:
                missed, value = self.ratings[self.best].estimate
                if rough.estimate > (missed, value * (1 + 2 * CLOSE)):
                    continue
            self.rate([tile])

    def nearest(self, wanted: Array) -> Shape:
        """The tile that is best by its distance from the ``wanted`` sides and by its waste."""
        choices = [
            sides[np.argsort(abs(np.log(sides / side)), kind="stable")[:7]]
            for sides, side in zip(self._sides, wanted, strict=True)
        ]
        tiles = np.array(list(itertools.product(*choices)))
        counts = -(-np.array(self._shape) // tiles)
        waste = (counts * tiles).prod(axis=1) / math.prod(self._shape) - 1
        if self._goal.max_params < math.inf:
            waste += self._allowance % (counts.prod(axis=1) + tiles.prod(axis=1)) / self._allowance
        distances = np.square(np.log(tiles / wanted)).sum(axis=1)
        return tuple(tiles[np.argmin(distances + WASTE * waste)].tolist())

    def _moves(self, tile: Shape) -> Iterator[Array]:
        """Larger and smaller, and longer along one axis at the cost of another."""
        sides = np.array(tile, float)
        is_cut = (sides > 1) & (sides < self._shape)
        axes = np.flatnonzero(is_cut)
        for sign in (1, -1) if len(axes) else ():
            yield sides * STEP ** (sign * is_cut / len(axes))
        for longer, shorter in itertools.permutations(axes, 2):
            traded = sides.copy()
            traded[longer] *= STEP
            traded[shorter] /= STEP
            yield traded

    def neighbours(self, tile: Shape) -> Iterator[Shape]:
        """The tiles that differ along one axis, by up to three cells or by one divisor."""
        for axis, sides in enumerate(self._sides):
            at = int(np.searchsorted(sides, tile[axis]))
            reach = 3 if self._shape[axis] >= SHORTEST_PADDED else 1
            for side in sides[max(at - reach, 0) : at + reach + 1].tolist():
                yield (*tile[:axis], side, *tile[axis + 1 :])

    def climb(self, start: Shape) -> None:
        """Climb from tile to better tile. A move is taken as soon as it is seen to gain."""
        self.rate([start])
        tile = None
        while self.ratings and tile != self.best:
            tile = self.best
            for wanted in self._moves(tile):
                self.rate([self.nearest(wanted)])
                if self.best != tile:
                    break


def quick_search(residual: DenseResidual, goal: Goal, may_pad: bool) -> TileSearch:
    """Search a large matrix as it is, starting from a square tile of about the best size."""
    search = TileSearch(residual, goal, may_pad)
    configs = residual.configs
    shape = residual.shape
    usable = np.flatnonzero(configs.params <= goal.max_params - residual.n_params)
    starts = [tile_of(configs.configs[i], shape) for i in configs.spread(usable, START_SIDE)]
    uncut = [tile for tile in starts if set(tile) <= {1, *shape}]
    search.rate(tile for tile in starts if tile not in uncut and {1, *shape} & set(tile))
    # Planted structure has no slopes to climb, but shows in the samples.
    planted = usable[np.argmax((residual.estimate() / configs.params)[usable])]
    side = math.sqrt(math.sqrt(math.prod(shape)) / 3)
    search.climb(search.nearest(np.minimum(side, shape)))
    search.rate_if_close([tile_of(configs.configs[planted], shape), *uncut])
    return search


def thorough_search(padded: DenseResidual, goal: Goal) -> TileSearch:
    """Search from the best configurations of a padded array, which offers tiles of every size."""
    ratings = Survey(padded, goal).ratings
    leaders = sorted(ratings, key=lambda config: ratings[config].estimate)[:LEADERS]
    tiles = [tuple(map(min, tile_of(c, padded.shape), padded.setting.shape)) for c in leaders]
    search = TileSearch(padded, goal, may_pad=True)
    tried: list[Shape] = []
    while new := [tile for tile in dict.fromkeys(tiles) if tile not in tried][
        : TRIALS - len(tried)
    ]:
        search.rate(new)
        tried += new
        best = sorted(search.ratings, key=lambda tile: search.ratings[tile].estimate)[:LEADERS]
        tiles = [tile for leader in best for tile in search.neighbours(leader)]
    return search
