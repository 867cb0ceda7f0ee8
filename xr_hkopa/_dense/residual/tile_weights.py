"""Weighted least squares for the factors of one configuration.

Land and area weights are the same at every step of time. Tiles in the same place then share their
normal equations, which are formed and solved once.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import als
from ..._arrays.configs import tile_of
from ..._arrays.tiling import rearrange
from ..._arrays.types import Array, Config, Shape

#: Steps end when one gains less than this share of the steps before it, or after so many.
POLISH_TOL = 1e-4
POLISH_STEPS = 12


class TileWeights:
    """The rearranged weights. Side 0 is the left factor, ``a``, and side 1 is ``b``."""

    def __init__(self, weights: Array, shape: Shape, config: Config) -> None:
        """``weights`` broadcast to ``shape``."""
        varying = [axis for axis, size in enumerate(weights.shape) if size > 1]
        self._grids = (config, tile_of(config, shape))
        self._order = [*varying, *(axis for axis in range(len(shape)) if axis not in varying)]
        own = tuple(count if axis in varying else 1 for axis, count in enumerate(config))
        #: A row for each place of a tile, and a column for each place within a tile.
        self.matrix = rearrange(weights, own)
        self.is_whole = weights.shape == shape
        if not self.is_whole:
            self.matrix = self.matrix.astype(np.float64)

    def _by_place(self, factor: Array, side: int) -> Array:
        """Reshape a factor from (rows, rank) to (places, repeats, rank)."""
        rank = factor.shape[1]
        cells = factor.reshape(*self._grids[side], rank).transpose(*self._order, -1)
        return cells.reshape(self.matrix.shape[side], -1, rank)

    def _as_factor(self, by_place: Array, side: int) -> Array:
        """The inverse of ``_by_place``."""
        rank = by_place.shape[-1]
        cells = by_place.reshape(*(self._grids[side][axis] for axis in self._order), rank)
        return cells.transpose(*np.argsort(self._order), -1).reshape(-1, rank)

    def _facing(self, side: int) -> Array:
        return self.matrix.T if side else self.matrix

    def sums(self, side: int) -> Array:
        """The sum of the weights in each row of this side."""
        own, other = (math.prod(self._grids[k]) // self.matrix.shape[k] for k in (side, 1 - side))
        sums = other * self._facing(side).sum(axis=1, dtype=np.float64)
        return self._as_factor(np.repeat(sums[:, None, None], own, axis=1), side)[:, 0]

    def grams(self, side: int, first: Array, second: Array | None = None) -> Array:
        """``first.T @ diag(w) @ second`` for the weights ``w`` of each place on this side."""
        rank = first.shape[1]
        if self.is_whole and second is None:
            triangles = als.row_grams(self._facing(side), first.astype(self.matrix.dtype))
            return triangles.astype(np.float64)[:, als.triangle_places(rank)]
        pair = [self._by_place(f, 1 - side) for f in (first, first if second is None else second)]
        products = (pair[0].mT @ pair[1]).reshape(-1, rank * rank)
        return np.asarray(self._facing(side) @ products).reshape(-1, rank, rank)

    def times(self, side: int, grams: Array, factor: Array) -> Array:
        """Each row of a factor of this side, multiplied by the matrix of its place."""
        rows = self._by_place(factor, side)
        return self._as_factor(rows * grams if grams.shape[1] == 1 else rows @ grams.mT, side)

    def too_large(self, side: int, grams: Array, factor: Array) -> Array:
        """For each row, its norm over that of the largest that is well observed, if it is not."""
        weights = np.trace(grams, axis1=1, axis2=2)[:, None, None]
        repeats = len(factor) // len(grams)
        weights = self._as_factor(np.repeat(weights, repeats, axis=1), side)
        norms = np.linalg.norm(factor, axis=1, keepdims=True)
        is_poor = weights < als.POOR_SHARE * weights.mean()
        return np.where(is_poor, norms / (norms[~is_poor].max() or np.inf), 0)

    def solve(self, side: int, grams: Array, rhs: Array) -> Array:
        """The damped least-squares step of each row of this side."""
        rows = self._by_place(rhs, side)
        if grams.shape[1] == 1:
            return self._as_factor(rows / (grams + als.DAMPING), side)
        damped = grams + als.DAMPING * np.eye(grams.shape[1])
        return self._as_factor(np.linalg.solve(damped, rows.mT).mT, side)


def _product(matrix: Array, side: int, other: Array) -> Array:
    """``matrix @ other`` for the left side, and ``matrix.T @ other`` for the right."""
    other = other.astype(matrix.dtype)
    return np.asarray((other.T @ matrix).T if side else matrix @ other, np.float64)


def polished(
    weighted: Array, weights: TileWeights, left: Array, right: Array, rss: float
) -> tuple[Array, Array]:
    """Improve new terms by alternating least squares.

    ``weighted`` is the rearranged residual times the weights, with the terms still in it, and
    ``rss`` is its weighted sum of squares.
    """
    factors = [left, right]
    for _ in range(POLISH_STEPS):
        gain = 0.0
        for side in (0, 1):
            basis, triangle = np.linalg.qr(factors[1 - side])
            own = factors[side] @ triangle.T
            grams = weights.grams(side, basis)
            product = _product(weighted, side, basis)
            rhs = product - weights.times(side, grams, own)
            step = weights.solve(side, grams, rhs)
            gain_of_step = float(np.vdot(step, rhs + als.DAMPING * step))
            explained = float(np.vdot(own, product + rhs)) + gain_of_step
            gain += gain_of_step
            own += step
            factors[side] = own / np.maximum(weights.too_large(side, grams, own), 1)
            factors[1 - side] = basis
        if gain <= POLISH_TOL * min(explained, 10 * (rss - explained)):
            break
    return factors[0], factors[1]


def _bounded_step(
    weights: TileWeights, side: int, basis: Array, own: Array, rhs: Array, relaxation: float
) -> Array:
    """The step of a factor. A poorly observed row that would grow too large stays as it is."""
    grams = weights.grams(side, basis)
    step = relaxation * weights.solve(side, grams, rhs)
    grows = np.sum(step * (2 * own + step), axis=1, keepdims=True) > 0
    return np.where(grows & (weights.too_large(side, grams, own + step) > 1), 0, step)


def refitted(
    weighted: Array, weights: TileWeights, left: Array, right: Array, relaxation: float
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """One step of alternating least squares: the new factors, and those of the change.

    ``weighted`` is the rearranged residual times the weights, without the terms. It is overwritten.
    """
    right, triangle = np.linalg.qr(right)
    left = left @ triangle.T
    d_left = _bounded_step(weights, 0, right, left, _product(weighted, 0, right), relaxation)
    left, triangle = np.linalg.qr(left + d_left)
    if weights.is_whole:
        moved = d_left.astype(weighted.dtype) @ right.T.astype(weighted.dtype)
        weighted -= np.multiply(moved, weights.matrix, out=moved)
        rhs = _product(weighted, 1, left)
    else:
        rhs = _product(weighted, 1, left) - weights.times(1, weights.grams(1, left, d_left), right)
    d_right = _bounded_step(weights, 1, left, right @ triangle.T, rhs, relaxation)
    change = np.hstack([d_left, left]), np.hstack([right, d_right])
    return (left, right @ triangle.T + d_right), change
