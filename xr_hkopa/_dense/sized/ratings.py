"""The best single tile for a size or an error. One spectrum gives a tile's error at every rank.

A tile need not divide the array, which is then padded just as far as that tile needs. On a smooth
field, a few percent of the parameters that go to padding, or that are left unspent, cost several
times that in error. So each tile that is tried is the least wasteful tile nearby.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..._arrays.configs import ConfigSet, has_small_tiles, is_mirror, sides, tile_of
from ..._arrays.geometry import cover, grid_of
from ..._arrays.precision import FLOAT32_RESOLUTION
from ..._arrays.thresholds import RATING_WORK, is_large, is_matrix
from ..._arrays.types import Array, Config, Shape
from ..residual.dense import DenseResidual
from ..residual.svd import is_sketched
from .goal import Goal, Rating

#: The climb changes the sides of a tile by this factor.
STEP = 1.5
#: The most spectra that a climb, or the choice of a block's tile, may take.
MOST_SPECTRA = 32
#: The weight of wasted parameters against the squared logarithmic distance between two tiles.
#: Leaving 2% of a budget unspent costs about as much as a tile whose side is 40% off.
WASTE = 6
#: A sketched rating may be too high by this share.
SKETCH_ERROR = 0.08
#: A sketch is that far off in any case, so float32 serves it for remainders this much smaller.
SKETCH_RESOLUTION = 0.08


def usual_tile_cells(shape: Shape) -> int:
    """About the cells of the best tile of a real field."""
    return max(math.isqrt(math.prod(shape)) // 2, 2)


class TileRatings:
    """How near each of some tiles comes to a goal. The constructor runs the search.

    ``residual`` has no terms yet. If the array may be padded, ``padded`` holds the configurations
    of its padded shape. With ``rates_all``, no configuration is passed over to save time.
    """

    def __init__(
        self,
        residual: DenseResidual,
        goal: Goal,
        padded: ConfigSet | None = None,
        rates_all: bool = False,
    ) -> None:
        self._residual = residual
        self._goal = goal
        self._shape = residual.setting.shape
        self._padded = padded
        self._allowance = min(goal.max_params - residual.n_params, 2 * math.prod(self._shape))
        #: Whether sketches will do. The tiles of a stack are many, and their spectra slow.
        self._is_rough = not rates_all and (residual.is_large or not is_matrix(self._shape))
        self.ratings: dict[Shape, Rating] = {}
        #: Every rating so far, by its tile and by whether it came from a sketch.
        self._known: dict[tuple[Shape, bool], Rating] = {}
        #: The least share of the sum of squares that any rating leaves.
        self._least_share = 1.0

        grid = padded or residual.configs
        usable = self._affordable(grid)
        short = grid.max_rank[usable].astype(float)
        # The multiplications for the Gram matrices of the short sides, and for their eigenvalues.
        work = (math.prod(grid.shape) * short / 2 + 2 * short**3).sum()
        self._rates_all = rates_all or work < RATING_WORK
        if self._rates_all:
            self._rate(self._tiles(grid, usable))
        if padded is not None or not self._rates_all:
            self._search(grid)

    @property
    def best(self) -> Shape:
        return min(self.ratings, key=lambda tile: self.ratings[tile].badness)

    def layout(self, tile: Shape) -> tuple[Shape, Config]:
        """The padded shape and the configuration that go with a tile.

        An axis without small tiles is padded even if this tile leaves it uncut, so that terms of
        other configurations can cut it. The SVD and the EOFs are never padded.
        """
        shape = list(cover(self._shape, tile))
        config = list(grid_of(self._shape, tile))
        is_cut = self._cut_axes(tile)
        if self._padded is not None and is_cut.any():
            for axis in np.flatnonzero(~is_cut):
                if not has_small_tiles(shape[axis]):
                    shape[axis] = self._padded.shape[axis]
                    config[axis] = shape[axis] if tile[axis] == 1 else 1
        return tuple(shape), tuple(config)

    def _affordable(self, configs: ConfigSet) -> Array:
        return np.flatnonzero(configs.params <= self._allowance)

    def _tiles(self, configs: ConfigSet, numbers: Iterable[int]) -> list[Shape]:
        tiles = (tile_of(configs.configs[i], configs.shape) for i in numbers)
        return [tuple(map(min, tile, self._shape)) for tile in tiles]

    def _cut_axes(self, tile: Shape) -> Array:
        return np.asarray((np.array(tile) > 1) & (np.array(tile) < self._shape))

    def _by_estimate(self) -> list[Shape]:
        return sorted(self.ratings, key=lambda tile: self.ratings[tile].estimate)

    def _search(self, grid: ConfigSet) -> None:
        starts = self._tiles(
            grid, grid.spread(self._affordable(grid), usual_tile_cells(self._shape))
        )
        uncut = [tile for tile in starts if not self._cut_axes(tile).any()]
        cut = (self._nearest(np.array(tile)) for tile in starts if tile not in uncut)
        self._rate(cut, rough=self._is_rough)
        self._climb()

        # Planted structure has no slopes to climb, but shows in the samples.
        configs = self._residual.configs
        usable = self._affordable(configs)
        shares = self._residual.estimate()[usable]
        planted = self._tiles(configs, usable[np.argsort(-shares / configs.params[usable])[:1]])
        # One large term gains little for each parameter, but may leave less than any tile so far.
        if 1 - shares.max(initial=0) < self._least_share:
            planted += self._tiles(configs, usable[np.argsort(-shares)[:1]])
        self._rate_if_close([*uncut, *planted])
        if not self.ratings:
            self._rate(starts)

    def _rating(self, tile: Shape, rough: bool) -> Rating | None:
        """The rating, or None if the tile is not allowed or not affordable."""
        residual = self._residual
        shape, config = self.layout(tile)
        short, long = sorted(sides(config, shape))
        rank = int(min(short, self._goal.max_terms, self._allowance // (short + long)))
        if not rank or short < 2 or is_mirror(config, shape):
            return None
        if shape != residual.shape or config not in residual.configs.index:
            if self._padded is None or long > self._padded.longest_factor:
                return None
            residual = residual.reshaped(ConfigSet(shape, [config]))

        rough = rough and is_sketched(short, rank)
        key = (tile, rough)
        if key in self._known:
            return self._known[key]
        resolution = FLOAT32_RESOLUTION * (SKETCH_RESOLUTION if rough else 1)
        is_coarse = bool(self.ratings) and self._least_share > resolution
        tail = residual.tail(config, rank, rough, is_coarse and not self._rates_all)
        rating = self._goal.rate(tail, short + long, rank, self._allowance)
        self._least_share = min(self._least_share, tail[rating.rank] / tail[0])
        self._known[key] = rating
        return rating

    def _rate(self, tiles: Iterable[Shape], rough: bool = False) -> None:
        for tile in tiles:
            if tile not in self.ratings and (rating := self._rating(tile, rough)):
                self.ratings[tile] = rating

    def _rate_if_close(self, tiles: Iterable[Shape]) -> None:
        """Rate tiles whose spectra are slow, such as the SVD's. A sketch rules most of them out."""
        for tile in tiles:
            if tile in self.ratings:
                continue
            if self.ratings and (sketched := self._rating(tile, rough=True)):
                missed, value = self.ratings[self._by_estimate()[0]].estimate
                if sketched.estimate > (missed, value * (1 + SKETCH_ERROR)):
                    continue
            self._rate([tile])

    def _sides(self, axis: int) -> Array:
        """The sides that a tile may have along an axis. Only an awkward axis is padded."""
        size = self._shape[axis]
        if self._padded is not None and self._padded.shape[axis] > size:
            return np.arange(1, size + 1)
        configs = self._residual.configs
        return np.unique(configs.shape[axis] // configs.counts[:, axis])

    def _nearest(self, wanted: Array) -> Shape:
        """The unrated tile that is best by its distance from ``wanted`` and by its waste."""
        choices = []
        for axis, side in enumerate(wanted):
            along = self._sides(axis)
            choices.append(along[np.argsort(abs(np.log(along / side)), kind="stable")[:7]])
        tiles = np.stack(np.meshgrid(*choices), axis=-1).reshape(-1, len(choices))
        counts = -(-np.array(self._shape) // tiles)
        waste = (counts * tiles).prod(axis=1) / math.prod(self._shape) - 1
        if self._goal.max_params < math.inf:
            waste += self._allowance % (counts.prod(axis=1) + tiles.prod(axis=1)) / self._allowance
        costs = np.square(np.log(tiles / wanted)).sum(axis=1) + WASTE * waste
        ranked = (tuple(tile) for tile in tiles[np.argsort(costs, kind="stable")].tolist())
        return next((tile for tile in ranked if tile not in self.ratings), tuple(tiles[0].tolist()))

    def _moves(self, tile: Shape) -> Iterator[Array]:
        """Smaller and larger, and longer along one axis at the cost of another."""
        given = np.array(tile, float)
        is_cut = self._cut_axes(tile)
        axes = np.flatnonzero(is_cut)
        for sign in (-1, 1) if len(axes) else ():
            yield given * STEP ** (sign * is_cut / len(axes))
        for longer, shorter in itertools.permutations(axes, 2):
            traded = given.copy()
            traded[longer] *= STEP
            traded[shorter] /= STEP
            yield traded

    def _climb(self) -> None:
        """Try a move from the best tile that has any left.

        On a large array, the climb ends once no move improves on the best tile.
        """
        moves: dict[Shape, Iterator[Array]] = {}
        n_leaders = 1 if is_large(self._shape) else None
        for _ in range(MOST_SPECTRA):
            leaders = self._by_estimate()[:n_leaders]
            untried = (moves.setdefault(tile, self._moves(tile)) for tile in leaders)
            wanted = next(itertools.chain.from_iterable(untried), None)
            if wanted is None:
                return
            self._rate([self._nearest(wanted)], rough=self._is_rough)
