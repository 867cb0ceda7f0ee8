"""The bytes of one block, and how they decode. ``docs/formats.md`` specifies them."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from ..._arrays.tiling import outer
from ..._arrays.types import Array, Shape
from . import entropy
from .fields import Cursor, cells_of, decompressed, double, inflate, number, section
from .layers import Layer, as_planes

#: The format of archives and of the codec's chunks that first held a ``DIFFERENCED`` payload.
NEWEST_VERSION = 3
#: Bytes of the text of one block.
MAX_TEXT = 2**30
#: The most layers of a block.
MAX_LAYERS = 2
#: The most values that are kept exactly wherever they occur.
MAX_KEPT = 256


class Kind(IntEnum):
    """The first number of a payload."""

    EXACT = 0
    FORMAT_1 = 1
    TEXT = 2
    MODEL = 3
    #: A ``MODEL`` whose leftover is stored as differences.
    DIFFERENCED = 4


def exact_payload(values: Array, level: int = 6) -> bytes:
    if values.dtype.kind in "OUT":
        return number(Kind.TEXT) + section(
            zlib.compress(json.dumps(values.ravel().tolist()).encode())
        )
    planes = np.frombuffer(cells_of(values), np.uint8).reshape(-1, values.itemsize).T
    return number(Kind.EXACT) + section(
        zlib.compress(planes.tobytes(), level)
    )  # like bytes together


def version_of(payload: bytes) -> int:
    """The oldest format of archives and of the codec's chunks that can hold this payload."""
    return NEWEST_VERSION if payload[0] == Kind.DIFFERENCED else 2


def whole_numbers(steps: Array, axes: Sequence[int] = ()) -> bytes:
    """``steps`` coded, as their differences along ``axes``."""
    for axis in axes:
        steps = np.diff(steps, axis=axis, prepend=0)
    return entropy.encode(steps.reshape(as_planes(steps.shape)))


def mask_bytes(mask: Array) -> bytes:
    """Encode a mask. zlib suits land that every map shares, and our coder suits other masks."""
    packed = number(0) + section(zlib.compress(np.packbits(mask).tobytes()))
    if len(packed) < mask.size / 2000:
        return packed
    return min(
        packed, number(1) + section(entropy.encode(mask.reshape(as_planes(mask.shape)))), key=len
    )


def read_mask(cursor: Cursor, shape: Shape) -> Array:
    if cursor.number():
        return np.asarray(entropy.decode(cursor.section(), as_planes(shape)).reshape(shape) != 0)
    size = math.prod(shape)
    return (
        np.unpackbits(inflate(cursor.section(), -(-size // 8)), count=size)
        .view(bool)
        .reshape(shape)
    )


@dataclass
class LossyBlock:
    """The parts of a lossy block, in the order in which they apply."""

    offset: float
    scale: float
    limits: Array  # the lowest and highest value, in the block's type
    layers: list[Layer] = field(default_factory=list)
    #: A step, and whole numbers of it to add to the layers.
    leftover: tuple[float, Array] | None = None
    #: The axes along which those numbers are stored as differences.
    differenced: tuple[int, ...] = ()
    #: Whether the sum is the logarithm of the magnitude, and if so, which cells are negative.
    logarithmic: bool = False
    negative: Array | None = None
    #: Values in the block's type, and the cells that hold each.
    kept: list[tuple[Array, Array]] = field(default_factory=list)

    def finish(self, total: Array, window: Any = ...) -> Array:
        """Turn the sum of the layers in a window into its cells. The sum is overwritten."""
        if self.leftover is not None:
            total += self.leftover[1][window] * self.leftover[0]
        total *= self.scale
        total += self.offset
        if self.logarithmic:
            with np.errstate(over="ignore"):
                np.exp(total, out=total)
        if self.negative is not None:
            np.negative(total, out=total, where=self.negative[window])
        dtype = self.limits.dtype
        np.clip(total, float(self.limits[0]), float(self.limits[1]), out=total)
        cells = (total if dtype.kind == "f" else np.rint(total, out=total)).astype(
            dtype, copy=False
        )
        for value, mask in self.kept:
            np.copyto(cells, value, where=mask[window])
        return cells

    def to_bytes(self, places: Array, values: Array) -> bytes:
        """Serialise the block, with ``values`` that replace the cells at these flat ``places``."""
        flags = (self.leftover is not None) + 2 * self.logarithmic + 4 * (self.negative is not None)
        parts = [number(Kind.MODEL)]
        if self.differenced:
            parts = [number(Kind.DIFFERENCED), number(sum(1 << axis for axis in self.differenced))]
        parts += [
            number(flags),
            double(self.offset),
            number(math.frexp(self.scale)[1] + 1100),
            cells_of(self.limits),
            number(len(self.layers)),
            *map(Layer.to_bytes, self.layers),
        ]
        if self.leftover is not None:
            step, steps = self.leftover
            parts += [double(step), section(whole_numbers(steps, self.differenced))]
        if self.negative is not None:
            parts.append(mask_bytes(self.negative))
        parts.append(number(len(self.kept)))
        for value, mask in self.kept:
            parts += [cells_of(value), mask_bytes(mask)]
        parts.append(number(len(places)))
        if len(places):
            gaps = np.diff(places, prepend=0).reshape(1, 1, -1)
            parts += [section(entropy.encode(gaps)), exact_payload(values)]
        return b"".join(parts)

    @classmethod
    def read(cls, cursor: Cursor, kind: int, shape: Shape, dtype: np.dtype[Any]) -> LossyBlock:
        def count(most: int) -> range:
            if (found := cursor.number()) > most:
                raise ValueError(
                    f"it claims {found} parts of a kind, and at most {most} are allowed"
                )
            return range(found)

        axis_bits = cursor.number() if kind == Kind.DIFFERENCED else 0
        flags = cursor.number()
        offset = cursor.double()
        scale = math.ldexp(0.5, cursor.number() - 1100)
        model = cls(offset, scale, cursor.cells(2, dtype), logarithmic=bool(flags & 2))
        model.layers = [Layer.read(cursor, shape) for _ in count(MAX_LAYERS)]
        if flags & 1:
            step = cursor.double()
            steps = entropy.decode(cursor.section(), as_planes(shape)).reshape(shape)
            for axis in range(len(shape)):
                if axis_bits >> axis & 1:
                    np.cumsum(steps, axis, out=steps)
            model.leftover = step, steps
        if flags & 4:
            model.negative = read_mask(cursor, shape)
        model.kept = [(cursor.cells(1, dtype), read_mask(cursor, shape)) for _ in count(MAX_KEPT)]
        return model


def _decode_model(
    cursor: Cursor, kind: int, shape: Shape, dtype: np.dtype[Any], indices: Sequence[Array]
) -> Array:
    model = LossyBlock.read(cursor, kind, shape, dtype)
    wanted = indices
    if (count := cursor.number()) > math.prod(shape):
        raise ValueError("it replaces more cells than it has")
    if count:
        indices = list(map(np.arange, shape))
    first, *others = [layer.cells(indices) for layer in model.layers] or [
        np.zeros(list(map(len, indices)))
    ]
    cells = model.finish(sum(others, first), outer(indices))
    if not count:
        return cells
    places = entropy.decode(cursor.section(), (1, 1, count)).cumsum().astype(np.intp)
    cells[np.unravel_index(places, shape)] = _decode(cursor, (count,), dtype, None, None)
    return np.asarray(cells[outer(wanted)])


def _decode(
    cursor: Cursor, shape: Shape, dtype: np.dtype[Any], fill: Any, indices: Sequence[Array] | None
) -> Array:
    kind = cursor.number()
    size = math.prod(shape)
    cells: Array
    is_text = dtype.kind in "OUT"
    if is_text != (kind == Kind.TEXT) or (
        kind not in (Kind.EXACT, Kind.TEXT) and dtype.kind not in "iuf"
    ):
        raise ValueError(f"it is of kind {kind}, which does not suit the type {dtype}")
    if kind in (Kind.MODEL, Kind.DIFFERENCED):
        return _decode_model(cursor, kind, shape, dtype, indices or list(map(np.arange, shape)))
    if kind == Kind.FORMAT_1:
        from .format_1 import decode_model

        return decode_model(cursor, shape, dtype, fill, indices or list(map(np.arange, shape)))
    if kind == Kind.TEXT:
        cells = np.array(json.loads(decompressed(cursor.section(), MAX_TEXT)), dtype)
    elif kind == Kind.EXACT:
        planes = inflate(cursor.section(), size * dtype.itemsize).reshape(dtype.itemsize, size)
        cells = planes.T.copy().view(dtype.newbyteorder("<")).astype(dtype, copy=False)
    else:
        raise ValueError(f"it is of an unknown kind, {kind}")
    return np.asarray(cells.reshape(shape)[outer(indices) if indices else ...])


def decode(
    payload: bytes,
    shape: Shape,
    dtype: np.dtype[Any],
    fill: Any = np.nan,
    indices: Sequence[Array] | None = None,
) -> Array:
    """A block, or the cells at ``np.ix_(*indices)``. In format 1, missing cells take ``fill``."""
    try:
        with np.errstate(all="ignore"):  # only damaged bytes overflow
            return _decode(Cursor(payload), shape, dtype, fill, indices)
    except (ArithmeticError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be decoded: {error}") from None
