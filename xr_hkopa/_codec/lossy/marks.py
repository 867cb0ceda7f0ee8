"""How an encoder knows its own output, so that saving decoded values again adds no error.

A decoded float is an odd multiple of a power of two, its *unit*, which is small against the bound.
In measured data, odd multiples are no commoner than even ones. So the even ones serve as a control,
and a surplus of odd ones is decoded data. This needs no state, and holds in any process, for any
subset and in any chunks.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays.types import Array
from ..exact import lowest_bits
from ..fields import rounded_down
from ..targets import Target

#: The unit is at most this share of the bound on each cell, and of the RMSE. Rounding to it then
#: adds under 1% to the squared error.
UNIT_FOR_BOUND = 1 / 16
UNIT_FOR_RMSE = 1 / 8
#: A float can carry the mark if the unit is at least this many of its last places.
SPARE_PLACES = 8
#: So many marked cells, and one more for each so many cells, are kept exact one by one. It costs
#: little if they are marked by chance.
FEW_MARKED = 16
CELLS_FOR_EACH = 2**13
#: Where more are marked by chance, only stretches of them count, of up to this length.
LONGEST_STRETCH = 8


def unit_for(bound: float, rmse: float) -> float:
    return rounded_down(max(min(UNIT_FOR_BOUND * bound, UNIT_FOR_RMSE * rmse, 1e300), 1e-300), 1)


def mantissa_bits(pointwise_error: float) -> int:
    """Under ``pointwise_error``, the significant bits of a decoded float. The last is 1."""
    return math.ceil(-math.log2(UNIT_FOR_BOUND * pointwise_error)) + 1


def odd_mantissas(values: Array, bits: int) -> Array:
    """The nearest values that have so many significant bits, of which the last is 1."""
    mantissas, exponents = np.frexp(np.abs(values))
    odd = 2 * np.floor(np.ldexp(mantissas, bits - 1)) + 1
    return np.asarray(np.copysign(np.ldexp(odd, exponents - bits), values))


def marked_within(low: float, high: float, bits: int) -> tuple[float, float]:
    """Limits just within a range that carry the mark, so that cells which are clipped do too."""
    inward = 2.0 ** (1 - bits)
    inner = odd_mantissas(np.array([low + abs(low) * inward, high - abs(high) * inward]), bits)
    return (float(inner[0]), float(inner[1])) if inner[0] <= inner[1] else (low, high)


class Marked(NamedTuple):
    cells: Array
    #: Whether they are too many to be marked by chance.
    are_many: bool


def _in_stretches(marks: Array, changes: list[Array], length: int) -> Array:
    """The cells of each stretch of marked cells along any axis, no two neighbours of it equal."""
    found = np.zeros(marks.shape, bool)
    for axis, changed in enumerate(changes):
        along = np.moveaxis(marks, axis, 0)
        pairs = along[1:] & along[:-1] & changed
        count = max(len(along) - length + 1, 0)
        starts = np.logical_and.reduce([pairs[k : k + count] for k in range(length - 1)])
        for k in range(length):
            np.moveaxis(found, axis, 0)[k : k + count] |= starts
    return found


def _surplus(data: Array, in_units: Array) -> Marked | None:
    halves = in_units / 2
    remainders = halves - np.floor(halves)
    odd = remainders == 0.5
    count = np.count_nonzero(odd)
    few = FEW_MARKED + data.size // CELLS_FOR_EACH
    if count <= few:
        return Marked(odd, False) if count else None
    even = (remainders == 0) & (data != 0)
    if count > 2 * np.count_nonzero(even) + few:
        return Marked(odd, True)
    moved = (np.moveaxis(data, axis, 0) for axis in range(data.ndim))
    changes = [along[1:] != along[:-1] for along in moved]
    for length in range(2, LONGEST_STRETCH + 1):
        if np.count_nonzero(_in_stretches(even, changes, length)) <= few:
            odd = _in_stretches(odd, changes, length)
            count = np.count_nonzero(odd)
            return Marked(odd, bool(count > 4 * few)) if count else None
    return None


def _likely_units(data: Array, unit: float) -> set[float]:
    """Under ``rel_error`` each chunk had its own unit: one near this, or one that stands out."""
    flat = data.reshape(-1)
    has_spare_places = flat.view(f"u{data.itemsize}") % SPARE_PLACES == 0
    some = flat[has_spare_places & (np.abs(flat) > 0)]
    exponents, counts = np.unique(lowest_bits(some[:: some.size // 2**16 | 1]), return_counts=True)
    units = {unit / 2, unit, unit * 2}
    coarser = 0
    for exponent, count in zip(exponents[::-1].tolist(), counts[::-1].tolist(), strict=True):
        if count > 2 * coarser + 2:
            units.add(math.ldexp(1.0, exponent))
        if count <= 2 * coarser + FEW_MARKED:
            coarser += count
    return units


def find(data: Array, target: Target, unit: float) -> Marked | None:
    """The cells of ``data`` that an encoder with this target may have made. NaN is none."""
    if math.isfinite(target.pointwise_error):
        return _surplus(data, np.ldexp(np.frexp(data)[0], mantissa_bits(target.pointwise_error)))
    units = _likely_units(data, unit) if math.isfinite(target.rel_error) else {unit}
    found = []
    for each in sorted(units, reverse=True):
        with np.errstate(all="ignore"):
            marked = _surplus(data, data / each)
        if marked is not None:
            found.append(marked)
            if marked.are_many:  # they are even multiples of a finer unit, and would hide its marks
                data = np.where(marked.cells, np.nan, data)
    if not found:
        return None
    cells = np.logical_or.reduce([marked.cells for marked in found])
    return Marked(cells, any(marked.are_many for marked in found))
