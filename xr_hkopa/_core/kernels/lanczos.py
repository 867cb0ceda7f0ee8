"""The largest singular value of a matrix, in as few passes over it as will do."""

from typing import Any

import numpy as np

from ..types import Array
from .jit import inlined, kernel
from .lanes import LANES, add_product, load, spread, store, total
from .vectors import add_multiple, dot, normalise

#: An unfinished score may still rise by this many times its last rise.
OPTIMISM = 4.0
#: From a start near the second singular vector, a score can rise by less than this share, and then
#: leap at the next step. One that holds half the energy has nothing above it.
STALL = 2e-3


@inlined
def _add_dots(sums: Any, matrix: Array, starts: Any, v: Array, j: int, count: int) -> Any:
    x = load(v, j, count, sums[0])
    return (
        add_product(sums[0], x, load(matrix, starts[0] + j, count, x)),
        add_product(sums[1], x, load(matrix, starts[1] + j, count, x)),
        add_product(sums[2], x, load(matrix, starts[2] + j, count, x)),
        add_product(sums[3], x, load(matrix, starts[3] + j, count, x)),
    )


@inlined
def _add_rows(z: Array, matrix: Array, starts: Any, factors: Any, j: int, count: int) -> None:
    x = load(z, j, count, factors[0])
    x = add_product(x, factors[0], load(matrix, starts[0] + j, count, x))
    x = add_product(x, factors[1], load(matrix, starts[1] + j, count, x))
    x = add_product(x, factors[2], load(matrix, starts[2] + j, count, x))
    x = add_product(x, factors[3], load(matrix, starts[3] + j, count, x))
    store(z, j, count, x)


@kernel
def _pass(matrix: Array, v: Array, z: Array, by_sign: np.bool_) -> float:
    """Add the rows to ``z``, each times its product with ``v``. Returns ``|M @ v|²``.

    With ``by_sign``, each row is added with the sign of that product instead.
    """
    squares, real, last, n = 0.0, z.dtype.type, len(matrix) - 1, len(z)
    zero, tail = spread(real(0)), n % LANES
    for i in range(0, len(matrix), 4):  # four rows at a time, to load the vectors less often
        starts = i * n, min(i + 1, last) * n, min(i + 2, last) * n, min(i + 3, last) * n
        sums = zero, zero, zero, zero
        for j in range(0, n - tail, LANES):
            sums = _add_dots(sums, matrix, starts, v, j, LANES)
        if tail:
            sums = _add_dots(sums, matrix, starts, v, n - tail, tail)
        d0, d1, d2, d3 = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
        if by_sign:  # of unequal sizes, so that equal rows cannot cancel
            d0, d1 = np.copysign(real(1.0), d0), np.copysign(real(0.93), d1)
            d2, d3 = np.copysign(real(0.82), d2), np.copysign(real(0.64), d3)
        if i + 3 > last:
            d1, d2, d3 = d1 * real(i + 1 <= last), d2 * real(i + 2 <= last), real(0)
        factors = spread(d0), spread(d1), spread(d2), spread(d3)
        for j in range(0, n - tail, LANES):
            _add_rows(z, matrix, starts, factors, j, LANES)
        if tail:
            _add_rows(z, matrix, starts, factors, n - tail, tail)
        squares += (
            np.float64(d0) ** 2 + np.float64(d1) ** 2 + np.float64(d2) ** 2 + np.float64(d3) ** 2
        )
    return squares


@kernel
def first_guess(matrix: Array, v: Array) -> None:
    v[:] = 0
    _pass(matrix, v, v, np.bool_(True))
    normalise(v)


@kernel
def gram_times(matrix: Array, v: Array, z: Array) -> float:
    """Set ``z = M.T @ (M @ v)`` in one pass. Returns ``|M @ v|²``."""
    z[:] = 0
    return _pass(matrix, v, z, np.bool_(False))


@kernel
def _top_eigenvalue(alpha: Array, beta: Array, k: int, previous: float) -> float:
    """Of the tridiagonal matrix up to row ``k``: Newton's method, down from an upper bound."""
    x: float = (previous + alpha[k]) / 2 + np.sqrt((previous - alpha[k]) ** 2 / 4 + beta[k] ** 2)
    for _ in range(30):
        pivot, slope, inverse_step = 1.0, 0.0, 0.0
        for i in range(k + 1):
            ratio = beta[i] ** 2 / pivot
            pivot, slope = x - alpha[i] - ratio, 1 + ratio * slope / pivot
            if pivot <= 0:
                return x
            inverse_step += slope / pivot
        x -= 1 / inverse_step
        if 1 / inverse_step < 1e-15 * x:
            break
    return x


@kernel
def is_settled(value: float, rise: float, energy: float, bar: float, tol: float) -> bool:
    """Whether a score has converged, in itself and in what it leaves, or cannot reach the bar."""
    return rise <= tol * min(value, abs(energy - value)) or value + OPTIMISM * rise < bar


@kernel
def lanczos(
    matrix: Array, basis: Array, steps: int, energy: float, bar: float, hint: float, tol: float
) -> float:
    """The largest squared singular value. ``basis`` is scratch of three rows or more.

    With more rows than ``steps``, its last row receives the right singular vector. A first rise
    that leaves the value below ``hint`` may be a stall, so another step follows it.
    """
    alpha, beta = np.zeros(steps + 1), np.zeros(steps + 1)
    ring, value, rise, k = len(basis), 0.0, 0.0, 0
    first_guess(matrix, basis[0])
    for k in range(steps):
        v, z = basis[k % ring], basis[(k + 1) % ring]
        alpha[k] = gram_times(matrix, v, z) / max(dot(v, v), 1e-300)
        previous, value = value, _top_eigenvalue(alpha, beta, k, value)
        rise = value - previous
        may_leap = value < hint or (rise < STALL * value and 2 * value < energy)
        if k >= (2 if may_leap else 1) and is_settled(value, rise, energy, bar, tol):
            break
        before = basis[max(k - 1, 0) % ring]
        a, b = v.dtype.type(alpha[k]), v.dtype.type(beta[k])
        for j in range(len(v)):
            z[j] -= a * v[j] + b * before[j]
        beta[k + 1] = normalise(z)
        if beta[k + 1] <= 30 * np.finfo(v.dtype).eps * value:
            break
    if ring > steps:
        # The eigenvector of the tridiagonal matrix, from its last entry up.
        out, weight, later = basis[ring - 1], 1.0, 0.0
        out[:] = 0
        weights = np.zeros(k + 1)
        for i in range(k, -1, -1):
            weights[i] = weight
            if i:
                weight, later = (
                    ((value - alpha[i]) * weight - beta[i + 1] * later) / beta[i],
                    weight,
                )
        normalise(weights)
        for i in range(k + 1):
            add_multiple(out, out.dtype.type(weights[i]), basis[i])
        normalise(out)
    # The search remembers a score, so for an unfinished one give what it is expected to reach.
    return value + rise if value + OPTIMISM * rise < bar else value
