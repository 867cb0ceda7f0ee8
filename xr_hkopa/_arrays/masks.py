"""Masks and weights that repeat along some axes, held without their repeats."""

from __future__ import annotations

import numpy as np

from .types import Array


def compact(array: Array) -> Array:
    """A view with length 1 along each axis where the array is constant. It broadcasts back."""
    for axis in range(array.ndim):
        before = (slice(None),) * axis
        first = array[(*before, slice(1))]
        if array.strides[axis] == 0:
            array = first
        # The middle is compared first, because it is quick and usually decides.
        elif np.array_equal(array[(*before, array.shape[axis] // 2)], first.squeeze(axis)):
            array = first if (array == first).all() else array
    return array
