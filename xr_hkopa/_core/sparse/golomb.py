"""The entries of a block as a stream of adaptive Golomb codes, as ``docs/formats.md`` has it.

Each tile gives the change in its first term's level. Its next terms, as far as most have entries,
come in groups of Rice codes, zeros and all. Each further entry gives the gap before it, its
magnitude and its sign. Bits fill each 64-bit word from the lowest.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..kernels.jit import inlined, internal, kernel
from ..kernels.simd import leading_zeros, trailing_zeros

#: A level has at most this many bits, so that any number in a stream fits one word.
LEVEL_BITS = 56
#: The levels in a group share the order of their Rice code.
GROUP = 16
#: The contexts. Gaps and magnitudes have 1,024 each, and the other numbers have one.
_GAPS, _MAGNITUDES, _FIRST, _GROUPS, _ORDER, _COUNT = 0, 1024, 2048, 2049, 2050, 2051
#: A code is a Rice code up to this quotient, and an Exp-Golomb code beyond it.
_UNARY = 3
_u: Any = np.uint64
#: A plain integer, where Numba would compile a function again for a literal.
_int: Any = np.int64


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
def _bit_length(number: int) -> int:
    return int(64 - leading_zeros(_u(number)))


@inlined
def _order(states: Array, context: int) -> int:
    """A state is 64 times the running mean of the bit lengths in its context."""
    return int(states[_u(context)] >> 6)


@inlined
def _adapt(states: Array, context: int, number: int) -> None:
    state = states[_u(context)]
    states[_u(context)] = state + ((64 * _bit_length(number) - state) >> 3)


@inlined
def _context(remaining: int, place: int) -> int:
    """The context, from the entries that the tile has left, and the last place.

    Both are below 2**31.
    """
    return 32 * _bit_length(remaining) + _bit_length(place)


@inlined
def _put(words: Array, at: int, bits: int) -> None:
    shift = _u(at & 63)
    words[_u(at >> 6)] |= _u(bits) << shift
    words[_u((at >> 6) + 1)] = _u(bits) >> _u(1) >> (_u(63) - shift)


@inlined
def _write(words: Array, at: int, states: Array, context: int, number: int) -> int:
    order = _order(states, context)
    _adapt(states, context, number)
    unary = min(number >> order, _UNARY)
    shifted = number - ((unary - 1) << order)
    length = _bit_length(shifted) - 1
    at += unary + length - order
    _put(words, at, 2 * (shifted - (1 << length)) + 1)
    return at + length + 1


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
    return _bit_length(total // (2 * GROUP))


@internal
def _fill_groups(places: Array, levels: Array, start: int, end: int, folded: Array) -> int:
    """Lay a tile's first entries out in ``folded``, and say how many groups pay.

    In a group an entry saves the bit or so of its gap, and a zero costs as much as the order.
    """
    n_groups = best = 0
    gain = best_gain = 0.0
    while start < end and gain >= best_gain - GROUP:
        first = n_groups * GROUP
        folded[first : first + GROUP] = 0
        count = total = 0
        while start < end and places[_u(start)] <= first + GROUP:
            number = _folded(levels[_u(start)])
            folded[_u(places[_u(start)] - 1)] = number
            total += number
            count += 1
            start += 1
        gain += count - (GROUP - count) * (_group_order(total) + 0.45)
        n_groups += 1
        if gain > best_gain:
            best = n_groups
            best_gain = gain
    return best


@kernel
def _encode(
    starts: Array, places: Array, levels: Array, states: Array, folded: Array, words: Array
) -> tuple[int, int]:
    """Fill the zeroed ``words``. Returns all bits, and the bits that say where the entries are."""
    at = position_bits = previous = _int(0)
    for tile in range(len(starts) - 1):
        start = starts[tile]
        end = starts[tile + 1]
        first = _int(0)
        if start < end and places[start] == 0:
            first = levels[start]
            start += 1
        at = _write(words, at, states, _FIRST, _folded(first - previous))
        previous = first

        n_groups = _fill_groups(places, levels, start, end, folded) if end - start > 4 else 0
        position_bits -= at
        at = _write(words, at, states, _GROUPS, n_groups)
        position_bits += at
        order = _int(0)
        for base in range(0, n_groups * GROUP, GROUP):
            total = count = _int(0)
            for j in range(GROUP):
                total += folded[_u(base + j)]
                count += folded[_u(base + j)] != 0
            at = _write(words, at, states, _ORDER, _folded(_group_order(total) - order))
            order = _group_order(total)
            quotients = length = _int(0)
            for j in range(GROUP):
                length += folded[_u(base + j)] >> order
                quotients |= 1 << (length + j)
            _put(words, at, quotients)
            at += length + GROUP
            remainders = length = _int(0)
            for j in range(GROUP if order else 0):
                remainders |= (folded[_u(base + j)] & ((1 << order) - 1)) << length
                length += order
                if length + order > 63 or j == GROUP - 1:
                    _put(words, at, remainders)
                    at += length
                    remainders = length = _int(0)
            position_bits += (GROUP - count) * (order + 1)
            start += count

        position_bits -= at
        at = _write(words, at, states, _COUNT, end - start)
        position_bits += at
        place = n_groups * GROUP
        for j in range(start, end):
            context = _context(end - j, place)
            level = levels[_u(j)]
            position_bits -= at
            at = _write(words, at, states, _GAPS + context, _int(places[_u(j)]) - place - 1)
            position_bits += at
            place = _int(places[_u(j)])
            at = _write(words, at, states, _MAGNITUDES + context, abs(level) - 1)
            words[_u(at >> 6)] |= _u(level < 0) << _u(at & 63)
            at += 1
    return at, position_bits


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
        change, at = _read(words, at, states, _FIRST)
        previous += _unfolded(change)
        places[n_read] = 0
        levels[n_read] = previous
        n_read += previous != 0

        n_groups, at = _read(words, at, states, _GROUPS)
        if not 0 <= n_groups <= -(-n_terms // GROUP):
            return -1
        order = _int(0)
        for base in range(0, n_groups * GROUP, GROUP):
            change, at = _read(words, at, states, _ORDER)
            order += _unfolded(change)
            if n_read > most or not 0 <= order <= 60:
                return -1
            quotients = rest = _peek(words, at)
            for _ in range(GROUP - 1):
                rest &= rest - _u(1)
            at += trailing_zeros(rest) + 1
            last = _int(-1)
            remainders = _u(0)
            n_bits = _int(0)
            for j in range(GROUP):
                if n_bits < order:
                    remainders = _peek(words, at + j * order)
                    n_bits = 64
                one = trailing_zeros(quotients)
                number = (one - last - 1) << order | _int(remainders) & ((1 << order) - 1)
                quotients &= quotients - _u(1)
                remainders >>= _u(order)
                n_bits -= order
                last = one
                places[_u(n_read)] = base + j + 1
                levels[_u(n_read)] = _unfolded(number)
                n_read += number != 0
            at += GROUP * order

        count, at = _read(words, at, states, _COUNT)
        if not 0 <= count <= most - n_read or (n_read and places[n_read - 1] >= n_terms):
            return -1
        place = n_groups * GROUP
        for remaining in range(count, 0, -1):
            context = _context(remaining, place)
            gap, at = _read(words, at, states, _GAPS + context)
            if not 0 <= gap < n_terms - 1 - place:
                return -1
            place += gap + 1
            magnitude, at = _read(words, at, states, _MAGNITUDES + context)
            sign = words[_u(min(at >> 6, len(words) - 1))] >> _u(at & 63) & _u(1)
            at += 1
            places[_u(n_read)] = place
            levels[_u(n_read)] = (magnitude + 1) * (1 - 2 * _int(sign))
            n_read += 1
        starts[tile + 1] = n_read
    return int(at)


def _first_states() -> Array:
    return np.zeros(_COUNT + 1, np.int64)


def encode(entries: Entries) -> tuple[bytes, int]:
    """The stream, and how many of its bits say where the entries are."""
    largest = max(entries.levels.max(initial=1), -entries.levels.min(initial=0))
    last_place = int(entries.places.max(initial=1))
    # A code takes twice its number's bits at most, and groups hold under three zeros an entry.
    most_bits = 6 * (int(largest).bit_length() + last_place.bit_length()) + 32
    words = np.zeros((len(entries.places) + len(entries.starts)) * most_bits // 64 + 4, "<u8")
    folded = np.empty(last_place + 2 * GROUP, np.int64)
    n_bits, position_bits = _encode(*entries, _first_states(), folded, words)
    return words.view(np.uint8)[: -(-n_bits // 8)].tobytes(), position_bits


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
