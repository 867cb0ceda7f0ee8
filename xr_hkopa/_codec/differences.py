"""Coding a smooth array of integers by its differences, along the axes that a sample favours."""

from __future__ import annotations

import itertools
import math
from functools import cache, reduce
from typing import Any

import numpy as np

from .._arrays.spreading import spread_over
from .._arrays.types import Array, Shape
from .._kernels.jit import kernel
from .._kernels.memory import read, read_some, store
from .._kernels.simd import RUN, cast, run_of, where
from . import integers
from .fields import Cursor, number

#: The most times that differences are taken along one axis.
HIGHEST_ORDER = 2
#: Only the last axes that are longer than 1 are tried, so many of them.
MOST_AXES = 4
#: The sample has so many numbers, and at most a quarter of the array.
SAMPLE_NUMBERS = 2**15


@kernel
def _pass(values: Array, holes: Array, length: int, inner: int, last: Array, inverse: bool) -> None:
    """Take differences of ``values`` (outer * length * inner,) along the middle axis, or sum them.

    ``holes`` is of the same size, or empty. A hole is stepped over, and becomes 0. ``last`` is
    scratch (inner + RUN,).
    """
    has_holes = len(holes) > 0
    for start in range(0, len(values), length * inner):
        if inner == 1:
            previous = 0
            for at in range(np.uint64(start), np.uint64(start + length)):
                keep = np.int64(has_holes and holes[at]) - 1
                value = values[at]
                values[at] = (value + previous if inverse else value - previous) & keep
                previous += (value if inverse else value - previous) & keep
            continue
        for row in range(start, start + length * inner, inner):
            for j in range(0, inner, RUN):
                given = read_some(values, row + j, inner - j)
                before = read(last, j) if row > start else run_of(np.int32(0))
                result = given + before if inverse else given - before
                latest = result if inverse else given
                if has_holes:
                    is_hole = cast(read_some(holes, row + j, inner - j), np.int32) != 0
                    result = where(is_hole, 0, result)
                    latest = where(is_hole, before, latest)
                store(values, row + j, inner - j, result)
                store(last, j, RUN, latest)


def _apply(values: Array, orders: Shape, holes: Array | None, inverse: bool) -> None:
    marks = np.empty(0, np.uint8)
    if holes is not None and any(orders):
        marks = np.array(np.broadcast_to(holes, values.shape), order="C").view(np.uint8).ravel()
    axes = [axis for axis, order in enumerate(orders) for _ in range(order)]
    for axis in reversed(axes) if inverse else axes:
        inner = math.prod(values.shape[axis + 1 :])
        scratch = np.empty(inner + RUN, np.int32)
        _pass(values.reshape(-1), marks, values.shape[axis], inner, scratch, inverse)


@cache
def _stencils(ndim: int) -> Array:
    """For each choice of orders, the weights of the cells that lie 0 to 2 back along each axis."""
    by_order = np.array([[1.0, 0, 0], [1, -1, 0], [1, -2, 1]])
    start: Any = np.ones((1, 1))
    return np.asarray(reduce(np.kron, [by_order] * ndim, start))


def neighbourhoods(shape: Shape) -> tuple[Array, Array, list[int]]:
    """A sample for ``best_orders``: flat places (stencil, sample), which exist, and the axes."""
    axes = [axis for axis, size in enumerate(shape) if size > 1][-MOST_AXES:]
    steps = np.array(list(itertools.product(range(HIGHEST_ORDER + 1), repeat=len(axes))))
    count = max(min(SAMPLE_NUMBERS, math.prod(shape) // 4) // len(steps), 64)
    centres = spread_over(shape, count)
    places = np.tile(centres, (len(steps), 1))
    exists = np.ones(places.shape, bool)
    for back, axis in zip(steps.T, axes, strict=True):
        stride = math.prod(shape[axis + 1 :])
        places -= back[:, None] * stride
        exists &= centres // stride % shape[axis] >= back[:, None]
    return places * exists, exists, axes


def best_orders(sample: Array, axes: list[int], ndim: int) -> tuple[Shape, float]:
    """The orders that leave the smallest differences, and about the bits of a cell that counts.

    ``sample`` holds the values at ``neighbourhoods``, with 0 outside the array and NaN in holes.
    """
    sample = sample[:, ~np.isnan(sample[0])]
    if not sample.size:
        return (0,) * ndim, 0.0
    # A hole is stepped over, to a cell that may be much like the centre.
    sample = np.where(np.isnan(sample), sample[0], sample)
    sizes = np.abs(_stencils(len(axes)) @ sample).astype(np.float32)
    bits = np.log2(1 + 3 * sizes).mean(axis=1)
    best = int(bits.argmin())
    orders = dict(zip(axes, np.unravel_index(best, (HIGHEST_ORDER + 1,) * len(axes)), strict=True))
    return tuple(int(orders.get(axis, 0)) for axis in range(ndim)), float(bits[best])


def encode(values: Array, holes: Array | None = None, orders: Shape | None = None) -> bytes:
    """Encode contiguous int32 ``values``, which it overwrites. Those in ``holes`` must be 0."""
    if orders is None:
        places, exists, axes = neighbourhoods(values.shape)
        sample = values.reshape(-1)[places] * exists.astype(float)
        if holes is not None:
            sample[np.broadcast_to(holes, values.shape).flat[places] & exists] = np.nan
        orders = best_orders(sample, axes, values.ndim)[0]
    _apply(values, orders, holes, inverse=False)
    packed = sum(order << 2 * axis for axis, order in enumerate(orders))
    return number(packed) + integers.encode(values)


def decode(cursor: Cursor, shape: Shape, holes: Array | None = None) -> Array:
    packed = cursor.number()
    orders = tuple(packed >> 2 * axis & 3 for axis in range(len(shape)))
    values = integers.decode(cursor, shape)
    _apply(values, orders, holes, inverse=True)
    return values
