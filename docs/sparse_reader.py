"""A reader of sparse models that needs only NumPy. It leaves out the checks for damage."""

import io
import itertools
import json
import math
import struct
import zlib
from collections import defaultdict
from functools import reduce

import numpy as np

EMPTY = 0  # the stop reason of a block with no cell


def number(file):
    byte = file.read(1)[0]
    return byte if byte < 128 else byte - 128 + 128 * number(file)


def unfolded(value):
    return -(value + 1) // 2 if value % 2 else value // 2


def entries(file, n_tiles, n_terms):
    """A stream of entries, as a table of levels with a row for each tile."""
    number(file)  # how many entries are not zero
    data = np.frombuffer(file.read(number(file)), np.uint8)
    bits = iter(np.unpackbits(data, bitorder="little").tolist())
    states = defaultdict(int)

    def plain(count):
        return sum(next(bits) << k for k in range(count))

    def zeros():
        return sum(1 for _ in iter(bits.__next__, 1))

    def code(context):
        order, run = states[context] // 64, zeros()
        length = order + max(run - 3, 0)
        value = plain(length) + 2**length + (min(run, 3) - 1) * 2**order
        states[context] += (64 * value.bit_length() - states[context]) // 8
        return value

    levels = np.zeros((n_tiles, n_terms + 16))
    first = 0
    for row in levels:
        first += unfolded(code("first"))
        row[0] = first
        place = order = 0
        for _ in range(code("groups")):
            order += unfolded(code("order"))
            for quotient in [zeros() for _ in range(16)]:
                place += 1
                row[place] = unfolded(quotient * 2**order + plain(order))
        for remaining in range(code("count"), 0, -1):
            context = remaining.bit_length(), place.bit_length()
            place += 1 + code(("gap", context))
            row[place] = (1 + code(("magnitude", context))) * (-1) ** plain(1)
    return levels[:, :n_terms]


def vectors(spectra):
    """Orthonormal columns, from a rounded cosine spectrum in each row."""
    side = spectra.shape[1]
    cosines = np.cos(np.outer(np.arange(side) + 0.5, np.arange(side)) * np.pi / side)
    q, r = np.linalg.qr(spectra.T)
    return cosines / np.linalg.norm(cosines, axis=0) @ (q * np.sign(r.diagonal()))


def sparse_terms(file, shape):
    step, _, _ = struct.unpack("<dff", file.read(16))
    tile = [number(file) for _ in shape]
    ranks = [number(file) for _ in shape]
    number(file)  # how many bytes say where the entries are
    tables = np.split(entries(file, sum(ranks), max(tile) + 1), np.cumsum(ranks)[:-1])
    bases = [vectors(rows[:, 1 : side + 1]) for rows, side in zip(tables, tile, strict=True)]
    priorities = reduce(np.add.outer, [rows[:, 0] for rows in tables]).ravel()
    grid = [math.ceil(size / side) for size, side in zip(shape, tile, strict=True)]
    levels = entries(file, math.prod(grid), math.prod(ranks))
    total = np.zeros(np.multiply(grid, tile))
    for a, term in zip(levels.T, np.argsort(-priorities, kind="stable"), strict=True):
        columns = [b[:, k] for b, k in zip(bases, np.unravel_index(term, ranks), strict=True)]
        total += step * np.kron(a.reshape(grid), reduce(np.multiply.outer, columns))
    return total[tuple(map(slice, shape))]


def dense_terms(file, shape, dtype, n_terms):
    def array(sizes):
        return np.frombuffer(file.read(math.prod(sizes) * dtype.itemsize), dtype).reshape(sizes)

    total = np.zeros(shape)
    if center := repeats(file, shape):
        total += array(center)
    for _ in range(n_terms):
        scale, _ = struct.unpack("<df", file.read(12))
        config, tile = ([number(file) for _ in shape] for _ in "ab")
        total += scale * np.kron(array(config), array(tile))[tuple(map(slice, shape))]
    return total


def repeats(file, shape):
    """The shape of an optional array, with 1 along each axis where it repeats."""
    flags = number(file)
    return flags and [size if (flags - 1) >> axis & 1 else 1 for axis, size in enumerate(shape)]


def block(file, shape):
    kind, itemsize, stop_reason, n_terms = (number(file) for _ in range(4))
    offset, _ = struct.unpack("<df", file.read(12))
    missing = stop_reason == EMPTY
    if sizes := repeats(file, shape):
        packed = np.frombuffer(zlib.decompress(file.read(number(file))), np.uint8)
        missing = np.unpackbits(packed, count=math.prod(sizes)).reshape(sizes)
    if kind == 0:
        terms = dense_terms(file, shape, np.dtype(f"<f{itemsize}"), n_terms)
    else:
        terms = sparse_terms(file, shape)
    return np.where(missing, np.nan, offset + terms)


def boxes(cells, sides):
    """Views of an array, cut into boxes with these sides, in C order."""
    starts = [range(0, size, side) for size, side in zip(cells.shape, sides, strict=True)]
    for corner in itertools.product(*starts):
        yield cells[tuple(map(slice, corner, np.add(corner, sides)))]


def read_slice(payload, source):
    """One slice, from its ``payload`` (row, byte) and the attribute ``hkopa_source``."""
    source = json.loads(source)
    cells = np.empty(source["shape"]["tuple"])
    rows = iter(payload)
    for start, shape, block_shape, region_shape in source["segments"]:
        segment = cells[tuple(map(slice, start, np.add(start, shape)))]
        for region in boxes(segment, region_shape):
            file = io.BytesIO(next(rows)[4:].tobytes())
            for part in boxes(region, block_shape):
                part[...] = block(file, part.shape)
    return cells
