"""The bytes of a box of cells: exact, lossy, or carried over from an older format."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._arrays.geometry import box_at, corner_of, extent, whole
from .._arrays.masks import compact
from .._arrays.types import Array, Box, Shape
from . import exact
from .fields import Cursor, axes_of, cells_of, number, numbers, section
from .lossy import encoding, marks, repeating
from .lossy import payload as lossy
from .lossy.measuring import measure
from .lossy.special import Special
from .targets import Errors, Target

logger = logging.getLogger("xr_hkopa")

#: The most cells of a chunk. A reader allocates them before it can check their bytes.
MOST_CELLS = 2**28
#: A lossy payload is compared with the exact one once it takes these shares of the raw bytes.
POOR_FOR_FLOATS = 0.25
POOR_FOR_INTEGERS = 0.2
#: Cells that may have been decoded before are kept exact one by one, up to this share of all.
MOST_PATCHED = 0.05


class Kind(IntEnum):
    EXACT = 0
    LOSSY = 1
    #: A window of a payload of archive formats 1 to 3.
    OLD = 2


def _exact(cells: Array) -> bytes:
    logger.debug("cells of shape %s are encoded exactly", cells.shape)
    return number(Kind.EXACT) + exact.encode(cells)


def _can_be_approximated(special: Special) -> bool:
    moments = special.moments
    is_held = special.cells.dtype.kind == "f" or moments.largest < 2**52
    return is_held and moments.count > exact.FEW_CELLS and 0 < moments.high - moments.low < 1e300


def _repeatable_cells(special: Special, target: Target) -> Array | None:
    """Cells to store exactly, where terms could add error to a copy. Otherwise it returns None."""
    unit = marks.unit_for(target.max_error, target.as_asked.rmse_for(special.observed.std))
    has_room = repeating.can_carry_marks(special, target, unit)
    marked = None
    if special.cells.dtype.kind == "f":
        marked = marks.find(special.off_limits(), target, unit)
    if marked is None:
        return None if has_room else repeating.on_fixed_grid(special, target.as_asked)
    if not has_room:
        if marked.are_many:
            return special.cells
        on_grid = repeating.on_fixed_grid(special, target.as_asked)
        return np.where(marked.cells, special.cells, on_grid)
    if marked.are_many and np.count_nonzero(marked.cells) > MOST_PATCHED * special.moments.count:
        return repeating.with_marks(special, target, unit, marked.cells)
    special.patch(marked.cells)
    return None


def _within_target(special: Special, target: Target) -> tuple[bytes, Errors]:
    cells = special.cells
    if target.is_repeatable and _can_be_approximated(special):
        rounded = _repeatable_cells(special, target)
        if rounded is not None:
            errors = measure(rounded, special.data, special, target)
            if target.is_met_by(errors):
                return _exact(rounded), errors
            return _exact(cells), Errors(special.observed)
    poor = (POOR_FOR_FLOATS if cells.dtype.kind == "f" else POOR_FOR_INTEGERS) * cells.nbytes
    found = []
    for candidate in encoding.candidates(special, target) if _can_be_approximated(special) else ():
        if candidate.keeps_mean:
            found.append((number(Kind.LOSSY) + candidate.payload, candidate.errors))
            if len(candidate.payload) <= poor:
                return found[-1]
            break
    errors = Errors(special.observed)
    if target.packing:
        errors = measure(special.data, special.data, special, target)
    found.append((_exact(cells), errors))
    return min(found, key=lambda pair: len(pair[0]))


def encode(cells: Array, target: Target) -> tuple[bytes, Errors]:
    """A payload that meets the target, and its errors."""
    cells = np.asarray(cells, cells.dtype.newbyteorder("="))
    # Along an axis where nothing changes, one cell stands for all.
    short = cells
    if cells.itemsize in (1, 2, 4, 8):
        short = compact(cells.view(f"u{cells.itemsize}")).view(cells.dtype)
    short = np.require(short, requirements=["C", "W"])  # a kernel is compiled anew for any other
    head = number(axes_of(short.shape))
    is_real = cells.dtype.kind in "iuf" and cells.itemsize <= 8
    if not is_real or (target.is_lossless and not target.packing):
        return head + _exact(short), Errors()
    special = Special(short, target)
    if target.is_lossless:
        return head + _exact(short), measure(special.data, special.data, special, target)
    payload, errors = _within_target(special, target)
    errors = replace(errors, set_aside=frozenset(special.set_aside))
    return head + payload, errors.repeated(cells.size // short.size)


def of_old(payload: bytes, shape: Shape, window: Box, fill: Array) -> bytes:
    """Carry over a window of an old payload of this shape. ``fill`` (1,) is for format 1."""
    head = numbers([axes_of(extent(window)), Kind.OLD, *shape, *corner_of(window)])
    return head + cells_of(fill) + section(payload)


def is_old(payload: bytes) -> bool:
    return Cursor(payload).numbers(2)[1] == Kind.OLD


def _decode_old(cursor: Cursor, shape: Shape, dtype: np.dtype[Any]) -> Array:
    from .legacy import payload as old

    own, corner = cursor.numbers(len(shape)), cursor.numbers(len(shape))
    if not 0 < math.prod(own) <= MOST_CELLS:
        raise ValueError(f"it claims a block of shape {own}")
    fill = cursor.cells(1, dtype)[0]
    cells = old.decode(Cursor(cursor.section()), own, dtype, fill)
    return cells[box_at(corner, shape)]


def decode(payload: bytes, shape: Shape, dtype: np.dtype[Any], box: Box | None = None) -> Array:
    """All the cells of a payload, or those in a box. Any damage gives a ``ValueError``."""
    box = whole(shape) if box is None else box
    cursor = Cursor(payload)
    try:
        with np.errstate(all="ignore"):  # only damaged bytes overflow
            short = cursor.short_shape(shape)
            own = tuple(side if n > 1 else slice(0, 1) for side, n in zip(box, short, strict=True))
            kind = Kind(cursor.number())
            if kind == Kind.EXACT:
                cells = exact.decode(cursor, short, dtype)[own]
            elif kind == Kind.OLD:
                cells = _decode_old(cursor, short, dtype)[own]
            elif dtype.kind in "iuf" and dtype.itemsize <= 8:
                cells = lossy.decode(cursor, short, dtype, own)
            else:
                raise ValueError(f"it is lossy, which does not suit the type {dtype}")
    except (ArithmeticError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be decoded: {error}") from None
    return cells if cells.shape == extent(box) else np.broadcast_to(cells, extent(box)).copy()
