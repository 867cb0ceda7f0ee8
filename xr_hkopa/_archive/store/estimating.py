"""A dry run: the report of a write, estimated from a sample of its blocks.

It takes two steps. Many blocks get a cheap measure of their detail. A few of those, spread over
the range of that measure, are then encoded, which gives the bytes for each unit of detail.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import dask
import numpy as np
from scipy.fft import dctn

from ..._arrays.moments import Moments
from ..._arrays.sizes import SAMPLE_CELLS, TRIAL_CELLS
from ..._arrays.tiling import sample_boxes, spread_over
from ..._arrays.types import Array, Shape
from ..._dask.progress import compute_watched
from ..._dask.regrouping import in_chunks_of
from ..._dask.threads import one_blas_thread
from ..block.encode import encode
from ..block.targets import Errors
from . import pages
from .manifest import Entry
from .report import CompressionReport, combine

#: At least ``TRIAL_CELLS`` are encoded, or one block in 18, and at most so many blocks.
MOST_BLOCKS = 128


def _detail(values: Array, entry: Entry) -> float:
    """A number that grows with a block's bytes: the bits of the DCTs of some small boxes."""
    target = entry.bound
    assert target is not None
    sides = ((1,) * values.ndim + (8, 8, 8))[-values.ndim :]
    boxes = (
        values[sample_boxes(values.shape, sides, SAMPLE_CELLS)].astype(entry.dtype).astype(float)
    )
    axes = tuple(range(1, boxes.ndim))
    with np.errstate(all="ignore"):
        boxes[np.isin(boxes, target.fills)] = np.nan
        if target.kind == "pointwise_error":
            boxes = np.log(np.abs(boxes))
        known = np.isfinite(boxes)
        step = target.value
        if target.kind == "rel_error" or target.is_lossless:
            step = (step or 1e-4) * Moments.of(boxes[known]).std
        means = boxes.sum(axes, where=known, keepdims=True) / known.sum(axes, keepdims=True)
        spectra = dctn(np.where(known, boxes - means, 0), axes=axes, norm="ortho")
        bits = np.log2(np.abs(spectra) / (1.5 * step))
    # A box at a coast has sharp edges, which the encoder would smooth away, so it counts less.
    bits = np.where(np.isfinite(bits), np.maximum(bits, 0), 0).mean(axes) * known.mean(axes) ** 2
    return float(values.size * (bits.mean() + 1e-3))


def _encoded(values: Array, entry: Entry) -> tuple[int, Errors]:
    """The bytes that a block would take in the store, and its errors."""
    assert entry.bound is not None
    with one_blas_thread():
        payload, errors = encode(np.asarray(values, entry.dtype), entry.bound)
    return pages.stored_size(payload), errors


def _estimate(entry: Entry, data: Any, progress: Literal["auto"] | bool) -> CompressionReport:
    sides = list(map(min, entry.block, entry.shape))
    grid = tuple(-(-size // side) for size, side in zip(entry.shape, sides, strict=True))
    if not dask.is_dask_collection(data):
        data = in_chunks_of(data, tuple(sides))

    def on_blocks(function: Any, indices: Sequence[Shape]) -> Any:
        boxes = [
            tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sides, strict=True))
            for index in indices
        ]
        tasks = [
            dask.delayed(function)(data[box], dask.delayed(entry, traverse=False)) for box in boxes
        ]
        return compute_watched(tasks, progress, "dry run")

    total = math.prod(grid)
    count = min(max(total // 18, TRIAL_CELLS // math.prod(sides), 4), MOST_BLOCKS)
    surveyed = np.transpose(np.unravel_index(spread_over(grid, 6 * count), grid)).tolist()
    details = np.array(on_blocks(_detail, surveyed))
    groups = np.array_split(np.argsort(details), min(count, len(details)))
    chosen = [group[len(group) // 2] for group in groups]
    encoded = on_blocks(_encoded, [surveyed[number] for number in chosen])
    nbytes = 0.0
    for group, number, (size, _) in zip(groups, chosen, encoded, strict=True):
        nbytes += size * details[group].sum() / details[number]

    # Blocks at the edges are smaller, so the sample is scaled up by cells.
    starts = np.array(surveyed) * sides
    cells = np.minimum(np.subtract(entry.shape, starts), sides).prod(axis=1).sum()
    errors = [each for _, each in encoded]
    pointwise = max(each.pointwise_error for each in errors)
    return CompressionReport(
        round(nbytes * math.prod(entry.shape) / cells),
        math.prod(entry.shape) * np.dtype(entry.dtype).itemsize,
        max(each.rel_error for each in errors),
        max(each.max_error for each in errors),
        pointwise_error=pointwise if "pointwise_error" in entry.target else None,
        rmse=max(each.rmse for each in errors),
    )


def dry_run(
    variables: Mapping[str, tuple[Entry, Any]], progress: Literal["auto"] | bool
) -> CompressionReport:
    reports = {
        name: _estimate(entry, data, progress)
        for name, (entry, data) in variables.items()
        if entry.target and math.prod(entry.shape)
    }
    return combine(reports)
