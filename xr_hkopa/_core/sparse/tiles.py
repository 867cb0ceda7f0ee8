"""Kernels that take the tiles of a block to their entries, and back.

Each tile is gathered, multiplied by one small matrix for each axis, and thresholded while it is
still in the processor's cache. Three arrays describe the work:

``axes`` (5, ndim)
    The shape of the block, the shape of a tile, the number of vectors along each axis, where
    each axis's matrix starts in ``matrices``, and the strides of the block in cells.
``matrices`` (n,)
    The matrices end to end, each row padded with zeros to a whole number of lanes.
``scratch`` (2, n)
    Two buffers that hold a tile, and some more.
"""

import numpy as np

from ..arrays.types import Array
from ..kernels.jit import inlined, internal, kernel
from ..kernels.simd import (
    LANES,
    add_product,
    load,
    move,
    smaller,
    split_at,
    spread,
    store,
    total,
    trailing_zeros,
    without_nan,
)

SHAPE, TILE, RANKS, MATRIX, STRIDE = range(5)
_unsigned = np.uint64  # as an index, this spares Numba's test for negative indices


@inlined
def _padded(length: int) -> int:
    return int(-(-length // LANES) * LANES)


@internal
def _multiply(source: Array, target: Array, matrix: Array, sizes: tuple[int, int, int]) -> None:
    """``target (rest, n_out) = source (n_in, rest).T @ matrix (n_in, n_out)``.

    The axis that is multiplied moves from first to last. So after one call for each axis, the axes
    are in their first order again. Up to seven rows and seven lanes are written past the end.
    """
    n_in, n_out, rest = sizes
    width = _padded(n_out)
    zero = spread(source.dtype.type(0))
    for row in range(0, rest, 8):
        # The last lanes of a row spill into the next row, so they are written first.
        for column in range(width - LANES, -1, -LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
            for j in range(n_in):
                vector = load(matrix, j * width + column, LANES, zero)
                at = j * rest + row
                s0 = add_product(s0, vector, spread(source[_unsigned(at)]))
                s1 = add_product(s1, vector, spread(source[_unsigned(at + 1)]))
                s2 = add_product(s2, vector, spread(source[_unsigned(at + 2)]))
                s3 = add_product(s3, vector, spread(source[_unsigned(at + 3)]))
                s4 = add_product(s4, vector, spread(source[_unsigned(at + 4)]))
                s5 = add_product(s5, vector, spread(source[_unsigned(at + 5)]))
                s6 = add_product(s6, vector, spread(source[_unsigned(at + 6)]))
                s7 = add_product(s7, vector, spread(source[_unsigned(at + 7)]))
            at = row * n_out + column
            store(target, at, LANES, s0)
            store(target, at + n_out, LANES, s1)
            store(target, at + 2 * n_out, LANES, s2)
            store(target, at + 3 * n_out, LANES, s3)
            store(target, at + 4 * n_out, LANES, s4)
            store(target, at + 5 * n_out, LANES, s5)
            store(target, at + 6 * n_out, LANES, s6)
            store(target, at + 7 * n_out, LANES, s7)


@internal
def _locate(number: int, axes: Array, rows: Array) -> tuple[int, int]:
    """Find where the rows of tile ``number`` lie in the block.

    ``rows`` (rows of a tile,) receives the position of each row's first cell. A row beyond the
    block's edge gets the bitwise complement of its mirror image's position.
    Returns the number of rows, and how many cells of a row lie within the block.
    """
    last = axes.shape[1] - 1
    count = 1
    inside = 0
    for axis in range(last, -1, -1):
        size = axes[SHAPE, axis]
        side = axes[TILE, axis]
        stride = axes[STRIDE, axis]
        n_tiles = -(-size // side)
        start = number % n_tiles * side
        number //= n_tiles
        if axis == last:
            rows[0] = start
            inside = min(side, size - start)
        else:
            for k in range(side - 1, -1, -1):
                outside = start + k >= size
                shift = (2 * size - 1 - start - k if outside else start + k) * stride
                for j in range(count):
                    row = rows[_unsigned(j)]
                    position = max(row, ~row) + shift
                    rows[_unsigned(k * count + j)] = ~position if outside or row < 0 else position
            count *= side
    return count, inside


@inlined
def _copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    done = 0
    while done + LANES <= count:
        move(target, to + done, source, start + done, LANES)
        done += LANES
    if done + 4 <= count:
        move(target, to + done, source, start + done, 4)
        done += 4
    while done < count:
        target[_unsigned(to + done)] = source[_unsigned(start + done)]
        done += 1


@internal
def _sum_of_squares(values: Array, count: int) -> float:
    """The sum of squares of the first ``count`` values, in float64."""
    even = odd = spread(0.0)
    whole = count - count % (2 * LANES)
    for j in range(0, whole, 2 * LANES):
        first = load(values, j, LANES, even)
        second = load(values, j + LANES, LANES, even)
        even = add_product(even, first, first)
        odd = add_product(odd, second, second)
    result = float(total(even) + total(odd))
    for j in range(whole, count):
        result += np.float64(values[_unsigned(j)]) ** 2
    return result


@kernel
def project(
    cells: Array,
    axes: Array,
    matrices: Array,
    numbers: Array,
    floors: Array,
    orders: tuple[Array, Array, Array],
    scratch: Array,
    rows: Array,
    found: tuple[Array, Array, Array, Array],
) -> None:
    """Project some tiles on the vectors, and list the entries that pass each tile's floor.

    ``cells`` (n,) is the block. ``numbers`` and ``floors`` are (tiles,). No floor is negative.
    ``orders`` has the term at each place of storage (terms,), each term's place (terms,), and a
    zero bit for each place. ``found`` receives where each tile's entries end (tiles,),
    their places (n + 1,), their values (n + 1,), and the sum of squares of all that
    each tile's listed entries leave (tiles,). Without the bits, it receives only every value.
    """
    ends, places, values, remainders = found
    order, place_of, marks = orders
    zero = spread(cells.dtype.type(0))
    side = axes[TILE, -1]
    n_found = 0
    for k in range(len(numbers)):
        source = scratch[0]
        target = scratch[1]
        n_rows, inside = _locate(numbers[k], axes, rows)
        for r in range(n_rows):
            row = max(rows[_unsigned(r)], ~rows[_unsigned(r)])
            _copy(source, r * side, cells, row, inside)
            for j in range(inside, side):
                source[_unsigned(r * side + j)] = cells[_unsigned(row + 2 * inside - 1 - j)]

        size = n_rows * side
        is_truncated = len(order) < size
        remainder = _sum_of_squares(source, size) if is_truncated else 0.0
        for axis in range(axes.shape[1]):
            rest = size // axes[TILE, axis]
            sizes = (axes[TILE, axis], axes[RANKS, axis], rest)
            _multiply(source, target, matrices[axes[MATRIX, axis] :], sizes)
            size = rest * axes[RANKS, axis]
            source, target = target, source
        if is_truncated:
            remainder = max(remainder - _sum_of_squares(source, size), 0.0)

        if not len(marks):
            _copy(values, n_found, source, 0, size)
            n_found += size
            continue

        # Mark the place of each entry over the floor, and then list the marks in order.
        floor = spread(floors[k])
        for j in range(size, size + 64, LANES):
            store(source, j, LANES, zero)
        squares = zero
        for base in range(0, size, 64):
            passed = _unsigned(0)
            for j in range(0, 64, 8):
                bits, rest_lanes = split_at(load(source, base + j, LANES, zero), floor)
                passed |= bits << _unsigned(j)
                squares = add_product(squares, rest_lanes, rest_lanes)
            while passed:
                place = place_of[_unsigned(base + trailing_zeros(passed))]
                marks[place >> _unsigned(6)] |= _unsigned(1) << (place & _unsigned(63))
                passed &= passed - _unsigned(1)
        for word in range(len(marks)):
            passed = marks[word]
            marks[word] = 0
            while passed:
                place = _unsigned(64 * word + trailing_zeros(passed))
                places[_unsigned(n_found)] = place
                values[_unsigned(n_found)] = source[order[place]]
                n_found += 1
                passed &= passed - _unsigned(1)
        ends[k] = n_found
        remainders[k] = remainder + total(squares)


@kernel
def expand(
    entries: tuple[Array, Array, Array],
    terms: Array,
    scaling: Array,
    axes: Array,
    matrices: Array,
    numbers: Array,
    scratch: Array,
    rows: Array,
    cells: Array,
    weights: Array,
    to_measure: bool,
) -> float:
    """Form some tiles from their entries, and either write them or measure their error.

    ``entries`` holds where each tile's entries start (all tiles + 1,), their places (n,) and their
    integer levels (n,). ``terms`` (2, places) gives each place's vector along the first axis, and
    its position among the products of the other axes' vectors. ``scaling`` is the step and the
    offset. The tiles ``numbers`` go into the block ``cells`` (n,). With ``to_measure``, the result
    is instead their sum of squared errors against ``cells``, where NaN does not count, under
    ``weights`` (n,) or (0,).
    """
    starts, places, levels = entries
    zero = spread(scratch.dtype.type(0))
    one = spread(scratch.dtype.type(1))
    minus_one = spread(scratch.dtype.type(-1))
    offset = spread(scaling[1])
    depth = axes[TILE, 0]
    width = _padded(depth)
    side = axes[TILE, -1]
    n_products = 1
    for axis in range(1, axes.shape[1]):
        n_products *= axes[RANKS, axis]
    error = 0.0
    for k in range(len(numbers)):
        source = scratch[0]
        target = scratch[1]
        size = n_products * depth
        for j in range(0, size + LANES, LANES):
            store(source, j, LANES, zero)
        # Along the first axis, only the entries that are there cost anything.
        for j in range(starts[numbers[k]], starts[numbers[k] + 1]):
            place = places[_unsigned(j)]
            value = spread(scratch.dtype.type(levels[_unsigned(j)] * scaling[0]))
            vector = terms[0, place] * width
            at = terms[1, place] * depth
            for i in range(0, width, LANES):
                before = load(source, at + i, LANES, zero)
                after = add_product(before, value, load(matrices, vector + i, LANES, zero))
                store(source, at + i, LANES, after)
        for axis in range(1, axes.shape[1]):
            rest = size // axes[RANKS, axis]
            sizes = (axes[RANKS, axis], axes[TILE, axis], rest)
            _multiply(source, target, matrices[axes[MATRIX, axis] :], sizes)
            size = rest * axes[TILE, axis]
            source, target = target, source

        n_rows, inside = _locate(numbers[k], axes, rows)
        if not to_measure:
            for j in range(0, size, LANES):
                store(source, j, LANES, add_product(offset, one, load(source, j, LANES, zero)))
        for r in range(n_rows):
            row = rows[_unsigned(r)]
            if row < 0:
                continue
            if not to_measure:
                _copy(cells, row, source, r * side, inside)
                continue
            squares = zero
            for j in range(0, inside, LANES):
                model = load(source, r * side + j, inside - j, zero)
                data = load(cells, row + j, inside - j, zero)
                miss = without_nan(add_product(data, minus_one, model))
                weighted = miss
                if len(weights):
                    weighted = add_product(zero, miss, load(weights, row + j, inside - j, zero))
                squares = add_product(squares, miss, weighted)
            error += total(squares)
    return error


@kernel
def round_entries(
    found: tuple[Array, Array, Array, Array],
    numbers: Array,
    thresholds: Array,
    step: float,
    new_places: Array,
    entries: tuple[Array, Array, Array],
    errors: Array,
    is_used: Array,
) -> int:
    """Round the entries that pass each tile's threshold to whole steps, and drop the others.

    ``found`` and ``numbers`` are those of ``project``, and ``entries`` receives what ``expand``
    takes, but with each tile's count in place of its start. ``new_places`` (terms,) renumbers the
    places, and is -1 for a term that is dropped. ``errors`` (tiles,) receives each tile's sum of
    squared errors, and ``is_used`` (terms,) a 1 at each place with an entry.
    Returns the number of entries kept.
    """
    ends, places, values, remainders = found
    counts, kept_places, levels = entries
    per_step = 1 / step
    n_kept = 0
    start = 0
    for k in range(len(numbers)):
        first = n_kept
        error = remainders[k]
        for j in range(start, ends[k]):
            value = np.float64(values[_unsigned(j)])
            place = new_places[places[_unsigned(j)]]
            level = np.rint(value * per_step) * ((abs(value) > thresholds[k]) & (place >= 0))
            error += (value - level * step) ** 2
            kept_places[_unsigned(n_kept)] = place
            levels[_unsigned(n_kept)] = level
            n_kept += level != 0
        for j in range(first, n_kept):
            is_used[kept_places[_unsigned(j)]] = 1
        start = ends[k]
        counts[numbers[k] + 1] = n_kept - first
        errors[k] = error
    return n_kept


@kernel
def centre(
    cells: Array, offset: Array, extremes: Array
) -> tuple[float, float, float, float, float]:
    """Subtract ``offset`` (1,) from ``cells`` (n,) in place, where NaN is a missing cell.

    ``extremes`` (2 * LANES,) is scratch.
    Returns the lowest and highest cell before that, and the count, sum and sum of squares after.
    """
    zero = spread(cells.dtype.type(0))
    one = spread(cells.dtype.type(1))
    minus_one = spread(cells.dtype.type(-1))
    minus_offset = spread(-offset[0])
    lows = minus_highs = spread(cells.dtype.type(np.inf))
    count = plain = squares = 0.0
    whole = len(cells) - len(cells) % LANES
    # Short runs are summed in the cells' own type, and their totals in float64.
    for start in range(0, whole, 512):
        counts = sums = products = zero
        for j in range(start, min(start + 512, whole), LANES):
            values = load(cells, j, LANES, zero)
            lows = smaller(lows, values)
            minus_highs = smaller(minus_highs, add_product(zero, minus_one, values))
            values = add_product(minus_offset, one, values)
            store(cells, j, LANES, values)
            counts = add_product(counts, one, without_nan(add_product(one, zero, values)))
            values = without_nan(values)
            sums = add_product(sums, one, values)
            products = add_product(products, values, values)
        count += total(counts)
        plain += total(sums)
        squares += total(products)
    store(extremes, 0, LANES, lows)
    store(extremes, LANES, LANES, minus_highs)
    low = high = np.inf
    for j in range(LANES):
        low = min(low, extremes[j])
        high = min(high, extremes[LANES + j])
    high = -high
    for j in range(whole, len(cells)):
        if cells[j] == cells[j]:
            low = min(low, cells[j])
            high = max(high, cells[j])
            cells[j] -= offset[0]
            count += 1
            plain += cells[j]
            squares += np.float64(cells[j]) ** 2
    return low, high, count, plain, squares
