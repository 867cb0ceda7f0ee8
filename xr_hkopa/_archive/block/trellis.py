"""Trellis-coded quantisation, with four states, for the least error plus a price for each bit.

States 0 and 1 offer the even multiples of the step, and states 2 and 3 the odd ones and zero. The
parity of each choice decides the next state. So a value costs about the bits of a step twice as
wide, and the Viterbi algorithm finds a path with much less than that step's error.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._arrays.types import Array
from ..._kernels.jit import inlined, kernel
from .range_coder import RUN

#: The squared error, in steps, that one bit is worth.
PRICE = 0.42
#: A ``RUN`` of values that are all below this many steps is set to zero without a search.
SMALL = 1.0
#: Paths are traced back after this many values, by which time they have long merged.
SPAN = 4096


@cache
def _costs() -> tuple[Array, Array]:
    """The cost of each step of a value, and the cost of not being zero, for a Laplace distribution.

    A value costs more bits the larger it is, and the more so where its neighbours are small. So the
    tables (256,) are indexed by the neighbours' mean size, in sixteenths of a step.
    """
    index = np.arange(256)
    means = np.maximum(index / 16 - 0.33, 0.02 + index / 100)
    return PRICE * np.log2(1 + 2 / means) / 2, PRICE * 0.9 * np.exp(-means / 2)


@inlined
def next_state(state: int, parity: int) -> int:
    """States 0, 1, 2 and 3 lead to 0, 2, 1 and 3 on an even value, or else to 2, 0, 3 and 1."""
    return 0x7D28 >> (4 * state + 2 * parity) & 3


@inlined
def _nearest(size: float, residue: int) -> float:
    """The multiple nearest to ``size`` among those of a residue modulo 4."""
    return float(residue + 4 * max(np.floor((size - residue) * 0.25 + 0.5), 0.0))


@kernel
def _quantise(
    values: Array, scale: float, width: int, costs: tuple[Array, Array], out: Array
) -> float:
    """Quantise ``scale * values`` (n,), in rows of ``width``, to whole numbers in ``out`` (n,).

    ``out`` starts as zeros. It returns the sum of squared errors, in steps.
    """
    slopes, onsets = costs
    count = len(values)
    state = 0
    total = 0.0
    choices = np.empty(SPAN, np.uint8)
    places = np.empty(SPAN, np.int64)
    for first in range(0, count, SPAN):
        c0 = 1e9 * (state != 0)
        c1 = 1e9 * (state != 1)
        c2 = 1e9 * (state != 2)
        c3 = 1e9 * (state != 3)
        used = 0
        for start in range(first, min(first + SPAN, count), RUN):
            stop = min(start + RUN, count)
            large = 0
            squares = 0.0
            for at in range(np.uint64(start), np.uint64(stop)):
                large += abs(values[at]) * scale >= SMALL
                squares += (values[at] * scale) ** 2
            if not large:  # an even number of zeros leads back to the same state
                total += squares
                continue
            for i in range(start, stop):
                size = abs(values[np.uint64(i)]) * scale
                around = 0.0
                for step in (1, 2, width, width + 1, width - 1):
                    around += abs(values[np.uint64(max(i - step, 0))])
                    around += abs(values[np.uint64(min(i + step, count - 1))])
                mean = np.uint64(min(around * scale * 1.6, 255.0))
                slope = slopes[mean]
                onset = onsets[mean]
                n0 = _nearest(size, 0)
                n1 = _nearest(size, 1)
                n2 = _nearest(size, 2)
                n3 = _nearest(size, 3)
                base = slope * np.floor(size)
                e0 = (size - n0) ** 2 + slope * n0 - base + (onset if n0 else 0.0)
                e1 = (size - n1) ** 2 + slope * n1 - base + onset
                e2 = (size - n2) ** 2 + slope * n2 - base + onset
                e3 = (size - n3) ** 2 + slope * n3 - base + onset
                zero = size * size - base
                is_zero = zero < e3
                e3 = min(zero, e3)
                choice = (c1 + e2 < c0 + e0) | (c3 + e1 < c2 + e3) << 1
                choice |= (c1 + e0 < c0 + e2) << 2 | (c3 + e3 < c2 + e1) << 3 | is_zero << 4
                c0, c1, c2, c3 = (
                    min(c0 + e0, c1 + e2),
                    min(c2 + e3, c3 + e1),
                    min(c0 + e2, c1 + e0),
                    min(c2 + e1, c3 + e3),
                )
                choices[np.uint64(used)], places[np.uint64(used)] = choice, i
                used += 1
        best = min(min(c0, c1), min(c2, c3))
        state = later = 0 if c0 == best else 1 if c1 == best else 2 if c2 == best else 3
        for k in range(used - 1, -1, -1):
            choice = choices[np.uint64(k)]
            place = np.uint64(places[np.uint64(k)])
            earlier = 2 * (later & 1) + (choice >> later & 1)
            parity = (earlier & 1) ^ (later >> 1)
            residue = 2 * parity if earlier < 2 else 3 - 2 * parity
            size = abs(values[place]) * scale
            level = 0.0 if residue == 3 and choice >> 4 else _nearest(size, residue)
            out[place], later = level if values[place] >= 0 else -level, earlier
            total += (size - level) ** 2
    return total


def quantise(planes: Array, step: float) -> tuple[Array, float]:
    """Whole numbers of steps that the trellis allows, and the sum of squared errors."""
    out = np.zeros(planes.shape)
    error = _quantise(planes.reshape(-1), 1 / step, planes.shape[-1], _costs(), out.reshape(-1))
    return out, error * step**2
