"""The entries of a block as a stream of adaptive Golomb codes, as ``docs/formats.md`` has it.

Each tile gives the change in its first term's level. Its next terms, as far as most have entries,
come in groups of Rice codes, zeros and all. Each further entry gives the gap before it, its
magnitude and its sign. Bits fill each 64-bit word from the lowest.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._arrays.types import Array
from .._kernels.jit import inlined, internal, kernel
from .._kernels.simd import bit_length, trailing_zeros

#: A level has at most this many bits, so that any number in a stream fits one word.
LEVEL_BITS = 56
#: The levels in a group share the order of their Rice code.
GROUP = 16
#: A code is a Rice code up to this quotient, and an Exp-Golomb code beyond it.
_UNARY = 3
#: An entry takes fewer words than this, with the zeros of its group.
_MOST_WORDS = 6
#: The number of bits written, and those of them that lie in the last word.
Cursor = tuple[int, int]
_u: Any = np.uint64
#: A plain integer, where Numba would compile a function again for a literal.
_int: Any = np.int64


class _Context(IntEnum):
    """The first context of each kind of number. Gaps and magnitudes have 1,024 each."""

    GAPS = 0
    MAGNITUDES = 1024
    FIRST = 2048
    GROUPS = 2049
    ORDER = 2050
    COUNT = 2051


class Entries(NamedTuple):
    """The entries that are not zero, tile by tile, as in a compressed sparse row matrix."""

    starts: Array  # (tiles + 1,) int64
    places: Array  # (n,) uint32: the term of each entry, rising within a tile
    levels: Array  # (n,) int64: its value, in steps

    @classmethod
    def of(cls, n_tiles: int, tiles: Array, places: Array, levels: Array) -> "Entries":
        """From the tile, place and level of each entry, sorted by tile and then by place."""
        starts = np.searchsorted(tiles, np.arange(n_tiles + 1))
        return cls(starts, places.astype(np.uint32), np.ascontiguousarray(levels, np.int64))

    @property
    def tiles(self) -> Array:
        """The tile of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, numbers: Array) -> "Entries":
        """The entries of some tiles."""
        counts = self.starts[numbers + 1] - self.starts[numbers]
        starts = np.append(0, np.cumsum(counts))
        chosen = np.arange(starts[-1]) + np.repeat(self.starts[numbers] - starts[:-1], counts)
        return Entries(starts, self.places[chosen], self.levels[chosen])


@inlined
def _order(states: Array, context: int) -> int:
    """A state is 64 times the running mean of the bit lengths in its context."""
    return int(states[_u(context)] >> 6)


@inlined
def _adapt(states: Array, context: int, number: int) -> None:
    state = states[_u(context)]
    states[_u(context)] = state + ((64 * bit_length(number) - state) >> 3)


@inlined
def _context(remaining: int, place: int) -> int:
    """The context, from the entries that the tile has left, and the last place.

    Both are below 2**31.
    """
    return int(32 * bit_length(remaining) + bit_length(place))


@inlined
def _put(words: Array, cursor: Cursor, bits: int, length: int) -> Cursor:
    """Append up to 64 bits."""
    at, word = cursor
    shift = at & 63
    word |= bits << shift
    words[_u(at >> 6)] = word
    if shift + length >= 64:
        word = _int(_u(bits) >> _u(1) >> _u(63 - shift))
    return at + length, word


@inlined
def _write(words: Array, cursor: Cursor, states: Array, context: int, number: int) -> Cursor:
    order = _order(states, context)
    _adapt(states, context, number)
    unary = min(number >> order, _UNARY)
    shifted = number - ((unary - 1) << order)
    length = bit_length(shifted)
    zeros = unary + length - 1 - order
    if zeros + length > 64:
        cursor = _put(words, cursor, _int(0), zeros)
        zeros = 0
    return _put(words, cursor, (2 * shifted - (1 << length) + 1) << zeros, zeros + length)


@inlined
def _peek(words: Array, at: int) -> Any:
    """The 64 bits from ``at``. Past the end of the stream, the last words repeat."""
    index = min(at >> 6, len(words) - 2)
    shift = _u(at & 63)
    return words[_u(index)] >> shift | words[_u(index + 1)] << _u(1) << (_u(63) - shift)


@inlined
def _read(words: Array, at: int, states: Array, context: int) -> tuple[int, int]:
    order = _order(states, context)
    bits = _peek(words, at)
    zeros = trailing_zeros(bits)
    unary = min(zeros, _UNARY)
    length = min(zeros - unary + order, 60)
    bits = bits >> _u(zeros + 1) if zeros + length < 63 else _peek(words, at + zeros + 1)
    number = (_int(bits) & ((1 << length) - 1)) + (1 << length) + ((unary - 1) << order)
    _adapt(states, context, number)
    return number, at + zeros + length + 1


@inlined
def _folded(number: int) -> int:
    """0, -1, 1, -2... become 0, 1, 2, 3..."""
    return 2 * number ^ (number >> 63)


@inlined
def _unfolded(number: int) -> int:
    return (number >> 1) ^ -(number & 1)


@inlined
def _group_order(total: int) -> int:
    """The Golomb order for folded levels with this sum.

    Their quotients then add up to under 2 * GROUP.
    """
    return int(bit_length(total // (2 * GROUP)))


@internal
def _fill_groups(
    places: Array, levels: Array, start: int, end: int, folded: Array, totals: Array
) -> int:
    """Lay a tile's first entries out in ``folded``, and say how many groups pay.

    ``totals`` (groups, 2) receives each group's sum and its number of entries. In a group an entry
    saves the bit or so of its gap, and a zero costs as much as the order. So groups never pay
    where they would hold three zeros for each entry.
    """
    n_groups = -(-min(places[end - 1], 4 * (end - start)) // GROUP)
    for j in range(n_groups * GROUP):
        folded[_u(j)] = 0
    for j in range(start, end):
        folded[_u(min(places[_u(j)] - 1, n_groups * GROUP))] = _folded(levels[_u(j)])
    best = 0
    gain = best_gain = 0.0
    for group in range(n_groups):
        count = total = 0
        for j in range(GROUP):
            total += folded[_u(group * GROUP + j)]
            count += folded[_u(group * GROUP + j)] != 0
        totals[_u(group), 0] = total
        totals[_u(group), 1] = count
        gain += count - (GROUP - count) * (_group_order(total) + 0.45)
        if gain > best_gain:
            best = group + 1
            best_gain = gain
        if gain < best_gain - GROUP:
            break
    return best


@inlined
def _put_group(words: Array, cursor: Cursor, folded: Array, base: int, order: int) -> Cursor:
    """Append the quotients of a group in unary, and then the remainders."""
    mask = (1 << order) - 1
    quotients = remainders = _int(0)
    length = _int(GROUP)
    for j in range(GROUP - 1, -1, -1):
        number = folded[_u(base + j)]
        quotients = (2 * quotients + 1) << (number >> order)
        remainders = remainders << order | number & mask
        length += number >> order
    cursor = _put(words, cursor, quotients, length)
    if GROUP * order <= 64:
        return _put(words, cursor, remainders, GROUP * order)
    for j in range(GROUP):
        cursor = _put(words, cursor, folded[_u(base + j)] & mask, order)
    return cursor


@kernel
def _encode(
    entries: tuple[Array, Array, Array], states: Array, folded: Array, totals: Array, words: Array
) -> tuple[int, int]:
    """Fill ``words``. Returns all bits, and the bits that say where the entries are.

    Both are -1 if ``words`` may be too short.
    """
    starts, places, levels = entries
    cursor = (_int(0), _int(0))
    position_bits = previous = _int(0)
    for tile in range(len(starts) - 1):
        start = starts[tile]
        end = starts[tile + 1]
        if cursor[0] // 64 + _MOST_WORDS * (end - start + 2) > len(words):
            return -1, -1
        first = _int(0)
        if start < end and places[start] == 0:
            first = levels[start]
            start += 1
        cursor = _write(words, cursor, states, _Context.FIRST.value, _folded(first - previous))
        previous = first

        n_groups = _int(0)
        if end - start > 4:
            n_groups = _fill_groups(places, levels, start, end, folded, totals)
        position_bits -= cursor[0]
        cursor = _write(words, cursor, states, _Context.GROUPS.value, n_groups)
        position_bits += cursor[0]
        order = _int(0)
        for group in range(n_groups):
            change = _group_order(totals[_u(group), 0]) - order
            order += change
            cursor = _write(words, cursor, states, _Context.ORDER.value, _folded(change))
            cursor = _put_group(words, cursor, folded, group * GROUP, order)
            position_bits += (GROUP - totals[_u(group), 1]) * (order + 1)
            start += totals[_u(group), 1]

        position_bits -= cursor[0]
        cursor = _write(words, cursor, states, _Context.COUNT.value, end - start)
        position_bits += cursor[0]
        place = n_groups * GROUP
        for j in range(start, end):
            context = _context(end - j, place)
            gap = _int(places[_u(j)]) - place - 1
            place += gap + 1
            level = levels[_u(j)]
            position_bits -= cursor[0]
            cursor = _write(words, cursor, states, _Context.GAPS.value + context, gap)
            position_bits += cursor[0]
            cursor = _write(
                words, cursor, states, _Context.MAGNITUDES.value + context, abs(level) - 1
            )
            cursor = _put(words, cursor, _int(level < 0), _int(1))
    words[cursor[0] >> 6] = cursor[1]
    return cursor[0], position_bits


@inlined
def _read_group(
    words: Array, at: int, order: int, base: int, places: Array, levels: Array, n_read: int
) -> tuple[int, int]:
    """Add the entries of the group after place ``base``. Returns ``at`` and ``n_read`` after it."""
    quotients = rest = _peek(words, at)
    for _ in range(GROUP - 1):
        rest &= rest - _u(1)
    at += trailing_zeros(rest) + 1
    mask = (1 << order) - 1
    remainders = _peek(words, at)
    next_bit = _int(0)
    for j in range(GROUP):
        if GROUP * order > 64:
            remainders = _peek(words, at + j * order)
        one = trailing_zeros(quotients)
        number = (one - next_bit) << order | _int(remainders) & mask
        quotients &= quotients - _u(1)
        remainders >>= _u(order)
        next_bit = one + 1
        places[_u(n_read)] = base + j + 1
        levels[_u(n_read)] = _unfolded(number)
        n_read += number != 0
    return at + GROUP * order, n_read


@kernel
def _decode(
    words: Array, n_terms: int, states: Array, starts: Array, places: Array, levels: Array
) -> int:
    """The inverse of ``_encode``. Returns the bits read, or -1 if an entry would not fit.

    ``places`` and ``levels`` have room for ``GROUP + 1`` more entries than there are.
    """
    at = n_read = previous = _int(0)
    most = len(places) - GROUP - 1
    for tile in range(len(starts) - 1):
        change, at = _read(words, at, states, _Context.FIRST.value)
        previous += _unfolded(change)
        places[n_read] = 0
        levels[n_read] = previous
        n_read += previous != 0

        n_groups, at = _read(words, at, states, _Context.GROUPS.value)
        if not 0 <= n_groups <= -(-n_terms // GROUP):
            return -1
        order = _int(0)
        for base in range(0, n_groups * GROUP, GROUP):
            change, at = _read(words, at, states, _Context.ORDER.value)
            order += _unfolded(change)
            if n_read > most or not 0 <= order <= 60:
                return -1
            at, n_read = _read_group(words, at, order, base, places, levels, n_read)

        count, at = _read(words, at, states, _Context.COUNT.value)
        if not 0 <= count <= most - n_read or (n_read and places[n_read - 1] >= n_terms):
            return -1
        place = n_groups * GROUP
        for remaining in range(count, 0, -1):
            context = _context(remaining, place)
            gap, at = _read(words, at, states, _Context.GAPS.value + context)
            if not 0 <= gap < n_terms - 1 - place:
                return -1
            place += gap + 1
            magnitude, at = _read(words, at, states, _Context.MAGNITUDES.value + context)
            sign = words[_u(min(at >> 6, len(words) - 1))] >> _u(at & 63) & _u(1)
            at += 1
            places[_u(n_read)] = place
            levels[_u(n_read)] = (magnitude + 1) * (1 - 2 * _int(sign))
            n_read += 1
        starts[tile + 1] = n_read
    return int(at)


def _first_states() -> Array:
    return np.zeros(_Context.COUNT.value + 1, np.int64)


def encode(entries: Entries) -> tuple[bytes, int]:
    """The stream, and how many of its bits say where the entries are."""
    longest = int(np.diff(entries.starts).max(initial=0))
    folded = np.empty(4 * longest + 2 * GROUP, np.int64)
    totals = np.empty((len(folded) // GROUP, 2), np.int64)
    n_words = len(entries.places) // 2 + len(entries.starts) + _MOST_WORDS * (longest + 2)
    while True:
        words = np.empty(n_words, "<i8")
        arrays = (entries.starts, entries.places, entries.levels)
        n_bits, position_bits = _encode(arrays, _first_states(), folded, totals, words)
        if n_bits >= 0:
            return words.view(np.uint8)[: -(-n_bits // 8)].tobytes(), position_bits
        n_words *= 4


def decode(stream: bytes, n_tiles: int, n_terms: int, n_entries: int) -> Entries:
    """The inverse of ``encode``. It is safe on any bytes, and refuses those that are no stream."""
    # Each tile takes two bits or more, and so does each entry but a tile's first.
    is_possible = n_tiles <= 4 * len(stream) and n_entries <= 4 * len(stream)
    if is_possible and 0 < n_terms < 2**31 and n_entries < 2**31:
        words = np.zeros(len(stream) // 8 + 3, "<u8")
        words.view(np.uint8)[: len(stream)] = np.frombuffer(stream, np.uint8)
        starts = np.zeros(n_tiles + 1, np.int64)
        places = np.empty(n_entries + GROUP + 1, np.uint32)
        levels = np.empty(n_entries + GROUP + 1, np.int64)
        n_bits = _decode(words, n_terms, _first_states(), starts, places, levels)
        if -(-n_bits // 8) == len(stream) and starts[-1] == n_entries:
            return Entries(starts, places[:n_entries], levels[:n_entries])
    raise ValueError("the entries of a sparse block cannot be read")
