"""Transforms of a stack of maps (planes, rows, columns), which are orthonormal or nearly so.

The wavelet is the 9/7 of Cohen, Daubechies and Feauveau, by lifting, with mirrored edges.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from scipy import fft

from ..._arrays.thresholds import LONGEST_PRODUCT
from ..._arrays.types import Array
from ..._kernels.jit import internal, kernel

LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
GAIN = 1.149604398860241
#: An axis is split again while its low band has this many cells.
SHORTEST_SPLIT = 8
#: The number of columns lifted at a time, so that they stay in the cache.
STRIP = 32


class Transform(IntEnum):
    NONE = 0
    COSINE = 1
    PYRAMID = 2  # the wavelet along both axes in turn, and again on the low band
    WAVELETS = 3  # the wavelet along each axis in full
    WAVELET_COSINE = 4  # the wavelet down the columns, and the DCT along the rows
    COSINE_WAVELET = 5


@internal
def _lift(lines: Array, size: int, width: int, inverse: bool) -> None:
    """Apply one level of lifting in place.

    ``lines`` (size * width,) holds the even rows and then the odd rows.
    """
    evens = np.uint64((size + 1) // 2 * width)
    odds = np.uint64(size // 2 * width)
    row = np.uint64(width)
    even = lines[:evens]
    odd = lines[evens:]
    for turn in range(4):
        stage = 3 - turn if inverse else turn
        weight = -LIFTS[stage] if inverse else LIFTS[stage]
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
def _wavelet(planes: Array, levels: Array, lines: Array, inverse: bool) -> None:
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
                if inverse:
                    for j in range(np.uint64(width)):
                        lines[j] = row[j] * (1 / GAIN if j < evens else GAIN)
                    _lift(lines, width, axis, inverse)
                    for j in range(odds):
                        row[j + j], row[j + j + one] = lines[j], lines[evens + j]
                    if evens > odds:
                        row[odds + odds] = lines[odds]
                else:
                    for j in range(odds):
                        lines[j], lines[evens + j] = row[j + j], row[j + j + one]
                    if evens > odds:
                        lines[odds] = row[odds + odds]
                    _lift(lines, width, axis, inverse)
                    for j in range(np.uint64(width)):
                        row[j] = lines[j] * (GAIN if j < evens else 1 / GAIN)
            low = (height + 1) // 2
            for left in range(0, width * (1 - axis), STRIP):
                count = min(STRIP, width - left)
                first = np.uint64(left)
                for i in range(height):
                    row = planes[k, i if inverse else 2 * i if i < low else 2 * (i - low) + 1]
                    gain = (1 / GAIN if i < low else GAIN) if inverse else 1.0
                    at = np.uint64(i * count)
                    for j in range(np.uint64(count)):
                        lines[at + j] = row[first + j] * gain
                _lift(lines, height, count, inverse)
                for i in range(height):
                    row = planes[k, (2 * i if i < low else 2 * (i - low) + 1) if inverse else i]
                    gain = 1.0 if inverse else GAIN if i < low else 1 / GAIN
                    at = np.uint64(i * count)
                    for j in range(np.uint64(count)):
                        row[first + j] = lines[at + j] * gain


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


def cosine(array: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
    """The orthonormal DCT-II."""
    if inverse and len(axes) > 1:
        # The coefficients of a smooth field end early, and lines of zeros need no transform.
        size = array.shape[axes[-1]]
        used = array.any(tuple(k for k in range(array.ndim) if k != axes[-1]))
        start = array[(slice(None),) * axes[-1] + (slice(1 + np.flatnonzero(used).max(initial=0)),)]
        return np.ascontiguousarray(
            fft.idct(cosine(start, axes[:-1], True), n=size, axis=axes[-1], norm="ortho")
        )
    if len(axes) == 1 and array.shape[axes[0]] <= LONGEST_PRODUCT and axes[0] == array.ndim - 2:
        matrix = fft.dct(np.eye(array.shape[axes[0]]), axis=0, norm="ortho")
        return np.asarray((matrix.T if inverse else matrix) @ array)
    return np.ascontiguousarray(
        (fft.idctn if inverse else fft.dctn)(array, axes=axes, norm="ortho")
    )


def transform(planes: Array, kind: Transform, inverse: bool = False) -> Array:
    """Transform contiguous float64 planes. The input may be overwritten."""
    if levels := _levels(kind, *planes.shape[1:]):
        lines = np.empty(planes.shape[1] * STRIP + planes.shape[2])
        _wavelet(planes, np.array(levels[::-1] if inverse else levels), lines, inverse)
    axes = {
        Transform.COSINE: (1, 2),
        Transform.WAVELET_COSINE: (2,),
        Transform.COSINE_WAVELET: (1,),
    }
    if kind == Transform.COSINE and not inverse:
        return cosine(cosine(planes, (2,)), (1,))
    return cosine(planes, axes[kind], inverse) if kind in axes else planes
