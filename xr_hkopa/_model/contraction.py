"""Weighted sums of terms along some axes, computed from their factors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arrays.geometry import extent, other_axes
from .._arrays.terms import Group
from .._arrays.tiling import pieces, rearrange, unrearrange, zeros_to
from .._arrays.types import Array, Box, Shape


def contract_constant(constant: float, weights: Array) -> Array:
    """The weighted sum of a constant, for each place along the last axis of ``weights``."""
    sums: Array = weights.reshape(-1, weights.shape[-1]).sum(axis=0, dtype=np.float64)
    return constant * sums


def _as_matrices(factor: Array, kept: Shape, summed: Shape) -> Array:
    """A factor (*grid, rank) as (kept entries, summed entries, rank)."""
    n_kept = math.prod(factor.shape[axis] for axis in kept)
    return factor.transpose(*kept, *summed, -1).reshape(n_kept, -1, factor.shape[-1])


def _through_b_first(a: Array, b: Array, weights: Array) -> Array:
    """The sum of ``a[p, q, r] * b[h, w, r] * weights[q, w, e]`` as an array over (p, h, e)."""
    (p, q, rank), (h, w, _) = a.shape, b.shape
    rows = b.transpose(2, 0, 1).reshape(rank * h, w)
    # The result is (q, r * h, e). For a single column, one product is quicker than q small ones.
    partial = weights[:, :, 0] @ rows.T if weights.shape[2] == 1 else rows @ weights
    product: Array = a.reshape(p, q * rank) @ partial.reshape(q * rank, -1)
    return product.reshape(p, h, -1)


def _contract_piece(a: Array, b: Array, weights: Array, kept: Shape, summed: Shape) -> Array:
    """Contract factors (*grid, rank) whose Kronecker products fill the cells under ``weights``."""
    n_columns = weights.shape[-1]
    summed_config = tuple(a.shape[axis] for axis in summed)
    kept_config = tuple(a.shape[axis] for axis in kept)
    kept_shape = tuple(a.shape[axis] * b.shape[axis] for axis in kept)
    a = _as_matrices(a, kept, summed)
    b = _as_matrices(b, kept, summed)
    weights = rearrange(weights, (*summed_config, 1)).reshape(a.shape[1], b.shape[1], n_columns)
    (p, q, _), (h, w, _) = a.shape, b.shape
    if q * h * (w + p) <= w * p * (q + h):
        product = _through_b_first(a, b, weights)
    else:
        product = _through_b_first(b, a, weights.swapaxes(0, 1)).swapaxes(0, 1)
    return unrearrange(product, (*kept_config, 1), (*kept_shape, n_columns))


def contract_groups(groups: Sequence[Group], weights: Array, axes: Shape, box: Box) -> Array:
    """``Model._contract`` for the terms of ``groups``."""
    kept = other_axes(axes, len(box))
    weights = np.asarray(weights, np.float64)
    out = np.zeros((*(extent(box)[axis] for axis in kept), weights.shape[-1]))
    for group in groups:
        a = group.left.reshape(*group.config, -1)
        b = group.right.reshape(*group.tile, -1)
        for piece in pieces(box, group.tile):
            under = weights[tuple(piece.cells[axis] for axis in axes)]
            target = out[tuple(piece.cells[axis] for axis in kept)]
            target += _contract_piece(a[piece.a], b[piece.b], under, kept, axes)
    return out


def kron_times(a: Array, b: Array, vectors: Array) -> Array:
    """``vectors @ kron(a, b).T`` for two matrices. It needs none of the bookkeeping above."""
    (p, q), (h, w) = a.shape, b.shape
    folded = zeros_to(vectors, (len(vectors), q * w)).reshape(-1, q, w)
    is_a_first = p * w * (q + h) < q * h * (w + p)
    product: Array = (a @ folded) @ b.T if is_a_first else a @ (folded @ b.T)
    return product.reshape(-1, p * h)
