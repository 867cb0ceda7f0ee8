"""An adaptive binary range coder for arrays of integers. ``docs/formats.md`` specifies it.

Each value is coded under the size of its neighbours, along every axis and in the term before.
General-purpose compressors cannot see that, and take about half as many bytes again.
"""

from __future__ import annotations

import math

import numpy as np

from .._core.jit import kernel
from .._core.types import Array, Shape

#: Magnitudes have fewer bits than this.
MAX_BITS = 40
CONTEXTS = 4 * MAX_BITS
#: A probability moves 1 / (n + 1.5) of the way at its n-th use, but never less than at this one.
MEMORY = 160
ONE = 1 << 16
LOW, RANGE, POSITION = 0, 1, 2  # of the coder's state; when decoding, LOW holds the code


def neighbours(shape: Shape) -> Array:
    """How far back each neighbour lies in the flattened array. One listed twice counts double."""
    strides = [math.prod(shape[axis + 1 :]) for axis, size in enumerate(shape) if size > 1]
    back = [step for stride in strides for step in (stride, stride, 2 * stride)]
    back += [stride + side for stride in strides[:-1] for side in (-1, 1)]
    return np.array(back or [1], np.int64)


@kernel
def _bit(bit: int, chance: int, state: Array, data: Array, decoding: bool) -> int:
    """Code one bit that is 0 with probability ``chance / ONE``."""
    split = (state[RANGE] >> 16) * chance
    if decoding:
        bit = 1 if state[LOW] >= split else 0
        state[LOW] -= split * bit
    else:
        state[LOW] += split * bit
        if state[LOW] >> 32:
            state[LOW] &= 0xFFFFFFFF
            at = state[POSITION] - 1
            while data[at] == 255:
                data[at] = 0
                at -= 1
            data[at] += 1
    state[RANGE] = state[RANGE] - split if bit else split
    while state[RANGE] < 1 << 24:
        at = state[POSITION]
        if decoding:
            state[LOW] = state[LOW] << 8 | (data[at] if at < len(data) else 0)
        else:
            data[at] = state[LOW] >> 24
            state[LOW] = (state[LOW] << 8) & 0xFFFFFFFF
        state[POSITION], state[RANGE] = at + 1, state[RANGE] << 8
    return bit


@kernel
def _bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@kernel
def _code(values: Array, back: Array, data: Array, decoding: bool) -> int:
    """Encode ``values`` into ``data``, or the reverse. Returns the number of bytes."""
    state = np.array([0, 0xFFFFFFFF, 0], np.int64)
    if decoding:
        for at in range(4):
            state[LOW] = state[LOW] << 8 | (data[at] if at < len(data) else 0)
        state[POSITION] = 4
    chances = np.full(CONTEXTS * 2 * MAX_BITS, ONE // 2, np.int32)
    uses = np.zeros(len(chances), np.int32)
    rates = np.array([2 * ONE // (2 * n + 3) for n in range(MEMORY + 1)])
    reach = back.max()
    sizes = np.zeros(reach + len(values), np.int64)
    for i in range(len(values)):
        near = 0
        for step in back:
            near += sizes[np.uint64(reach + i - step)]
        # Two contexts for each doubling.
        bits = _bit_length(near)
        context = near if near < 4 else 2 * bits - 2 + (near >> (bits - 2) & 1)
        size = 0 if decoding else abs(values[i])
        wanted, length, got = _bit_length(size), 0, 0
        # The bit length in unary, then the bit after the leading one, are modelled.
        while True:
            slot = np.uint64((context * MAX_BITS + length) * 2 + got)
            bit = size >> (length - 2) & 1 if got else int(length < wanted)
            bit = _bit(bit, chances[slot], state, data, decoding)
            goal = 32 if bit else ONE - 32
            chances[slot] += (goal - chances[slot]) * rates[uses[slot]] >> 16
            uses[slot] = min(uses[slot] + 1, MEMORY)
            if got:
                got = 2 + bit
                break
            if bit and length < MAX_BITS - 1:
                length += 1
            elif length < 2:
                got = length
                break
            else:
                got = 1
        for place in range(length - 3, -1, -1):
            got = got << 1 | _bit(size >> place & 1, ONE // 2, state, data, decoding)
        sizes[reach + i] = got
        if got and _bit(int(values[i] < 0), ONE // 2, state, data, decoding):
            got = -got
        values[i] = got
    if not decoding:
        # Any code within the range will do, so end on one whose last three bytes are zero.
        state[RANGE] = 1 << 24
        state[LOW] += (1 << 24) - 1
        _bit(0, ONE - 1, state, data, decoding)
    position: int = state[POSITION]
    return position


def encode(values: Array) -> bytes:
    flat = values.astype(np.int64).ravel()
    if not flat.any():
        return b""
    bits = int(np.abs(flat).max()).bit_length()
    if bits >= MAX_BITS:
        raise OverflowError(f"cannot code integers of {bits} bits")
    # No modelled bit takes more than 11, and no other more than 1.
    data = np.empty(len(flat) * (12 * bits + 24) // 8 + 16, np.uint8)
    return data[: _code(flat, neighbours(values.shape), data, False)].tobytes()


def decode(data: bytes, shape: Shape) -> Array:
    values = np.zeros(math.prod(shape), np.int64)
    if data:
        _code(values, neighbours(shape), np.frombuffer(data, np.uint8).copy(), True)
    return values.reshape(shape)
