"""What the best term of a configuration gains, and its factors."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._arrays.types import Array
from .jit import kernel
from .lanczos import lanczos
from .layout import gather, is_better_transposed, offsets
from .merit import merit, share_for, to_score
from .vectors import dot
from .weighted import weighted_gain

#: The loop over configurations takes seconds to compile, and saves microseconds for each
#: configuration. So it runs in Python on large arrays, and on small arrays until a process has
#: called it this often.
PYTHON_CALLS = 24
_calls = itertools.count()


def scorer(is_small: bool) -> Callable[..., Array]:
    """Return ``scores``, compiled or not. Both forms give the same numbers."""
    return scores if is_small and next(_calls) >= PYTHON_CALLS else scores.py_func  # type: ignore[attr-defined]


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
            out[k] = weighted_gain(matrix, weight, steps, total, threshold, tol, like)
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
