"""Samples drawn afresh at each step, from where the residual is large.

What a few terms leave of a real field lies in a few places, such as edges and mountains. An even
sample catches one or two of them, and takes each for a strong term. One drawn in proportion to the
squares is close to unbiased (Frieze, Kannan and Vempala, 2004), but needs the array at hand.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..._arrays.configs import ConfigSet
from ..._arrays.types import Array
from ..._kernels import samples
from ..._kernels.lanczos import SCORING
from .sampling import sample_side

#: Each stage has samples wider by this factor, and fewer configurations. So each stage costs about
#: as much as the first.
WIDENING = 2.5
#: The least number of configurations in the last stage, and the largest share of the cells that its
#: samples hold.
FINALISTS = 10
LARGEST_SHARE = 0.2
#: Where one side of a matrix is short, the sample of the other is up to this many times as long.
STRETCH = 3


def plan_stages(configs: ConfigSet) -> list[tuple[int, int]]:
    """For each stage in turn, the number of configurations, and the side of their samples."""
    count = len(configs)
    side = sample_side(configs)
    cells = math.prod(configs.shape)
    stages = [(count, side)]
    while count > WIDENING * FINALISTS and (WIDENING * side) ** 2 <= LARGEST_SHARE * cells:
        count = max(round(count / WIDENING**2), FINALISTS)
        side = round(WIDENING * side)
        stages.append((count, side))
    return stages


@lru_cache(maxsize=8)
def _quantiles(count: int, seed: int) -> Array:
    """Two rows of random numbers, in an order such that the first few are evenly spread too."""
    rng = np.random.default_rng(seed)
    found = rng.random((2, 1))
    while (n := found.shape[1]) < count:
        empty = (2 * n * found).astype(np.int64) ^ 1  # the other half of each one's stretch
        found = np.hstack([found, (empty + rng.random((2, n))) / (2 * n)])
    return found[:, :count].reshape(-1)


class Draw:
    """Cells of the residual as it now is, enough for samples with sides up to ``widest``."""

    def __init__(
        self, flat: Array, weights: Array | None, configs: ConfigSet, widest: int, seed: int
    ) -> None:
        self._array = (flat, weights, np.array(configs.shape))
        self._configs = configs
        cells = samples.draw(*self._array, _quantiles(STRETCH * widest, seed))
        self._cells = cells[:, : STRETCH * widest].copy(), cells[:, STRETCH * widest :].copy()

    def shares(self, chosen: Array, side: int) -> Array:
        """The share of the sum of squares that the best term of each ``chosen`` explains."""
        configs = self._configs
        rows = configs.rows[chosen]
        columns = configs.columns[chosen]
        longest = np.clip(side**2 // configs.max_rank[chosen], side, STRETCH * side)
        sizes = np.minimum(np.stack([rows, columns], axis=1), longest[:, None])
        seen = samples.drawn_shares(
            *self._array, configs.counts[chosen], sizes, self._cells, *SCORING
        )
        return samples.debias(seen, sizes, rows, columns)
