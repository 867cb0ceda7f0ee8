"""A matrix product that gives the same bits on every processor, which BLAS does not."""

from __future__ import annotations

import numpy as np

from ..._arrays.types import Array
from ..._kernels.jit import kernel
from ..._kernels.memory import read, read_some, store
from ..._kernels.simd import RUN, as_bits, run_of

#: So many runs of columns are taken at a time, so that each row is written in long stretches.
PANEL_RUNS = 8


@kernel
def _multiply(left: Array, right: Array, out: Array, rows: int, panel: Array, used: Array) -> None:
    """``out`` (rows * n,) is the first ``rows`` of ``left`` times ``right`` (k * n,).

    ``left`` is transposed, as (k, rows or more), and its width is a multiple of 4. Each sum runs
    over k in order. ``panel`` (PANEL_RUNS * k * RUN,) and ``used`` (PANEL_RUNS, 1 + k) are scratch,
    for the runs of ``right`` that are not zero and for their count and rows.
    """
    depth = len(left)
    width = len(out) // rows
    for first in range(0, width, PANEL_RUNS * RUN):
        runs = min(PANEL_RUNS, (width - first + RUN - 1) // RUN)
        for p in range(runs):
            used[p, 0] = 0
        for k in range(depth):
            for p in range(runs):
                column = first + p * RUN
                run = read_some(right, k * width + column, width - column)
                count = used[p, 0]
                store(panel, (p * depth + count) * RUN, RUN, run)
                used[p, np.uint64(1 + count)] = k
                used[p, 0] += as_bits(run != 0) != 0
        for i in range(0, rows, 4):
            for p in range(runs):
                a = b = c = d = run_of(np.float32(0))
                for place in range(used[p, 0]):
                    run = read(panel, (p * depth + place) * RUN)
                    inner = np.uint64(used[p, np.uint64(1 + place)])
                    a = a + run * left[inner, np.uint64(i)]
                    b = b + run * left[inner, np.uint64(i + 1)]
                    c = c + run * left[inner, np.uint64(i + 2)]
                    d = d + run * left[inner, np.uint64(i + 3)]
                column = first + p * RUN
                for row in range(i, min(i + 4, rows)):
                    store(out, row * width + column, width - column, a)
                    a, b, c = b, c, d


def product(left: Array, right: Array) -> Array:
    """``left @ right`` in float32. It is quickest where ``right`` is mostly zeros."""
    rows, depth = left.shape
    padded = np.zeros((depth, rows + -rows % 4), np.float32)
    padded[:, :rows] = left.T
    out = np.empty((rows, right.shape[1]), np.float32)
    panel = np.empty(PANEL_RUNS * depth * RUN, np.float32)
    used = np.empty((PANEL_RUNS, 1 + depth), np.int64)
    flat = np.ascontiguousarray(right).reshape(-1)
    _multiply(padded, flat, out.reshape(-1), rows, panel, used)
    return out
