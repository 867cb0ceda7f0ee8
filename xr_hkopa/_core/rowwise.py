"""Forming a large array of many configurations in one pass, a row at a time.

Through BLAS, each configuration is a pass over the whole result. Along one row, a term is just its
``a`` repeated times its ``b`` tiled, and a row of every term fits in the fastest cache.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .jit import LANES, copy_lanes, kernel
from .terms import Group
from .types import Array, Shape

#: A tile's row is repeated to at least this length, so that the inner loop fills the registers.
SEGMENT = 256


@kernel
def _rows(
    factors: Array, a_starts: Array, b_starts: Array, widths: Array, offset: float, out: Array
) -> None:
    size = out.shape[1]
    repeated = np.empty((len(widths), size + widths.max() + LANES), factors.dtype)
    tiled, row = (
        np.empty(widths.max() + SEGMENT + LANES, factors.dtype),
        np.empty(size, factors.dtype),
    )
    for r in range(len(out)):
        row[:] = 0
        for t in range(len(widths)):
            a, width = repeated[t], widths[t]
            if r == 0 or a_starts[t, r] != a_starts[t, r - 1]:
                for j in range(-(-size // width)):
                    value, at = factors[np.uint64(a_starts[t, r] + j)], np.uint64(j * width)
                    for k in range(np.uint64(width)):
                        a[at + k] = value
            length = 0
            while length < SEGMENT:
                for k in range(0, width, LANES):  # copies too much, which the next overwrites
                    copy_lanes(tiled, length + k, factors, b_starts[t, r] + k)
                length += width
            for start in range(0, size, length):
                at = np.uint64(start)
                for k in range(np.uint64(min(length, size - start))):
                    row[at + k] += a[at + k] * tiled[k]
        target, level = out[r], factors.dtype.type(offset)
        for j in range(size):
            target[j] = row[j] + level


def expand_rows(
    groups: Sequence[Group], shape: Shape, offset: float, dtype: DTypeLike, work_dtype: DTypeLike
) -> Array:
    rows = np.indices(shape[:-1]).reshape(len(shape) - 1, -1)
    factors, a_starts, b_starts, widths, at = [], [], [], [], 0
    for group in groups:
        tiles, within = np.divmod(rows, np.array(group.tile[:-1])[:, None])
        in_a = np.ravel_multi_index(tuple(tiles), group.config[:-1]) * group.config[-1]
        in_b = np.ravel_multi_index(tuple(within), group.tile[:-1]) * group.tile[-1]
        for a, b in zip(group.left.T, group.right.T, strict=True):
            factors += [a, b]
            a_starts.append(at + in_a)
            b_starts.append(at + len(a) + in_b)
            widths.append(group.tile[-1])
            at += len(a) + len(b)
    packed, out = (
        np.concatenate([*factors, np.zeros(LANES)], dtype=work_dtype),
        np.empty(shape, dtype),
    )
    starts = np.array(a_starts), np.array(b_starts)
    _rows(packed, *starts, np.array(widths), float(offset), out.reshape(-1, shape[-1]))
    return out
