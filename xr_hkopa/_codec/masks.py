"""Coding which cells are marked, such as land or dry cells, by the cells around each."""

from __future__ import annotations

import math

import numpy as np

from .._arrays.masks import compact
from .._arrays.types import Array, Shape
from .._kernels.jit import kernel
from .._kernels.memory import read
from .._kernels.simd import RUN, as_bits
from .fields import Cursor, axes_of, number, section
from .integers import row_and_area
from .range_coder import EVEN_CHANCE, begin, code_bit, end, readable

#: A cell's context has 11 bits. The contexts of the flags of runs follow.
CELL_CONTEXTS = 1 << 11
#: No cell takes more bits than this, since no chance falls below 32 in 65,536.
MOST_BITS = 12


@kernel
def _code(cells: Array, row: int, plane: int, model: Array, data: Array, encoding: bool) -> int:
    """Encode ``cells`` (n,) of 0 and 1 into ``data``, or decode into zeros. It returns the bytes.

    The cells start after ``plane + 2 * row`` zeros, and are whole runs. ``row`` and ``plane`` are
    the distances back to the row above and to the map before.
    """
    state = begin(data, encoding)
    left = 0
    was_alike = 1
    for start in range(plane + 2 * row, len(cells), RUN):
        # A run is first guessed whole: as the row above if that is even, else as the map before.
        above = as_bits(read(cells, start - row) != 0)
        before = as_bits(read(cells, start - plane) != 0)
        is_even = above == 0 or above == 0xFFFF
        guess = above if is_even else before
        is_alike = np.int64(as_bits(read(cells, start) != 0) == guess)
        kind = is_even + 2 * (above == before) + 4 * was_alike + 8 * ((guess ^ left) & 1)
        was_alike, state = code_bit(is_alike, CELL_CONTEXTS + kind, model, state, data, encoding)
        if was_alike:
            if guess and not encoding:
                for lane in range(RUN):
                    cells[np.uint64(start + lane)] = guess >> lane & 1
            left = guess >> 15 | guess >> 13 & 2
            continue
        around = above << 2 | cells[start - row - 2] | cells[start - row - 1] << 1
        around |= (
            np.int64(cells[start - row + RUN]) << 18 | np.int64(cells[start - row + RUN + 1]) << 19
        )
        higher = as_bits(read(cells, start - 2 * row - 1) != 0)
        higher |= as_bits(read(cells, start - 2 * row + 1) != 0) << 2
        for lane in range(RUN):
            context = left | (around >> lane & 31) << 2 | (higher >> lane & 7) << 7
            context |= (before >> lane & 1) << 10
            at = np.uint64(start + lane)
            bit, state = code_bit(np.int64(cells[at]), context, model, state, data, encoding)
            cells[at] = bit
            left = (left << 1 | bit) & 3
    return end(state, data, encoding)


def _run(shape: Shape, mask: Array | None, data: Array) -> tuple[Array, int]:
    """Encode ``mask`` into ``data``, or decode if it is None. Returns the cells and bytes."""
    row, area = row_and_area(shape)
    size = math.prod(shape)
    plane = max(area, row) if area < size else row
    start = plane + 2 * row
    cells = np.zeros(start - (-size // RUN * RUN), np.uint8)
    own = cells[start : start + size].view(bool).reshape(shape)
    if mask is not None:
        own[...] = mask
    model = np.full(CELL_CONTEXTS + 16, EVEN_CHANCE, np.int32)
    return own, _code(cells, row, plane, model, data, mask is not None)


def encode(mask: Array) -> bytes:
    """A mask that repeats along some axes, as land does in time, is stored once."""
    short = compact(mask)
    data = np.empty((short.size + int(RUN)) * (MOST_BITS + 1) // 8 + 16, np.uint8)
    used = _run(short.shape, short, data)[1]
    return number(axes_of(short.shape)) + section(data[:used].tobytes())


def decode(cursor: Cursor, shape: Shape) -> Array:
    """A mask that broadcasts to ``shape``."""
    short = cursor.short_shape(shape)
    return _run(short, None, readable(cursor.section()))[0]
