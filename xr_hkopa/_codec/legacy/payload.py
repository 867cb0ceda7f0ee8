"""The bytes of one block, and how they decode. ``docs/old-formats.md`` specifies them."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from ..._arrays.types import Array, Shape
from ..fields import Cursor, decompressed, inflate, inflated_mask
from . import entropy, format_1
from .layers import Layer, as_planes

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


def read_mask(cursor: Cursor, shape: Shape) -> Array:
    if cursor.number():
        return np.asarray(entropy.decode(cursor.section(), as_planes(shape)).reshape(shape) != 0)
    return inflated_mask(cursor.section(), shape)


@dataclass
class LossyBlock:
    """The parts of a lossy block, in the order in which they apply."""

    offset: float
    scale: float
    limits: Array  # the lowest and highest value, in the block's type
    layers: list[Layer] = field(default_factory=list)
    #: A step, and whole numbers of it to add to the layers.
    leftover: tuple[float, Array] | None = None
    #: Whether the sum is the logarithm of the magnitude, and if so, which cells are negative.
    logarithmic: bool = False
    negative: Array | None = None
    #: Values in the block's type, and the cells that hold each.
    kept: list[tuple[Array, Array]] = field(default_factory=list)

    def finish(self, total: Array) -> Array:
        """Turn the sum of the layers into cells. The sum is overwritten."""
        if self.leftover is not None:
            total += self.leftover[1] * self.leftover[0]
        total *= self.scale
        total += self.offset
        if self.logarithmic:
            with np.errstate(over="ignore"):
                np.exp(total, out=total)
        if self.negative is not None:
            np.negative(total, out=total, where=self.negative)
        dtype = self.limits.dtype
        np.clip(total, float(self.limits[0]), float(self.limits[1]), out=total)
        cells = (total if dtype.kind == "f" else np.rint(total, out=total)).astype(
            dtype, copy=False
        )
        for value, mask in self.kept:
            np.copyto(cells, value, where=mask)
        return cells

    @classmethod
    def read(cls, cursor: Cursor, kind: int, shape: Shape, dtype: np.dtype[Any]) -> LossyBlock:
        axis_bits = cursor.number() if kind == Kind.DIFFERENCED else 0
        flags = cursor.number()
        offset = cursor.double()
        scale = math.ldexp(0.5, cursor.number() - 1100)
        model = cls(offset, scale, cursor.cells(2, dtype), logarithmic=bool(flags & 2))
        model.layers = [Layer.read(cursor, shape) for _ in range(cursor.count(MAX_LAYERS))]
        if flags & 1:
            step = cursor.double()
            steps = entropy.decode(cursor.section(), as_planes(shape)).reshape(shape)
            for axis in range(len(shape)):
                if axis_bits >> axis & 1:
                    np.cumsum(steps, axis, out=steps)
            model.leftover = step, steps
        if flags & 4:
            model.negative = read_mask(cursor, shape)
        model.kept = [
            (cursor.cells(1, dtype), read_mask(cursor, shape))
            for _ in range(cursor.count(MAX_KEPT))
        ]
        return model


def _decode_model(cursor: Cursor, kind: int, shape: Shape, dtype: np.dtype[Any]) -> Array:
    model = LossyBlock.read(cursor, kind, shape, dtype)
    count = cursor.count(math.prod(shape))
    first, *others = [layer.cells() for layer in model.layers] or [np.zeros(shape)]
    cells = model.finish(sum(others, first))
    if count:
        places = entropy.decode(cursor.section(), (1, 1, count)).cumsum().astype(np.intp)
        cells[np.unravel_index(places, shape)] = decode(cursor, (count,), dtype, None)
    return cells


def decode(cursor: Cursor, shape: Shape, dtype: np.dtype[Any], fill: Any) -> Array:
    """The cells of a block. In format 1, missing cells take ``fill``."""
    kind = Kind(cursor.number())
    size = math.prod(shape)
    is_text = dtype.kind in "OUT"
    is_lossy = kind not in (Kind.EXACT, Kind.TEXT)
    if is_text != (kind == Kind.TEXT) or (is_lossy and dtype.kind not in "iuf"):
        raise ValueError(f"it is of kind {kind}, which does not suit the type {dtype}")
    if kind == Kind.FORMAT_1:
        return format_1.decode_model(cursor, shape, dtype, fill)
    if is_lossy:
        return _decode_model(cursor, kind, shape, dtype)
    if is_text:
        return np.array(json.loads(decompressed(cursor.section(), MAX_TEXT)), dtype).reshape(shape)
    planes = inflate(cursor.section(), size * dtype.itemsize).reshape(dtype.itemsize, size)
    cells = planes.T.copy().view(dtype.newbyteorder("<")).astype(dtype, copy=False)
    return np.asarray(cells.reshape(shape))
