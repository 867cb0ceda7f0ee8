"""Trellis-coded quantisation, with four states, for the least error plus a price for each bit.

States 0 and 1 offer the even multiples of the step, and states 2 and 3 the odd ones and zero. The
parity of each choice decides the next state. So a value costs about the bits of a step twice as
wide, and the Viterbi algorithm finds a path with much less than that step's error. Each lane of a
run has a path of its own, through every sixteenth value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays.types import Array
from ..._kernels.jit import inlined, kernel
from ..._kernels.memory import read, read_some, store
from ..._kernels.simd import (
    RUN,
    as_bits,
    cast,
    floor,
    greater,
    lesser,
    magnitude,
    run_of,
    total,
    view,
    where,
)

#: The squared error, in steps, that one bit is worth.
PRICE = 0.42
#: A run whose values are all below this many steps is set to zero without a search.
SMALL = 1.0


@inlined
def _nearest(sizes: Any, residue: Any) -> Any:
    """The multiples nearest to ``sizes`` among those of a residue modulo 4."""
    return residue + 4 * greater(floor((sizes - residue) * 0.25 + 0.5), 0)


@inlined
def _pair(values: Array, at: int, distance: int) -> Any:
    return magnitude(read(values, at - distance)) + magnitude(read(values, at + distance))


@inlined
def _bit(is_set: Any, value: int) -> Any:
    return where(is_set, run_of(np.int32(value)), 0)


@kernel
def _quantise(
    values: Array, scale: float, width: int, choices: Array, is_searched: Array, levels: Array
) -> float:
    """Quantise ``scale * values`` (n,), in rows of ``width``, to whole ``levels`` (n,).

    ``choices`` (n + RUN,) and ``is_searched`` (runs,) are scratch. It returns the sum of squared
    errors, in steps.
    """
    count = len(values)
    c0 = run_of(np.float32(0))
    c1 = c2 = c3 = c0 + 1e9
    for at in range(0, count, RUN):
        size = magnitude(read_some(values, at, count - at)) * scale
        is_searched[at >> 4] = as_bits(size > SMALL) != 0
        if not is_searched[at >> 4]:
            c1, c2 = c2, c1
            continue

        # The bits are those of a Laplace distribution, whose mean size the neighbours suggest. A
        # value pays a slope for each step, and an onset for not being zero.
        mean = size
        if width < at < count - width - RUN:
            around = _pair(values, at, 1) + _pair(values, at, 2) + _pair(values, at, width)
            mean = (
                (around + _pair(values, at, width - 1) + _pair(values, at, width + 1)) * scale * 0.1
            )
        mean = greater(mean - 0.33, 0.02 + 0.16 * mean)
        logarithm = cast(view(1 + 2 / mean, np.int32) - (127 << 23), np.float32) * 2.0**-23
        slope = PRICE / 2 * logarithm
        onset = PRICE * 0.9 / (1 + mean * (0.5 + 0.2 * mean))

        zeros = run_of(np.float32(0))
        off0 = _nearest(size, zeros) - size
        off1 = _nearest(size, zeros + 1) - size
        off2 = _nearest(size, zeros + 2) - size
        off3 = _nearest(size, zeros + 3) - size
        e0 = off0 * (off0 + slope) + where(size < 2, zeros, onset)
        e1 = off1 * (off1 + slope) + onset
        e2 = off2 * (off2 + slope) + onset
        e3 = off3 * (off3 + slope) + onset
        as_zero = size * (size - slope)
        choice = _bit(as_zero < e3, 16)
        e3 = lesser(e3, as_zero)
        choice = choice | _bit(c1 + e2 < c0 + e0, 1) | _bit(c3 + e1 < c2 + e3, 2)
        choice = choice | _bit(c1 + e0 < c0 + e2, 4) | _bit(c3 + e3 < c2 + e1, 8)
        store(choices, at, RUN, choice)
        c0, c1, c2, c3 = (
            lesser(c0 + e0, c1 + e2),
            lesser(c2 + e3, c3 + e1),
            lesser(c0 + e2, c1 + e0),
            lesser(c2 + e1, c3 + e3),
        )
        least = lesser(lesser(c0, c1), lesser(c2, c3))  # float32 needs the costs kept small
        c0, c1, c2, c3 = c0 - least, c1 - least, c2 - least, c3 - least

    later = where(c0 == 0, 0, where(c1 == 0, 1, 3 - _bit(c2 == 0, 1)))
    squares = run_of(np.float64(0))
    for at in range((count - 1) // RUN * RUN, -1, -RUN):
        run = read_some(values, at, count - at) * scale
        size = magnitude(run)
        level = run_of(np.float32(0))
        if is_searched[at >> 4]:
            choice = cast(read(choices, at), np.int32)
            earlier = 2 * (later & 1) + (choice >> later & 1)
            parity = (earlier + (later >> 1)) & 1
            residue = where(earlier < 2, 2 * parity, 3 - 2 * parity)
            is_zero = (residue | choice & 16) == 19
            level = where(is_zero, 0, _nearest(size, cast(residue, np.float32)))
            later = earlier
        else:
            later = later >> 1 | (later & 1) << 1
        store(levels, at, count - at, where(run < 0, 0 - level, level))
        squares = squares + cast((size - level) * (size - level), np.float64)
    return float(total(squares))


def quantise(maps: Array, step: float) -> tuple[Array, float]:
    """Whole numbers of steps that the trellis allows, and the sum of squared errors."""
    levels = np.empty(maps.shape, np.int32)
    choices = np.empty(maps.size + RUN, np.uint8)
    is_searched = np.empty(maps.size // RUN + 1, bool)
    width = max(maps.shape[-1], 2)
    error = _quantise(maps.reshape(-1), 1 / step, width, choices, is_searched, levels.reshape(-1))
    return levels, error * step**2
