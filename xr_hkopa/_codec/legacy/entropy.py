"""Decoding a stack of maps of whole numbers. ``docs/old-formats.md`` specifies it.

Each value is coded given the size of its neighbours: in its own map, in the map before, and in the
coarser band of a wavelet. A general-purpose compressor sees none of those.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from ..._arrays.types import Array, Shape
from ..._kernels.jit import inlined, kernel
from ..._kernels.simd import bit_length
from ..range_coder import (
    LONGER,
    MAX_BITS,
    ONE,
    SECOND,
    SHORTER,
    SLOTS,
    begin,
    code_bit,
    code_length,
    code_plain,
    readable,
)
from .transforms import Transform, splits

#: The size of a neighbour is capped at this value, which limits the number of contexts.
LARGEST_NEIGHBOUR = 2**16 - 1
#: Values are skipped in runs of this many zeros.
RUN = 16
CONTEXTS = 2 * 48
RUN_SLOTS, SIGN_SLOTS = CONTEXTS * SLOTS, CONTEXTS * SLOTS + 64
#: The weights of five groups of neighbours: the cells before and above, the cells next to those,
#: the rows further up, the previous map, and the coarser band. The mean of the neighbours is their
#: weighted sum divided by about 64.
WEIGHTS = {
    Transform.NONE: (12, 3, 1, 2, 0),
    Transform.COSINE: (6, 3, 2, 2, 0),
    Transform.PYRAMID: (10, 3, 1, 2, 1),
    Transform.WAVELETS: (10, 3, 1, 2, 1),
    Transform.WAVELET_COSINE: (6, 3, 2, 2, 0),
    Transform.COSINE_WAVELET: (6, 3, 2, 2, 0),
}
#: The initial probabilities count as this many observations.
PRIOR_USES = 4
MARGIN = 2


@cache
def _first_chances() -> Array:
    """Initial probabilities, from a geometric distribution with the mean of each context."""
    model = np.full(SIGN_SLOTS + 3 * 81, ONE // 2 << 8, np.int32)
    model[SIGN_SLOTS:] += 4 * PRIOR_USES
    for context in range(CONTEXTS):
        level = context // 2
        near = level if level < 4 else (2 + level % 2) << (level // 2 - 1)
        ratio = (near + 2) / (near + 34)
        for length in range(MAX_BITS):
            least = 1 << length >> 1
            same = ratio**least - ratio ** (1 << length) + 1e-9
            stops = {
                LONGER: same / (ratio**least + 1e-9),
                SHORTER: same / (1 - ratio ** (1 << length)),
            }
            for kind, stop in stops.items():
                chance = min(max(round(64 * stop), 1), 63) * ONE // 64
                model[context * SLOTS + kind + length] = chance << 8 | PRIOR_USES
    return model


@lru_cache(maxsize=32)
def _bands(size: int) -> Array:
    """For each cell of an axis, how many low bands it lies outside of."""
    ends = [(length + 1) // 2 for length in splits(size)]
    return np.searchsorted(ends[::-1], np.arange(size), "right")


@inlined
def _next_state(state: int, parity: int) -> int:
    """States 0, 1, 2 and 3 lead to 0, 2, 1 and 3 on an even value, or else to 2, 0, 3 and 1."""
    return 0x7D28 >> (4 * state + 2 * parity) & 3


@kernel
def _decode(
    values: Array,
    weights: tuple[int, int, int, int, int],
    bands: tuple[Array, Array],
    model: Array,
    data: Array,
    trellis: bool,
) -> None:
    """Decode ``data`` into zeros (planes, rows, columns). ``bands`` are those of both axes."""
    count, height, width = values.shape
    close, next_to, further, before, coarser = weights
    sizes = np.zeros((2, height + 2 * MARGIN, width + 2 * MARGIN), np.int32)
    signs = np.zeros((3, width + 2 * MARGIN), np.uint8)
    far = np.zeros(width, np.int32)
    upper = np.zeros(width + 2 * MARGIN, np.int32)
    parents = np.zeros(width + 2, np.int32)
    state = begin(data, False)
    path = 0
    u1 = np.uint64(1)
    u2 = np.uint64(2)
    u3 = np.uint64(3)
    u4 = np.uint64(4)
    for k in range(count):
        own = sizes[k & 1]
        last = sizes[1 - (k & 1)]
        for j in range(len(upper)):
            upper[j] = signs[0, j] = signs[1, j] = signs[2, j] = 0
        for i in range(height):
            cells = values[k, i]
            row = own[i + 2]
            above = own[i + 1]
            above2 = own[i]
            sign = signs[i % 3]
            sign1 = signs[(i + 2) % 3]
            sign2 = signs[(i + 1) % 3]
            for j in range(np.uint64(width + 2 * MARGIN)):
                row[j], sign[j] = 0, 0
                upper[j] = (3 * upper[j] + 16 * above2[j]) >> 2
            if coarser:
                parent = own[i // 2 + 2]
                for j in range(np.uint64(width + 1) // u2):
                    around = parent[j + u1] + 2 * parent[j + u2] + parent[j + u3]
                    parents[j + j] = parents[j + j + u1] = coarser * around
            was = last[i + 2]
            was_above = last[i + 1]
            was_below = last[i + 3]
            for j in range(np.uint64(width)):
                wide = upper[j] + upper[j + u1] + upper[j + u2] + upper[j + u3] + upper[j + u4]
                old = (
                    2 * was[j + u2]
                    + was[j + u1]
                    + was[j + u3]
                    + was_above[j + u2]
                    + was_below[j + u2]
                )
                far[j] = (
                    close * above[j + u2]
                    + next_to * (above[j + u1] + above[j + u3] + above2[j + u2])
                    + further * ((wide >> 4) + above[j] + above[j + u4])
                    + before * old
                    + parents[j]
                )
            recent = 0
            for start in range(0, width, RUN):
                first = np.uint64(start)
                stop = np.uint64(min(start + RUN, width))
                around = recent
                for j in range(first, stop):
                    around += far[j]
                busy, state = code_bit(0, RUN_SLOTS + bit_length(around), model, state, data, False)
                if not busy:
                    recent = 0
                    path = _next_state(path, 0) if (stop - first) & u1 else path
                    continue
                for j in range(first, stop):
                    near = far[j] + close * row[j + u1] + next_to * row[j] + (further * recent >> 2)
                    bits = bit_length(near)
                    odd = path >> 1
                    level = near if near < 4 else 2 * bits - 2 + (near >> (bits - 2) & 1)
                    slots = SLOTS * (2 * level + odd)
                    guess = max(bits - 7, 0)
                    length, state = code_length(0, guess, slots, model, state, data, False)
                    if length > 1:
                        slot = slots + SECOND + length
                        rest = length - 2
                        top, state = code_bit(0, slot, model, state, data, False)
                        tail, state = code_plain(0, rest, state, data, False)
                        size = (2 + top) << rest | tail
                    else:
                        size = length
                    path = _next_state(path, size & 1) if trellis else 0
                    recent -= (recent + 3) >> 2
                    if size:
                        band = 1 + (bands[0][i] > bands[1][j]) - (bands[0][i] < bands[1][j])
                        slot = sign[j + u1] + 3 * sign1[j + u2] + 9 * sign[j] + 27 * sign2[j + u2]
                        minus, state = code_bit(
                            0,
                            SIGN_SLOTS + 81 * band + slot,
                            model,
                            state,
                            data,
                            False,
                        )
                        size = (size << trellis) - odd
                        row[j + u2], sign[j + u2] = min(size, LARGEST_NEIGHBOUR), 1 + minus
                        recent += 4 * min(size, LARGEST_NEIGHBOUR)
                        cells[j] = size * (1 - 2 * minus)


def decode(
    data: bytes, shape: Shape, kind: Transform = Transform.NONE, trellis: bool = False
) -> Array:
    values = np.zeros(shape)
    bands = (_bands(shape[1]), _bands(shape[2]))
    _decode(values, WEIGHTS[kind], bands, _first_chances().copy(), readable(data), trellis)
    return values
