"""One term under weights, by alternating least squares, with one pass over the cells for a step."""

from typing import Any

import numpy as np

from .._arrays.types import Array
from .jit import inlined, kernel
from .lanczos import RISE_SAFETY, is_settled, lanczos
from .memory import load, store
from .simd import WIDE_LANES, add_product, total, wide
from .vectors import add_multiple, normalise

#: The Lanczos steps, without the weights, from which a score starts.
START_STEPS = 2


@inlined
def _add_to_row(
    sums: Any,
    matrix: Array,
    weights: Array,
    at: int,
    v: Array,
    j: int,
    count: int,
    less: Any,
    zero: Any,
) -> Any:
    """Add lanes ``j:j + count`` of the row at ``at``, plus ``less * v``, to its normal equation."""
    x = load(v, j, count, zero)
    weighted = add_product(zero, x, load(weights, at + j, count, zero))
    cells = add_product(load(matrix, at + j, count, zero), less, x)
    return add_product(sums[0], weighted, cells), add_product(sums[1], weighted, x)


@inlined
def _add_to_columns(
    sums: Any,
    matrix: Array,
    weights: Array,
    at: int,
    v: Array,
    j: int,
    count: int,
    row: Any,
    zero: Any,
) -> None:
    """Add those lanes to the columns' equations. ``row`` holds its ``u``, and its ``less``."""
    u, less = row
    weighted = add_product(zero, u, load(weights, at + j, count, zero))
    cells = add_product(load(matrix, at + j, count, zero), less, load(v, j, count, zero))
    store(sums[0], j, count, add_product(load(sums[0], j, count, zero), weighted, cells))
    store(sums[1], j, count, add_product(load(sums[1], j, count, zero), weighted, u))


@kernel
def row_step(
    matrix: Array,
    weights: Array,
    u: Array,
    v: Array,
    is_inside: bool | np.bool_,
    rules: tuple[float, float, float],
) -> tuple[Array, Array]:
    """Improve ``u`` (m,) in place, for the unit vector ``v`` (n,), whose type the sums take.

    ``matrix`` and ``weights`` are (m, n). The term either ``is_inside`` the matrix, or has been
    taken out. ``rules`` holds the damping, the relaxation, and the weight below which a row is too
    poorly observed to take the largest entry. It returns the columns' equations for the next step,
    as the product (n,) of ``u`` with what is now left, and its weight (n,).
    """
    damping, relaxation, poor = rules
    real = v.dtype.type
    zero = wide(real(0))
    n = len(v)
    whole = n - n % WIDE_LANES
    columns = np.zeros(n, v.dtype), np.zeros(n, v.dtype)
    largest = np.abs(u).max()
    for i in range(len(matrix)):
        at = i * n
        held = u[i] if is_inside else 0.0
        less = wide(real(-held))
        sums = (zero, zero)
        for j in range(0, whole, WIDE_LANES):
            sums = _add_to_row(sums, matrix, weights, at, v, j, WIDE_LANES, less, zero)
        sums = _add_to_row(sums, matrix, weights, at, v, whole, n - whole, less, zero)
        weight = total(sums[1])
        if weight <= 0:
            continue
        new = u[i] + relaxation * total(sums[0]) / (weight + damping)
        if weight < poor:
            new = min(max(new, -largest), largest)
        row = wide(real(new)), wide(real(u[i] - new - held))
        u[i] = new
        for j in range(0, whole, WIDE_LANES):
            _add_to_columns(columns, matrix, weights, at, v, j, WIDE_LANES, row, zero)
        _add_to_columns(columns, matrix, weights, at, v, whole, n - whole, row, zero)
    return columns


@kernel
def start_of(matrix: Array, steps: int, tol: float, like: Array) -> Array:
    """About the leading right singular vector of ``matrix`` (m, n), typed as ``like`` (0,)."""
    ritz = np.empty(steps + 1)
    v = np.zeros(matrix.shape[1], like.dtype)
    basis = np.empty((len(ritz), len(v)), like.dtype)
    lanczos(matrix, basis, ritz, np.inf, 0.0, 0.0, tol)
    normalise(ritz)
    for k in range(len(ritz)):
        if ritz[k]:
            add_multiple(v, v.dtype.type(ritz[k]), basis[k])
    return v


@kernel
def weighted_gain(
    matrix: Array,
    weights: Array,
    steps: int,
    energy: float,
    threshold: float,
    tol: float,
    like: Array,
) -> float:
    """How far one term lowers the weighted sum of squares, ``energy``.

    ``matrix`` and ``weights`` are (m, n). The other arguments are those of ``lanczos``.
    """
    v = start_of(matrix, min(steps // 2, START_STEPS), tol, like)
    u = np.zeros(len(matrix))
    value = 0.0
    for k in range(steps):
        products, sums = row_step(matrix, weights, u, v, np.bool_(True), (0.0, 1.0, 0.0))
        previous = value
        value = 0.0
        for j in range(len(v)):
            entry = np.float64(v[j]) + products[j] / (sums[j] + 1e-300)
            value += entry * entry * sums[j]
            v[j] = entry
        u *= normalise(v)
        if k and is_settled(value, (value - previous) * RISE_SAFETY, energy, threshold, tol):
            break
    return value
