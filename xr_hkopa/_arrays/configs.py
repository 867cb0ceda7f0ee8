"""Configurations: which ones a shape allows, what they cost, and how awkward sizes are padded."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .types import Array, Config, Shape

#: A size is awkward when two successive divisors lie further apart than this ratio.
AWKWARD_GAP = 3
#: Short axes (colour bands, a few levels) are taken whole or not at all, so are never padded.
SHORTEST_PADDED = 11


@lru_cache(maxsize=256)
def divisors(size: int) -> tuple[int, ...]:
    low = [d for d in range(1, math.isqrt(size) + 1) if size % d == 0]
    return tuple(sorted({*low, *(size // d for d in low)}))


def tile_of(config: Config, shape: Shape) -> Shape:
    return tuple(size // count for size, count in zip(shape, config, strict=True))


def sides(config: Config, shape: Shape) -> tuple[int, int]:
    """The sizes of ``a`` and ``b``, which are the rows and columns of the rearranged matrix."""
    rows = math.prod(config)
    return rows, math.prod(shape) // rows


def is_nested(inner: Config, outer: Config) -> bool:
    return all(big % small == 0 for small, big in zip(inner, outer, strict=True))


def _widest_gap(size: int) -> float:
    return max(high / low for low, high in itertools.pairwise(divisors(size)))


def has_small_tiles(size: int) -> bool:
    """Whether a size has a divisor that suits a tile's side, as 721 has in 7."""
    return any(4 < side <= 16 for side in divisors(size))


def padded_shape(shape: Shape) -> Shape:
    """Extend each awkward size to the next one that offers a tile at every doubling."""

    def extend(size: int) -> int:
        if size < SHORTEST_PADDED or _widest_gap(size) <= AWKWARD_GAP:
            return size
        return next(n for n in itertools.count(size + 1) if _widest_gap(n) <= 2)

    return tuple(extend(size) for size in shape)


def check_config(config: Any, shape: Shape, names: Sequence[object] | None = None) -> Config:
    """Return ``config`` as a tuple of ints, or say why it cannot cut ``shape`` into tiles."""
    try:
        counts = tuple(operator.index(count) for count in config)
    except TypeError:
        raise TypeError(
            f"a configuration is a tuple of {len(shape)} whole numbers, not {config!r}"
        ) from None
    if len(counts) != len(shape):
        raise ValueError(
            f"configuration {counts} has {len(counts)} sizes, "
            f"but shape {shape} has {len(shape)} dimensions"
        )
    for axis, (count, size) in enumerate(zip(counts, shape, strict=True)):
        if count < 1 or size % count:
            where = repr(names[axis]) if names else f"axis {axis}"
            *most, last = map(str, divisors(size))
            choices = f"{', '.join(most)} or {last}" if most else last
            raise ValueError(
                f"configuration {counts} does not divide shape {shape}; "
                f"for {where} choose {choices}, or let the search pad it"
            )
    return counts


def is_mirror(config: Config, shape: Shape) -> bool:
    """Whether swapping ``a`` and ``b`` gives the same terms: (1, Q) is the SVD (P, 1) again."""
    cuts = [(count, size) for count, size in zip(config, shape, strict=True) if size > 1]
    return cuts[0][0] == 1 and all(count in (1, size) for count, size in cuts)


class ConfigSet:
    """The configurations open to a search of one shape, with their costs."""

    def __init__(self, shape: Shape, configs: Iterable[Config]) -> None:
        self.shape = shape
        self.configs = tuple(dict.fromkeys(configs))
        self.index = {config: i for i, config in enumerate(self.configs)}
        self.counts: Array = np.array(self.configs, dtype=np.int64).reshape(-1, len(shape))
        self.rows: Array = self.counts.prod(axis=1)
        self.columns: Array = math.prod(shape) // self.rows
        self.params: Array = self.rows + self.columns
        self.max_rank: Array = np.minimum(self.rows, self.columns)
        self._neighbours: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.configs)

    @property
    def longest_factor(self) -> int:
        return int(max(self.rows.max(), self.columns.max()))

    @cached_property
    def _places(self) -> Array:
        """The place of each count, by size, among those along its axis."""
        return np.stack([np.unique(c, return_inverse=True)[1] for c in self.counts.T], axis=1)

    def neighbours(self, i: int) -> Array:
        """Which are a step from number ``i`` on one axis, or doubled on one and halved on another.

        A step leads to the next count in size, or to one a prime factor away. Smooth fields score
        alike at tiles of like size. Periodic structure, and whatever an earlier term leaves behind,
        scores alike at tiles that nest.
        """
        if i not in self._neighbours:
            counts = self.counts
            own = self.counts[i]
            ratio, rest = np.divmod(np.maximum(counts, own), np.minimum(counts, own))
            primes = [r for r in np.unique(ratio).tolist() if len(divisors(r)) == 2]
            nested = np.isin(ratio, primes) & (rest == 0)
            stepped = nested | (abs(self._places - self._places[i]) == 1)
            traded = (counts == 2 * own).any(axis=1) & (2 * counts == own).any(axis=1)
            changed = (counts != own).sum(axis=1)
            self._neighbours[i] = (changed == 1) & stepped.any(axis=1) | (changed == 2) & traded
        return self._neighbours[i]

    def worth_padding(self, shape: Shape) -> Array:
        """Which ones cut an axis that was padded from ``shape``. To the others it is waste."""
        padded = np.array(self.shape) > shape
        cut = ((self.counts > 1) & (self.counts < self.shape))[:, padded].any(axis=1)
        return np.asarray(cut | (not padded.any()))

    def spread(self, usable: Array, side: int) -> list[int]:
        """One of the ``usable`` for each way of taking every axis whole, in part or not at all.

        Each such pattern has a peak of its own. Its member here has even tiles of about ``side``
        cells. The SVD and the EOFs are the only members of theirs.
        """
        counts = self.counts[usable]
        short = self.max_rank[usable]
        tiles = np.log(np.array(self.shape) / counts)
        part = (tiles > 0) & (counts > 1)
        patterns = ((tiles > 0).astype(int) + part) @ 3 ** np.arange(len(self.shape))
        mean = (tiles * part).sum(axis=1, keepdims=True) / np.maximum(part.sum(axis=1), 1)[:, None]
        unevenness = (np.square(tiles - mean) * part).sum(axis=1)
        target = math.log(min(side, short.max()))
        distance = np.square(tiles.sum(axis=1) - target) / 2 + np.square(np.log(short) - target)
        order = np.argsort(distance + unevenness, kind="stable")
        return [int(i) for i in usable[order[np.unique(patterns[order], return_index=True)[1]]]]


@lru_cache(maxsize=16)
def all_configs(shape: Shape, max_factor_size: int | None = None) -> ConfigSet:
    """Every way to cut ``shape`` into two or more tiles of two or more cells."""
    limit = max_factor_size or math.inf

    def allowed(config: Config) -> bool:
        sizes = sides(config, shape)
        return min(sizes) > 1 and max(sizes) <= limit and not is_mirror(config, shape)

    return ConfigSet(shape, filter(allowed, itertools.product(*map(divisors, shape))))
