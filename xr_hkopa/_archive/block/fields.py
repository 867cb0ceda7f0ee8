"""The fields that payloads are made of. ``docs/formats.md`` specifies them."""

from __future__ import annotations

import struct
import zlib
from typing import Any

import numpy as np

from ..._arrays.types import Array, Shape


def number(value: int) -> bytes:
    """Seven bits a byte, lowest first, with the top bit set on all but the last."""
    groups = [value >> shift & 127 for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([*(group | 128 for group in groups[:-1]), groups[-1]])


def section(data: bytes) -> bytes:
    return number(len(data)) + data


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

    def section(self) -> bytes:
        return self.take(self.number())

    def double(self) -> float:
        return float(struct.unpack("<d", self.take(8))[0])

    def cells(self, count: int, dtype: np.dtype[Any]) -> Array:
        stored = np.frombuffer(self.take(count * dtype.itemsize), dtype.newbyteorder("<"))
        return stored.astype(dtype)


def double(value: float) -> bytes:
    return struct.pack("<d", value)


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
