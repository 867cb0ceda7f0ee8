"""The exact payload, for cells of any type: they become integers, whose differences are coded."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import numcodecs
import numpy as np

from .._arrays.types import Array, Shape
from .._kernels.jit import kernel
from . import differences, masks
from .fields import Cursor, cells_of, number, section, signed

#: A palette has at most this many values, and at most half as many as there are cells.
MOST_COLOURS = 2**17
#: So many cells or fewer are stored as they are, since a table would take as many bytes.
FEW_CELLS = 12


class Form(IntEnum):
    """How the cells became integers."""

    PLAIN = 0
    #: Zstandard of the cells. It wins where long stretches repeat.
    ZSTANDARD = 1
    #: Each group of up to four bytes of a cell is an integer.
    WORDS = 2
    #: Each cell's rank among the distinct values.
    PALETTE = 3
    #: Floats that are whole multiples of a power of two.
    MULTIPLES = 4


@kernel
def _number_values(keys: Array, slots: Array, firsts: Array, numbers: Array) -> int:
    """Give equal ``keys`` (n,) equal ``numbers`` (n,), counting up as they appear.

    ``firsts`` gets the distinct keys. ``slots`` is a hash table of -1, with a length that is a
    power of two. It returns the count of distinct keys, or -1 if ``firsts`` cannot hold them.
    """
    count = 0
    last = np.uint64(len(slots) - 1)
    for at in range(len(keys)):
        key = keys[at]
        slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40) & last
        while slots[slot] >= 0 and firsts[np.uint32(slots[slot])] != key:
            slot = (slot + np.uint64(1)) & last
        if slots[slot] < 0:
            if count == len(firsts):
                return -1
            slots[slot] = count
            firsts[count] = key
            count += 1
        numbers[at] = slots[slot]
    return count


def _word_size(dtype: np.dtype[Any]) -> int:
    return math.gcd(dtype.itemsize, 4)


def _in_order(words: Array, dtype: np.dtype[Any]) -> Array:
    """Flip the words (cells, words) of negative floats, so that they sort as the floats do.

    It is its own inverse.
    """
    if dtype.kind in "fc":
        each = words.shape[1] // (2 if dtype.kind == "c" else 1)
        tops = words[:, each - 1 :: each]
        bits = 8 * words.itemsize - 1
        tops ^= (tops >> bits) & ((1 << bits) - 1)
    return words


def _word_type(dtype: np.dtype[Any]) -> str:
    return f"<{'u' if dtype.kind in 'bu' else 'i'}{_word_size(dtype)}"


def _as_words(cells: Array, holes: Array | None) -> bytes:
    stored = np.array(cells, cells.dtype.newbyteorder("<"), order="C").reshape(-1)
    words = _in_order(stored.view(_word_type(cells.dtype)).reshape(cells.size, -1), cells.dtype)
    parts = [number(Form.WORDS)]
    for column in words.T:
        values = column.astype(np.int32).reshape(cells.shape)
        parts.append(_integers(values, holes))
    return b"".join(parts)


def _from_words(cursor: Cursor, shape: Shape, dtype: np.dtype[Any], holes: Array | None) -> Array:
    words = np.empty((math.prod(shape), dtype.itemsize // _word_size(dtype)), _word_type(dtype))
    for column in words.T:
        column[:] = differences.decode(cursor, shape, holes).reshape(-1)
    cells = _in_order(words, dtype).reshape(-1).view(dtype.newbyteorder("<"))
    return cells.astype(dtype, copy=False).reshape(shape)


def _integers(values: Array, holes: Array | None) -> bytes:
    if holes is not None:
        np.copyto(values, 0, where=holes)
    return differences.encode(values, holes)


def _as_palette(cells: Array, holes: Array | None) -> bytes | None:
    """None if there are too many distinct values, or if they are integers with few gaps."""
    if cells.dtype.kind not in "iuf" or cells.itemsize > 8:
        return None
    keys = cells.reshape(-1).view(f"u{cells.itemsize}")
    wide = keys.astype(f"u{max(cells.itemsize, 4)}")
    firsts = np.empty(min(MOST_COLOURS, cells.size // 2), wide.dtype)
    slots = np.full(1 << (2 * len(firsts)).bit_length(), -1, np.int32)
    numbers = np.empty(cells.size, np.int32)
    count = _number_values(wide, slots, firsts, numbers)
    if count < 0:
        return None
    colours = firsts[:count].astype(keys.dtype).view(cells.dtype)
    order = np.argsort(colours)
    colours = colours[order]
    if cells.dtype.kind != "f" and int(colours[-1]) - int(colours[0]) < 1.1 * count:
        return None
    ranks = np.empty(count, np.int32)
    ranks[order] = np.arange(count)
    values = ranks.take(numbers).reshape(cells.shape)
    return number(Form.PALETTE) + number(count) + encode(colours) + _integers(values, holes)


def lowest_bits(cells: Array) -> Array:
    """For each finite float that is not zero, the largest ``e`` such that ``2**e`` divides it."""
    mantissas, exponents = np.frexp(cells.astype(np.float64))
    whole = np.ldexp(mantissas, 53).astype(np.int64)
    return np.asarray(exponents - 53 + np.bitwise_count((whole & -whole) - 1))


def _as_multiples(cells: Array, holes: Array | None) -> bytes | None:
    """None unless the floats have spare bits, and the multiples fit in 32 bits."""
    if cells.dtype.kind != "f" or cells.itemsize > 8:
        return None
    some = cells.reshape(-1)[:: cells.size // 4096 | 1]
    some = some[np.isfinite(some) & (some != 0)]
    if not some.size:
        return None
    exponent = int(lowest_bits(some).min())
    largest = np.abs(some).max()
    if exponent < math.frexp(largest)[1] - min(np.finfo(cells.dtype).nmant, 30):
        return None
    given = cells if holes is None else np.where(holes, 0, cells)
    with np.errstate(all="ignore"):
        values = np.ldexp(given.astype(np.float64), -exponent).astype(np.int32)
    if _from_multiples(values, exponent, cells.dtype).tobytes() != given.tobytes():
        return None
    return number(Form.MULTIPLES) + signed(exponent) + _integers(values, holes)


def _from_multiples(values: Array, exponent: int, dtype: np.dtype[Any]) -> Array:
    return np.asarray((values * math.ldexp(1, exponent)).astype(dtype))


def _holes(cells: Array) -> Array | None:
    """The cells that hold the commonest kind of gap, NaN. They are left out of the differences."""
    if cells.dtype.kind != "f" or cells.itemsize > 8:
        return None
    bits = f"u{cells.itemsize}"
    missing = np.isnan(cells)
    first = cells.reshape(-1)[missing.argmax()]
    return np.asarray(cells.view(bits) == first.view(bits)) if np.isnan(first) else None


def encode(cells: Array) -> bytes:
    """Encode contiguous cells of any fixed size. The bytes say where they end."""
    plain = number(0) + number(Form.PLAIN)
    if cells.size <= FEW_CELLS:
        return plain + cells_of(cells)
    holes = _holes(cells)
    head = number(0)
    if holes is not None:
        head = number(1) + cells_of(cells.flat[[holes.argmax()]]) + masks.encode(holes)
    body = _as_palette(cells, holes) or _as_multiples(cells, holes) or _as_words(cells, holes)
    raw = cells_of(cells)
    zipped = number(0) + number(Form.ZSTANDARD) + section(bytes(numcodecs.Zstd().encode(raw)))
    return min(head + body, zipped, plain + raw, key=len)


def _unzipped(data: bytes, size: int) -> Array:
    raw = np.zeros(size, np.uint8)
    try:
        numcodecs.Zstd().decode(data, raw)
    except RuntimeError as error:
        raise ValueError(str(error)) from None
    return raw


def decode(cursor: Cursor, shape: Shape, dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape)
    holes = None
    if cursor.count(1):
        gap = cursor.cells(1, dtype)
        holes = masks.decode(cursor, shape)
    form = Form(cursor.number())
    if form == Form.PLAIN:
        cells = cursor.cells(size, dtype)
    elif form == Form.ZSTANDARD:
        raw = _unzipped(cursor.section(), size * dtype.itemsize)
        cells = raw.view(dtype.newbyteorder("<")).astype(dtype, copy=False)
    elif form == Form.WORDS:
        cells = _from_words(cursor, shape, dtype, holes)
    elif form == Form.PALETTE:
        colours = decode(cursor, (cursor.count(size // 2),), dtype)
        cells = colours.take(differences.decode(cursor, shape, holes), mode="clip")
    else:
        exponent = cursor.signed()
        cells = _from_multiples(differences.decode(cursor, shape, holes), exponent, dtype)
    cells = cells.reshape(shape)
    if holes is not None:
        np.copyto(cells, gap, where=holes)
    return cells
