"""Kernels that take the tiles of a block to their entries, and back.

Each tile is gathered, multiplied by one small matrix for each axis, and thresholded while it is
still in the processor's cache. Three arrays describe the work:

``axes`` (ndim,)
    An ``AXIS`` for each axis of the block.
``matrices`` (n,)
    The matrices end to end, each row padded with zeros to a whole number of wide lanes.
``scratch`` (2 * n,)
    Two buffers end to end, each of which holds a tile and some more.

A tile has too many rows for the processor to foresee, so each row prefetches the next tile's cells.
"""

from typing import Any

import numpy as np

from .._arrays.types import Array
from .._kernels.jit import inlined, internal, kernel
from .._kernels.memory import load, prefetch, store
from .._kernels.simd import (
    LANES,
    WIDE_LANES,
    add_product,
    greater,
    highest,
    lesser,
    lowest,
    magnitude,
    spread,
    total,
    where,
    wide,
)

AXIS = np.dtype(
    [
        ("size", "i8"),  # of the block
        ("side", "i8"),  # of a tile
        ("rank", "i8"),  # the number of vectors
        ("matrix", "i8"),  # where the axis's matrix starts in ``matrices``
        ("stride", "i8"),  # of the block, in cells
    ],
    align=True,
)
_unsigned = np.uint64  # as an index, this spares Numba's test for negative indices
_signed: Any = np.int64  # for a literal, Numba would compile the function that takes it again


@inlined
def padded(length: int) -> int:
    """A length, rounded up to whole wide lanes."""
    return int(-(-length // WIDE_LANES) * WIDE_LANES)


@internal
def _multiply_in(
    zero: Any, scratch: Array, source: int, matrices: Array, matrix: int, sizes: tuple[int, ...]
) -> int:
    """``_multiply`` in lanes like ``zero``, which are wide unless a row fits in narrow lanes."""
    n_in, n_out, rest = sizes
    target = len(scratch) // 2 - source
    width = padded(n_out)
    for row in range(0, rest, 8):
        for column in range(0, width, WIDE_LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
            for j in range(n_in):
                vector = load(matrices, matrix + j * width + column, WIDE_LANES, zero)
                at = source + j * rest + row
                s0 = add_product(s0, vector, scratch[_unsigned(at)])
                s1 = add_product(s1, vector, scratch[_unsigned(at + 1)])
                s2 = add_product(s2, vector, scratch[_unsigned(at + 2)])
                s3 = add_product(s3, vector, scratch[_unsigned(at + 3)])
                s4 = add_product(s4, vector, scratch[_unsigned(at + 4)])
                s5 = add_product(s5, vector, scratch[_unsigned(at + 5)])
                s6 = add_product(s6, vector, scratch[_unsigned(at + 6)])
                s7 = add_product(s7, vector, scratch[_unsigned(at + 7)])
            at = target + row * n_out + column
            for sums in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(scratch, at, n_out - column, sums)
                at += n_out
    return target


@inlined
def _multiply(
    scratch: Array, source: int, matrices: Array, matrix: int, sizes: tuple[int, int, int]
) -> int:
    """``target (rest, n_out) = source (n_in, rest).T @ matrix (n_in, n_out)``.

    ``source`` and ``matrix`` say where those start. The result says where the target starts, which
    is the other buffer. The axis that is multiplied moves from first to last. So after one call
    for each axis, the axes are in their first order again. Up to seven rows go past the end.
    """
    zero = scratch.dtype.type(0)
    if sizes[1] <= LANES:
        return _multiply_in(spread(zero), scratch, source, matrices, matrix, sizes)
    return _multiply_in(wide(zero), scratch, source, matrices, matrix, sizes)


@internal
def _locate(number: int, axes: Array, rows: Array) -> tuple[int, int]:
    """Find where the rows of tile ``number`` lie in the block.

    ``rows`` (rows of a tile,) receives the position of each row's first cell. A row beyond the
    block's edge gets the bitwise complement of its mirror image's position.
    Returns the number of rows, and how many cells of a row lie within the block.
    """
    last = len(axes) - 1
    count = 1
    inside = 0
    for axis in range(last, -1, -1):
        size = axes[axis]["size"]
        side = axes[axis]["side"]
        stride = axes[axis]["stride"]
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


@internal
def _sum_of_squares(values: Array, start: int, count: int) -> float:
    """The sum of squares of ``count`` values, in float64."""
    squares = wide(0.0)
    for j in range(0, count, WIDE_LANES):
        some = load(values, start + j, count - j, squares)
        squares = add_product(squares, some, some)
    return float(total(squares))


@kernel
def project(
    cells: Array,
    axes: Array,
    matrices: Array,
    numbers: Array,
    floors: Array,
    order: Array,
    reaches: Array,
    scratch: Array,
    rows: Array,
    found: tuple[Array, Array, Array, Array],
) -> bool:
    """Project some tiles on the vectors, and list the entries that pass each tile's floor.

    ``cells`` (n,) is the block. ``numbers`` and ``floors`` are (tiles,). ``order`` (terms,) has
    the term at each place of storage, and ``reaches`` (terms,) is 1 more than each term's place.
    ``found`` receives where each tile's entries end (tiles,), their places (n,), their values
    (n,), and the sum of squares of all that each tile's listed entries leave (tiles,).
    If ``floors`` is empty, ``found`` receives only the values, and all of them.
    Returns whether there was room for the entries.
    """
    ends, places, values, remainders = found
    zero = wide(cells.dtype.type(0))
    side = axes[-1]["side"]
    n_found = 0
    for k in range(len(numbers)):
        if n_found + len(order) > len(values):
            return False
        n_rows, inside = _locate(numbers[k], axes, rows)
        for r in range(n_rows):
            row = max(rows[_unsigned(r)], ~rows[_unsigned(r)])
            for j in range(0, inside, WIDE_LANES):
                store(scratch, r * side + j, inside - j, load(cells, row + j, inside - j, zero))
                prefetch(cells, row + j + side + 2 * LANES)
            for j in range(inside, side):
                scratch[_unsigned(r * side + j)] = cells[_unsigned(row + 2 * inside - 1 - j)]

        size = n_rows * side
        source = _signed(0)
        is_truncated = len(order) < size
        remainder = _sum_of_squares(scratch, source, size) if is_truncated else 0.0
        for axis in range(len(axes)):
            rest = size // axes[axis]["side"]
            sizes = (axes[axis]["side"], axes[axis]["rank"], rest)
            source = _multiply(scratch, source, matrices, axes[axis]["matrix"], sizes)
            size = rest * axes[axis]["rank"]
        if is_truncated:
            remainder = max(remainder - _sum_of_squares(scratch, source, size), 0.0)

        if not len(floors):
            for j in range(0, size, WIDE_LANES):
                store(values, n_found + j, size - j, load(scratch, source + j, size - j, zero))
            n_found += size
            continue

        # The entries under the floor are summed. The others are listed, as far as the last of them.
        floor = floors[k]
        squares = reach = zero
        for j in range(0, size, WIDE_LANES):
            some = load(scratch, source + j, size - j, zero)
            is_large = magnitude(some) > floor
            small = where(is_large, zero, some)
            squares = add_product(squares, small, small)
            own = where(is_large, load(reaches, j, size - j, zero), zero)
            reach = greater(reach, own)
        for place in range(int(highest(reach))):
            value = scratch[_unsigned(source + order[place])]
            places[_unsigned(n_found)] = place
            values[_unsigned(n_found)] = value
            n_found += abs(value) > floor
        ends[k] = n_found
        remainders[k] = remainder + total(squares)
    return True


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
    zero = wide(scratch.dtype.type(0))
    offset = wide(scaling[1])
    depth = axes[0]["side"]
    width = padded(depth)
    side = axes[-1]["side"]
    n_products = 1
    for axis in range(1, len(axes)):
        n_products *= axes[axis]["rank"]
    error = 0.0
    for k in range(len(numbers)):
        size = n_products * depth
        for j in range(0, size + WIDE_LANES, WIDE_LANES):
            store(scratch, j, WIDE_LANES, zero)
        # Along the first axis, only the entries that are there cost anything.
        for j in range(starts[numbers[k]], starts[numbers[k] + 1]):
            place = places[_unsigned(j)]
            value = levels[_unsigned(j)] * scaling[0]
            vector = terms[0, place] * width
            at = terms[1, place] * depth
            for i in range(0, width, WIDE_LANES):
                before = load(scratch, at + i, WIDE_LANES, zero)
                after = add_product(before, load(matrices, vector + i, WIDE_LANES, zero), value)
                store(scratch, at + i, WIDE_LANES, after)
        source = _signed(0)
        for axis in range(1, len(axes)):
            rest = size // axes[axis]["rank"]
            sizes = (axes[axis]["rank"], axes[axis]["side"], rest)
            source = _multiply(scratch, source, matrices, axes[axis]["matrix"], sizes)
            size = rest * axes[axis]["side"]

        n_rows, inside = _locate(numbers[k], axes, rows)
        for r in range(n_rows):
            row = rows[_unsigned(r)]
            if row < 0:
                continue
            squares = zero
            for j in range(0, inside, WIDE_LANES):
                model = load(scratch, source + r * side + j, inside - j, zero)
                prefetch(cells, row + j + side + 2 * LANES)
                if not to_measure:
                    store(cells, row + j, inside - j, offset + model)
                    continue
                data = load(cells, row + j, inside - j, zero)
                miss = data - model
                miss = where(miss == miss, miss, 0)
                weighted = miss
                if len(weights):
                    weighted = add_product(zero, miss, load(weights, row + j, inside - j, zero))
                squares = add_product(squares, miss, weighted)
            if to_measure:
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
def centre(cells: Array, offset: Array) -> tuple[float, float, float, float, float]:
    """Subtract ``offset`` (1,) from ``cells`` (n,) in place, where NaN is a missing cell.

    Returns the lowest and highest cell before that, and the count, sum and sum of squares after.
    """
    zero = spread(cells.dtype.type(0))
    lows = zero + np.inf
    highs = zero - np.inf
    count = plain = squares = 0.0
    whole = len(cells) - len(cells) % LANES
    # Short runs are summed in the cells' own type, and their totals in float64.
    for start in range(0, whole, 512):
        counts = sums = products = zero
        for j in range(start, min(start + 512, whole), LANES):
            values = load(cells, j, LANES, zero)
            lows = lesser(lows, values)
            highs = greater(highs, values)
            values = values - offset[0]
            store(cells, j, LANES, values)
            counts = where(values == values, counts + 1, counts)
            values = where(values == values, values, 0)
            sums = sums + values
            products = add_product(products, values, values)
        count += total(counts)
        plain += total(sums)
        squares += total(products)
    low = lowest(lows)
    high = highest(highs)
    for j in range(whole, len(cells)):
        if cells[j] == cells[j]:
            low = min(low, cells[j])
            high = max(high, cells[j])
            cells[j] -= offset[0]
            count += 1
            plain += cells[j]
            squares += np.float64(cells[j]) ** 2
    return low, high, count, plain, squares
