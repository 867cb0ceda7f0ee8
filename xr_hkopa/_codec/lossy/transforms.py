"""Transforms of a stack of maps (n, rows, columns), which are orthonormal or nearly so."""

from __future__ import annotations

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np

from ..._arrays.types import Array
from .product import product
from .wavelet import wavelet

#: The DCT is a matrix product, so its time for each cell grows with the side. This is the longest.
LONGEST_COSINE = 512


class Transform(IntEnum):
    """What is applied down the columns, and then what along the rows."""

    WAVELET = 0
    COSINE = 1
    WAVELET_COSINE = 2
    COSINE_WAVELET = 3

    @property
    def cosines(self) -> tuple[bool, bool]:
        """Whether the DCT is applied down the columns, and whether along the rows."""
        return (
            self in (Transform.COSINE, Transform.COSINE_WAVELET),
            self in (Transform.COSINE, Transform.WAVELET_COSINE),
        )

    def suits(self, height: int, width: int) -> bool:
        down, along = self.cosines
        return max(height * down, width * along) <= LONGEST_COSINE


@lru_cache(maxsize=16)
def cosine_matrix(size: int) -> Array:
    """The orthonormal DCT-II, with a frequency in each row.

    The cosines come from their series, since a library's may differ between machines.
    """
    steps = np.arange(4 * size)
    squares = (np.minimum(steps, 4 * size - steps) * (math.pi / (2 * size))) ** 2
    cosines = np.ones(4 * size)
    for k in range(28, 0, -2):
        cosines = 1 - cosines * squares / (k * (k - 1))
    matrix = cosines[np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)]
    matrix[0] = math.sqrt(0.5)
    return np.asarray(matrix * math.sqrt(2 / size), np.float32)


def forward(maps: Array, kind: Transform) -> Array:
    """The coefficients of contiguous float32 maps, which may be overwritten."""
    _, height, width = maps.shape
    down, along = kind.cosines
    if along:
        maps = (maps.reshape(-1, width) @ cosine_matrix(width).T).reshape(maps.shape)
    if down:
        maps = cosine_matrix(height) @ maps
    if kind != Transform.COSINE:
        wavelet(maps, not down, not along, inverse=False)
    return maps


def inverse(maps: Array, kind: Transform) -> Array:
    """Undo ``forward``, with the same bits on every processor."""
    _, height, width = maps.shape
    down, along = kind.cosines
    if kind != Transform.COSINE:
        wavelet(maps, not down, not along, inverse=True)
    if down:
        for each in maps:
            each[:] = product(cosine_matrix(height).T, each)
    if along:
        # The coefficients of a smooth field end early, and zeros add nothing.
        rows = maps.reshape(-1, width)
        used = 1 + np.flatnonzero((rows != 0).any(axis=0)).max(initial=0)
        maps = product(rows[:, :used], cosine_matrix(width)[:used]).reshape(maps.shape)
    return maps
