"""Weighted least squares for a single term, where every cell has a weight of its own.

It takes the steps of ``tile_weights.py``, each in one pass and with no copy of the cells.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays.als import DAMPING, POOR_SHARE, bounded
from ..._arrays.types import Array
from ..._kernels.weighted import row_step, start_of
from .tile_weights import POLISH_STEPS

#: The Lanczos steps and tolerance of the start, which ignores the weights.
START = (4, 1e-3)
#: Steps end when one changes the term's sum of squares, or what it leaves, by under this share.
SETTLED = 2e-3


class WeightedMatrix(NamedTuple):
    """A rearranged residual and its weights, which have this ``mean``."""

    cells: Array
    weights: Array
    mean: float

    def step(
        self, u: Array, v: Array, is_inside: bool, dtype: np.dtype[Any], relaxation: float = 1.0
    ) -> tuple[Array, Array, float]:
        """The changes to both factors, and the weighted sum of squares of their new product.

        Sums are in ``dtype``. See ``row_step``.
        """
        poor = POOR_SHARE * self.mean
        norm = float(np.linalg.norm(v)) or 1.0
        rows = u * norm
        rules = (DAMPING, relaxation, poor)
        unit = (v / norm).astype(dtype)
        products, sums = row_step(self.cells, self.weights, rows, unit, is_inside, rules)
        squares = float(rows @ rows) or 1.0
        new = v + (norm * relaxation) * (products / (sums + np.float64(DAMPING * squares)))
        new = bounded(new, sums < poor * squares, v)
        return rows / norm - u, new - v, float(np.square(new / norm) @ sums)

    def leading(self, rss: float, like: Array) -> tuple[Array, Array]:
        """The best term that is still in the cells. Its sums have the type of ``like``."""
        u = np.zeros(len(self.cells))
        v = start_of(self.cells, *START, like).astype(float)
        energy = 0.0
        for _ in range(POLISH_STEPS):
            before = energy
            d_u, d_v, energy = self.step(u, v, True, like.dtype)
            u += d_u
            v += d_v
            if abs(energy - before) <= SETTLED * min(energy, abs(rss - energy)):
                break
        return u, v
