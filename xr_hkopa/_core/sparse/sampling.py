"""Learning the vectors of a block, and choosing its tile, from samples of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.types import Array, Shape
from . import transform
from .basis import Basis
from .block import WorkingBlock, evenly_spread
from .curves import Allowance, Curve

#: The longest side of a tile. A longer one costs more to learn and to store than it gains.
LONGEST_SIDE = 128
#: The most cells in a tile, so that it stays in the processor's cache.
TILE_CELLS = 2**15
#: The least cells in each sample, and their share of a larger block.
SAMPLE_CELLS = 2**16
SAMPLE_SHARE = 1 / 32
#: A block of up to this many cells is its own sample.
WHOLE_SAMPLE = 2**18
#: A tile's bytes count double if each of its cells takes this many multiplications.
SIDE_THAT_DOUBLES = 200


def sample_size(block: WorkingBlock) -> int:
    if block.data.size <= WHOLE_SAMPLE:
        return 2 * block.data.size
    return int(max(SAMPLE_CELLS, SAMPLE_SHARE * block.data.size))


def _sides(size: int) -> list[int]:
    """The sides to try along an axis: about each power of two, with little past the edge."""
    sides = set()
    for power in range(1, LONGEST_SIDE.bit_length()):
        side = 2**power
        if size < 6 * side:
            side = -(-size // max(round(size / side), -(-size // LONGEST_SIDE)))
        sides.add(side)
    return sorted(sides)


class Learner:
    """The eigenvectors of each axis's Gram matrix, for tiles of any side."""

    def __init__(self, block: WorkingBlock, cells_per_line: int) -> None:
        """Learn from one line for every ``cells_per_line`` cells of a sample."""
        self._block = block
        self._cells_per_line = cells_per_line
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
        count = max(sample_size(block) // self._cells_per_line, 16 * side)
        before, tile, after = np.unravel_index(evenly_spread(math.prod(grid), count), grid)
        firsts = (before * shape[axis] + tile * side) * stride + after
        if block.missing is not None:
            observed = firsts[~np.isnan(block.data.reshape(-1)[firsts])]
            firsts = observed if len(observed) > side else firsts
        return block.filled.reshape(-1).take(firsts[:, None] + stride * np.arange(side))


@dataclass(frozen=True, eq=False)
class Trial:
    """The entries of a sample of tiles, and what they predict for the whole block."""

    learner: Learner
    vectors: list[Array]
    #: Their magnitudes (tiles, terms), each times the root of its tile's weight.
    sizes: Array
    #: How many of the block's tiles each of those stands for.
    factor: float
    allowance: Allowance

    @classmethod
    def of(
        cls, block: WorkingBlock, learner: Learner, tile: Shape, allowance: Allowance, cells: float
    ) -> Trial:
        """Try a tile, with about so many ``cells`` in the sample."""
        vectors = [learner.vectors(axis, side) for axis, side in enumerate(tile)]
        weights = block.tile_weights(tile)
        used = np.flatnonzero(weights)
        n_terms = math.prod(tile)
        numbers = used[evenly_spread(len(used), int(min(max(cells // n_terms, 8), len(used))))]
        sizes = transform.all_entries(block.filled, vectors, numbers)
        np.abs(sizes, out=sizes)
        sizes *= np.sqrt(weights[numbers, None]).astype(sizes.dtype)
        return cls(learner, vectors, sizes, len(used) / len(numbers), allowance)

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

    @cached_property
    def cost(self) -> float:
        """What tiles are compared by. Toward an error, a long side must pay for its arithmetic."""
        if self.allowance.is_budget:
            return self.curve.cost
        in_use = [(peaks > self.curve.threshold).sum() for peaks in self._peaks]
        # Each tile also has a fixed cost, of about the arithmetic of a few hundred cells.
        work = sum(in_use) + 2000 / math.prod(self.tile)
        return self.curve.cost * (1 + work / SIDE_THAT_DOUBLES)

    def basis(self, threshold: float, may_truncate: bool) -> Basis:
        """The vectors, rounded as finely as the entries above ``threshold`` need."""
        kept = self.sizes > threshold / 1.5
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


def best_trial(block: WorkingBlock, allowance: Allowance, start: Shape | None = None) -> Trial:
    """Climb from tile to tile, doubling or halving the sides, while that lowers the cost.

    The last two long axes are taken to be a map, whose sides move together. So do the others.
    A place is the power of two for the other axes, and that for the map. Given ``start``, that
    tile is taken.
    """
    is_small = block.data.size <= WHOLE_SAMPLE
    learner = Learner(block, 16 if is_small else 40)
    sides = [_sides(size) for size in block.shape]
    plane = [axis for axis, size in enumerate(block.shape) if size > 4][-2:]
    trials: dict[Shape, Trial] = {}

    def tile_at(place: tuple[int, int]) -> Shape:
        targets = [2 ** place[axis in plane] for axis in range(len(sides))]
        return tuple(
            min(choices, key=lambda side: abs(math.log(side / target)))
            for choices, target in zip(sides, targets, strict=True)
        )

    def cost(place: tuple[int, int]) -> float:
        tile = tile_at(place)
        if math.prod(tile) > TILE_CELLS:
            return math.inf
        if tile not in trials:
            trials[tile] = Trial.of(block, learner, tile, allowance, sample_size(block))
        return trials[tile].cost

    if start is None:
        is_stack = math.prod(tile_at((7, 0))) > 4 * math.prod(tile_at((0, 0)))
        place = (7, 3) if is_stack else (7, 4)
        while math.prod(tile_at(place)) > TILE_CELLS and place[1]:
            place = (place[0] - 1, place[1]) if place[0] > 1 else (place[0], place[1] - 1)
        moves = [(-3, 0), (0, 1), (0, -1)] + [(1, 0), (-1, 0)] * is_small
        for along, across in moves:
            while cost(moved := (place[0] + along, place[1] + across)) < cost(place):
                place = moved
        start = tile_at(place)
        # Under a budget, vectors from more lines are worth their time.
        if start in trials and (is_small or not allowance.is_budget):
            return trials[start]
    return Trial.of(block, Learner(block, 8), start, allowance, sample_size(block))
