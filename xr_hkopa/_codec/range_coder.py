"""An adaptive binary range coder. ``docs/formats.md`` specifies it.

Each function serves both directions, so they cannot drift apart.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays.types import Array
from .._kernels.jit import inlined

#: Magnitudes have fewer bits than this.
MAX_BITS = 40
#: A chance moves 1 / (n + 1.5) of the way at its n-th use, but never less than at this one.
MEMORY = 160
ONE = 1 << 16
#: What a model holds for a bit that it has not yet seen.
EVEN_CHANCE = ONE // 2 << 8
#: For each context, the chances of: a longer length, a shorter one, and the second bit.
LONGER, SHORTER, SECOND, SLOTS = 0, MAX_BITS, 2 * MAX_BITS, 3 * MAX_BITS
RATES = np.array([2 * ONE // (2 * n + 3) for n in range(MEMORY + 1)])

#: The low end of the range (when decoding, the code less that), the range, and the position.
State = tuple[int, int, int]


def readable(data: bytes) -> Array:
    """The data, with the zeros that a decoder reads past the end."""
    return np.frombuffer(bytearray(data) + bytes(4), np.uint8)


@inlined
def narrow(low: int, size: int, at: int, data: Array, encoding: bool) -> State:
    """Carry into the bytes written, and move bytes until the range is wide again."""
    if encoding and low >> 32:
        low = low & 0xFFFFFFFF
        last = at - 1
        while data[last] == 255:
            data[last] = 0
            last -= 1
        data[last] += 1
    while size < 1 << 24:
        if encoding:
            data[at], low = low >> 24, (low << 8) & 0xFFFFFFFF
        else:
            # Only damaged bytes need the mask. Without it they could make a digit negative.
            low = (low << 8 | data[np.uint64(min(at, len(data) - 1))]) & 0xFFFFFFFF
        size = size << 8
        at = at + 1
    return low, size, at


@inlined
def code_bit(
    bit: Any, slot: int, model: Array, state: State, data: Array, encoding: bool
) -> tuple[int, State]:
    """Code one bit. ``model[slot]`` holds the chance of a 0 and, below it, its count of uses."""
    low, size, at = state
    chance = model[np.uint64(slot)] >> 8
    uses = model[np.uint64(slot)] & 255
    split = (size >> 16) * chance
    if not encoding:
        bit = 1 if low >= split else 0
    low += split * bit if encoding else -split * bit
    chance += ((32 if bit else ONE - 32) - chance) * RATES[np.uint64(uses)] >> 16
    model[np.uint64(slot)] = chance << 8 | min(uses + 1, MEMORY)
    return bit, narrow(low, size - split if bit else split, at, data, encoding)


@inlined
def code_plain(
    bits: int, count: int, state: State, data: Array, encoding: bool
) -> tuple[int, State]:
    """Code ``count`` bits that are as likely 0 as 1, eight at a time."""
    (low, size, at), got = state, 0
    while count:
        now = min(count, 8)
        count = count - now
        size = size >> now
        largest = (1 << now) - 1
        digit = bits >> count & largest if encoding else min(low // size, largest)
        low, size, at = narrow(
            low + (digit * size if encoding else -digit * size), size, at, data, encoding
        )
        got = got << now | digit
    return got, (low, size, at)


@inlined
def begin(data: Array, encoding: bool) -> State:
    code = 0
    for at in range(0 if encoding else 4):
        code = code << 8 | data[at]
    return code, 0xFFFFFFFF, 0 if encoding else 4


@inlined
def end(state: State, data: Array, encoding: bool) -> int:
    """The number of bytes. Any code in the range will do, so it ends on one with three zeros."""
    if encoding:
        state = narrow(state[0] + (1 << 24) - 1, 1 << 23, state[2], data, encoding)
    return state[2]


@inlined
def code_length(
    wanted: int, guess: int, slots: int, model: Array, state: State, data: Array, encoding: bool
) -> tuple[int, State]:
    """Code a bit length, by stepping up from the one that the neighbours suggest, or else down."""
    length = guess
    more = 1
    while more and length < MAX_BITS - 1:
        slot = slots + LONGER + length
        more, state = code_bit(int(wanted > length), slot, model, state, data, encoding)
        length += more
    more = int(length == guess)
    while more and length:
        slot = slots + SHORTER + length
        more, state = code_bit(int(wanted < length), slot, model, state, data, encoding)
        length -= more
    return length, state
