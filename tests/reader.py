"""An archive reader on Zarr and NumPy alone, written from docs/formats.md."""

import io
import json
import math
import struct
import zlib

import numpy as np
import zarr


class Bytes(io.BytesIO):
    def number(self):
        value = shift = 0
        while (byte := self.read(1)[0]) > 127:
            value, shift = value + (byte - 128 << shift), shift + 7
        return value + (byte << shift)

    def section(self):
        return self.read(self.number())

    def double(self):
        return struct.unpack("<d", self.read(8))[0]


class RangeDecoder:
    def __init__(self, data):
        self.data, self.chances = io.BytesIO(data + bytes(8)), {}
        self.code, self.range = int.from_bytes(self.data.read(4), "big"), 2**32 - 1

    def refill(self):
        while self.range < 2**24:
            self.code, self.range = self.code * 256 + self.data.read(1)[0], self.range * 256

    def bit(self, *context):
        chance, uses = self.chances.get(context, (32768, 0))
        split = (self.range >> 16) * chance
        bit = int(self.code >= split)
        self.code, self.range = (
            (self.code - split, self.range - split) if bit else (self.code, split)
        )
        chance += ((32 if bit else 65504) - chance) * (131072 // (2 * uses + 3)) >> 16
        self.chances[context] = chance, min(uses + 1, 160)
        self.refill()
        return bit

    def plain(self, count):
        value = 0
        while count:
            now = min(count, 8)
            self.range >>= now
            digit, self.code = divmod(self.code, self.range)
            value, count = value << now | digit, count - now
            self.refill()
        return value


def integers(data, shape):
    values, coder = [0] * math.prod(shape), RangeDecoder(data)
    strides = [math.prod(shape[axis + 1 :]) for axis, size in enumerate(shape) if size > 1]
    back = strides * 2 + [2 * s for s in strides[-2:]] + [
        s + d for s in strides[-3:-1] for d in (-1, 1)
    ] or [1]

    def size(i):
        return min(abs(values[i]), 65535) if i >= 0 else 0

    for start in range(0, len(values) if data else 0, 16):
        runs = [start - 16, *(start - step // 16 * 16 for step in set(back) if step >= 16)]
        if not coder.bit("run", sum(size(run + j) for run in runs for j in range(16)).bit_length()):
            continue
        for i in range(start, min(start + 16, len(values))):
            near = sum(size(i - step) for step in back)
            bits = near.bit_length()
            context = near if near < 4 else 2 * bits - 2 + (near >> bits - 2 & 1)
            length = guess = max(bits - len(back).bit_length(), 0)
            while length < 39 and coder.bit("longer", context, length):
                length += 1
            if length == guess:
                while length and coder.bit("shorter", context, length):
                    length -= 1
            if length:
                top, rest = (
                    (2 + coder.bit("second", context, length) if length > 1 else 1),
                    max(length - 2, 0),
                )
                tail = coder.plain(rest + 1)
                values[i] = (top << rest | tail >> 1) * (-1 if tail & 1 else 1)
    return np.reshape(values, shape).astype(float)


def inverse_dct(array):
    for axis, n in enumerate(array.shape):
        basis = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n) * np.sqrt(
            (2 - (np.arange(n) == 0)) / n
        )
        array = np.moveaxis(np.tensordot(basis, array, (1, axis)), 0, axis)
    return array


def boxes(shape, block):
    for index in np.ndindex(*(-(-n // b) for n, b in zip(shape, block, strict=True))):
        yield index, tuple(slice(i * b, (i + 1) * b) for i, b in zip(index, block, strict=True))


def decode_block(payload, shape, dtype, fill):
    kind, stored = payload.number(), dtype.newbyteorder("<")
    if kind == 0:
        planes = np.frombuffer(zlib.decompress(payload.section()), np.uint8).reshape(
            dtype.itemsize, -1
        )
        return planes.T.copy().view(stored).reshape(shape)
    if kind == 2:
        return np.array(json.loads(zlib.decompress(payload.section())), dtype).reshape(shape)
    low, high = np.frombuffer(payload.read(2 * dtype.itemsize), stored)
    mask, cells = payload.section(), np.full(shape, payload.double())
    if rank := payload.number():
        payload.number()  # whether float32 would do
        config, tile = ([payload.number() for _ in shape] for _ in range(2))
        step = payload.double()
        for a, b in zip(
            *(integers(payload.section(), (rank, *grid)) for grid in (config, tile)), strict=True
        ):
            scale = step / np.linalg.norm(a if a.size < b.size else b)
            cells += scale * np.kron(inverse_dct(a), inverse_dct(b))[tuple(map(slice, shape))]
    if payload.number():
        step = payload.double()
        for _, box in boxes(shape, [payload.number() for _ in shape]):
            cells[box] += step * integers(payload.section(), cells[box].shape)
    cells = np.clip(cells, low, high)
    cells = (cells if dtype.kind == "f" else np.rint(cells)).astype(dtype)
    if mask:
        cells[
            np.unpackbits(np.frombuffer(zlib.decompress(mask), np.uint8), count=cells.size).reshape(
                shape
            )
            == 1
        ] = fill
    return cells


def read_variable(store, name):
    root = zarr.open_group(store, mode="r")
    entry = root.attrs["hkopa_archive"]["variables"][name]
    out = np.empty(entry["shape"], entry["dtype"])
    for part in entry["parts"]:
        region = out[
            (*(slice(s, s + n) for s, n in zip(part["start"], part["shape"], strict=True)), ...)
        ]
        array = root[part["path"]]
        for index, box in boxes(part["shape"], part["block"]):
            head = Bytes(array[(*index, slice(16))].tobytes())
            checksum, length = int.from_bytes(head.read(4), "little"), head.number()
            body = array[(*index, slice(head.tell(), head.tell() + length))].tobytes()
            assert checksum == zlib.crc32(
                "/".join([part["path"], "c", *map(str, index), "0"]).encode() + body
            )
            fill = (entry["fills"] or [np.nan])[0]
            region[box] = decode_block(Bytes(body[8:]), np.shape(region[box]), out.dtype, fill)
    return out
