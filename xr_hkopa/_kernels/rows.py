"""Forming an array of many configurations in one pass, a row at a time.

Through BLAS, each configuration is a pass over the whole result. Along one row, a term is just its
``a`` repeated times its ``b`` tiled, so a stretch of the sum can stay in the registers.
"""

from typing import Any

import numpy as np

from .._arrays.terms import Group
from .._arrays.types import Array
from .jit import inlined, kernel
from .memory import load, move, store
from .packed import pack
from .simd import LANES, add_product, spread

#: The number of cells summed at a time.
STRETCH = 4 * LANES


@inlined
def _repeat(target: Array, to: int, factors: Array, start: int, count: int, width: int) -> None:
    """Write each of ``factors[start:start + count]`` ``width`` times, from ``target[to]`` on."""
    for j in range(count):
        value = spread(factors[np.uint64(start + j)])
        for k in range(0, width, LANES):  # too many, which the next overwrites
            store(target, to + j * width + k, LANES, value)


@inlined
def _cycle(target: Array, to: int, factors: Array, start: int, width: int) -> None:
    """Repeat ``factors[start:start + width]`` from ``target[to]``, a stretch past one period."""
    whole = width - width % LANES
    for at in range(to, to + width + STRETCH, width):
        for k in range(0, min(whole, to + width + STRETCH - at), LANES):
            move(target, at + k, factors, start + k, LANES)
        store(
            target,
            at + whole,
            LANES,
            load(factors, start + whole, width - whole, spread(target.dtype.type(0))),
        )


@inlined
def _add(cells: Any, repeated: Array, i: int, tiled: Array, j: int) -> Any:
    return add_product(cells, load(repeated, i, LANES, cells), load(tiled, j, LANES, cells))


@inlined
def _finish(row: Array, at: int, count: int, cells: Any, level: Any, adds: bool) -> None:
    start = load(row, at, count, cells) if adds else level
    store(row, at, count, cells + start)


@kernel
def _sum_row(
    repeated: Array,
    tiled: Array,
    widths: Array,
    phases: Array,
    offset: float,
    adds: bool,
    row: Array,
) -> None:
    """Set ``row`` (size,) to ``offset`` plus the sum over terms of ``repeated`` times ``tiled``.

    Those two have a row for each term, and ``widths`` (terms,) is the width of its tile. ``phases``
    (stretches, terms) tells where in the tile's row each stretch starts. With ``adds``, the
    row's own cells take the place of the offset.
    """
    level = spread(repeated.dtype.type(offset))
    for s in range(len(phases)):
        at = s * STRETCH
        c0 = c1 = c2 = c3 = spread(repeated.dtype.type(0))
        for t in range(len(widths)):
            i = t * repeated.shape[1] + at
            j = t * tiled.shape[1] + phases[s, t]
            c0 = _add(c0, repeated, i, tiled, j)
            c1 = _add(c1, repeated, i + LANES, tiled, j + LANES)
            c2 = _add(c2, repeated, i + 2 * LANES, tiled, j + 2 * LANES)
            c3 = _add(c3, repeated, i + 3 * LANES, tiled, j + 3 * LANES)
        for cells in (c0, c1, c2, c3):
            if at + LANES <= len(row):
                _finish(row, at, LANES, cells, level, adds)
            elif at < len(row):
                _finish(row, at, len(row) - at, cells, level, adds)
            at += LANES


@kernel
def _row_in_factors(row: int, shape: Array, config: Array, tile: Array) -> tuple[int, int]:
    """Where a row of the array starts in ``a`` and in ``b``. The arrays are (ndim,)."""
    in_a = 0
    in_b = 0
    a_stride = config[-1]
    b_stride = tile[-1]
    for axis in range(len(shape) - 2, -1, -1):
        row, index = divmod(row, shape[axis])
        in_a = in_a + index // tile[axis] * a_stride
        in_b = in_b + index % tile[axis] * b_stride
        a_stride = a_stride * config[axis]
        b_stride = b_stride * tile[axis]
    return in_a, in_b


@kernel
def expand_rows(
    shape: Array,
    tiles: Array,
    configs: Array,
    sizes: Array,
    factors: Array,
    offset: float,
    adds: bool,
    out: Array,
) -> None:
    """Set ``out`` (rows, shape[-1]) to the sum of a ``Packed``, worked in the type of its factors.

    ``shape`` (ndim,) is without any padding, and ``tiles`` is (groups, ndim). With ``adds``, the
    sum is added to ``out``, and ``offset`` is ignored.
    """
    size = shape[-1]
    terms = 0
    widest = 0
    for g in range(len(sizes)):
        terms = terms + sizes[g, 1]
        widest = max(widest, tiles[g, -1])
    stretches = -(-size // STRETCH)
    repeated = np.zeros((terms, size + widest + STRETCH + 2 * LANES), factors.dtype)
    tiled = np.zeros((terms, 2 * widest + STRETCH + 2 * LANES), factors.dtype)
    widths = np.empty(terms, np.int64)
    phases = np.empty((stretches, terms), np.int64)
    held = np.full((len(sizes), 2), -1)
    for r in range(len(out)):
        t = 0
        for g in range(len(sizes)):
            in_a, in_b = _row_in_factors(r, shape, configs[g], tiles[g])
            a = sizes[g, 0] + in_a
            b = sizes[g, 0] + sizes[g, 1] * sizes[g, 2] + in_b
            width = tiles[g, -1]
            for _ in range(sizes[g, 1]):
                if r == 0:
                    widths[t] = width
                    for s in range(stretches):
                        phases[s, t] = s * STRETCH % width
                if in_a != held[g, 0]:
                    _repeat(repeated, t * repeated.shape[1], factors, a, -(-size // width), width)
                if in_b != held[g, 1]:
                    _cycle(tiled, t * tiled.shape[1], factors, b, width)
                t = t + 1
                a = a + sizes[g, 2]
                b = b + sizes[g, 3]
            held[g, 0], held[g, 1] = in_a, in_b
        _sum_row(repeated, tiled, widths, phases, offset, adds, out[r])


def subtract_rows(array: Array, group: Group) -> None:
    """Subtract the terms of a group, summed in float64, from a contiguous array of their shape."""
    shape = np.array(array.shape)
    packed = pack([group.scaled(-1)])
    expand_rows(shape, np.array([group.tile]), *packed, 0.0, True, array.reshape(-1, shape[-1]))
