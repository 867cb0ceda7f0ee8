"""Samples that are spread over an array, and fall in with none of its periods."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .geometry import block_at
from .types import Array, Shape


def spread_over(grid: Shape, count: int) -> Array:
    """The flat numbers of some places in a grid. Golden-ratio steps fall in with no period."""
    total = math.prod(grid)
    step = next(n for n in range(int(0.618 * total), total + 2) if math.gcd(n, total) == 1)
    return np.sort((total // 2 + step * np.arange(min(count, total))) % total)


def spread_places(grid: Shape, count: int) -> Array:
    """The same places, as (place, axis)."""
    return np.transpose(np.unravel_index(spread_over(grid, count), grid))


def coprime_stride(least: int, period: int) -> int:
    """An odd stride from ``least`` on, whose steps keep to no column of rows of this length."""
    return next(stride for stride in itertools.count(least | 1, 2) if math.gcd(stride, period) == 1)


def sample_boxes(array: Array, sides: Shape, count: int) -> Array:
    """Boxes from all over an array, as (box, *sides)."""
    sides = tuple(map(min, sides, array.shape))
    grid = tuple(size // side for size, side in zip(array.shape, sides, strict=True))
    return np.stack([array[block_at(place, sides)] for place in spread_places(grid, count)])
