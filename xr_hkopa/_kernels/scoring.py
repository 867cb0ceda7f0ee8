"""What the best term of a configuration gains, and its factors."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.types import Array
from . import simd
from .jit import inlined, kernel
from .lanczos import RISE_SAFETY, is_settled, lanczos
from .layout import gather, is_better_transposed, offsets
from .merit import merit, share_for, to_score
from .simd import LANES, add_product, load, spread, store
from .vectors import add_multiple, dot, normalise

#: The loop over configurations takes seconds to compile, and saves microseconds for each
#: configuration. So it runs in Python on large arrays, and on small arrays until a process has
#: called it this often.
PYTHON_CALLS = 24
_calls = itertools.count()


def scorer(is_small: bool) -> Callable[..., Array]:
    """Return ``scores``, compiled or not. Both forms give the same numbers."""
    return scores if is_small and next(_calls) >= PYTHON_CALLS else scores.py_func  # type: ignore[attr-defined]


@inlined
def _add_to_row(
    sums: Any, matrix: Array, weights: Array, start: int, v: Array, j: int, count: int
) -> Any:
    """Add lanes ``j:j + count`` of the row at ``start`` of two (m, n) to its normal equation."""
    x = load(v, j, count, sums[0])
    weighted = add_product(spread(0.0), x, load(weights, start + j, count, x))
    return add_product(sums[0], weighted, load(matrix, start + j, count, x)), add_product(
        sums[1], weighted, x
    )


@inlined
def _add_to_columns(
    above: Array,
    below: Array,
    matrix: Array,
    weights: Array,
    start: int,
    u: Any,
    j: int,
    count: int,
) -> None:
    """Add those lanes to the columns' equations ``above / below`` (n,), given the row's ``u``."""
    weighted = add_product(spread(0.0), u, load(weights, start + j, count, u))
    cells = load(matrix, start + j, count, u)
    store(above, j, count, add_product(load(above, j, count, u), weighted, cells))
    store(below, j, count, add_product(load(below, j, count, u), weighted, u))


@kernel
def weighted_gain(
    matrix: Array, weights: Array, steps: int, total: float, threshold: float, tol: float
) -> float:
    """How far one term lowers the weighted sum of squares, ``total``, by alternating least squares.

    ``matrix`` and ``weights`` are (m, n). The other arguments are those of ``lanczos``.
    """
    ritz = np.empty(steps // 2 + 1)
    v = np.zeros(matrix.shape[1])
    basis = np.empty((len(ritz), len(v)))
    value = 0.0
    zero = spread(0.0)
    lanczos(matrix, basis, ritz, np.inf, 0.0, 0.0, tol)  # without the weights, for a start
    normalise(ritz)
    for k in range(len(ritz)):
        if ritz[k]:
            add_multiple(v, ritz[k], basis[k])
    whole = len(v) - len(v) % LANES
    for k in range(steps):
        above = np.zeros(len(v))
        below = np.zeros(len(v))
        for i in range(len(matrix)):
            sums = (zero, zero)
            start = i * len(v)
            for j in range(0, whole, LANES):
                sums = _add_to_row(sums, matrix, weights, start, v, j, LANES)
            sums = _add_to_row(sums, matrix, weights, start, v, whole, len(v) - whole)
            u = spread(simd.total(sums[0]) / (simd.total(sums[1]) + 1e-300))
            for j in range(0, whole, LANES):
                _add_to_columns(above, below, matrix, weights, start, u, j, LANES)
            _add_to_columns(above, below, matrix, weights, start, u, whole, len(v) - whole)
        for j in range(len(v)):
            v[j] = above[j] / (below[j] + 1e-300)
        previous = value
        value = dot(v, above)
        normalise(v)
        if k and is_settled(value, (value - previous) * RISE_SAFETY, total, threshold, tol):
            break
    return value


@kernel
def scores(
    flat: Array,
    weights: Array | None,
    shape: Array,
    configs: Array,
    chosen: Array,
    penalties: Array,
    per_parameter: bool,
    best_merit: float,
    estimates: Array,
    total: float,
    limits: tuple[int, float, bool],
    buffer: Array,
    like: Array,
) -> Array:
    """The gain (k,) of the best term of each of the ``chosen`` (k,) among ``configs`` (n, ndim).

    ``flat`` and ``weights`` (cells,) are an array of ``shape`` (ndim,), with sum of squares
    ``total``. ``penalties`` and ``estimates`` (n,) are those of a ``SearchState``. ``limits`` holds
    the most steps, the tolerance and whether to prune. ``buffer`` is (cells,), or twice that with
    weights. ``like`` (0,) gives the type of the vectors.
    """
    out, (steps, tol, prune) = np.empty(len(chosen)), limits
    ritz = np.empty(steps + 1)
    for k, c in enumerate(chosen):
        rows, columns = offsets(shape, configs[c])
        if is_better_transposed(rows, columns):
            rows, columns = columns, rows
        matrix = gather(flat, rows, columns, buffer)
        threshold = total * share_for(best_merit, penalties[c], per_parameter) if prune else 0.0
        if weights is None:
            basis = np.empty((3, len(columns)), like.dtype)
            # A gain below its estimate may be a stalled iteration, and gets another step.
            expected = 0.0
            if estimates[c] > best_merit:
                expected = total * share_for(estimates[c], penalties[c], per_parameter)
            out[k] = lanczos(matrix, basis, ritz, total, threshold, expected, tol)
        else:
            weight = gather(weights, rows, columns, buffer[len(flat) :])
            out[k] = weighted_gain(matrix, weight, steps, total, threshold, tol)
        best_merit = max(best_merit, merit(to_score(out[k] / total), penalties[c], per_parameter))
    return out


def leading(
    flat: Array,
    rows: Array,
    columns: Array,
    total: float,
    steps: int,
    tol: float,
    buffer: Array,
    like: Array,
) -> tuple[Array, Array]:
    """The factors (tiles,) and (cells of a tile,) of the best term with these ``offsets``.

    The left one is the float64 projection onto the right. The other arguments are as for
    ``scores``.
    """
    matrix = gather(flat, rows, columns, buffer)
    basis = np.empty((steps + 1, len(columns)), like.dtype)
    ritz = np.empty(steps + 1)
    lanczos(matrix, basis, ritz, total, 0.0, 0.0, tol)
    ritz = ritz[: ritz.nonzero()[0][-1] + 1]
    ritz /= math.sqrt(ritz @ ritz)
    right = (ritz.astype(like.dtype) @ basis[: len(ritz)]).astype(np.float64)
    right /= math.sqrt(right @ right) or 1.0
    return _times(matrix, right), right


@kernel
def _times(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector`` in float64, for (m, n) and (n,)."""
    out = np.empty(len(matrix))
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], vector)
    return out
