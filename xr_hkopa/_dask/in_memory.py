"""Fitting slices in the calling process."""

from __future__ import annotations

import math
from contextlib import nullcontext

from .._arrays.thresholds import LARGE_ARRAY
from .._arrays.types import Shape
from .._dense.plan import Plan
from .._dense.residual.base import Report
from .._dense.slices import fit_slice
from .._model.kronecker_sum import KroneckerSum
from .progress import fit_in_batches
from .slices import Stack, for_slice
from .threads import one_blas_thread


def fit_in_memory(stack: Stack, plan: Plan) -> dict[Shape, KroneckerSum]:
    """The model of each slice of a stack, with progress. Lazy data is gathered first."""
    stack = stack.gathered()

    def fit(indices: list[Shape], report: Report) -> list[KroneckerSum]:
        return [fit_slice(stack.at(i), for_slice(plan, i), report=report) for i in indices]

    with one_blas_thread() if math.prod(plan.shape) <= LARGE_ARRAY else nullcontext():
        return fit_in_batches(fit, stack.loop, 1, plan.options.progress)
