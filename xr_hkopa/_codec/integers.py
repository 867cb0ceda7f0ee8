"""Coding a stack of maps of 32-bit integers, by rANS with a stored table for each context.

The values are taken in runs of sixteen, in C order. A flag says whether a run is all zeros. Each
value of any other run is a token for its size, and plain bits. Its context is the size of its
neighbours in the rows above and in the map before. None of those lies in its own run, so the
contexts of a run are one vector.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays.types import Array, Shape
from .._kernels.jit import inlined, kernel
from .._kernels.memory import read, read_some, store
from .._kernels.simd import (
    RUN,
    as_bits,
    bit_length,
    cast,
    leading_zeros,
    lesser,
    magnitude,
    run_of,
    total,
    view,
    where,
)
from . import tables
from .fields import Cursor, number, section
from .tables import PRECISION, TOKENS

#: The contexts of the flags come first. Then come two for each level of the neighbours' size.
FLAG_CONTEXTS = 24
LEVELS = 64
#: With fewer values than these that are not zero, two levels share a context, and then four. Their
#: own tables would cost more than they save.
FEW_VALUES = (20_000, 600)
#: The states of rANS stay at or above this, and move 16 bits at a time.
LEAST_STATE = 1 << 16
#: The decoder checks its place in a stream once for each run, which reads fewer words than this.
RUN_WORDS = 20
#: A context takes in two values beyond a run, so its rows lie at least this far back.
REACH = int(RUN) + 2


def row_and_area(shape: Shape) -> tuple[int, int]:
    """The distance back to the nearest row above that lies outside a run, and a map's cells."""
    *_, height, width = 1, 1, *(size for size in shape if size > 1)
    row = -(-REACH // width) * width if height > 1 else REACH
    return row, height * width


class Layout(NamedTuple):
    #: The distances back to the row above and to the map before. Both lie outside a value's run.
    row: int
    plane: int
    #: The levels of the neighbours' size are shifted right by this.
    coarseness: int
    #: 1 if the values are those of the trellis, and otherwise 0.
    trellis: int

    @classmethod
    def of(cls, shape: Shape, coarseness: int, trellis: bool) -> Layout:
        row, area = row_and_area(shape)
        plane = max(area, row + REACH)
        return cls(row, plane, coarseness, int(trellis))

    @property
    def contexts(self) -> int:
        return FLAG_CONTEXTS + ((LEVELS >> self.coarseness) << self.trellis)


@inlined
def next_states(states: Any, indices: Any) -> Any:
    """The trellis: states 0 to 3 lead to 0, 2, 1, 3 by an even index, and else to 2, 0, 3, 1."""
    return 0x7D28 >> (4 * states + 2 * (indices & 1)) & 3


@inlined
def _sizes(values: Array, at: int) -> Any:
    return magnitude(cast(read(values, at), np.float32))


@inlined
def _neighbours(values: Array, at: int, layout: Layout) -> Any:
    """A weighted sum of the magnitudes around each value of the run that starts ``at``."""
    row = layout.row
    near = run_of(np.float32(0))
    if at >= row + 2:
        above = at - row
        near = 8 * _sizes(values, above)
        near = near + 4 * (_sizes(values, above - 1) + _sizes(values, above + 1))
        near = near + 2 * (_sizes(values, above - 2) + _sizes(values, above + 2))
    if at >= 3 * row + 1:
        above = at - 2 * row
        near = near + 4 * _sizes(values, above)
        further = _sizes(values, above - 1) + _sizes(values, above + 1)
        near = near + 2 * (further + _sizes(values, above - row))
    if at >= layout.plane + row:
        before = at - layout.plane
        near = near + 4 * _sizes(values, before)
        beside = _sizes(values, before - 1) + _sizes(values, before + 1)
        near = near + 2 * (beside + (_sizes(values, before - row) + _sizes(values, before + row)))
    return near


@inlined
def _surroundings(values: Array, at: int, layout: Layout, flags: Array) -> tuple[Any, int]:
    """The neighbours of a run, and the context of its flag. ``flags`` start with two zeros."""
    above = (max(at - layout.row, -2 * RUN) >> 4) + 2
    before = (max(at - layout.plane, -2 * RUN) >> 4) + 2
    left: Any = np.int64(flags[(at >> 4) + 1])
    busy = flags[np.uint64(above)] | flags[np.uint64(above + 1)]
    if not busy | flags[np.uint64(before)] | flags[np.uint64(before + 1)] | left:
        return run_of(np.float32(0)), 0
    near = _neighbours(values, at, layout)
    size = bit_length(np.int64(min(total(near), np.float32(2047))) >> 1)
    return near, 1 + size + 11 * left


@inlined
def _contexts(near: Any, states: Any, layout: Layout) -> Any:
    """There are two levels to an octave, which the top bits of a float give."""
    levels = lesser((view(near + 2, np.int32) >> 22) - 256, LEVELS - 1)
    return (
        FLAG_CONTEXTS
        + (levels >> layout.coarseness)
        + (states >> 1) * (LEVELS >> layout.coarseness)
    )


@kernel
def _tokenise(
    values: Array, layout: Layout, flags: Array, scratch: Array, symbols: Array, words: Array
) -> tuple[int, int]:
    """Fill ``symbols`` with ``context * TOKENS + token``, and ``words`` with the plain bits.

    ``values`` is (n,), and ``scratch`` (2 * RUN,). It returns the numbers of symbols and of bits.
    """
    states = run_of(np.int32(0))
    used = 0
    bits = 0
    pending = np.uint64(0)
    for at in range(0, len(values), RUN):
        run = read_some(values, at, len(values) - at)
        is_busy = as_bits(run != 0) != 0
        near, context = _surroundings(values, at, layout, flags)
        flags[(at >> 4) + 2] = is_busy
        symbols[used] = context * TOKENS + is_busy
        used += 1
        indices = (magnitude(run) + (states >> 1)) >> layout.trellis
        if is_busy:
            length = 32 - leading_zeros(indices)
            rest = where(length > 2, length - 2, 0)
            tokens = 2 * rest + (indices >> rest)
            store(symbols, used, RUN, _contexts(near, states, layout) * TOKENS + tokens)
            used += RUN
            store(scratch, 0, RUN, (indices & ((1 << rest) - 1)) << 1 | run >> 31)
            store(scratch, RUN, RUN, where(length > 0, rest + 1, 0))
            for lane in range(RUN):
                held = bits & 31
                pending |= np.uint64(scratch[lane]) << np.uint64(held)
                words[np.uint64(bits >> 5)] = pending
                bits += scratch[RUN + lane]
                pending >>= np.uint64((held + scratch[RUN + lane]) & 32)
        states = next_states(states, indices) * layout.trellis
    words[bits >> 5] = pending
    return used, bits


@kernel
def _count(symbols: Array, counts: Array) -> None:
    """Two tallies (2, symbols) take turns, so that a repeated symbol need not wait for itself."""
    for at in range(len(symbols)):
        counts[at & 1, symbols[at]] += 1


@kernel
def _push(symbols: Array, spans: Array, stream: Array) -> int:
    """Encode ``symbols`` backwards into the end of ``stream``, and return where they start.

    ``spans`` has each symbol's first slot in its upper 16 bits, and its frequency in the lower.
    Four states take turns, so that four symbols are under way at once.
    """
    first = second = third = fourth = np.uint32(LEAST_STATE)
    at: Any = len(stream)
    for place in range(len(symbols) - 1, -1, -1):
        span = spans[symbols[np.uint64(place)]]
        frequency = np.uint32(span & 0xFFFF)
        is_full = np.int64(fourth >> (32 - PRECISION) >= frequency)
        stream[np.uint64(at - 1)] = fourth
        at -= is_full
        state = np.uint32(fourth >> (16 * is_full))
        laps = np.uint32(state // frequency)
        state = np.uint32(state + (span >> 16) + laps * ((1 << PRECISION) - frequency))
        first, second, third, fourth = state, first, second, third
    for state in (fourth, third, second, first):
        at -= 2
        stream[at] = state
        stream[at + 1] = state >> 16
    return int(at)


@inlined
def _pop(
    state: Any, context: int, at: int, stream: Array, owners: Array, spans: Array
) -> tuple[Any, Any, Any]:
    """The next token of a state, the new state, and the new place in the stream."""
    slot = state & ((1 << PRECISION) - 1)
    token = np.int64(owners[np.uint64(context << PRECISION | slot)])
    span = spans[np.uint64(context * TOKENS + token)]
    state = (span & 0xFFFF) * (state >> PRECISION) + slot - (span >> 16)
    is_low = np.int64(state < LEAST_STATE)
    state = state << (16 * is_low) | np.int64(stream[np.uint64(at)]) & -is_low
    return token, state, at + is_low


@kernel
def _decode(
    values: Array,
    layout: Layout,
    flags: Array,
    scratch: Array,
    stream: Array,
    words: Array,
    owners: Array,
    spans: Array,
) -> None:
    """Decode into ``values`` (n,). ``stream`` and ``words`` end in ``RUN_WORDS`` zeros or more.

    ``owners`` has the token of each slot of each context. The rest are as for the encoder.
    """
    first = np.int64(stream[0]) | np.int64(stream[1]) << 16
    second = np.int64(stream[2]) | np.int64(stream[3]) << 16
    third = np.int64(stream[4]) | np.int64(stream[5]) << 16
    fourth = np.int64(stream[6]) | np.int64(stream[7]) << 16
    place = 8
    bits: Any = 0
    states = run_of(np.int32(0))
    for at in range(0, len(values), RUN):
        place = min(place, len(stream) - RUN_WORDS)
        near, context = _surroundings(values, at, layout, flags)
        token, state, place = _pop(first, context, place, stream, owners, spans)
        first, second, third, fourth = second, third, fourth, state
        flags[(at >> 4) + 2] = token != 0
        indices = run = run_of(np.int32(0))
        if token:
            bits = min(bits, 32 * (len(words) - RUN_WORDS))
            store(scratch, 0, RUN, _contexts(near, states, layout))
            for lane in range(RUN):
                token, state, place = _pop(first, scratch[lane], place, stream, owners, spans)
                first, second, third, fourth = second, third, fourth, state
                word = np.uint64(bits >> 5)
                pair = np.int64(words[word]) | np.int64(words[word + np.uint64(1)]) << 32
                scratch[RUN + lane] = token
                scratch[2 * RUN + lane] = pair >> (bits & 31)
                bits += max(token >> 1, np.int64(token > 0))
            tokens = read(scratch, RUN)
            plain = read(scratch, 2 * RUN)
            rest = where(tokens > 3, (tokens >> 1) - 1, 0)
            indices = (tokens - 2 * rest) << rest | plain >> 1 & ((1 << rest) - 1)
            run = where(tokens > 0, (indices << layout.trellis) - (states >> 1), 0)
            run = where((plain & 1) > 0, 0 - run, run)
        store(values, at, len(values) - at, run)
        states = next_states(states, indices) * layout.trellis


def _spans(frequencies: Array) -> Array:
    starts = frequencies.cumsum(axis=1) - frequencies
    return np.asarray((starts << 16 | frequencies).astype(np.int32).ravel())


def _work_space(size: int) -> tuple[Array, Array]:
    """The flags of the runs, and scratch."""
    return np.zeros(size // RUN + 4, np.uint8), np.empty(3 * RUN, np.int32)


def encode(values: Array, trellis: bool = False) -> bytes:
    """Encode an array of int32. The bytes say where they end."""
    flat = np.ascontiguousarray(values).reshape(-1)
    # Counting the start alone would mislead, since the first maps hold the most.
    stride = flat.size // 2**14 | 1
    filled = stride * np.count_nonzero(flat[::stride])
    if not filled and not flat.any():
        return number(0)
    coarseness = sum(int(filled < few) for few in FEW_VALUES)
    layout = Layout.of(values.shape, coarseness, trellis)
    symbols = np.empty((flat.size // RUN + 1) * (RUN + 1), np.uint16)
    words = np.empty(flat.size + 2, np.uint32)
    used, bits = _tokenise(flat, layout, *_work_space(flat.size), symbols, words)
    counts = np.zeros((2, layout.contexts * TOKENS), np.int32)
    _count(symbols[:used], counts)
    table, frequencies = tables.encode((counts[0] + counts[1]).reshape(-1, TOKENS))
    stream = np.empty(used + 9, np.uint16)
    start = _push(symbols[:used], _spans(frequencies).view(np.uint32), stream)
    tokens = stream[start:].astype("<u2", copy=False).tobytes()
    plain = words[: bits // 32 + 1].astype("<u4", copy=False).tobytes()[: -(-bits // 8)]
    return b"".join([number(1 + coarseness), section(table), section(tokens), section(plain)])


def _padded(data: bytes, dtype: str) -> Array:
    size = np.dtype(dtype).itemsize
    padding = bytes(-len(data) % size + size * (RUN_WORDS + 8))
    return np.frombuffer(data + padding, f"<{dtype}").astype(dtype, copy=False)


def decode(cursor: Cursor, shape: Shape, trellis: bool = False) -> Array:
    coarseness = cursor.number() - 1
    if coarseness < 0:
        return np.zeros(shape, np.int32)
    if coarseness > len(FEW_VALUES):
        raise ValueError("its integers have unknown contexts")
    layout = Layout.of(shape, coarseness, trellis)
    frequencies = tables.decode(cursor.section(), layout.contexts)
    stream = _padded(cursor.section(), "u2")
    words = _padded(cursor.section(), "u4")
    tokens = np.tile(np.arange(TOKENS, dtype=np.uint8), layout.contexts)
    owners = np.repeat(tokens, frequencies.ravel())
    values = np.empty(math.prod(shape), np.int32)
    _decode(values, layout, *_work_space(values.size), stream, words, owners, _spans(frequencies))
    return values.reshape(shape)
