"""An archive reader on Zarr and NumPy alone, written from docs/old-formats.md."""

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

    def cells(self, count, dtype):
        return np.frombuffer(self.read(count * dtype.itemsize), dtype.newbyteorder("<"))

    def double(self):
        return struct.unpack("<d", self.read(8))[0]


class RangeDecoder:
    def __init__(self, data):
        self.data, self.chances = io.BytesIO(data + bytes(8)), {}
        self.code, self.range = int.from_bytes(self.data.read(4), "big"), 2**32 - 1

    def refill(self):
        while self.range < 2**24:
            self.code, self.range = self.code * 256 + self.data.read(1)[0], self.range * 256

    def bit(self, *context, first=(32768, 0)):
        chance, uses = self.chances.get(context, first)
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


WEIGHTS = [(12, 3, 1, 2, 0), (6, 3, 2, 2, 0), *[(10, 3, 1, 2, 1)] * 2, *[(6, 3, 2, 2, 0)] * 2]
NEXT = [(0, 2), (2, 0), (1, 3), (3, 1)]


def splits(size):
    return [size, *splits((size + 1) // 2)] if size >= 8 else []


def first_chance(kind, level, length):
    near = level if level < 4 else (2 + level % 2) << (level // 2 - 1)
    ratio, least = (near + 2) / (near + 34), 2**length // 2
    same = ratio**least - ratio**2**length + 1e-9
    stop = same / (ratio**least + 1e-9 if kind == "longer" else 1 - ratio**2**length)
    return 1024 * min(max(round(64 * stop), 1), 63), 4


def magnitude(coder, near, odd):
    bits = near.bit_length()
    level = near if near < 4 else 2 * bits - 2 + (near >> bits - 2 & 1)

    def more(kind):
        return coder.bit(kind, level, odd, length, first=first_chance(kind, level, length))

    length = guess = max(bits - 7, 0)
    while length < 39 and more("longer"):
        length += 1
    if length == guess:
        while length and more("shorter"):
            length -= 1
    if length < 2:
        return length
    return (2 + coder.bit("second", level, odd, length)) << length - 2 | coder.plain(length - 2)


def integers(data, shape, kind=0, trellis=False):
    coder, state, (count, height, width) = RangeDecoder(data), 0, shape
    close, next_to, further, before, coarser = WEIGHTS[kind]
    values = np.zeros((count + 1, height + 4, width + 4), np.int64)  # with zeros around
    bands = [
        [sum(i >= (n + 1) // 2 for n in splits(size)) for i in range(size)] for size in shape[1:]
    ]
    upper = 0
    for k, i in np.ndindex(count, height):
        own, last = (np.minimum(abs(values[plane]), 65535) for plane in (k + 1, k))
        upper = (3 * (upper if i else 0) + 16 * own[i]) >> 2
        j, above, parent = np.arange(width) + 2, own[i + 1], own[i // 2 + 2]
        p = (j - 2) // 2 + 2
        far = close * above[j] + next_to * (above[j - 1] + above[j + 1] + own[i, j])
        far += further * (
            (sum(upper[j + d] for d in range(-2, 3)) >> 4) + above[j - 2] + above[j + 2]
        )
        far += before * (2 * last[i + 2, j] + last[i + 2, j - 1] + last[i + 2, j + 1])
        far += before * (last[i + 1, j] + last[i + 3, j])
        far += coarser * (parent[p - 1] + 2 * parent[p] + parent[p + 1])
        plane, row, recent = values[k + 1], own[i + 2], 0
        for start in range(0, width, 16):
            run = range(start, min(start + 16, width))
            if not coder.bit("run", int(recent + far[run].sum()).bit_length()):
                recent, state = 0, NEXT[state][0] if len(run) % 2 else state
                continue
            for j in run:
                near = far[j] + close * row[j + 1] + next_to * row[j] + (further * recent >> 2)
                odd = state // 2
                size, recent = magnitude(coder, int(near), odd), recent - (recent + 3) // 4
                state = NEXT[state][size % 2] if trellis else 0
                if size:
                    signs = np.sign([*plane[i + 2, j : j + 2], *plane[i : i + 2, j + 2]])
                    band = np.sign(bands[0][i] - bands[1][j])
                    minus = coder.bit("sign", band, *signs, first=(32768, 16))
                    size = 2 * size - odd if trellis else size
                    plane[i + 2, j + 2], row[j + 2] = -size if minus else size, min(size, 65535)
                    recent += 4 * row[j + 2]
    return values[1:, 2:-2, 2:-2].astype(float)


def inverse_dct(array, axes):
    for axis in axes:
        n = array.shape[axis]
        basis = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
        basis *= np.sqrt((2 - (np.arange(n) == 0)) / n)
        array = np.moveaxis(np.tensordot(basis, array, (1, axis)), 0, axis)
    return array


def merge_bands(corner, axis):
    lines, gain = np.moveaxis(corner, axis, 0), 1.149604398860241
    low, x = (len(lines) + 1) // 2, np.empty_like(lines)
    x[::2], x[1::2] = lines[:low] / gain, lines[low:] * gain
    lifts = (0.443506852043971, 0.882911075530934, -0.052980118572961, -1.586134342059924)
    for turn, weight in enumerate(lifts):
        wide = np.concatenate([x[1:2], x, x[-2:-1]])
        x[turn % 2 :: 2] -= weight * (wide[:-2] + wide[2:])[turn % 2 :: 2]
    lines[...] = x


def restored(planes, kind):
    planes, (_, height, width), levels = planes.copy(), planes.shape, []
    while kind == 2 and max(height, width) >= 8:
        levels += [(height, width, axis) for axis, n in ((1, height), (2, width)) if n >= 8]
        height, width = ((n + 1) // 2 if n >= 8 else n for n in (height, width))
    levels += [(n, width, 1) for n in splits(height) if kind in (3, 4)]
    levels += [(height, n, 2) for n in splits(width) if kind in (3, 5)]
    for rows, columns, axis in reversed(levels):
        merge_bands(planes[:, :rows, :columns], axis)
    return inverse_dct(planes, {1: (1, 2), 4: (2,), 5: (1,)}.get(kind, ()))


def as_planes(shape):
    sizes = [1, 1, *(n for n in shape if n > 1)]
    return math.prod(sizes[:-2]), *sizes[-2:]


def layer(payload, shape):
    config = [payload.number() for _ in shape]
    (kind, maps_are_tiles), rank, step = (
        divmod(payload.number(), 2),
        payload.number(),
        payload.double(),
    )
    tile = [n // c for n, c in zip(shape, config, strict=True)]
    along, grid = (config, tile) if maps_are_tiles else (tile, config)
    basis = np.eye(math.prod(along))
    if rank:
        q, r = np.linalg.qr(integers(payload.section(), (1, rank, len(basis)), 1)[0].T)
        basis = (q * np.sign(r.diagonal())).T
    basis = inverse_dct(basis.reshape(-1, *along), range(1, len(shape) + 1))
    planes, *sides = as_planes(grid)
    levels = integers(payload.section(), (len(basis) * planes, *sides), kind, trellis=True)
    pairs = zip(basis, restored(levels * step, kind).reshape(-1, *grid), strict=True)
    return sum(np.kron(u, m) if maps_are_tiles else np.kron(m, u) for u, m in pairs)


def mask(payload, shape):
    if payload.number():
        return integers(payload.section(), as_planes(shape)).reshape(shape) != 0
    packed = np.frombuffer(zlib.decompress(payload.section()), np.uint8)
    return np.unpackbits(packed, count=math.prod(shape)).reshape(shape) == 1


def decode_block(payload, shape, dtype):
    if (kind := payload.number()) == 0:
        planes = np.frombuffer(zlib.decompress(payload.section()), np.uint8)
        return (
            planes.reshape(dtype.itemsize, -1).T.copy().view(dtype.newbyteorder("<")).reshape(shape)
        )
    if kind == 2:
        return np.array(json.loads(zlib.decompress(payload.section())), dtype).reshape(shape)
    axes = payload.number() if kind == 4 else 0
    flags, offset, scale = payload.number(), payload.double(), 2.0 ** (payload.number() - 1101)
    low, high = payload.cells(2, dtype)
    cells = sum((layer(payload, shape) for _ in range(payload.number())), np.zeros(shape))
    if flags & 1:
        step, steps = payload.double(), integers(payload.section(), as_planes(shape)).reshape(shape)
        for axis in range(len(shape)):
            steps = steps.cumsum(axis) if axes >> axis & 1 else steps
        cells += step * steps
    cells = np.exp(offset + scale * cells) if flags & 2 else offset + scale * cells
    if flags & 4:
        cells[mask(payload, shape)] *= -1
    cells = np.clip(cells, float(low), float(high))
    cells = (cells if dtype.kind == "f" else np.rint(cells)).astype(dtype)
    for _ in range(payload.number()):
        value = payload.cells(1, dtype)
        cells[mask(payload, shape)] = value
    if count := payload.number():
        places = integers(payload.section(), (1, 1, count)).cumsum().astype(int)
        cells.flat[places] = decode_block(payload, (count,), dtype)
    return cells


def manifest(store):
    return zarr.open_group(store, mode="r").attrs["hkopa_archive"]


def read_row(store, path, index):
    array = zarr.open_array(store, path=path, mode="r")
    head = Bytes(array[(*index, slice(16))].tobytes())
    checksum, length = int.from_bytes(head.read(4), "little"), head.number()
    body = array[(*index, slice(head.tell(), head.tell() + length))].tobytes()
    assert checksum == zlib.crc32("/".join([path, "c", *map(str, index), "0"]).encode() + body)
    return Bytes(body[8:])


def read_variable(store, name):
    entry = dict(manifest(store)["variables"])[name]
    out = np.empty(entry["shape"], entry["dtype"])
    for part in entry["parts"]:
        region = out[(*map(slice, part["start"], np.add(part["start"], part["shape"])), ...)]
        if part["values"] is not None:
            region[...] = np.array(part["values"], out.dtype)
            continue
        writes = (
            np.split(region, np.cumsum(part["lengths"])[:-1], part["axis"]) if out.ndim else [out]
        )
        for path, cells in zip(part["paths"], writes, strict=True):
            grid = [-(-n // b) for n, b in zip(cells.shape, part["block"], strict=True)]
            for number, index in enumerate(np.ndindex(*grid)):
                others = [
                    p for p, e in part["resumed"].items() if np.searchsorted(e, number, "right") % 2
                ]
                box = cells[
                    (
                        *(
                            slice(i * b, (i + 1) * b)
                            for i, b in zip(index, part["block"], strict=True)
                        ),
                        ...,
                    )
                ]
                box[...] = decode_block(
                    read_row(store, [*others, path][0], index), box.shape, out.dtype
                )
    return out
