"""A step of backfitting, for groups of so few terms that calls would cost more than arithmetic."""

import numpy as np

from .._arrays.terms import Group
from .._arrays.types import Array
from .jit import kernel
from .layout import SHORT_ROW, gather, scatter
from .memory import load
from .simd import LANES, add_product, spread, total
from .vectors import add_multiple, orthonormalise


@kernel
def _step(matrix: Array, left: Array, right: Array, relaxation: float) -> None:
    """One step of alternating least squares, which is taken out of the residual ``matrix`` (m, n).

    ``left`` (rank, m) is corrected first, and then ``right`` (rank, n).
    """
    real = matrix.dtype.type
    tail = matrix.shape[1] % LANES
    whole = matrix.shape[1] - tail
    b = np.empty(matrix.shape[1], matrix.dtype)
    orthonormalise(right, left)
    for k in range(len(left)):
        for j in range(len(b)):
            b[j] = right[k, j]
        for i in range(len(matrix)):
            row = matrix[i]
            sums = spread(real(0))
            for j in range(0, whole, LANES):
                sums = add_product(sums, load(row, j, LANES, sums), load(b, j, LANES, sums))
            sums = add_product(sums, load(row, whole, tail, sums), load(b, whole, tail, sums))
            step = real(relaxation * total(sums))
            left[k, i] += step
            add_multiple(row, -step, b)
    orthonormalise(left, right)
    for k in range(len(left)):
        steps = b
        for j in range(len(steps)):
            steps[j] = 0
        for i in range(len(matrix)):
            add_multiple(steps, real(relaxation * left[k, i]), matrix[i])
        for i in range(len(matrix)):
            add_multiple(matrix[i], real(-left[k, i]), steps)
        for j in range(len(steps)):
            right[k, j] += steps[j]
    orthonormalise(right, left)


def refit(
    flat: Array, rows: Array, columns: Array, group: Group, relaxation: float, buffer: Array
) -> Group:
    """The group after one step, which is taken out of ``flat`` (cells,).

    ``rows`` and ``columns`` are its ``offsets``, and ``buffer`` (cells,) is scratch.
    """
    left = group.left.T.copy()
    right = group.right.T.copy()
    matrix_rows = left
    matrix_columns = right
    if len(columns) < min(SHORT_ROW, len(rows)):
        rows, columns, matrix_rows, matrix_columns = columns, rows, right, left
    matrix = gather(flat, rows, columns, buffer)
    _step(matrix, matrix_rows, matrix_columns, relaxation)
    scatter(flat, rows, columns, matrix)
    return group.with_factors(left.T, right.T)
