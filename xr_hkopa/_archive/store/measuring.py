"""The report on one variable, from what was measured of its blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays.precision import SAMPLE_MARGIN
from ..block.encode import encode
from ..block.targets import Errors
from .blocks import Job, Stored
from .report import CompressionReport

#: About the bytes of a block that holds next to nothing.
HEADER = 40


def _advice(name: str, job: Job, stored: Sequence[Stored]) -> tuple[str, ...]:
    maps = [block.sample for block in stored if block.sample is not None]
    if job.sampled is None or (target := job.entry.bound) is None or len(maps) < 2:
        return ()
    joint, *apart = (
        max(len(encode(cells, target, warn=False)[0]) - HEADER, 1)
        for cells in (np.concatenate(maps, job.sampled), *maps)
    )
    if SAMPLE_MARGIN * joint > sum(apart) or sum(apart) < HEADER * len(maps):
        return ()
    dims = (job.entry.dims[job.sampled], *job.entry.fitted)
    return (
        f"{name!r} was compressed map by map. A joint fit with dims={dims} would be smaller: "
        f"on a sample, it took {joint / sum(apart):.0%} of the bytes.",
    )


def report_of(name: str, job: Job, stored: Sequence[Stored]) -> CompressionReport:
    entry = job.entry
    slices = dict[tuple[int, ...], Errors]()
    for block in stored:
        where = tuple(
            i for i, d in zip(block.index, entry.dims, strict=True) if d not in entry.fitted
        )
        slices[where] = slices.get(where, Errors()) + block.errors
    pointwise = max(errors.pointwise_error for errors in slices.values())
    return CompressionReport(
        sum(block.nbytes for block in stored),
        math.prod(entry.shape) * np.dtype(entry.dtype).itemsize,
        max(errors.rel_error for errors in slices.values()),
        max(errors.max_error for errors in slices.values()),
        pointwise_error=pointwise if "pointwise_error" in entry.target else None,
        notes=_advice(name, job, stored),
        rmse=max(errors.rmse for errors in slices.values()),
    )
