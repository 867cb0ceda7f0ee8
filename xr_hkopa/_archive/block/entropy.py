"""Coding a stack of maps of whole numbers. ``docs/formats.md`` specifies it.

Each value is coded given the size of its neighbours: in its own map, in the map before, and in the
coarser band of a wavelet. A general-purpose compressor sees none of those.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from ..._arrays.types import Array, Shape
from ..._kernels.jit import kernel
from .range_coder import (
    LARGEST_NEIGHBOUR,
    LONGER,
    MAX_BITS,
    ONE,
    RUN,
    SECOND,
    SHORTER,
    SLOTS,
    begin,
    bit_length,
    code_bit,
    code_length,
    code_plain,
    narrow,
    readable,
)
from .transforms import Transform, splits
from .trellis import next_state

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


@kernel
def _code(
    values: Array,
    weights: tuple[int, int, int, int, int],
    bands: tuple[Array, Array],
    model: Array,
    data: Array,
    trellis: bool,
    encoding: bool,
) -> int:
    """Encode ``values`` (planes, rows, columns) into the bytes ``data``, or decode into zeros.

    ``bands`` are ``_bands`` of the rows and the columns. It returns the number of bytes used, or
    -1 if ``data`` is too short.
    """
    count, height, width = values.shape
    close, next_to, further, before, coarser = weights
    sizes = np.zeros((2, height + 2 * MARGIN, width + 2 * MARGIN), np.int32)
    signs = np.zeros((3, width + 2 * MARGIN), np.uint8)
    far = np.zeros(width, np.int32)
    upper = np.zeros(width + 2 * MARGIN, np.int32)
    parents = np.zeros(width + 2, np.int32)
    state = begin(data, encoding)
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
            if encoding and state[2] + 64 * width + 16 > len(data):
                return -1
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
                busy = 0
                around = recent
                for j in range(first, stop):
                    around += far[j]
                    busy |= cells[j] != 0
                busy, state = code_bit(
                    busy, RUN_SLOTS + bit_length(around), model, state, data, encoding
                )
                if not busy:
                    recent = 0
                    path = next_state(path, 0) if (stop - first) & u1 else path
                    continue
                for j in range(first, stop):
                    near = far[j] + close * row[j + u1] + next_to * row[j] + (further * recent >> 2)
                    bits = bit_length(near)
                    odd = path >> 1
                    level = near if near < 4 else 2 * bits - 2 + (near >> (bits - 2) & 1)
                    slots = SLOTS * (2 * level + odd)
                    size = int(abs(cells[j]))
                    size = (size + odd) >> trellis
                    guess = max(bits - 7, 0)
                    length, state = code_length(
                        bit_length(size), guess, slots, model, state, data, encoding
                    )
                    if length > 1:
                        slot = slots + SECOND + length
                        rest = length - 2
                        top, state = code_bit(size >> rest & 1, slot, model, state, data, encoding)
                        tail, state = code_plain(size, rest, state, data, encoding)
                        size = (2 + top) << rest | tail
                    else:
                        size = length
                    path = next_state(path, size & 1) if trellis else 0
                    recent -= (recent + 3) >> 2
                    if size:
                        band = 1 + (bands[0][i] > bands[1][j]) - (bands[0][i] < bands[1][j])
                        slot = sign[j + u1] + 3 * sign1[j + u2] + 9 * sign[j] + 27 * sign2[j + u2]
                        minus, state = code_bit(
                            int(cells[j] < 0),
                            SIGN_SLOTS + 81 * band + slot,
                            model,
                            state,
                            data,
                            encoding,
                        )
                        size = (size << trellis) - odd
                        row[j + u2], sign[j + u2] = min(size, LARGEST_NEIGHBOUR), 1 + minus
                        recent += 4 * min(size, LARGEST_NEIGHBOUR)
                        cells[j] = size * (1 - 2 * minus)
    if encoding:
        # Any code in the range will do, so end on one whose last three bytes are zero.
        state = narrow(state[0] + (1 << 24) - 1, 1 << 23, state[2], data, encoding)
    return state[2]


def _run(values: Array, kind: Transform, data: Array, trellis: bool, encoding: bool) -> int:
    bands = (_bands(values.shape[1]), _bands(values.shape[2]))
    model = _first_chances().copy()
    return _code(values, WEIGHTS[kind], bands, model, data, trellis, encoding)


def encode(values: Array, kind: Transform = Transform.NONE, trellis: bool = False) -> bytes:
    """Encode whole numbers below ``2**(MAX_BITS - 1)``, held as floats (planes, rows, columns)."""
    values, size = np.ascontiguousarray(values, np.float64), values.size + 128 * values.shape[2]
    while (used := _run(values, kind, data := np.empty(size, np.uint8), trellis, True)) < 0:
        size *= 4
    return data[:used].tobytes()


def decode(
    data: bytes, shape: Shape, kind: Transform = Transform.NONE, trellis: bool = False
) -> Array:
    values = np.zeros(shape)
    _run(values, kind, readable(data), trellis, False)
    return values
