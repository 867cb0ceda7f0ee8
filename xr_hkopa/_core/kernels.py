"""Compiled inner loops of the fit.

A search makes thousands of small products. From NumPy they would hold the GIL for most of the
time, and Dask's threads would take turns. Here a batch of configurations is one call without it.

The rearranged matrix of a C-ordered array is ``flat[rows[i] + columns[j]]`` for two lists of
offsets, in any number of dimensions. A sample of it is the same with shorter lists.

The kernels call one another, and Numba's cache sees changes to one file only, so they share one.
Flags are NumPy booleans, or Numba would compile a kernel again for each constant.
"""

import numpy as np

from .jit import LANES, copy_lanes, kernel
from .types import Array

#: Rows shorter than this do not fill the vector registers, so the matrix is laid out transposed.
SHORT_ROW = 32
#: An unfinished score may still rise by this many times its last rise.
OPTIMISM = 4.0
#: Up to this many terms, plain loops are quicker than BLAS.
FEW_TERMS = 4
#: Cells of float64 that stay in the first-level cache.
BLOCK_CELLS = 2048


@kernel
def _lattice(counts: Array, steps: Array) -> Array:
    """The offsets of a grid with ``counts`` points, ``steps`` apart, in C order."""
    size = 1
    for count in counts:
        size *= count
    out = np.zeros(size, np.uint64)
    size = 1
    for axis in range(len(counts) - 1, -1, -1):
        for i in range(1, counts[axis]):
            step = np.uint64(i * steps[axis])
            for j in range(size):
                out[i * size + j] = out[j] + step
        size *= counts[axis]
    return out


@kernel
def offsets(shape: Array, config: Array) -> tuple[Array, Array]:
    """Where each tile starts, and where each cell lies within a tile."""
    tile, strides, jumps = shape.copy(), shape.copy(), shape.copy()
    stride = 1
    for axis in range(len(shape) - 1, -1, -1):
        tile[axis] = shape[axis] // config[axis]
        strides[axis], jumps[axis] = stride, stride * tile[axis]
        stride *= shape[axis]
    return _lattice(config, jumps), _lattice(tile, strides)


@kernel
def _run_length(columns: Array) -> int:
    """How many columns at a time lie side by side in memory."""
    run = 1
    while run < len(columns) and columns[run] == columns[run - 1] + np.uint64(1):
        run += 1
    if len(columns) % run:
        return 1
    for start in range(run, len(columns), run):
        if columns[start + run - 1] != columns[start] + np.uint64(run - 1):
            return 1
    return run


@kernel
def gather(flat: Array, rows: Array, columns: Array, buffer: Array) -> Array:
    """The matrix ``flat[rows[i] + columns[j]]``, in ``buffer``. The columns must not fall."""
    m, n, run = len(rows), len(columns), _run_length(columns)
    for i in range(m):
        row, at = np.int64(rows[i]), i * n
        if run >= LANES:
            for s in range(n // run):
                here, there, k = at + s * run, row + np.int64(columns[np.uint64(s * run)]), 0
                while k < run - LANES:
                    copy_lanes(buffer, here + k, flat, there + k)
                    k += LANES
                copy_lanes(buffer, here + run - LANES, flat, there + run - LANES)
        elif run > 2 and row + columns[-1] + LANES < len(flat) and at + n + LANES < m * n:
            for s in range(n // run):  # copies too much, which the next run overwrites
                copy_lanes(buffer, at + s * run, flat, row + np.int64(columns[np.uint64(s * run)]))
        else:
            source, target = flat[row:], buffer[at:]
            for j in range(n):
                target[j] = source[columns[j]]
    return buffer[: m * n].reshape(m, n)


@kernel
def scatter(flat: Array, rows: Array, columns: Array, matrix: Array, subtract: np.bool_) -> None:
    """The reverse of ``gather``: overwrite the cells with a matrix, or subtract it from them."""
    run = _run_length(columns)
    for i in range(len(rows)):
        target, source = flat[rows[i] :], matrix[i]
        if run < 2 * LANES:
            for j in range(len(columns)):
                target[columns[j]] = target[columns[j]] - source[j] if subtract else source[j]
        else:
            for j in range(0, len(columns), run):
                here, there = np.uint64(j), columns[j]  # unsigned, so never checked for wrapping
                for k in range(np.uint64(run)):
                    value = source[here + k]
                    target[there + k] = target[there + k] - value if subtract else value


@kernel
def subtract_terms(flat: Array, rows: Array, columns: Array, left: Array, right: Array) -> None:
    """Subtract ``left.T @ right``, summed in float64, from the rearranged matrix."""
    step = max(1, BLOCK_CELLS // len(columns))
    block = np.empty((step, len(columns)))
    for start in range(0, len(rows), step):
        for i in range(start, min(start + step, len(rows))):
            row = block[i - start]
            row[:] = 0
            for k in range(len(left)):
                _add_multiple(row, left[k, i], right[k])
        scatter(flat, rows[start : start + step], columns, block, np.bool_(True))


@kernel
def dot(x: Array, y: Array) -> float:
    """A dot product summed in float64."""
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) * np.float64(y[j])
    return total


@kernel
def weighted_squares(x: Array, weights: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) ** 2 * weights[j]
    return total


@kernel
def _normalise(v: Array) -> float:
    norm: float = np.sqrt(dot(v, v))
    if norm > 0:
        factor = v.dtype.type(1 / norm)
        for j in range(len(v)):
            v[j] *= factor
    return norm


@kernel
def _pass(matrix: Array, v: Array, z: Array, by_sign: np.bool_) -> float:
    """Add the rows to ``z``, each times its product with ``v``. Returns ``|M @ v|²``.

    With ``by_sign``, each row is added with the sign that agrees with ``z`` so far instead.
    """
    total, real, last = 0.0, z.dtype.type, len(matrix) - 1
    against = z if by_sign else v
    for i in range(0, len(matrix), 4):  # four rows at a time, to load the vectors less often
        r0, r1 = matrix[i], matrix[min(i + 1, last)]
        r2, r3 = matrix[min(i + 2, last)], matrix[min(i + 3, last)]
        d0 = d1 = d2 = d3 = real(0)
        for j in range(len(z)):
            d0 += r0[j] * against[j]
            d1 += r1[j] * against[j]
            d2 += r2[j] * against[j]
            d3 += r3[j] * against[j]
        if by_sign:  # of unequal sizes, so that equal rows cannot cancel
            d0, d1 = real(np.copysign(1.0, d0)), real(np.copysign(0.93, d1))
            d2, d3 = real(np.copysign(0.82, d2)), real(np.copysign(0.64, d3))
        d1 = d1 if i + 1 <= last else real(0)
        d2 = d2 if i + 2 <= last else real(0)
        d3 = d3 if i + 3 <= last else real(0)
        for j in range(len(z)):
            z[j] += d0 * r0[j] + d1 * r1[j] + d2 * r2[j] + d3 * r3[j]
        total += (
            np.float64(d0) ** 2 + np.float64(d1) ** 2 + np.float64(d2) ** 2 + np.float64(d3) ** 2
        )
    return total


@kernel
def _first_guess(matrix: Array, v: Array) -> None:
    v[:] = 0
    _pass(matrix, v, v, np.bool_(True))
    _normalise(v)


@kernel
def _gram_times(matrix: Array, v: Array, z: Array) -> float:
    """Set ``z = M.T @ (M @ v)`` in one pass. Returns ``|M @ v|²``."""
    z[:] = 0
    return _pass(matrix, v, z, np.bool_(False))


@kernel
def _top_eigenvalue(alpha: Array, beta: Array, k: int, previous: float) -> float:
    """Of the tridiagonal matrix up to row ``k``: Newton's method, down from an upper bound."""
    x: float = (previous + alpha[k]) / 2 + np.sqrt((previous - alpha[k]) ** 2 / 4 + beta[k] ** 2)
    for _ in range(30):
        pivot, slope, total = 1.0, 0.0, 0.0
        for i in range(k + 1):
            ratio = beta[i] ** 2 / pivot
            pivot, slope = x - alpha[i] - ratio, 1 + ratio * slope / pivot
            if pivot <= 0:
                return x
            total += slope / pivot
        x -= 1 / total
        if 1 / total < 1e-15 * x:
            break
    return x


@kernel
def _is_settled(value: float, rise: float, total: float, bar: float, tol: float) -> bool:
    """Whether a score has converged, in itself and in what it leaves, or cannot reach the bar."""
    return rise <= tol * min(value, abs(total - value)) or value + OPTIMISM * rise < bar


@kernel
def lanczos(matrix: Array, basis: Array, steps: int, total: float, bar: float, tol: float) -> float:
    """The largest squared singular value. ``basis`` is scratch of three rows or more.

    With more rows than ``steps``, its last row receives the right singular vector.
    """
    alpha, beta = np.zeros(steps + 1), np.zeros(steps + 1)
    ring, value, rise, k = len(basis), 0.0, 0.0, 0
    _first_guess(matrix, basis[0])
    for k in range(steps):
        v, z = basis[k % ring], basis[(k + 1) % ring]
        alpha[k] = _gram_times(matrix, v, z) / max(dot(v, v), 1e-300)
        previous, value = value, _top_eigenvalue(alpha, beta, k, value)
        rise = value - previous
        if k and _is_settled(value, rise, total, bar, tol):
            break
        before = basis[max(k - 1, 0) % ring]
        a, b = v.dtype.type(alpha[k]), v.dtype.type(beta[k])
        for j in range(len(v)):
            z[j] -= a * v[j] + b * before[j]
        beta[k + 1] = _normalise(z)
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
        _normalise(weights)
        for i in range(k + 1):
            _add_multiple(out, out.dtype.type(weights[i]), basis[i])
        _normalise(out)
    # The search remembers a score, so for an unfinished one give what it is expected to reach.
    return value + rise if value + OPTIMISM * rise < bar else value


@kernel
def weighted_gain(
    matrix: Array, weights: Array, steps: int, total: float, bar: float, tol: float
) -> float:
    """How far one term lowers the weighted sum of squares, by alternating least squares."""
    basis, value = np.empty((steps // 2 + 2, matrix.shape[1])), 0.0
    lanczos(matrix, basis, steps // 2, np.inf, 0.0, tol)  # without the weights, for a start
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
        _normalise(v)
        if k and _is_settled(value, (value - previous) * OPTIMISM, total, bar, tol):
            break
    return value


@kernel
def _layout(shape: Array, config: Array) -> tuple[Array, Array]:
    rows, columns = offsets(shape, config)
    if len(columns) < min(SHORT_ROW, len(rows)):
        return columns, rows
    return rows, columns


@kernel
def scores(
    flat: Array,
    weights: Array | None,
    shape: Array,
    configs: Array,
    bars: Array,
    total: float,
    steps: int,
    tol: float,
    buffer: Array,
    like: Array,
) -> Array:
    """The gain of the best term of each configuration, with vectors of the type of ``like``."""
    out = np.empty(len(configs))
    for c in range(len(configs)):
        rows, columns = _layout(shape, configs[c])
        matrix = gather(flat, rows, columns, buffer)
        if weights is None:
            basis = np.empty((3, len(columns)), like.dtype)
            out[c] = lanczos(matrix, basis, steps, total, bars[c], tol)
        else:
            weight = gather(weights, rows, columns, buffer[len(flat) :])
            out[c] = weighted_gain(matrix, weight, steps, total, bars[c], tol)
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
    lanczos(matrix, basis, steps, total, 0.0, tol)
    left, right = np.empty(len(rows)), basis[-1].astype(np.float64)
    _normalise(right)
    for i in range(len(rows)):
        left[i] = dot(matrix[i], right)
    return left, right


@kernel
def sample_shares(
    flat: Array, weights: Array | None, rows: Array, columns: Array, sizes: Array
) -> Array:
    """The share of each sample's sum of squares that its best term explains."""
    out = np.zeros(len(rows))
    cells = rows.shape[1] * columns.shape[1]
    buffer, spare = np.empty(cells), np.empty(cells)
    v_buffer, z_buffer = np.empty(columns.shape[1]), np.empty(columns.shape[1])
    for c in range(len(rows)):
        m, n = sizes[c, 0], sizes[c, 1]
        matrix, values = gather(flat, rows[c, :m], columns[c, :n], buffer), buffer[: m * n]
        if weights is None:
            v, z = v_buffer[:n], z_buffer[:n]
            _first_guess(matrix, v)
            _gram_times(matrix, v, z)
            _normalise(z)
            energy = _gram_times(matrix, z, v)
            gain, total = dot(v, v) / max(energy, 1e-300), dot(values, values)
        else:
            weight = gather(weights, rows[c, :m], columns[c, :n], spare)
            total = weighted_squares(values, spare)
            gain = weighted_gain(matrix, weight, 3, total, 0.0, 0.0)
        out[c] = gain / total if total > 0 else 0.0
    return out


@kernel
def _orthonormalise(fixed: Array, free: Array) -> None:
    """Make the rows of ``fixed`` orthonormal, and keep ``free.T @ fixed`` as it is."""
    for k in range(len(fixed)):
        for earlier in range(2 * k):  # twice over, for terms of very different scales
            overlap = dot(fixed[k], fixed[earlier % k])
            _add_multiple(fixed[k], -overlap, fixed[earlier % k])
            _add_multiple(free[earlier % k], overlap, free[k])
        norm = _normalise(fixed[k])
        for j in range(free.shape[1]):
            free[k, j] *= norm


@kernel
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@kernel
def _step(matrix: Array, left: Array, right: Array, stride: float) -> None:
    """Correct each row of ``left`` and then of ``right``, and take that out of the residual."""
    real = matrix.dtype.type
    _orthonormalise(right, left)
    for k in range(len(left)):
        b = right[k].astype(matrix.dtype)
        for i in range(len(matrix)):
            row, step = matrix[i], real(0)
            for j in range(len(b)):
                step += row[j] * b[j]
            step = real(stride * step)
            left[k, i] += step
            _add_multiple(row, -step, b)
    _orthonormalise(left, right)
    for k in range(len(left)):
        steps = np.zeros(matrix.shape[1], matrix.dtype)
        for i in range(len(matrix)):
            _add_multiple(steps, real(stride * left[k, i]), matrix[i])
        for i in range(len(matrix)):
            _add_multiple(matrix[i], real(-left[k, i]), steps)
        _add_multiple(right[k], 1.0, steps)
    _orthonormalise(right, left)


@kernel
def sweep(
    flat: Array,
    shape: Array,
    padding: Array,
    configs: Array,
    ranks: Array,
    factors: Array,
    stride: float,
    buffer: Array,
) -> float:
    """``Residual.refit`` for one small group after another. Returns the sum of squares.

    ``factors`` holds each group's left and right factor, transposed, end to end.
    """
    at = 0
    for g in range(len(configs)):
        rows, columns = offsets(shape, configs[g])
        middle, end = at + ranks[g] * len(rows), at + ranks[g] * (len(rows) + len(columns))
        left = factors[at:middle].reshape(ranks[g], len(rows))
        right, at = factors[middle:end].reshape(ranks[g], len(columns)), end
        if len(columns) < min(SHORT_ROW // 2, len(rows)):
            rows, columns, left, right = columns, rows, right, left
        matrix = gather(flat, rows, columns, buffer)
        _step(matrix, left, right, stride)
        scatter(flat, rows, columns, matrix, np.bool_(False))
        for cell in padding:
            flat[cell] = 0
    return dot(flat, flat)


@kernel
def project_out(values: Array, columns: Array, targets: Array) -> tuple[Array, Array]:
    """Least squares by conjugate gradients, for each row of ``targets``, which it overwrites.

    Row ``i`` of the design matrix holds ``values[:, i]`` at ``columns[:, i]``. Returns the
    residuals and the coefficients.
    """
    unknowns = 0
    for i in range(columns.shape[1]):
        unknowns = max(unknowns, columns[-1, i] + 1)
    solution = np.zeros((len(targets), unknowns))
    for t in range(len(targets)):
        residual, direction, last = targets[t], np.zeros(unknowns), 1.0
        floor = 1e-30 * dot(residual, residual)
        for _ in range(2 * unknowns + 50):
            slope, image = np.zeros(unknowns), np.zeros(len(residual))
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
            step, last = dot(slope, direction) / dot(image, image), size
            _add_multiple(solution[t], step, direction)
            _add_multiple(residual, -step, image)
    return targets, solution
