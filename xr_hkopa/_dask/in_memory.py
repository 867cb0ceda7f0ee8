"""Fitting slices in the calling process. Dask is slow to import, and is not needed for that."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays.thresholds import LARGE_ARRAY
from .._arrays.types import Shape
from .._dense.options import Plan
from .._dense.slices import fit_slice
from .._model.base import Observed
from .._model.kronecker_sum import KroneckerSum
from .progress import fit_progress, progress_bar
from .routes import is_dask
from .threads import one_blas_thread


def slice_at(array: Any, index: Shape) -> Any:
    """One slice of an array that may be None, or broadcast along its looped dimensions."""
    if array is None:
        return None
    return array[tuple(min(i, n - 1) for i, n in zip(index, array.shape, strict=False))]


def for_slice(plan: Plan, index: Shape) -> Plan:
    """Each slice keeps its checkpoint in a folder of its own."""
    if plan.options.checkpoint is None or not index:
        return plan
    folder = Path(plan.options.checkpoint, "slice-" + "-".join(map(str, index)))
    return replace(plan, options=replace(plan.options, checkpoint=folder))


def fit_in_memory(values: Any, weights: Any, plan: Plan) -> dict[Shape, KroneckerSum]:
    """The model of each slice of a stack, with progress. Lazy data is gathered first."""
    if is_dask(values) or is_dask(weights):
        import dask

        values, weights = dask.compute(values, weights, traverse=False)
    indices = list(np.ndindex(values.shape[: -len(plan.shape)]))
    progress = plan.options.progress

    def fit(index: Shape, **keywords: Any) -> KroneckerSum:
        observed = Observed.of(values[index], slice_at(weights, index))
        return fit_slice(observed, for_slice(plan, index), **keywords)

    with one_blas_thread() if math.prod(plan.shape) <= LARGE_ARRAY else nullcontext():
        if len(indices) == 1:
            with fit_progress(progress) as report:
                return {indices[0]: fit(indices[0], report=report)}
        models = {}
        with progress_bar(progress, "fit", total=len(indices), unit="slice") as bar:
            for index in indices:
                models[index] = fit(index)
                if bar is not None:
                    bar.update()
        return models
