"""The entries of a block for given vectors, at any threshold, with their exact error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._arrays.types import Array
from . import golomb, tiles, transform
from .basis import Basis
from .block import WorkingBlock, evenly_spread
from .curves import Allowance, Curve
from .golomb import Entries

#: Entries are listed down to this share of the threshold, so that it can move without a new pass.
FLOOR = 0.75


@dataclass(frozen=True, eq=False)
class Rounded:
    """The entries at one threshold. All sizes are in the units of the working block."""

    block: WorkingBlock
    basis: Basis
    entries: Entries
    threshold: float
    step: float
    n_terms: int
    #: The squared error of the tiles whose cells all count the same.
    plain_rss: float
    #: The other tiles' numbers, and their squared errors if those were spread evenly over cells.
    uneven: Array
    uneven_rss: Array

    @property
    def is_empty(self) -> bool:
        return not len(self.entries.levels)

    @cached_property
    def stream(self) -> tuple[bytes, int]:
        return golomb.encode(self.entries)

    def _measure(self, numbers: Array) -> float:
        if not len(numbers):
            return 0.0
        block = self.block
        vectors = self.basis.vectors
        scaling = (self.step, 0.0)
        return transform.expand(
            self.entries, vectors, self.basis.order, scaling, numbers, block.data, block.weights
        )

    @cached_property
    def rss(self) -> float:
        """The weighted sum of squared errors. Tiles with gaps, weights or padding are expanded."""
        return self.plain_rss + self._measure(self.uneven)

    def estimated_rss(self) -> float:
        """The same, with only a sample of those tiles expanded."""
        some = evenly_spread(len(self.uneven), max(len(self.uneven) // 16, 8))
        ratio = self._measure(self.uneven[some]) / (self.uneven_rss[some].sum() or 1)
        return float(self.plain_rss + ratio * self.uneven_rss.sum())


class Rounder:
    """Projects a block once, and rounds its entries at any threshold.

    The ``curve`` of a sample, if there is one, says how many entries to expect.
    """

    def __init__(
        self, block: WorkingBlock, basis: Basis, step_ratio: float, curve: Curve | None = None
    ) -> None:
        self._block = block
        self._step_ratio = step_ratio
        self._curve = curve
        self._projected_on = basis
        self._basis = basis
        self._new_places = np.arange(len(basis.order))
        self._floor = math.inf
        # At a finer step, the largest entry's level could be too long for a stream.
        largest = math.sqrt(math.prod(basis.tile)) * block.largest
        self._finest_step = largest / 2 ** (golomb.LEVEL_BITS - 2)
        weights = block.tile_weights(basis.tile)
        self._n_tiles = len(weights)
        self._numbers = np.flatnonzero(weights)
        self._weights = weights[self._numbers]
        self._is_plain = (self._weights == 1) & (len(block.weights) == 0)

    def _candidates(self, threshold: float) -> transform.Candidates:
        if threshold < self._floor:
            self._floor = FLOOR * threshold
            expected = math.inf
            if self._curve is not None:
                expected = self._curve.count_over(self._floor) + self._block.data.size / 64
            basis = self._projected_on
            floors = self._floor / np.sqrt(self._weights)
            self._found = transform.project(
                self._block.filled, basis.vectors, basis.order, self._numbers, floors, expected
            )
        return self._found

    def drop_weak_vectors(self, threshold: float, allowance: Allowance) -> None:
        """Drop the last vectors of each axis, where their entries gain less than they cost."""
        basis = self._basis
        found = self._candidates(threshold)
        costs = [allowance.vector_cost(side) for side in basis.tile]
        if np.dot(costs, basis.ranks) < len(found.values) / 200:
            return
        weights = np.repeat(self._weights, np.diff(found.ends, prepend=0))
        gains = np.maximum(weights * np.square(found.values / np.float64(threshold)) - 1, 0)
        table = np.empty(basis.ranks)
        table.flat[basis.order] = np.bincount(found.places, gains, len(basis.order))
        for axis, cost in enumerate(costs):
            of_vectors = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1).sum(axis=1)
            rank = np.cumsum(of_vectors - cost).argmax() + 1
            table = table[(slice(None),) * axis + (slice(rank),)]
        in_use = [np.arange(old) < new for old, new in zip(basis.ranks, table.shape, strict=True)]
        is_kept = reduce(np.logical_and.outer, in_use).ravel()[basis.order]
        self._new_places = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        self._basis = basis.truncated(table.shape)

    def at(self, threshold: float) -> Rounded:
        found = self._candidates(threshold)
        step = threshold * self._step_ratio / math.sqrt(self._block.typical_weight)
        step = float(np.float32(max(step, self._finest_step)))  # as it is stored
        counts = np.zeros(self._n_tiles + 1, np.int64)
        places = np.empty(len(found.places) + 1, np.uint32)
        levels = np.empty(len(found.places) + 1, np.int64)
        errors = np.empty(len(self._numbers))
        thresholds = threshold / np.sqrt(self._weights)
        kept = (counts, places, levels)
        is_used = np.zeros(len(self._new_places), np.uint8)
        listed = (found.ends, found.places, found.values, found.remainders)
        count = tiles.round_entries(
            listed,
            self._numbers,
            thresholds,
            step,
            self._new_places,
            kept,
            errors,
            is_used,
        )
        entries = Entries(np.cumsum(counts), places[:count], levels[:count])
        plain_rss = float(errors[self._is_plain].sum())
        uneven = self._numbers[~self._is_plain]
        return Rounded(
            self._block,
            self._basis,
            entries,
            threshold,
            step,
            int(np.count_nonzero(is_used)),
            plain_rss,
            uneven,
            (errors * self._weights)[~self._is_plain],
        )
