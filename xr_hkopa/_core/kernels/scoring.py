"""What the best term of a configuration gains, and its factors."""

import numpy as np

from ..types import Array
from .jit import kernel
from .lanczos import OPTIMISM, is_settled, lanczos
from .layout import gather, is_better_transposed, offsets
from .merit import bar, merit, to_nats
from .vectors import dot, normalise

#: A gain of this share of its forecast is no surprise.
PROMISE_KEPT = 0.97
#: Forecasts of less than this share of the whole are mostly noise.
SURE = 0.1


@kernel
def weighted_gain(
    matrix: Array, weights: Array, steps: int, total: float, needed: float, tol: float
) -> float:
    """How far one term lowers the weighted sum of squares, by alternating least squares."""
    basis, value = np.empty((steps // 2 + 2, matrix.shape[1])), 0.0
    lanczos(matrix, basis, steps // 2, np.inf, 0.0, 0.0, tol)  # without the weights, for a start
    v = basis[-1]
    for k in range(steps):
        above, below = np.zeros(len(v)), np.zeros(len(v))
        for i in range(len(matrix)):
            row, weight, top, bottom = matrix[i], weights[i], 0.0, 1e-300
            for j in range(len(v)):
                top += weight[j] * v[j] * row[j]
                bottom += weight[j] * v[j] * v[j]
            u = top / bottom
            for j in range(len(v)):
                above[j] += u * weight[j] * row[j]
                below[j] += u * weight[j] * u
        for j in range(len(v)):
            v[j] = above[j] / (below[j] + 1e-300)
        previous, value = value, dot(v, above)
        normalise(v)
        if k and is_settled(value, (value - previous) * OPTIMISM, total, needed, tol):
            break
    return value


@kernel
def scores(
    flat: Array,
    weights: Array | None,
    shape: Array,
    configs: Array,
    chosen: Array,
    handicaps: Array,
    by_yield: bool,
    lead: float,
    promises: Array,
    total: float,
    limits: tuple[int, float, bool],
    buffer: Array,
    like: Array,
) -> Array:
    """The gain of each chosen configuration's best term, with vectors of the type of ``like``.

    The limits are the most steps, the tolerance, and whether to give up on those that cannot lead.
    """
    out, (steps, tol, racing) = np.empty(len(chosen)), limits
    for k, c in enumerate(chosen):
        rows, columns = offsets(shape, configs[c])
        if is_better_transposed(rows, columns):
            rows, columns = columns, rows
        matrix = gather(flat, rows, columns, buffer)
        needed = total * bar(lead, handicaps[c], by_yield) if racing else 0.0
        if weights is None:
            basis = np.empty((3, len(columns)), like.dtype)
            share = bar(promises[c], handicaps[c], by_yield)
            hint = PROMISE_KEPT * share * total if promises[c] > lead and share > SURE else 0.0
            out[k] = lanczos(matrix, basis, steps, total, needed, hint, tol)
        else:
            weight = gather(weights, rows, columns, buffer[len(flat) :])
            out[k] = weighted_gain(matrix, weight, steps, total, needed, tol)
        lead = max(lead, merit(to_nats(out[k] / total), handicaps[c], by_yield))
    return out


@kernel
def leading(
    flat: Array,
    shape: Array,
    config: Array,
    total: float,
    steps: int,
    tol: float,
    buffer: Array,
    like: Array,
) -> tuple[Array, Array]:
    """The best term. Its left factor is the float64 projection onto its right one."""
    rows, columns = offsets(shape, config)
    matrix = gather(flat, rows, columns, buffer)
    basis = np.empty((steps + 2, len(columns)), like.dtype)
    lanczos(matrix, basis, steps, total, 0.0, 0.0, tol)
    left, right = np.empty(len(rows)), basis[-1].astype(np.float64)
    normalise(right)
    for i in range(len(rows)):
        left[i] = dot(matrix[i], right)
    return left, right
