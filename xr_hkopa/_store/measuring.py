"""The report on one field, from what was measured of its chunks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays.types import Shape
from .._codec import payload
from .._codec.targets import KINDS, Errors
from .._dask.threads import one_blas_thread
from . import parts
from .report import CompressionReport
from .writing import Write, Written

#: About the bytes of a payload that holds next to nothing.
HEADER = 50
#: A sample is rough, so a joint fit is advised only if map by map takes this many times its bytes.
CLEAR_GAIN = 1.3


def _advice(name: str, write: Write, written: Sequence[Written]) -> tuple[str, ...]:
    maps = [chunk.sample for chunk in written if chunk.sample is not None]
    if write.sampled is None or len(maps) < 2:
        return ()
    target = parts.tightest(write.target, write.bounds)
    with one_blas_thread():
        joint, apart = (
            max(len(payload.encode(cells, target)[0]) - HEADER, 1)
            for cells in (np.concatenate(maps, write.sampled), maps[len(maps) // 2])
        )
    share = joint / (apart * len(maps))
    if CLEAR_GAIN * share > 1 or apart < HEADER:
        return ()
    dims = (write.entry.dims[write.sampled], *write.entry.fitted)
    return (
        f"{name!r} was compressed map by map. A joint fit with dims={dims} would be smaller: "
        f"on a sample, it took {share:.0%} of the bytes.",
    )


def errors_of_slices(written: Sequence[Written]) -> list[Errors]:
    slices: dict[Shape, Errors] = {}
    for chunk in written:
        for place, errors in chunk.errors.items():
            slices[place] = slices.get(place, Errors()) + errors
    return list(slices.values())


def worst_of(write: Write, nbytes: int, parts: Sequence[Errors]) -> CompressionReport:
    """A report with the errors of the worst of a field's parts."""
    worst = {kind: max(getattr(errors, kind) for errors in parts) for kind in KINDS}
    if "pointwise_error" not in write.bounds:
        del worst["pointwise_error"]
    raw_bytes = math.prod(write.shape) * np.dtype(write.entry.dtype).itemsize
    return CompressionReport(nbytes, raw_bytes, **worst)


def report_of(name: str, write: Write, written: Sequence[Written]) -> CompressionReport:
    slices = errors_of_slices(written)
    notes = [
        f"In {name!r}, the value {value:g} lies far from all others. "
        "It was taken for a fill value: "
        "its cells are exact, and count in no standard deviation."
        for value in sorted(frozenset().union(*(errors.set_aside for errors in slices)))[:8]
    ]
    report = worst_of(write, sum(chunk.nbytes for chunk in written), slices)
    return replace(report, notes=(*notes, *_advice(name, write, written)))
