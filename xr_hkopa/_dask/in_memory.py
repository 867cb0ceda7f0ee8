"""Fitting one slice in the calling process. Dask is slow to import, and is not needed for that."""

from __future__ import annotations

import math
from contextlib import nullcontext

from .._core.arrays.types import Array
from .._core.fit.fitting import ArraySource, fit_source
from .._core.fit.options import Options, Plan, make_plan
from .._core.model.kronecker_sum import KroneckerSum
from .._core.residual.base import Report
from .progress import fit_progress
from .threads import one_blas_thread

#: Up to this many cells a fit is many short calls to BLAS, whose threads cost more than they give,
#: and far more on a machine that has other work.
FEW_CELLS = 2**21


def fit_in_memory(source: ArraySource, plan: Plan, report: Report) -> KroneckerSum:
    with one_blas_thread() if math.prod(plan.shape) <= FEW_CELLS else nullcontext():
        return fit_source(source, plan, report)


def fit_array(values: Array, weights: Array | None, options: Options) -> KroneckerSum:
    plan = make_plan(options, values.shape)
    with fit_progress(options.progress) as report:
        return fit_in_memory(ArraySource(values, weights), plan, report)
