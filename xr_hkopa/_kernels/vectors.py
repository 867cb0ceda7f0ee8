"""Sums and updates of plain vectors."""

import numpy as np

from .._arrays.types import Array
from .jit import internal, kernel
from .memory import load
from .simd import LANES, add_product, spread, total


@kernel
def dot(x: Array, y: Array) -> float:
    """``x @ y``, for two contiguous (n,), summed in float64."""
    even = odd = spread(0.0)
    whole = len(x) - len(x) % (2 * LANES)
    for j in range(0, whole, 2 * LANES):
        even = add_product(even, load(x, j, LANES, even), load(y, j, LANES, even))
        odd = add_product(odd, load(x, j + LANES, LANES, odd), load(y, j + LANES, LANES, odd))
    for j in range(whole, len(x), LANES):
        odd = add_product(odd, load(x, j, len(x) - j, odd), load(y, j, len(x) - j, odd))
    return float(total(even + odd))


@kernel
def weighted_dot(x: Array, y: Array, weights: Array) -> float:
    """``(x * y) @ weights``, for three contiguous (n,), summed in float64."""
    sums = zero = spread(0.0)
    whole = len(x) - len(x) % LANES
    for j in range(0, whole, LANES):
        product = load(x, j, LANES, zero) * load(y, j, LANES, zero)
        sums = add_product(sums, product, load(weights, j, LANES, zero))
    rest = float(total(sums))
    for j in range(whole, len(x)):
        rest += np.float64(x[j]) * y[j] * weights[j]
    return rest


@internal
def normalise(v: Array) -> float:
    """Scale ``v`` (n,) to unit length, unless it is zero. Returns the length it had."""
    norm: float = np.sqrt(dot(v, v))
    if norm > 0:
        factor = v.dtype.type(1 / norm)
        for j in range(len(v)):
            v[j] *= factor
    return norm


@internal
def add_multiple(target: Array, factor: float, source: Array) -> None:
    """``target += factor * source``, for two (n,)."""
    for j in range(len(target)):
        target[j] += factor * source[j]


@internal
def orthonormalise(fixed: Array, free: Array) -> None:
    """Make the rows of ``fixed`` (k, n) orthonormal. ``free`` (k, m) keeps ``free.T @ fixed``."""
    for k in range(len(fixed)):
        for earlier in range(2 * k):  # twice over, for terms of very different scales
            overlap = dot(fixed[k], fixed[earlier % k])
            add_multiple(fixed[k], -overlap, fixed[earlier % k])
            add_multiple(free[earlier % k], overlap, free[k])
        norm = normalise(fixed[k])
        for j in range(free.shape[1]):
            free[k, j] *= norm
