"""The fields that payloads are made of. ``docs/formats.md`` specifies them."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays.types import Array, Shape


def number(value: int) -> bytes:
    """Seven bits a byte, lowest first, with the top bit set on all but the last."""
    groups = [value >> shift & 127 for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([*(group | 128 for group in groups[:-1]), groups[-1]])


def numbers(values: Iterable[int]) -> bytes:
    return b"".join(number(int(value)) for value in values)


def checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def section(data: bytes) -> bytes:
    return number(len(data)) + data


def signed(value: int) -> bytes:
    return number(2 * abs(value) - (value < 0))


def real(value: float) -> bytes:
    """A finite float, as an odd integer and a power of two. A round value takes few bytes."""
    numerator, denominator = float(value).as_integer_ratio()
    zeros = max((numerator & -numerator).bit_length() - 1, 0)
    return signed(numerator >> zeros) + signed(zeros + 1 - denominator.bit_length())


def rounded_down(value: float, bits: int) -> float:
    """A value with only its leading bits, so that ``real`` is short."""
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.floor(math.ldexp(mantissa, bits)), exponent - bits)


def axes_of(shape: Shape) -> int:
    """A bit for each axis that is longer than 1."""
    return sum(1 << axis for axis, size in enumerate(shape) if size > 1)


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.position = 0

    def take(self, count: int) -> bytes:
        self.position += count
        if self.position > len(self._data):
            raise ValueError("it ends too soon")
        return self._data[self.position - count : self.position]

    def number(self) -> int:
        value = shift = 0
        while (byte := self.take(1)[0]) > 127:
            value |= (byte & 127) << shift
            shift += 7
            if shift > 63:
                raise ValueError("it holds a number of more than 64 bits")
        return value | byte << shift

    def numbers(self, count: int) -> Shape:
        return tuple(self.number() for _ in range(count))

    def signed(self) -> int:
        value = self.number()
        return -(value + 1) // 2 if value & 1 else value // 2

    def real(self) -> float:
        try:
            return math.ldexp(self.signed(), self.signed())
        except OverflowError:
            raise ValueError("it holds a number that is too large for a float") from None

    def count(self, most: int) -> int:
        """A number that no encoder would make larger than ``most``."""
        found = self.number()
        if found > most:
            raise ValueError(f"it holds the number {found} where at most {most} is allowed")
        return found

    def short_shape(self, shape: Shape) -> Shape:
        """``shape``, with length 1 along the axes that ``axes_of`` left out."""
        axes = self.number()
        return tuple(size if axes >> axis & 1 else 1 for axis, size in enumerate(shape))

    def section(self) -> bytes:
        return self.take(self.number())

    def double(self) -> float:
        return float(struct.unpack("<d", self.take(8))[0])

    def cells(self, count: int, dtype: np.dtype[Any]) -> Array:
        stored = np.frombuffer(self.take(count * dtype.itemsize), dtype.newbyteorder("<"))
        return stored.astype(dtype)


def cells_of(values: Array) -> bytes:
    return values.astype(values.dtype.newbyteorder("<")).tobytes()


def decompressed(data: bytes, most: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, most)
    except zlib.error as error:
        raise ValueError(str(error)) from None


def inflate(data: bytes, size: int) -> Array:
    raw = decompressed(data, size + 1)
    if len(raw) != size:
        raise ValueError(f"it does not hold the {size} bytes that its shape calls for")
    return np.frombuffer(raw, np.uint8)


def inflated_mask(data: bytes, shape: Shape) -> Array:
    """A mask from its bits, eight to a byte and deflated."""
    size = math.prod(shape)
    return np.unpackbits(inflate(data, -(-size // 8)), count=size).view(bool).reshape(shape)
