"""Alternating least squares for one group, as corrections computed from the residual alone.

Putting a large term back into a float32 residual would round away what is left of the field.
A correction is as small as the residual, so nothing is lost.
"""

from __future__ import annotations

import math

import numpy as np

from .sizes import CHUNK_CELLS
from .types import Array

#: The ridge on normal equations that few cells or a sample determine, as a share of their usual
#: diagonal. A weighted step then changes the missing cells by at most a few times what it gains on
#: the observed ones. Without it, tiles with few observed cells grow without limit.
DAMPING = 2e-2

#: A row of a factor is poorly observed if its cells have under this share of the usual weight. It
#: may not be larger than every other row, or the term would lie mostly in the gaps.
POOR_SHARE = 0.25


def right_correction(left: Array, right: Array, d_left: Array, product: Array) -> Array:
    """The best change to the orthonormal ``right``, after ``left`` has taken ``d_left``.

    ``product`` is ``R.T @ left``, with ``R`` the rearranged residual from before that change.
    """
    return solve_gram(left.T @ left, product - right @ (d_left.T @ left))


def solve_gram(gram: Array, rhs: Array) -> Array:
    """``rhs @ inv(gram)``, for a Gram matrix whose columns differ widely in scale."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    solution: Array = rhs / norms
    if len(gram) > 1:
        balanced = gram / norms / norms[:, None] + 1e-12 * np.eye(len(gram))
        solution = solution @ np.linalg.inv(balanced)
    solution /= norms
    return solution


def batches(rank: int, longest_side: int) -> list[slice]:
    """Runs of terms whose normal equations are of a bounded size."""
    most = max(1, math.isqrt(CHUNK_CELLS // longest_side))
    size = math.ceil(rank / math.ceil(rank / most))
    return [slice(start, start + size) for start in range(0, rank, size)]


def pairs(factor: Array) -> Array:
    """The products of its columns, in the order of an upper triangle."""
    i, j = np.triu_indices(factor.shape[1])
    products: Array = factor[:, i] * factor[:, j]
    return products


def triangle_places(rank: int) -> Array:
    """Where each entry of a symmetric matrix lies in its upper triangle."""
    i, j = np.triu_indices(rank)
    places = np.empty((rank, rank), np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


def row_grams(weights: Array, factor: Array) -> Array:
    """``factor.T @ diag(w) @ factor`` for each row ``w`` of weights, as its upper triangle."""
    grams: Array = weights @ pairs(factor)
    return grams


def solve_rows(grams: Array, rhs: Array, damping: float = DAMPING) -> Array:
    """Each row's damped weighted least squares, from its Gram matrix and right-hand side."""
    rank = rhs.shape[1]
    position = triangle_places(rank)
    packed = grams.astype(np.float64)
    diagonal = position.diagonal()
    packed[:, diagonal] += damping
    if rank == 1:
        quotient: Array = rhs / packed
        return quotient
    return np.linalg.solve(packed[:, position], rhs[..., None])[..., 0]


def bounded(factor: Array, is_poor: Array, before: Array | float = 0.0) -> Array:
    """A factor whose poorly observed rows have not outgrown both the others and their old size."""
    limit = np.maximum(np.abs(factor[~is_poor]).max(initial=0), np.abs(before))
    return np.where(is_poor, np.clip(factor, -limit, limit), factor)


def balance(row_sums: Array, column_sums: Array) -> tuple[Array, Array]:
    """Scales for rows and columns whose squares multiply to about the weights with these sums.

    The SVD of a matrix so scaled solves the weighted problem when the weights are such a product,
    as in area-weighted EOFs, and is a good start otherwise.
    """
    total = row_sums.sum()
    rows, columns = (np.maximum(sums, 1e-9 * sums.mean()) for sums in (row_sums, column_sums))
    return np.sqrt(rows), np.sqrt(columns / total)
