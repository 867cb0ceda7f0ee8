"""Sums and updates of plain vectors."""

import numpy as np

from ..types import Array
from .jit import kernel


@kernel
def dot(x: Array, y: Array) -> float:
    """A dot product summed in float64."""
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) * np.float64(y[j])
    return total


@kernel
def weighted_squares(x: Array, weights: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) ** 2 * weights[j]
    return total


@kernel
def normalise(v: Array) -> float:
    norm: float = np.sqrt(dot(v, v))
    if norm > 0:
        factor = v.dtype.type(1 / norm)
        for j in range(len(v)):
            v[j] *= factor
    return norm


@kernel
def add_multiple(target: Array, factor: float, source: Array) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@kernel
def orthonormalise(fixed: Array, free: Array) -> None:
    """Make the rows of ``fixed`` orthonormal, and keep ``free.T @ fixed`` as it is."""
    for k in range(len(fixed)):
        for earlier in range(2 * k):  # twice over, for terms of very different scales
            overlap = dot(fixed[k], fixed[earlier % k])
            add_multiple(fixed[k], -overlap, fixed[earlier % k])
            add_multiple(free[earlier % k], overlap, free[k])
        norm = normalise(fixed[k])
        for j in range(free.shape[1]):
            free[k, j] *= norm
