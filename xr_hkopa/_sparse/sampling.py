"""Learning the vectors of a block, and choosing its tile, from samples of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._arrays.geometry import grid_of
from .._arrays.sizes import LONGEST_RUN, SAMPLE_CELLS
from .._arrays.thresholds import WHOLE_SAMPLE
from .._arrays.types import Array, Shape
from . import transform
from .basis import Basis, cosines
from .block import WorkingBlock, evenly_spread
from .curves import Allowance, Curve

#: The most cells in a tile, so that it stays in the processor's cache.
TILE_CELLS = 2**15
#: A tile's bytes count double if each of its cells takes this many multiplications.
SIDE_THAT_DOUBLES = 200
#: The fixed cost of expanding a tile, and a row of it, in multiplications.
WORK_FOR_TILE = 2000
WORK_FOR_ROW = 200
#: The fewest tiles in a sample, and the fewest patches where two tiles are compared.
FEWEST_TILES = 8
FEWEST_PATCHES = 4
#: An axis of fewer tiles than this is cut evenly, since a part of a tile would be much of it.
FEW_TILES = 6
#: Entries down to this share of the threshold may be kept once the whole block is rounded.
NEAR_THRESHOLD = 1 / 1.5
#: An axis of up to this length, such as colour, is no side of a map.
SHORT_AXIS = 4
#: The climb starts from 2**7 steps, and from these powers of two for the side of a map's tile.
START_ALONG = 7
START_IN_STACK = 3
START_IN_MAP = 4
#: Its moves in turn, as changes to the two powers.
MOVES = ((-3, 0), (0, -1), (0, 1))
#: A small block tries more. Steps that have little in common, as of rain, do best one at a time.
SMALL_MOVES = ((-3, 0), (-7, 0), (0, -1), (0, 1), (1, 0), (-1, 0))


def sample_of(block: WorkingBlock, tile: Shape, patch: Shape, cells: float) -> Array:
    """The numbers of the tiles in some patches of the block, which have about so many cells.

    Tiles of two shapes are compared in the same patches. Otherwise chance would decide, since one
    place differs more from the next than one tile from another.
    """
    used = np.flatnonzero(block.tile_weights(patch))
    count = max(cells // math.prod(patch), FEWEST_TILES if patch == tile else FEWEST_PATCHES)
    if count >= len(used):
        return np.flatnonzero(block.tile_weights(tile))
    numbers: Array = used[evenly_spread(len(used), int(count))]
    if patch == tile:
        return numbers
    numbers = _tiles_in(numbers, patch, tile, block.shape)
    numbers = numbers[block.tile_weights(tile)[numbers] > 0]
    return numbers if len(numbers) else sample_of(block, tile, tile, cells)


def _tiles_in(patches: Array, patch: Shape, tile: Shape, shape: Shape) -> Array:
    """The numbers (patches, tiles) of the tiles nearest each of the numbered ``patches``."""
    corners = np.unravel_index(patches, grid_of(shape, patch))
    numbers = np.zeros((len(patches), 1), np.int64)
    grid = grid_of(shape, tile)
    for corner, outer, side, n_tiles in zip(corners, patch, tile, grid, strict=True):
        along = (corner[:, None] * outer + side // 2) // side + np.arange(round(outer / side))
        numbers = numbers[:, :, None] * n_tiles + np.minimum(along, n_tiles - 1)[:, None]
        numbers = numbers.reshape(len(corner), -1)
    return numbers


def _sides(size: int) -> list[int]:
    """The sides to try along an axis: about each power of two, with little past the edge."""
    sides = set()
    for power in range(LONGEST_RUN.bit_length()):
        side = 2**power
        if size < FEW_TILES * side:
            side = -(-size // max(round(size / side), -(-size // LONGEST_RUN)))
        sides.add(side)
    return sorted(sides)


class Learner:
    """The eigenvectors of each axis's Gram matrix, for tiles of any side."""

    def __init__(self, block: WorkingBlock) -> None:
        self._block = block
        self._found: dict[tuple[int, int], Array] = {}

    def vectors(self, axis: int, side: int) -> Array:
        """(side, side), with the strongest first."""
        if (axis, side) not in self._found:
            lines = self._lines(axis, side).astype(np.float64)
            self._found[axis, side] = np.linalg.eigh(lines.T @ lines)[1][:, ::-1]
        return self._found[axis, side]

    def _lines(self, axis: int, side: int) -> Array:
        """Runs of cells (n, side) along an axis that each start at a tile's edge."""
        block = self._block
        shape = block.shape
        stride = math.prod(shape[axis + 1 :])
        grid = (math.prod(shape[:axis]), shape[axis] // side, stride)
        is_small = block.data.size <= WHOLE_SAMPLE
        count = max(block.data.size // 8, 16 * side) if is_small else SAMPLE_CELLS // 64
        before, tile, after = np.unravel_index(evenly_spread(math.prod(grid), count), grid)
        firsts = (before * shape[axis] + tile * side) * stride + after
        if block.missing is not None:
            observed = firsts[~np.isnan(block.data.reshape(-1)[firsts])]
            firsts = observed if len(observed) > side else firsts
        cells = block.filled.reshape(-1)
        n_lines = len(cells) - stride * (side - 1)
        lines: Array = as_strided(cells, (n_lines, side), (cells.itemsize, stride * cells.itemsize))
        return lines[firsts]


@dataclass(frozen=True, eq=False)
class Trial:
    """The entries of a sample of tiles, and what they predict for the whole block."""

    vectors: list[Array]
    #: Their magnitudes (tiles, terms), each times the root of its tile's weight.
    sizes: Array
    #: How many of the block's tiles each of those stands for.
    factor: float
    allowance: Allowance

    @classmethod
    def of(
        cls, block: WorkingBlock, vectors: list[Array], numbers: Array, allowance: Allowance
    ) -> Trial:
        """Try the vectors on the tiles with these numbers."""
        tile = tuple(map(len, vectors))
        weights = block.tile_weights(tile)
        sizes = transform.all_entries(block.filled, vectors, numbers)
        np.abs(sizes, out=sizes)
        sizes *= np.sqrt(weights[numbers, None]).astype(sizes.dtype)
        return cls(vectors, sizes, np.count_nonzero(weights) / len(numbers), allowance)

    @property
    def tile(self) -> Shape:
        return tuple(map(len, self.vectors))

    def _by_vector(self, of_terms: Array, reduction: np.ufunc) -> list[Array]:
        """For each axis, a reduction over the terms that use each of its vectors."""
        table = of_terms.reshape(self.tile)
        axes = range(table.ndim)
        return [reduction.reduce(table, tuple(k for k in axes if k != axis)) for axis in axes]

    @cached_property
    def _peaks(self) -> list[Array]:
        return self._by_vector(self.sizes.max(axis=0), np.maximum)

    @cached_property
    def curve(self) -> Curve:
        return Curve.of(self.sizes, self.factor, self._peaks, self.allowance)

    def cost(self, threshold: float) -> float:
        """What trials are compared by: the size at ``threshold``, and the error as a size.

        Toward an error, a long side must also pay for its arithmetic.
        """
        rss, size = self.curve.at(threshold)
        if not self.allowance.is_budget:
            in_use = [np.count_nonzero(peaks > threshold) for peaks in self._peaks]
            work = sum(in_use) + WORK_FOR_TILE / math.prod(self.tile) + WORK_FOR_ROW / self.tile[-1]
            size *= 1 + work / SIDE_THAT_DOUBLES
        return size + self.allowance.entry_cost * rss / threshold**2

    def basis(self, threshold: float, may_truncate: bool) -> Basis:
        """The vectors, rounded as finely as the entries above ``threshold`` need."""
        kept = self.sizes > NEAR_THRESHOLD * threshold
        counts = self._by_vector(kept.sum(axis=0), np.add)
        energies = np.square(self.sizes, dtype=np.float64).sum(axis=0, where=kept) * self.factor
        step = threshold * self.allowance.step_ratio
        scales = [np.sqrt(energy) / step for energy in self._by_vector(energies, np.add)]
        priorities = [np.rint(3 * np.log2(1 + count)).astype(np.int64) for count in counts]
        ranks = self.tile
        if may_truncate:
            # The sample misses rare entries, so vectors well past its last are projected on too.
            lasts = [np.flatnonzero(count).max(initial=0) for count in counts]
            ranks = tuple(int(max(1.5 * last + 8, 16)) // 8 * 8 for last in lasts)
        return Basis.rounded(
            [vectors[:, :rank] for vectors, rank in zip(self.vectors, ranks, strict=True)],
            [scale[:rank] for scale, rank in zip(scales, ranks, strict=True)],
            [priority[:rank] for priority, rank in zip(priorities, ranks, strict=True)],
        )


class Place(NamedTuple):
    """A tile, as the powers of two of its sides: along the other axes, and across the map."""

    along: int
    across: int

    def moved(self, along: int, across: int) -> Place:
        return Place(self.along + along, self.across + across)


class TileSearch:
    """Climb from tile to tile, doubling or halving the sides, while that lowers the cost.

    The last two long axes are taken to be a map, whose sides move together. So do the others.
    """

    def __init__(self, block: WorkingBlock, allowance: Allowance) -> None:
        self._block = block
        self._allowance = allowance
        self._is_small = block.data.size <= WHOLE_SAMPLE
        self._learner = Learner(block)
        self._sides = [_sides(size) for size in block.shape]
        self._plane = [axis for axis, size in enumerate(block.shape) if size > SHORT_AXIS][-2:]
        self._trials: dict[tuple[Shape, Shape, bool], Trial] = {}

    def _tile_at(self, place: Place) -> Shape:
        targets = [2 ** place[axis in self._plane] for axis in range(len(self._sides))]
        return tuple(
            min(choices, key=lambda side: abs(math.log(side / target)))
            for choices, target in zip(self._sides, targets, strict=True)
        )

    def _trial(self, tile: Shape, patch: Shape, with_cosines: bool) -> Trial:
        """``with_cosines``, the axes of the map get cosines in place of learnt vectors."""
        if self._is_small:
            patch = tile
        if (tile, patch, with_cosines) not in self._trials:
            vectors = [
                cosines(side).T
                if with_cosines and axis in self._plane
                else self._learner.vectors(axis, side)
                for axis, side in enumerate(tile)
            ]
            cells = 2 * WHOLE_SAMPLE if self._is_small else SAMPLE_CELLS
            numbers = sample_of(self._block, tile, patch, cells)
            trial = Trial.of(self._block, vectors, numbers, self._allowance)
            self._trials[tile, patch, with_cosines] = trial
        return self._trials[tile, patch, with_cosines]

    def _suits_cosines(self, tile: Shape) -> bool:
        """On rough maps, cosines do better than vectors that are learnt from a sample."""
        learnt = self._trial(tile, tile, False)
        threshold = learnt.curve.threshold
        return self._trial(tile, tile, True).cost(threshold) < learnt.cost(threshold)

    def trial_of(self, tile: Shape) -> Trial:
        return self._trial(tile, tile, self._suits_cosines(tile))

    def _start(self) -> Place:
        is_stack = math.prod(self._tile_at(Place(START_ALONG, 0))) > 2 * SHORT_AXIS
        place = Place(START_ALONG, START_IN_STACK if is_stack else START_IN_MAP)
        while math.prod(self._tile_at(place)) > TILE_CELLS and place.across:
            place = place.moved(-1, 0) if place.along > 1 else place.moved(0, -1)
        return place

    def best_trial(self) -> Trial:
        place = self._start()
        tile = self._tile_at(place)
        with_cosines = self._suits_cosines(tile)
        threshold = self._trial(tile, tile, with_cosines).curve.threshold
        tried = {tile}
        for move in SMALL_MOVES if self._is_small else MOVES:
            # Each move is repeated for as long as it helps.
            while True:
                other = self._tile_at(place.moved(*move))
                if other in tried or math.prod(other) > TILE_CELLS:
                    break
                tried.add(other)
                patch = tuple(map(max, tile, other))
                old = self._trial(tile, patch, with_cosines)
                new = self._trial(other, patch, with_cosines)
                if self._is_small:
                    threshold = old.curve.threshold
                if new.cost(threshold) >= old.cost(threshold):
                    break
                place = place.moved(*move)
                tile = other
        return self.trial_of(tile) if self._is_small else self._trial(tile, tile, with_cosines)
