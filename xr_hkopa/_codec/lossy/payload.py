"""The parts of a lossy payload, their bytes, and how they decode."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._arrays.types import Array, Box, Shape
from .. import differences, exact, masks
from ..fields import Cursor, cells_of, number, real
from .finishing import Finish, finished
from .marks import odd_mantissas
from .terms import Terms, stacks

#: The most values that are kept by a mask.
MOST_KEPT = 256


def _stretch(mask: Array, wanted: slice) -> Array:
    """A mask in some of the maps. One that all maps share is held once."""
    return mask[wanted] if len(mask) > 1 else mask


@dataclass(frozen=True)
class Logarithms:
    """For ``pointwise_error``, the maps hold the logarithms of the magnitudes, to base 2."""

    gain: float
    #: A decoded magnitude has so many significant bits, of which the last is 1.
    bits: int
    low: float
    high: float
    negative: Array

    def undone(self, logarithms: Array, wanted: slice, dtype: np.dtype[Any]) -> Array:
        values = np.exp2(logarithms) * self.gain
        values = odd_mantissas(values, self.bits) if dtype.kind == "f" else np.rint(values)
        np.negative(values, out=values, where=_stretch(self.negative, wanted))
        return np.asarray(np.clip(values, self.low, self.high).astype(dtype))


@dataclass
class Lossy:
    """All arrays are in the shape (maps, rows, columns), or broadcast to it."""

    finish: Finish
    #: Those of each of the ``stacks``, or none at all.
    terms: list[Terms]
    corrections: Array
    logarithms: Logarithms | None = None
    #: Values in the cells' type, and the cells that hold each.
    kept: list[tuple[Array, Array]] = field(default_factory=list)
    #: A mask, and the values of its cells.
    patches: tuple[Array, Array] | None = None

    def to_bytes(self) -> bytes:
        """It overwrites the corrections."""
        flags = (
            bool(self.terms) + 2 * (self.logarithms is not None) + 4 * (self.patches is not None)
        )
        parts = [number(flags), *map(real, self.finish), number(len(self.kept))]
        for value, mask in self.kept:
            parts += [cells_of(value), masks.encode(mask)]
        parts += [terms.to_bytes() for terms in self.terms]
        if self.terms:
            parts.append(differences.encode(self.corrections, orders=(0, 0, 0)))
        else:
            parts.append(differences.encode(self.corrections, _holes(self.kept)))
        if self.logarithms is not None:
            own = self.logarithms
            parts += [number(own.bits), *map(real, (own.gain, own.low, own.high))]
            parts.append(masks.encode(own.negative))
        if self.patches is not None:
            parts += [masks.encode(self.patches[0]), exact.encode(self.patches[1])]
        return b"".join(parts)

    @classmethod
    def read(cls, cursor: Cursor, shape: Shape, dtype: np.dtype[Any]) -> Lossy:
        flags = cursor.count(7)
        finish = Finish(*(cursor.real() for _ in Finish._fields))
        count = cursor.count(MOST_KEPT)
        kept = [(cursor.cells(1, dtype), masks.decode(cursor, shape)) for _ in range(count)]
        lengths = [part.stop - part.start for part in stacks(shape[0])] if flags & 1 else []
        terms = [Terms.read(cursor, (length, *shape[1:])) for length in lengths]
        corrections = differences.decode(cursor, shape, None if terms else _holes(kept))
        lossy = cls(finish, terms, corrections, kept=kept)
        if flags & 2:
            bits = cursor.count(53)
            gain, low, high = cursor.real(), cursor.real(), cursor.real()
            lossy.logarithms = Logarithms(gain, bits, low, high, masks.decode(cursor, shape))
        if flags & 4:
            mask = np.broadcast_to(masks.decode(cursor, shape), shape)
            lossy.patches = mask, exact.decode(cursor, (int(np.count_nonzero(mask)),), dtype)
        return lossy

    def maps(self, wanted: slice, dtype: np.dtype[Any]) -> Array:
        """The cells of a stretch of the maps."""
        approximation = approximate(self.terms, wanted, len(self.corrections))
        first = wanted.start * self.corrections[0].size
        floats = np.dtype(float) if self.logarithms else np.result_type(dtype, np.float32)
        cells = finished(approximation, self.corrections[wanted], self.finish, first, floats)
        if self.logarithms is not None:
            cells = self.logarithms.undone(cells, wanted, dtype)
        cells = cells.astype(dtype, copy=False)
        for value, mask in self.kept:
            np.copyto(cells, value[0], where=_stretch(mask, wanted))
        if self.patches is not None:
            mask, values = self.patches
            before = np.count_nonzero(mask[: wanted.start])
            cells[mask[wanted]] = values[before : before + np.count_nonzero(mask[wanted])]
        return cells


def _holes(kept: list[tuple[Array, Array]]) -> Array | None:
    holes = None
    for _, mask in kept:
        holes = mask if holes is None else holes | mask
    return holes


def approximate(terms: list[Terms], wanted: slice, length: int) -> Array | None:
    """The sum of the terms in a stretch of a stack of this length, or None if there are none."""
    parts = []
    for own, stack in zip(terms, stacks(length), strict=False):
        start, stop = max(wanted.start, stack.start), min(wanted.stop, stack.stop)
        if start < stop:
            parts.append(own.maps(slice(start - stack.start, stop - stack.start)))
    if len(parts) > 1:
        return np.concatenate(parts)
    return parts[0] if parts else None


@dataclass(frozen=True)
class Arrangement:
    """How the axes of some cells become a stack of maps."""

    shape: Shape
    #: The one or two axes of a map, in rising order.
    map_axes: tuple[int, ...]

    @property
    def order(self) -> list[int]:
        return [*(a for a in range(len(self.shape)) if a not in self.map_axes), *self.map_axes]

    @property
    def stacked(self) -> Shape:
        *_, height, width = 1, *(self.shape[axis] for axis in self.map_axes)
        return math.prod(self.shape) // (height * width), height, width

    def as_maps(self, cells: Array) -> Array:
        return np.ascontiguousarray(cells.transpose(self.order)).reshape(self.stacked)

    def to_bytes(self) -> bytes:
        return number(sum(1 << axis for axis in self.map_axes))

    @classmethod
    def read(cls, cursor: Cursor, shape: Shape) -> Arrangement:
        bits = cursor.number()
        axes = tuple(axis for axis in range(len(shape)) if bits >> axis & 1)
        if len(axes) not in (1, 2):
            raise ValueError(f"its maps have {len(axes)} axes")
        return cls(shape, axes)


def decode(cursor: Cursor, shape: Shape, dtype: np.dtype[Any], box: Box) -> Array:
    """The cells in a box. Only the maps in its stretch of the first long axis are formed."""
    arrangement = Arrangement.read(cursor, shape)
    lossy = Lossy.read(cursor, arrangement.stacked, dtype)
    order = arrangement.order
    formed = list(shape)
    within = list(box)
    wanted = slice(0, arrangement.stacked[0])
    long_axes = [axis for axis in order if axis not in arrangement.map_axes and shape[axis] > 1]
    if long_axes:
        axis = long_axes[0]
        each = wanted.stop // shape[axis]
        wanted = slice(box[axis].start * each, box[axis].stop * each)
        formed[axis] = box[axis].stop - box[axis].start
        within[axis] = slice(None)
    cells = lossy.maps(wanted, dtype).reshape([formed[axis] for axis in order])
    return cells.transpose(np.argsort(order))[tuple(within)]
