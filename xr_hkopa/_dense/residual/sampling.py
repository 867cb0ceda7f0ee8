"""Rough scores for every configuration at once, from a fixed sample of each rearranged matrix."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from ..._arrays.configs import ConfigSet
from ..._arrays.thresholds import LARGE_ARRAY
from ..._arrays.types import Array
from ..._kernels.samples import debias, fixed_shares

#: All the samples together hold about this share of the cells, so they cost about one exact score.
SAMPLED_SHARE = 0.5
#: The rows and columns of a sample. A side below 32 shows only terms far stronger than the rest.
SIDE_RANGE = (32, 128)


def sample_side(configs: ConfigSet, most: float = LARGE_ARRAY) -> int:
    """The side of each sample, if all samples together hold at most ``most`` cells."""
    cells = min(SAMPLED_SHARE * math.prod(configs.shape), most) / len(configs)
    return int(np.clip(8 * round(math.sqrt(cells) / 8), *SIDE_RANGE))


def _spread(counts: Array, side: int, rng: np.random.Generator) -> Array:
    """``side`` points of each grid, one from each equal stretch: (grid, point, axis)."""
    sizes = counts.prod(axis=1, keepdims=True)
    taken = np.minimum(sizes, side)
    position = np.minimum(np.arange(side), taken - 1) + rng.random((len(counts), side))
    flat = np.minimum((position * sizes / taken).astype(np.int64), sizes - 1)
    points = np.empty((*flat.shape, counts.shape[1]), np.int64)
    for axis in reversed(range(counts.shape[1])):
        flat, points[..., axis] = np.divmod(flat, counts[:, axis, None])
    return points


class Sampler:
    """A fixed choice of tiles, and of cells within them, for each configuration."""

    def __init__(self, configs: ConfigSet, seed: int, most: float = LARGE_ARRAY) -> None:
        self.configs = configs
        self.side = sample_side(configs, most)
        self._seed = seed
        self.sizes = np.minimum(np.stack([configs.rows, configs.columns], axis=1), self.side)
        #: The share that a sample shows by chance, beyond what the whole matrix would.
        self.sampling_error: Array = 1 / np.sqrt(self.sizes.prod(axis=1))

    def points(self) -> tuple[Array, Array]:
        """The corners of the sampled tiles, and the sampled cells within a tile."""
        rng = np.random.default_rng(self._seed)
        tiles = np.array(self.configs.shape) // self.configs.counts
        corners = _spread(self.configs.counts, self.side, rng) * tiles[:, None]
        return corners, _spread(tiles, self.side, rng)

    @cached_property
    def offsets(self) -> tuple[Array, Array]:
        """The sampled points, as offsets into the flattened array."""
        shape = self.configs.shape
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        corners, within = self.points()
        return (corners @ strides).astype(np.uint64), (within @ strides).astype(np.uint64)

    def estimate(self, flat: Array, weights: Array | None, rows: Array, columns: Array) -> Array:
        """The share of the sum of squares that the best term of each configuration explains."""
        seen = fixed_shares(flat, weights, rows, columns, self.sizes)
        return debias(seen, self.sizes, self.configs.rows, self.configs.columns)


@lru_cache(maxsize=4)
def sampler_for(configs: ConfigSet, seed: int) -> Sampler:
    """The sampler for a shape. It is cached, so that the slices of a stack share it."""
    return Sampler(configs, seed)
