"""The 9/7 wavelet of Cohen, Daubechies and Feauveau, with mirrored edges.

With the low and the high band interleaved, both directions are one symmetric filter whose taps
differ between even and odd cells. So one loop serves both.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays.types import Array
from ..._kernels.jit import inlined, kernel
from ..._kernels.memory import read, read_some, store
from ..._kernels.simd import RUN, evens, first_pairs, last_pairs, odds

#: The taps of the low and the high band, from the centre outwards.
LOW = np.array([0.852698679, 0.377402856, -0.110624404, -0.023849465, 0.037828456])
HIGH = np.array([0.788485616, -0.418092273, -0.040689418, 0.064538883, 0.0])
#: An axis is split again while its low band has this many cells.
SHORTEST_SPLIT = 8


def _taps(even: Array, odd: Array) -> Array:
    """(5, RUN + 1): each tap for cells that are even and odd in turn."""
    return np.stack([even, odd], axis=1)[:, np.arange(RUN + 1) % 2].astype(np.float32, order="C")


_is_odd = np.arange(5) % 2 == 1
ANALYSIS = _taps(LOW, HIGH)
SYNTHESIS = _taps(np.where(_is_odd, -LOW, HIGH), np.where(_is_odd, -HIGH, LOW))


@inlined
def _row_start(i: int, height: int, pitch: int, is_split: bool) -> int:
    """Where row ``i`` starts, mirrored at the edges. If ``is_split``, the even rows come first."""
    i = height - 1 - abs(height - 1 - abs(i))
    return pitch * ((i >> 1) + (i & 1) * ((height + 1) >> 1) if is_split else i)


@inlined
def _pair(cells: Array, first: int, second: int) -> Any:
    return read(cells, first) + read(cells, second)


@kernel
def _transform(
    maps: Array, pitch: int, levels: Array, taps: Array, inverse: bool, copy: Array, lines: Array
) -> None:
    """Transform ``maps`` (n, rows * pitch) in place.

    ``levels`` (k, 4) holds the height and the width of a corner, and whether each is split.
    ``copy`` (rows * pitch + RUN,) and ``lines`` (2, pitch + 4 * RUN) are scratch.
    """
    line = lines[0]
    other = lines[1]
    along = taps.reshape(-1)
    t0, t1, t2 = read(along, 0), read(along, RUN + 1), read(along, 2 * RUN + 2)
    t3, t4 = read(along, 3 * RUN + 3), read(along, 4 * RUN + 4)
    for m in range(len(maps)):
        cells = maps[m]
        for level in range(len(levels)):
            height, width = levels[level, 0], levels[level, 1]
            splits_rows, splits_columns = levels[level, 2] > 0, levels[level, 3] > 0
            half = (width + 1) >> 1
            for i in range(height):
                for j in range(0, width, RUN):
                    store(copy, i * width + j, RUN, read_some(cells, i * pitch + j, width - j))
            for i in range(height):
                # Down the columns, into a line with a margin of one run.
                down = other if inverse and splits_columns else line
                centre = _row_start(i, height, width, inverse and splits_rows)
                up1 = _row_start(i - 1, height, width, inverse)
                up2 = _row_start(i - 2, height, width, inverse)
                up3 = _row_start(i - 3, height, width, inverse)
                up4 = _row_start(i - 4, height, width, inverse)
                down1 = _row_start(i + 1, height, width, inverse)
                down2 = _row_start(i + 2, height, width, inverse)
                down3 = _row_start(i + 3, height, width, inverse)
                down4 = _row_start(i + 4, height, width, inverse)
                parity = np.uint64(i & 1)
                for j in range(0, width, RUN):
                    run = read(copy, centre + j)
                    if splits_rows:
                        run = run * taps[0, parity]
                        run = run + _pair(copy, up1 + j, down1 + j) * taps[1, parity]
                        run = run + _pair(copy, up2 + j, down2 + j) * taps[2, parity]
                        run = run + _pair(copy, up3 + j, down3 + j) * taps[3, parity]
                        run = run + _pair(copy, up4 + j, down4 + j) * taps[4, parity]
                    store(down, RUN + j, RUN, run)

                # Along the row.
                if splits_columns:
                    for j in range(0, half * inverse, RUN):
                        low, high = read(other, RUN + j), read(other, RUN + half + j)
                        store(line, RUN + 2 * j, RUN, first_pairs(low, high))
                        store(line, 2 * RUN + 2 * j, RUN, last_pairs(low, high))
                    last = RUN + width - 1
                    for j in range(1, 5):
                        line[np.uint64(RUN - j)] = line[np.uint64(RUN + j)]
                        line[np.uint64(last + j)] = line[np.uint64(last - j)]
                    for j in range(RUN, RUN + width, RUN):
                        run = read(line, j) * t0 + _pair(line, j - 1, j + 1) * t1
                        run = run + _pair(line, j - 2, j + 2) * t2
                        run = run + _pair(line, j - 3, j + 3) * t3
                        store(other, j, RUN, run + _pair(line, j - 4, j + 4) * t4)
                start = _row_start(i, height, pitch, splits_rows and not inverse)
                if splits_columns and not inverse:
                    for j in range(0, half, RUN):
                        first, second = read(other, RUN + 2 * j), read(other, 2 * RUN + 2 * j)
                        store(cells, start + j, half - j, evens(first, second))
                        store(cells, start + half + j, width - half - j, odds(first, second))
                else:
                    result = other if splits_columns else line
                    for j in range(0, width, RUN):
                        store(cells, start + j, width - j, read(result, RUN + j))


@lru_cache(maxsize=64)
def _levels(height: int, width: int, down: bool, along: bool) -> Array:
    levels: list[Any] = []
    while True:
        splits_rows = down and height >= SHORTEST_SPLIT
        splits_columns = along and width >= SHORTEST_SPLIT
        if not (splits_rows or splits_columns):
            return np.array(levels, np.int64).reshape(-1, 4)
        levels.append((height, width, splits_rows, splits_columns))
        height = (height + 1) // 2 if splits_rows else height
        width = (width + 1) // 2 if splits_columns else width


def wavelet(maps: Array, down: bool, along: bool, inverse: bool) -> None:
    """Transform contiguous float32 ``maps`` (n, rows, columns) in place, on the axes chosen."""
    count, height, width = maps.shape
    levels = _levels(height, width, down, along)
    if inverse:
        levels = levels[::-1].copy()
    copy = np.empty(height * width + RUN, np.float32)
    lines = np.zeros((2, width + 4 * RUN), np.float32)
    taps = SYNTHESIS if inverse else ANALYSIS
    _transform(maps.reshape(count, height * width), width, levels, taps, inverse, copy, lines)
