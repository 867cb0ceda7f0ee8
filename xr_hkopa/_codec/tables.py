"""The frequencies of the tokens in each context of ``integers``, and their bytes."""

from __future__ import annotations

import numpy as np

from .._arrays.types import Array
from .._kernels.jit import kernel
from .._kernels.simd import bit_length
from .range_coder import (
    EVEN_CHANCE,
    SECOND,
    SLOTS,
    begin,
    code_bit,
    code_length,
    code_plain,
    end,
    readable,
)

TOKENS = 64
#: The frequencies of a context add up to ``1 << PRECISION``.
PRECISION = 12
#: A stored number has at most this many bits.
LONGEST = 15


@kernel
def _code(roots: Array, model: Array, data: Array, encoding: bool) -> int:
    """Encode ``roots`` (contexts, 1 + TOKENS) into ``data``, or decode into zeros.

    A row starts with the number of its tokens. It returns the number of bytes used.
    """
    state = begin(data, encoding)
    for context in range(len(roots)):
        row = roots[context]
        above = roots[max(context - 1, 0)]
        token = 0
        while token <= min(row[0], TOKENS):
            # A table is much like the one before it, scaled.
            guess = above[token] if context else 0
            if token > 1:
                guess = row[token - 1] * (guess + 1) // (above[token - 1] + 2)
            guess = min(bit_length(guess), LONGEST)
            slots = SLOTS * (3 * guess + min(token, 2))
            value = row[token]
            length, state = code_length(
                bit_length(value), guess, slots, model, state, data, encoding
            )
            length = min(length, LONGEST)
            if length > 1:
                rest = length - 2
                slot = slots + SECOND + length
                second, state = code_bit(value >> rest & 1, slot, model, state, data, encoding)
                tail, state = code_plain(value, rest, state, data, encoding)
                length = (2 + second) << rest | tail
            row[token] = length
            token += 1
    return end(state, data, encoding)


def _fresh_model() -> Array:
    return np.full(3 * (LONGEST + 1) * SLOTS, EVEN_CHANCE, np.int32)


def _frequencies(roots: Array) -> Array:
    """(contexts, TOKENS) frequencies. A token that occurs gets at least 1."""
    weights = roots * roots
    occurs = weights > 0
    spare = (1 << PRECISION) - occurs.sum(axis=1, keepdims=True)
    frequencies = weights * spare // np.maximum(weights.sum(axis=1, keepdims=True), 1) + occurs
    commonest = frequencies.argmax(axis=1)
    frequencies[np.arange(len(roots)), commonest] += (1 << PRECISION) - frequencies.sum(axis=1)
    return np.asarray(frequencies)


def encode(counts: Array) -> tuple[bytes, Array]:
    """The bytes for ``counts`` (contexts, TOKENS), and the frequencies that they stand for.

    A count ``n`` is known only to about its root, so half that root is stored, rounded. That loses
    about one bit for each token that occurs.
    """
    occurs = counts > 0
    roots = np.empty((len(counts), 1 + TOKENS), np.int64)
    roots[:, 0] = (occurs * np.arange(1, TOKENS + 1)).max(axis=1)
    roots[:, 1:] = np.maximum(np.rint(np.sqrt(counts) / 2), occurs)
    data = np.zeros(16 * (len(roots) + int(roots[:, 0].sum())) + 16, np.uint8)
    used = _code(roots, _fresh_model(), data, True)
    return data[:used].tobytes(), _frequencies(roots[:, 1:])


def decode(data: bytes, contexts: int) -> Array:
    roots = np.zeros((contexts, 1 + TOKENS), np.int64)
    _code(roots, _fresh_model(), readable(data), False)
    return _frequencies(roots[:, 1:])
