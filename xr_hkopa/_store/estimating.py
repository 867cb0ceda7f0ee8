"""A dry run: the report of a write, estimated from a sample of its chunks.

It takes two steps. Many chunks get a cheap measure of their detail. A few of those, spread over
the range of that measure, are then encoded, which gives the bytes for each unit of detail.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
from scipy.fft import dctn

from .._arrays.geometry import block_at, grid_of
from .._arrays.moments import Moments
from .._arrays.sizes import SAMPLE_CELLS, TRIAL_CELLS
from .._arrays.spreading import sample_boxes, spread_places
from .._arrays.types import Array, Box, Shape
from .._codec import payload
from .._codec.targets import Errors
from .._dask.progress import Progress, compute_watched
from .._dask.regrouping import in_chunks_of
from .._dask.threads import one_blas_thread
from . import parts
from .measuring import worst_of
from .report import CompressionReport, combine
from .writing import Write

#: At least ``TRIAL_CELLS`` are encoded, or one chunk in 18, and at most so many chunks.
MOST_CHUNKS = 128


def _detail(values: Array, write: Write, box: Box) -> float:
    """A number that grows with a chunk's bytes: the bits of the DCTs of some small boxes."""
    target = parts.tightest(write.target, parts.within(write.bounds, box))
    sides = ((1,) * values.ndim + (8, 8, 8))[-values.ndim :]
    count = SAMPLE_CELLS // math.prod(map(min, sides, values.shape))
    boxes = sample_boxes(values, sides, count).astype(write.entry.dtype).real.astype(float)
    axes = tuple(range(1, boxes.ndim))
    with np.errstate(all="ignore"):
        boxes[np.isin(boxes, target.fills)] = np.nan
        if "pointwise_error" in write.bounds:
            boxes = np.log(np.abs(boxes))
        known = np.isfinite(boxes)
        step = min(target.max_error, target.rmse, target.rel_error, target.pointwise_error)
        if "rel_error" in write.bounds or target.is_lossless:
            step = (step or 1e-4) * Moments.of(boxes[known]).std
        means = boxes.sum(axes, where=known, keepdims=True) / known.sum(axes, keepdims=True)
        spectra = dctn(np.where(known, boxes - means, 0), axes=axes, norm="ortho")
        bits = np.log2(np.abs(spectra) / (1.5 * step))
    # A box at a coast has sharp edges, which the encoder would smooth away, so it counts less.
    bits = np.where(np.isfinite(bits), np.maximum(bits, 0), 0).mean(axes) * known.mean(axes) ** 2
    return float(values.size * (bits.mean() + 1e-3))


def _encoded(values: Array, write: Write, box: Box) -> tuple[int, Errors]:
    """The bytes that a chunk would take in the store, and its errors."""
    cells = np.asarray(values, write.entry.dtype)
    own = parts.parts(cells, write.target, parts.within(write.bounds, box), write.looped)
    with one_blas_thread():
        encoded = [payload.encode(cells[part], target) for part, target in own]
    return sum(len(data) for data, _ in encoded), sum((errors for _, errors in encoded), Errors())


def _estimate(write: Write, data: Any, progress: Progress) -> CompressionReport:
    sides = tuple(map(min, write.entry.chunks, write.shape))
    grid = grid_of(write.shape, sides)
    if not dask.is_dask_collection(data):
        data = in_chunks_of(data, sides)

    def on_chunks(function: Any, indices: Sequence[Shape]) -> Any:
        shared = dask.delayed(write, traverse=False)
        boxes = [block_at(index, sides) for index in indices]
        tasks = [dask.delayed(function)(data[box], shared, box) for box in boxes]
        return compute_watched(tasks, progress, "dry run")

    total = math.prod(grid)
    count = min(max(total // 18, TRIAL_CELLS // math.prod(sides), 4), MOST_CHUNKS)
    surveyed = spread_places(grid, 6 * count).tolist()
    details = np.array(on_chunks(_detail, surveyed))
    groups = np.array_split(np.argsort(details), min(count, len(details)))
    chosen = [group[len(group) // 2] for group in groups]
    encoded = on_chunks(_encoded, [surveyed[number] for number in chosen])
    nbytes = 0.0
    for group, number, (size, _) in zip(groups, chosen, encoded, strict=True):
        nbytes += size * details[group].sum() / details[number]

    # Chunks at the edges are smaller, so the sample is scaled up by cells.
    starts = np.array(surveyed) * sides
    cells = np.minimum(np.subtract(write.shape, starts), sides).prod(axis=1).sum()
    nbytes = round(nbytes * math.prod(write.shape) / cells)
    return worst_of(write, nbytes, [errors for _, errors in encoded])


def dry_run(variables: Mapping[str, tuple[Write, Any]], progress: Progress) -> CompressionReport:
    reports = {
        name: _estimate(write, data, progress)
        for name, (write, data) in variables.items()
        if write.bounds and math.prod(write.shape)
    }
    return combine(reports)
