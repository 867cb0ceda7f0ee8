"""The decoder of the model blocks of archive format 1, which nothing writes any more."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.fft import idctn

from ..._arrays.geometry import boxes, extent, regular_edges
from ..._arrays.terms import Group
from ..._arrays.types import Array, Shape
from ..._kernels.jit import kernel
from ..._kernels.simd import bit_length
from ..._model.expand import expand_grid
from ..fields import Cursor, inflated_mask
from ..range_coder import ONE, SECOND, SLOTS, begin, code_bit, code_length, code_plain, readable
from .entropy import LARGEST_NEIGHBOUR, RUN

CONTEXTS = 52


@kernel
def _decode(values: Array, steps: Array, weights: Array, data: Array) -> None:
    """Decode into ``values`` (n,).

    A value's neighbours lie ``steps`` (k,) before it, in rising order, and have ``weights``.
    """
    state = begin(data, False)
    model = np.full((CONTEXTS + 1) * SLOTS, ONE // 2 << 8, np.int32)
    reach = steps[-1]
    spread = bit_length(weights.sum()) - 1
    sizes = np.zeros(reach + len(values) + RUN, np.uint16)
    totals = np.zeros((reach + len(values)) // RUN + 3, np.int32)  # of the sizes in each run
    for start in range(0, len(values), RUN):
        run = reach // RUN + 1 + start // RUN
        around = totals[run - 1]
        for step in steps:
            around += totals[run - step // RUN] * (step >= RUN)
        busy, state = code_bit(0, CONTEXTS * SLOTS + bit_length(around), model, state, data, False)
        for i in range(start, min(start + RUN * busy, len(values))):
            near = 0
            for k in range(len(steps)):
                near += weights[k] * sizes[np.uint64(reach + i - steps[k])]
            bits = bit_length(near)
            slots = SLOTS * (near if near < 4 else 2 * bits - 2 + (near >> (bits - 2) & 1))
            guess = max(bits - spread - 1, 0)
            length, state = code_length(0, guess, slots, model, state, data, False)
            if length:
                size = 1
                rest = max(length - 2, 0)
                if length > 1:
                    size, state = code_bit(0, slots + SECOND + length, model, state, data, False)
                    size += 2
                tail, state = code_plain(0, rest + 1, state, data, False)
                size = size << rest | tail >> 1 & (1 << rest) - 1
                sizes[reach + i] = min(size, LARGEST_NEIGHBOUR)
                totals[run] += min(size, LARGEST_NEIGHBOUR)
                values[i] = -size if tail & 1 else size


def integers(data: bytes, shape: Shape) -> Array:
    values = np.zeros(math.prod(shape))
    if data:
        strides = [math.prod(shape[axis + 1 :]) for axis, size in enumerate(shape) if size > 1]
        back = [*strides, *strides, *(2 * stride for stride in strides[-2:])]
        back += [stride + side for stride in strides[-3:-1] for side in (-1, 1)]
        steps, weights = zip(*sorted(Counter(back or [1]).items()), strict=True)
        _decode(values, np.array(steps), np.array(weights), readable(data))
    return values.reshape(shape)


def _terms(cursor: Cursor, shape: Shape) -> list[Group]:
    if not (rank := cursor.number()):
        return []
    cursor.number()  # whether float32 would do
    config = cursor.numbers(len(shape))
    tile = cursor.numbers(len(shape))
    covers = all(n <= c * t <= 2 * n for n, c, t in zip(shape, config, tile, strict=True))
    if not covers or rank > min(math.prod(config), math.prod(tile)):
        raise ValueError(f"its terms do not fit a block of shape {shape}")
    step = cursor.double()
    axes = range(1, len(shape) + 1)
    left, right = (
        idctn(integers(cursor.section(), (rank, *grid)), axes=axes, norm="ortho")
        .reshape(rank, -1)
        .T
        for grid in (config, tile)
    )
    norms = np.linalg.norm(left if len(left) < len(right) else right, axis=0)
    return [Group(config, tile, left * (step / norms), right)]


def decode_model(cursor: Cursor, shape: Shape, dtype: np.dtype[Any], fill: Any) -> Array:
    (low, high), mask, offset = cursor.cells(2, dtype), cursor.section(), cursor.double()
    cells = expand_grid(_terms(cursor, shape), list(map(np.arange, shape)), offset)
    if cursor.number():
        step = cursor.double()
        leftover = np.empty(shape)
        for box in boxes(regular_edges(shape, cursor.numbers(len(shape)))):
            leftover[box] = integers(cursor.section(), extent(box))
        cells += leftover * step
    np.clip(cells, float(low), float(high), out=cells)
    cells = (cells if dtype.kind == "f" else np.rint(cells)).astype(dtype)
    if mask:
        cells[inflated_mask(mask, shape)] = fill
    return cells
