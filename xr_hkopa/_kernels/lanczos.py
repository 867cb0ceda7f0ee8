"""The largest singular value of a matrix, by the Lanczos iteration on ``M.T @ M``."""

from typing import Any

import numpy as np

from .._arrays.types import Array
from .jit import inlined, internal, kernel
from .memory import load, store
from .simd import LANES, add_product, spread, total
from .vectors import dot, normalise

#: The steps and the tolerance that rank configurations. With a looser tolerance, the iteration can
#: settle on the second singular value.
SCORING = (10, 4e-4)
#: The remaining rise of a Ritz value is assumed to be at most this multiple of its last rise.
RISE_SAFETY = 4.0
#: From a start near the second singular vector, the Ritz value can rise by less than this share and
#: then jump. So such a rise does not end the iteration, unless the value is half of the trace.
STALL = 2e-3


@inlined
def _add_dots(sums: Any, matrix: Array, starts: Any, v: Array, j: int, count: int) -> Any:
    """Add lanes ``j:j + count`` of ``v`` (n,) times four rows of ``matrix`` (m, n) to ``sums``."""
    x = load(v, j, count, sums[0])
    return (
        add_product(sums[0], x, load(matrix, starts[0] + j, count, x)),
        add_product(sums[1], x, load(matrix, starts[1] + j, count, x)),
        add_product(sums[2], x, load(matrix, starts[2] + j, count, x)),
        add_product(sums[3], x, load(matrix, starts[3] + j, count, x)),
    )


@inlined
def _add_rows(z: Array, matrix: Array, starts: Any, factors: Any, j: int, count: int) -> None:
    """Add lanes ``j:j + count`` of four rows of ``matrix`` (m, n), times ``factors``, to ``z``."""
    x = load(z, j, count, factors[0])
    x = add_product(x, factors[0], load(matrix, starts[0] + j, count, x))
    x = add_product(x, factors[1], load(matrix, starts[1] + j, count, x))
    x = add_product(x, factors[2], load(matrix, starts[2] + j, count, x))
    x = add_product(x, factors[3], load(matrix, starts[3] + j, count, x))
    store(z, j, count, x)


@internal
def gram_times(matrix: Array, v: Array, z: Array, by_sign: np.bool_) -> float:
    """Set ``z`` to ``M.T @ (M @ v)``, in one pass over ``matrix`` (m, n). Returns ``|M @ v|²``.

    With ``by_sign``, each row is added with just the sign of its product. If ``v`` (n,) is then
    ``z`` itself, that gives a first guess: the rows, signed so as to add up.
    """
    for j in range(len(z)):
        z[j] = 0
    squares = 0.0
    real = z.dtype.type
    last = len(matrix) - 1
    n = len(z)
    zero = spread(real(0))
    tail = n % LANES
    for i in range(0, len(matrix), 4):  # four rows at a time, to load the vectors less often
        starts = i * n, min(i + 1, last) * n, min(i + 2, last) * n, min(i + 3, last) * n
        sums = zero, zero, zero, zero
        for j in range(0, n - tail, LANES):
            sums = _add_dots(sums, matrix, starts, v, j, LANES)
        if tail:
            sums = _add_dots(sums, matrix, starts, v, n - tail, tail)
        d0 = total(sums[0])
        d1 = total(sums[1])
        d2 = total(sums[2])
        d3 = total(sums[3])
        if by_sign:  # of unequal sizes, so that equal rows cannot cancel
            d0 = np.copysign(real(1.0), d0)
            d1 = np.copysign(real(0.93), d1)
            d2 = np.copysign(real(0.82), d2)
            d3 = np.copysign(real(0.64), d3)
        if i + 3 > last:
            d1 = d1 * real(i + 1 <= last)
            d2 = d2 * real(i + 2 <= last)
            d3 = real(0)
        factors = spread(d0), spread(d1), spread(d2), spread(d3)
        for j in range(0, n - tail, LANES):
            _add_rows(z, matrix, starts, factors, j, LANES)
        if tail:
            _add_rows(z, matrix, starts, factors, n - tail, tail)
        squares += (
            np.float64(d0) ** 2 + np.float64(d1) ** 2 + np.float64(d2) ** 2 + np.float64(d3) ** 2
        )
    return squares


@internal
def _top_eigenvalue(alpha: Array, beta: Array, k: int, previous: float) -> float:
    """The largest eigenvalue of a symmetric tridiagonal matrix.

    The diagonal is ``alpha[:k + 1]``, and ``beta[1:k + 1]`` lies beside it. Newton's method runs on
    the determinant, down from an upper bound. The bound comes from ``previous``, the eigenvalue at
    ``k - 1``.
    """
    x: float = (previous + alpha[k]) / 2 + np.sqrt((previous - alpha[k]) ** 2 / 4 + beta[k] ** 2)
    for _ in range(30):
        pivot = 1.0
        slope = 0.0
        inverse_step = 0.0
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


@internal
def is_settled(value: float, rise: float, energy: float, threshold: float, tol: float) -> bool:
    """Whether a value and what it leaves of ``energy`` have converged, or it cannot win."""
    return rise <= tol * min(value, abs(energy - value)) or value + RISE_SAFETY * rise < threshold


@kernel
def lanczos(
    matrix: Array,
    basis: Array,
    ritz: Array,
    energy: float,
    threshold: float,
    expected: float,
    tol: float,
) -> float:
    """The largest squared singular value of ``matrix`` (m, n), whose sum of squares is ``energy``.

    ``basis`` (3 or more, n) and ``ritz`` (steps + 1,) are scratch. If they are equally long, the
    right singular vector is left as a multiple of ``ritz @ basis``, up to the last ``ritz`` that is
    not 0. The iteration ends early if it cannot reach ``threshold``, and takes at least three steps
    while it is below the ``expected`` value.
    """
    steps = len(ritz) - 1
    alpha = ritz
    beta = np.empty(len(ritz))
    for k in range(steps + 1):
        alpha[k] = beta[k] = 0
    ring = len(basis)
    value = 0.0
    rise = 0.0
    k = 0
    gram_times(matrix, basis[0], basis[0], np.bool_(True))
    normalise(basis[0])
    for k in range(steps):
        v = basis[k % ring]
        z = basis[(k + 1) % ring]
        alpha[k] = gram_times(matrix, v, z, np.bool_(False)) / max(dot(v, v), 1e-300)
        previous = value
        value = _top_eigenvalue(alpha, beta, k, value)
        rise = value - previous
        may_jump = value < expected or (rise < STALL * value and 2 * value < energy)
        if k >= (2 if may_jump else 1) and is_settled(value, rise, energy, threshold, tol):
            break
        before = basis[max(k - 1, 0) % ring]
        a = v.dtype.type(alpha[k])
        b = v.dtype.type(beta[k])
        for j in range(len(v)):
            z[j] -= a * v[j] + b * before[j]
        beta[k + 1] = normalise(z)
        if beta[k + 1] <= (4e-6 if v.itemsize == 4 else 7e-15) * value:  # rounding error
            break
    if ring > steps:
        # The eigenvector of the tridiagonal matrix, from its last entry up.
        weight = 1.0
        later = 0.0
        for i in range(k, 0, -1):
            earlier = ((value - alpha[i]) * weight - beta[i + 1] * later) / beta[i]
            ritz[i], weight, later = weight, earlier, weight
        ritz[0] = weight
    # The search remembers scores. So an unfinished iteration returns the value that it is expected
    # to reach.
    return value + rise if value + RISE_SAFETY * rise < threshold else value
