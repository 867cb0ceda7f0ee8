"""Decode a chunk of format 4 with NumPy alone, to the same bits as the package does. It is slow."""

import math
import zlib

import numcodecs
import numpy as np

F32 = np.float32


class Bytes:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        self.at += count
        return self.data[self.at - count : self.at]

    def number(self):
        byte = self.take(1)[0]
        return byte if byte < 128 else (byte & 127) + 128 * self.number()

    def signed(self):
        number = self.number()
        return -(number + 1) // 2 if number % 2 else number // 2

    def real(self):
        return math.ldexp(self.signed(), self.signed())

    def section(self):
        return self.take(self.number())

    def cells(self, count, dtype):
        return np.frombuffer(self.take(count * dtype.itemsize), dtype.newbyteorder("<"))

    def short(self, shape):
        """The shape, with length 1 along the axes where nothing changes."""
        axes = self.number()
        return tuple(size if axes >> axis & 1 else 1 for axis, size in enumerate(shape))


class RangeCode:
    """An adaptive binary range code, read as if zeros followed it."""

    def __init__(self, data):
        self.rest = iter(data[4:])
        self.code, self.range = int.from_bytes(data[:4].ljust(4, b"\0")), 2**32 - 1
        self.chances = {}

    def widen(self):
        while self.range < 2**24:
            self.code, self.range = self.code * 256 + next(self.rest, 0), self.range * 256

    def bit(self, *context):
        chance, uses = self.chances.get(context, (32768, 0))
        split = (self.range >> 16) * chance
        bit = int(self.code >= split)
        self.code, self.range = (
            (self.code - split, self.range - split) if bit else (self.code, split)
        )
        chance += ((32 if bit else 65504) - chance) * (131072 // (2 * uses + 3)) >> 16
        self.chances[context] = chance, min(uses + 1, 160)
        self.widen()
        return bit

    def plain(self, count):
        value = 0
        while count:
            now = min(count, 8)
            self.range >>= now
            digit, self.code = divmod(self.code, self.range)
            value, count = value << now | digit, count - now
            self.widen()
        return value

    def number(self, guess, context):
        """Its length in bits, stepped from a guess; its second bit; and the rest plain."""
        length = guess
        while self.bit("longer", context, length):
            length += 1
        if length == guess:
            while length and self.bit("shorter", context, length):
                length -= 1
        if length < 2:
            return length
        return (2 + self.bit("second", context, length)) << length - 2 | self.plain(length - 2)


def distances(shape):
    """The cells of a map, and the distance back to a row above that lies outside a run of 16."""
    *_, height, width = 1, 1, *(size for size in shape if size > 1)
    return height * width, -(-18 // width) * width if height > 1 else 18


def mask(stream, shape):
    shape = stream.short(shape)
    code, size = RangeCode(stream.section()), math.prod(shape)
    plane, row = distances(shape)
    plane = max(plane, row) if plane < size else row
    cells = [0] * (plane + 2 * row)
    was_alike = 1
    while len(cells) < plane + 2 * row + size:
        at = len(cells)
        above, before = cells[at - row :][:16], cells[at - plane :][:16]
        is_even = len(set(above)) == 1
        guess = above if is_even else before
        was_alike = code.bit("run", is_even, above == before, was_alike, guess[0] != cells[-1])
        for k in range(at, at + 16):
            around = *cells[-2:], *cells[k - row - 2 : k - row + 3], cells[k - plane]
            higher = cells[k - 2 * row - 1 : k - 2 * row + 2]
            cells.append(guess[k - at] if was_alike else code.bit(*around, *higher))
    return np.array(cells[plane + 2 * row :][:size], bool).reshape(shape)


def frequencies(data, contexts):
    """For each context, the frequencies of 64 tokens, which add up to 4096."""
    code, above, tables = RangeCode(data), [0] * 65, []
    for context in range(contexts):
        row = [0] * 65  # the number of tokens, and then half the root of each one's count
        above = above if context else row
        k = 0
        while k <= row[0]:
            guess = above[k] if context else 0
            if k > 1:
                guess = row[k - 1] * (guess + 1) // (above[k - 1] + 2)
            guess = min(guess.bit_length(), 15)
            row[k] = code.number(guess, (guess, min(k, 2)))
            k += 1
        weights = np.square(row[1:])
        table = weights * (4096 - np.count_nonzero(weights)) // max(weights.sum(), 1) + (
            weights > 0
        )
        table[table.argmax()] += 4096 - table.sum()
        tables.append(table)
        above = row
    return tables


def integers(stream, shape, trellis=0):
    size, coarseness = math.prod(shape), stream.number() - 1
    values = np.zeros(size + -size % 16, np.int64)
    if coarseness < 0:
        return values[:size].reshape(shape)
    levels = 64 >> coarseness
    tables = frequencies(stream.section(), 24 + (levels << trellis))
    ends = [table.cumsum() for table in tables]
    words = np.frombuffer(stream.section(), "<u2").tolist()
    plain = int.from_bytes(stream.section(), "little")
    states, words = [words[k] + 65536 * words[k + 1] for k in (0, 2, 4, 6)], iter(words[8:])
    plane, row = distances(shape)
    plane = max(plane, row + 18)

    def token(context):
        """Four states of rANS take turns."""
        laps, slot = divmod(states.pop(0), 4096)
        found = int(np.searchsorted(ends[context], slot, "right"))
        state = int(tables[context][found] * (laps + 1) + slot - ends[context][found])
        states.append(state if state >= 65536 else state * 65536 + next(words))
        return found

    def sizes(back):
        return np.abs(values[at - back : at - back + 16]).astype(F32)

    busy, paths = [], np.zeros(16, int)
    for at in range(0, size, 16):
        near, context, left = np.zeros(16, F32), 0, busy[-1] if busy else 0
        runs = [(at - back) // 16 + k for back in (row, plane) for k in (0, 1)]
        if left or any(busy[run] for run in runs if run >= 0):
            if at >= row + 2:
                near = 8 * sizes(row) + 4 * (sizes(row + 1) + sizes(row - 1))
                near += 2 * (sizes(row + 2) + sizes(row - 2))
            if at >= 3 * row + 1:
                near += 4 * sizes(2 * row)
                near += 2 * (sizes(2 * row + 1) + sizes(2 * row - 1) + sizes(3 * row))
            if at >= plane + row:
                near += 4 * sizes(plane)
                beside = sizes(plane + 1) + sizes(plane - 1)
                near += 2 * (beside + (sizes(plane + row) + sizes(plane - row)))
            context = 1 + (int(min(near.sum(dtype=float), 2047)) >> 1).bit_length() + 11 * left
        busy.append(token(context))
        indices = np.zeros(16, np.int64)
        level = np.minimum(((near + F32(2)).view(np.int32) >> 22) - 256, 63) >> coarseness
        for k in range(16 * busy[-1]):
            found = token(24 + level[k] + levels * (paths[k] >> 1))
            if found:
                rest = max(found // 2 - 1, 0)
                indices[k] = (found - 2 * rest) << rest | plain >> 1 & (1 << rest) - 1
                values[at + k] = ((indices[k] << trellis) - (paths[k] >> 1)) * (1 - 2 * (plain & 1))
                plain >>= rest + 1
        paths = np.array([[0, 2], [2, 0], [1, 3], [3, 1]])[paths, indices % 2] * trellis
    return values[:size].reshape(shape)


def differences(stream, shape, holes=None):
    orders = stream.number()
    values = integers(stream, shape)
    for axis in reversed(range(len(shape))):
        for _ in range(orders >> 2 * axis & 3):
            values = (
                values.cumsum(axis) if holes is None else (values * ~holes).cumsum(axis) * ~holes
            )
    return values.astype(np.int32)


def exact(stream, shape, dtype):
    size = math.prod(shape)
    gap, holes = (stream.cells(1, dtype), mask(stream, shape)) if stream.number() else (None, None)
    form = stream.number()
    if form == 0:
        cells = stream.cells(size, dtype)
    elif form == 1:
        cells = Bytes(numcodecs.Zstd().decode(stream.section())).cells(size, dtype)
    elif form == 2:
        width = math.gcd(dtype.itemsize, 4)
        columns = [
            differences(stream, shape, holes).ravel() for _ in range(dtype.itemsize // width)
        ]
        words = np.stack(columns, axis=1).astype(f"<i{width}")
        if dtype.kind in "fc":  # the other bits of a negative float's last word are flipped
            each = len(columns) // (2 if dtype.kind == "c" else 1)
            last = words[:, each - 1 :: each]
            last ^= np.where(last < 0, np.iinfo(words.dtype).max, 0).astype(words.dtype)
        cells = words.view(dtype.newbyteorder("<"))
    elif form == 3:
        cells = exact(stream, (stream.number(),), dtype)[differences(stream, shape, holes)]
    else:
        unit = 2.0 ** stream.signed()
        cells = (differences(stream, shape, holes) * unit).astype(dtype)
    return cells.reshape(shape) if holes is None else np.where(holes, gap, cells.reshape(shape))


def product(left, right):
    """In float32, with each sum in order, and no operation fused."""
    total = np.zeros((len(left), right.shape[1]), F32)
    for column, row in zip(left.T.astype(F32), right.astype(F32), strict=True):
        total += np.outer(column, row)
    return total


def cosines(size):
    steps = np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)
    squares = (np.minimum(steps, 4 * size - steps) * (math.pi / (2 * size))) ** 2
    matrix = np.ones((size, size))
    for k in range(28, 0, -2):
        matrix = 1 - matrix * squares / (k * (k - 1))
    matrix[0] = math.sqrt(0.5)
    return (matrix * math.sqrt(2 / size)).astype(F32)


def orthonormal(rows):
    """Gram-Schmidt. A sum runs in 16 lanes, whose halves are then added."""
    rows = np.pad(rows.astype(float), [(0, 0), (0, -rows.shape[1] % 16)])
    for k, row in enumerate(rows):
        for j, other in enumerate(rows[: k + 1]):
            lanes = sum((row * other).reshape(-1, 16))
            while len(lanes) > 1:
                lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
            overlap = lanes[0]
            if j == k:
                overlap = 1 - 1 / np.sqrt(overlap) if overlap > 1e-6 else 1
            row -= overlap * other
    return rows


EVEN_TAPS = F32([0.788485616, -0.377402856, -0.040689418, 0.023849465, 0])
ODD_TAPS = F32([0.852698679, 0.418092273, -0.110624404, -0.064538883, 0.037828456])


def merged(bands):
    """Undo one level of the 9/7 wavelet along the first axis, whose low band comes first."""
    size = len(bands)
    line = np.empty_like(bands)
    line[::2], line[1::2] = bands[: (size + 1) // 2], bands[(size + 1) // 2 :]
    line = np.pad(line, [(4, 4), (0, 0)], "reflect")
    taps = np.where(np.arange(size)[:, None] % 2, ODD_TAPS, EVEN_TAPS)
    total = line[4:-4] * taps[:, :1]
    for k in range(1, 5):
        total += (line[4 - k :][:size] + line[4 + k :][:size]) * taps[:, k : k + 1]
    return total


def wavelet(cells, down, along):
    height, width = cells.shape
    down, along = down and height >= 8, along and width >= 8
    if down or along:
        corner = cells[
            : (height + 1) // 2 if down else height, : (width + 1) // 2 if along else width
        ]
        corner[:] = wavelet(corner, down, along)
        cells = merged(cells) if down else cells
        cells = merged(cells.T).T if along else cells
    return cells


def terms(stream, length, height, width):
    transform, kind = stream.number(), stream.number()
    rank = stream.number() if kind == 2 else length
    basis = np.eye(length, dtype=F32) if kind == 0 else cosines(length).T
    if kind == 2:
        basis = product(
            orthonormal(integers(stream, (rank, length)))[:, :length], cosines(length)
        ).T
    step = F32(stream.real())
    levels = integers(stream, (rank, height, width), trellis=1)
    down, along = transform in (1, 3), transform in (1, 2)
    for cells in product(basis * step, levels.reshape(rank, -1)).reshape(length, height, width):
        cells = wavelet(cells, not down, not along)
        cells = product(cosines(height).T, cells) if down else cells
        yield product(cells, cosines(width)) if along else cells


def lossy(stream, shape, dtype):
    bits = stream.number()
    order = sorted(range(len(shape)), key=lambda axis: bits >> axis & 1)
    *_, height, width = 1, *(shape[axis] for axis in order if bits >> axis & 1)
    stack = length, _, _ = math.prod(shape) // (height * width), height, width
    flags = stream.number()
    offset, scale, step, grid, phase, dither = (stream.real() for _ in range(6))
    low_edge, low, high_edge, high = (stream.real() for _ in range(4))
    kept = [(stream.cells(1, dtype), mask(stream, stack)) for _ in range(stream.number())]

    sums, holes = np.full(stack, offset), np.zeros(stack, bool)
    if flags & 1:
        count = -(-length // 256)
        lengths = np.diff(length * np.arange(count + 1) // count).tolist()
        maps = [each for own in lengths for each in terms(stream, own, height, width)]
        sums = np.array(maps, float) * scale + offset
    for _, cells in () if flags & 1 else kept:
        holes |= cells
    sums = sums + differences(stream, stack, holes) * step
    lanes = (np.arange(sums.size).reshape(stack) * 7 % 16 + 0.5) / 16 - 0.5
    cells = (np.floor(sums / grid + (lanes * dither + (0.5 - phase))) + phase) * grid
    cells = np.where(cells < low_edge, low, cells)
    cells = np.where(cells > high_edge, high, cells)

    if flags & 2:
        bits, gain, low, high = stream.number(), stream.real(), stream.real(), stream.real()
        mantissas, exponents = np.frexp(np.exp2(cells) * gain)
        odd = np.ldexp(2 * np.floor(np.ldexp(mantissas, bits - 1)) + 1, exponents - bits)
        cells = odd if dtype.kind == "f" else np.rint(np.exp2(cells) * gain)
        cells = np.where(mask(stream, stack), -cells, cells).clip(low, high)
    cells = cells.astype(dtype)
    for value, marked in kept:
        cells = np.where(marked, value, cells)
    if flags & 4:
        marked = np.broadcast_to(mask(stream, stack), stack)
        cells[marked] = exact(stream, (int(marked.sum()),), dtype)
    return cells.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def read_chunk(data, shape, dtype, fill):
    """Payloads of kind 2 are windows of older ones, which this reader leaves out."""
    assert zlib.crc32(data[4:]) == int.from_bytes(data[:4], "little")
    stream, dtype = Bytes(data[4:]), np.dtype(dtype)
    assert stream.number() == 4
    chunk = np.full(shape, fill, dtype)
    for _ in range(stream.number()):
        box = chunk[tuple(slice(stream.number(), stream.number()) for _ in shape)]
        stream.real(), stream.real()  # bounds on the piece's errors, for later writers
        covered = mask(stream, box.shape) if stream.number() else True
        payload = Bytes(stream.section())
        short = payload.short(box.shape)
        np.copyto(box, [exact, lossy][payload.number()](payload, short, dtype), where=covered)
    return chunk
