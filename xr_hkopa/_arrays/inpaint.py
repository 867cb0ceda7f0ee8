"""A smooth first guess for missing cells, for methods that need a complete array to start from."""

from __future__ import annotations

import numpy as np

from .tiling import zeros_to
from .types import Array

#: Rounds of averaging at each level. More rounds make the guess smoother, but hardly more accurate.
RELAXATIONS = 4


def _halve(array: Array) -> Array:
    array = zeros_to(array, tuple(n + n % 2 for n in array.shape))
    for axis in range(array.ndim):
        pairs = np.moveaxis(array, axis, 0)
        array = np.moveaxis(pairs[::2] + pairs[1::2], 0, axis)
    return array


def smooth_fill(values: Array, fallback: float = 0.0) -> Array:
    """A copy with NaN cells interpolated from coarse to fine, or ``fallback`` if all are NaN."""
    from scipy.ndimage import uniform_filter

    missing = np.isnan(values)
    if not missing.any():
        return values.copy()
    if missing.all():
        return np.full_like(values, fallback)
    with np.errstate(invalid="ignore"):
        coarse = _halve(np.where(missing, 0, values)) / _halve((~missing).astype(values.dtype))
    guess: Array = smooth_fill(coarse)[np.ix_(*(np.arange(n) // 2 for n in values.shape))]
    for _ in range(RELAXATIONS):
        guess = uniform_filter(np.where(missing, guess, values), 3, mode="nearest")
    return np.where(missing, guess, values)
