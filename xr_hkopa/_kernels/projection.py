"""The least squares of Gram-Schmidt, whose matrix is sparse and is never formed."""

from collections.abc import Sequence

import numpy as np

from .._arrays.configs import tile_of
from .._arrays.terms import Group
from .._arrays.types import Array
from .jit import kernel
from .layout import offsets
from .vectors import add_multiple, dot


@kernel
def _spread(
    a: Array, corners: Array, within: Array, first: int, values: Array, columns: Array
) -> float:
    """One term's part of the map from the entries of every ``c_k`` to ``sum(kron(a_k, c_k))``.

    ``a`` and ``corners`` are (m,), and ``within`` is (n,). Row ``i`` of the map holds ``values[i]``
    at ``columns[i]``, which are (m * n,) and count from ``first``. It returns the norm of ``a``.
    """
    norm: float = np.sqrt(dot(a, a))
    for i in range(len(corners)):
        for j in range(len(within)):
            values[corners[i] + within[j]] = a[i] / norm
            columns[corners[i] + within[j]] = first + j
    return norm


@kernel
def _solve(values: Array, columns: Array, residual: Array) -> Array:
    """Least squares by conjugate gradients, with ``values`` and ``columns`` (terms, tiles).

    The right-hand side ``residual`` (tiles,) is overwritten with what is left of it.
    """
    unknowns = np.int64(columns[-1, -1]) + 1
    solution = np.zeros(unknowns)
    direction = np.zeros(unknowns)
    last = 1.0
    floor = 1e-30 * dot(residual, residual)
    for _ in range(2 * unknowns + 50):
        slope = np.zeros(unknowns)
        image = np.zeros(len(residual))
        for k in range(len(values)):
            for i in range(len(residual)):
                slope[columns[k, i]] += values[k, i] * residual[i]
        size = dot(slope, slope)
        if size <= max(1e-26 * dot(residual, residual), floor):
            break
        for j in range(unknowns):
            direction[j] = slope[j] + size / last * direction[j]
        for k in range(len(values)):
            for i in range(len(residual)):
                image[i] += values[k, i] * direction[columns[k, i]]
        step = dot(slope, direction) / dot(image, image)
        last = size
        add_multiple(solution, step, direction)
        add_multiple(residual, -step, image)
    return solution


def project_out(groups: Sequence[Group]) -> list[Group]:
    """Make the last group orthogonal to the others, and keep their sum.

    By least squares, ``a_j ~ sum over k of kron(a_k, c_k)``. What is left is the new ``a_j``, and
    the earlier terms take over what it gave up: ``b_k += kron(c_k, b_j)``.
    """
    *earlier, last = groups
    rank = sum(group.rank for group in earlier)
    ends = [0]
    values = np.empty((rank, len(last.left)))
    columns = np.empty((rank, len(last.left)), np.uint32)
    norms: list[float] = []
    for group in earlier:
        corners, within = offsets(np.array(last.config), np.array(group.config))
        for a in np.ascontiguousarray(group.left.T):
            row = len(norms)
            norms.append(_spread(a, corners, within, ends[-1], values[row], columns[row]))
            ends.append(ends[-1] + len(within))
    rest = last.left.T.copy()
    weights = np.array([_solve(values, columns, a) for a in rest]).T
    done = []
    row = 0
    for group in earlier:
        grid = tile_of(group.config, last.config)
        right = group.right.copy()
        corners, within = offsets(np.array(group.tile), np.array(grid))
        for b in right.T:
            b[corners[:, None] + within] += (
                weights[ends[row] : ends[row + 1]] / norms[row] @ last.right.T
            )
            row += 1
        done.append(group.with_factors(group.left, right))
    return [*done, last.with_factors(rest.T, last.right)]
