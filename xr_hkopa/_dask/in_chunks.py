"""The dense model of each slice of a stack, fitted chunk by chunk when called."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._arrays.inputs import float_dtype
from .._arrays.sizes import CHUNK_CELLS, TASK_NUMBERS
from .._arrays.types import Shape
from .._dense.centering import CenterSums, plan_for_anomalies, with_center
from .._dense.eofs import fit_eofs, row_axes
from .._dense.fitting import fit_source, journal_for
from .._dense.plan import Plan
from .._dense.residual.base import Report
from .._dense.slices import column_band
from .._model.kronecker_sum import KroneckerSum
from .chunked.large_factors import LazyModel, fit_large
from .chunked.lockstep import in_lockstep
from .chunked.reader import Reader, compute_now, readable
from .chunked.source import ChunkedSource
from .progress import fit_in_batches
from .slices import Stack, for_slice
from .threads import one_blas_thread

#: Slices that share their reads. Each holds up to 100 MiB of samples in the calling process.
SHARED_SLICES = 8


def _eofs(reader: Reader, plan: Plan) -> KroneckerSum | None:
    """Find EOFs by the Gram matrix of the short side, which needs chunks that span that side."""
    if not (axes := row_axes(plan)):
        return None
    dtype = float_dtype(reader.values.dtype)
    if any(len(reader.chunks[axis]) > 1 for axis in axes):
        if math.prod(plan.shape) > TASK_NUMBERS:  # rechunking may hold the whole slice
            return None
        band = column_band(plan.shape, axes, CHUNK_CELLS)
        reader = reader.changed(lambda values: values.rechunk(band, method="tasks"))
    return fit_eofs(reader.read, plan, axes, dtype)


def _fit(
    source: ChunkedSource, plan: Plan, report: Report, is_large: bool
) -> KroneckerSum | LazyModel:
    if is_large and source.moments.std:
        journal = journal_for(source, plan.options)
        return fit_large(source.reader, source.moments, source.dtype, plan, journal)
    return fit_source(source, plan, report)


def _fit_slice(
    reader: Reader, plan: Plan, report: Report, is_large: bool
) -> KroneckerSum | LazyModel:
    if (eofs := _eofs(reader, plan)) is not None:
        return eofs
    if not (axes := plan.options.center_axes):
        return _fit(ChunkedSource(reader, plan), plan, report, is_large)
    sums = reader.read(partial(CenterSums.of, axes=axes), CenterSums.plus)
    center = sums.center(float_dtype(reader.values.dtype))
    of_anomalies = plan_for_anomalies(plan, sums.data)
    anomalies = reader.changed(lambda values: values.astype(center.dtype) - center)
    source = ChunkedSource(anomalies, of_anomalies)
    model = _fit(source, of_anomalies, report, is_large)
    facts = (center, source.moments, sums.data, plan)
    if isinstance(model, LazyModel):
        return replace(model, rest=with_center(model.rest, *facts))
    return with_center(model, *facts)


def fit_in_chunks(
    stack: Stack, plan: Plan, is_large: bool
) -> dict[Shape, KroneckerSum | LazyModel]:
    """Fit each slice chunk by chunk. With ``is_large``, the longer factors stay lazy."""
    values, weights = readable(*stack)

    def fit_one(index: Shape, report: Report, compute: Callable[..., Any] = compute_now) -> Any:
        reader = Reader(values, weights, index, compute)
        with one_blas_thread():
            return _fit_slice(reader, for_slice(plan, index), report, is_large)

    def fit(indices: list[Shape], report: Report) -> list[Any]:
        fits = [partial(fit_one, index, report) for index in indices]
        return in_lockstep(fits) if len(fits) > 1 else [fits[0]()]

    size = 1 if plan.options.solver == "svd_compressed" else SHARED_SLICES
    return fit_in_batches(fit, stack.loop, size, plan.options.progress)
