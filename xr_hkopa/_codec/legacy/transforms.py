"""Inverse transforms of a stack of maps (planes, rows, columns), all nearly orthonormal.

The wavelet is the 9/7 of Cohen, Daubechies and Feauveau, by lifting, with mirrored edges.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from scipy import fft

from ..._arrays.types import Array
from ..._kernels.jit import internal, kernel

LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
GAIN = 1.149604398860241
#: An axis is split again while its low band has this many cells.
SHORTEST_SPLIT = 8
#: The number of columns lifted at a time, so that they stay in the cache.
STRIP = 32
#: For columns up to this length, the DCT is quicker as a matrix product than by an FFT.
LONGEST_PRODUCT = 256


class Transform(IntEnum):
    NONE = 0
    COSINE = 1
    PYRAMID = 2  # the wavelet along both axes in turn, and again on the low band
    WAVELETS = 3  # the wavelet along each axis in full
    WAVELET_COSINE = 4  # the wavelet down the columns, and the DCT along the rows
    COSINE_WAVELET = 5


@internal
def _lift(lines: Array, size: int, width: int) -> None:
    """Undo one level of lifting in place.

    ``lines`` (size * width,) holds the even rows and then the odd rows.
    """
    evens = np.uint64((size + 1) // 2 * width)
    odds = np.uint64(size // 2 * width)
    row = np.uint64(width)
    even = lines[:evens]
    odd = lines[evens:]
    for stage in range(3, -1, -1):
        weight = -LIFTS[stage]
        if stage % 2 == 0:
            for i in range(evens - row):
                odd[i] += weight * (even[i] + even[i + row])
            for i in range(evens - row, odds):
                odd[i] += 2 * weight * even[i]
        else:
            for i in range(row):
                even[i] += 2 * weight * odd[i]
            for i in range(odds - row):
                even[i + row] += weight * (odd[i] + odd[i + row])
            for i in range(odds, evens):
                even[i] += 2 * weight * odd[i - row]


@kernel
def _wavelet(planes: Array, levels: Array, lines: Array) -> None:
    """``levels`` (n, 3) holds a height, a width and an axis: the corner to split, and along what.

    ``planes`` is (planes, rows, columns), and ``lines`` (rows * STRIP + columns,) is scratch.
    """
    one = np.uint64(1)
    for k in range(len(planes)):
        for level in range(len(levels)):
            height = levels[level, 0]
            width = levels[level, 1]
            axis = levels[level, 2]
            evens = np.uint64((width + 1) // 2)
            odds = np.uint64(width // 2)
            for i in range(height * axis):
                row = planes[k, i]
                for j in range(np.uint64(width)):
                    lines[j] = row[j] * (1 / GAIN if j < evens else GAIN)
                _lift(lines, width, axis)
                for j in range(odds):
                    row[j + j], row[j + j + one] = lines[j], lines[evens + j]
                if evens > odds:
                    row[odds + odds] = lines[odds]
            low = (height + 1) // 2
            for left in range(0, width * (1 - axis), STRIP):
                count = min(STRIP, width - left)
                first = np.uint64(left)
                for i in range(height):
                    row = planes[k, i]
                    gain = 1 / GAIN if i < low else GAIN
                    at = np.uint64(i * count)
                    for j in range(np.uint64(count)):
                        lines[at + j] = row[first + j] * gain
                _lift(lines, height, count)
                for i in range(height):
                    row = planes[k, 2 * i if i < low else 2 * (i - low) + 1]
                    at = np.uint64(i * count)
                    for j in range(np.uint64(count)):
                        row[first + j] = lines[at + j]


def splits(size: int) -> list[int]:
    """The length of the low band before each level."""
    return [size, *splits((size + 1) // 2)] if size >= SHORTEST_SPLIT else []


def _levels(kind: Transform, height: int, width: int) -> list[tuple[int, int, int]]:
    levels = []
    if kind == Transform.PYRAMID:
        while max(height, width) >= SHORTEST_SPLIT:
            levels += [(height, width, axis) for axis, n in enumerate((height, width)) if splits(n)]
            height, width = ((n + 1) // 2 if splits(n) else n for n in (height, width))
    if kind in (Transform.WAVELETS, Transform.WAVELET_COSINE):
        levels += [(size, width, 0) for size in splits(height)]
    if kind in (Transform.WAVELETS, Transform.COSINE_WAVELET):
        levels += [(height, size, 1) for size in splits(width)]
    return levels


def inverse_cosine(array: Array, axes: tuple[int, ...]) -> Array:
    """The inverse of the orthonormal DCT-II."""
    if len(axes) > 1:
        # The coefficients of a smooth field end early, and lines of zeros need no transform.
        size = array.shape[axes[-1]]
        used = array.any(tuple(k for k in range(array.ndim) if k != axes[-1]))
        start = array[(slice(None),) * axes[-1] + (slice(1 + np.flatnonzero(used).max(initial=0)),)]
        return np.ascontiguousarray(
            fft.idct(inverse_cosine(start, axes[:-1]), n=size, axis=axes[-1], norm="ortho")
        )
    if len(axes) == 1 and array.shape[axes[0]] <= LONGEST_PRODUCT and axes[0] == array.ndim - 2:
        matrix = fft.dct(np.eye(array.shape[axes[0]]), axis=0, norm="ortho")
        return np.asarray(matrix.T @ array)
    return np.ascontiguousarray(fft.idctn(array, axes=axes, norm="ortho"))


def undone(planes: Array, kind: Transform) -> Array:
    """Undo the transform of contiguous float64 planes. The input may be overwritten."""
    if levels := _levels(kind, *planes.shape[1:]):
        lines = np.empty(planes.shape[1] * STRIP + planes.shape[2])
        _wavelet(planes, np.array(levels[::-1]), lines)
    axes = {
        Transform.COSINE: (1, 2),
        Transform.WAVELET_COSINE: (2,),
        Transform.COSINE_WAVELET: (1,),
    }
    return inverse_cosine(planes, axes[kind]) if kind in axes else planes
