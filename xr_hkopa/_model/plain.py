"""The two models that bound any other: the mean alone, and a copy of the cells."""

from __future__ import annotations

import math

import numpy as np

from .._arrays.moments import Moments
from .._arrays.terms import Term
from .base import Fitted, Observed
from .history import StopReason
from .kronecker_sum import KroneckerSum


def constant(observed: Observed, data: Moments, stop_reason: StopReason) -> Fitted:
    """The mean alone."""
    shape = observed.values.shape
    dtype = observed.values.dtype
    if not data.count:
        return Fitted(KroneckerSum._empty(shape, dtype), data, 0.0)
    offset = float(dtype.type(data.mean if data.std else data.low))
    rmse = math.hypot(data.std, data.mean - offset)
    reason = stop_reason if rmse else "exact"
    rel_error = data.relative(rmse)
    return Fitted(
        KroneckerSum((), shape, offset, dtype=dtype, rel_error=rel_error, stop_reason=reason),
        data,
        rmse,
    )


def copied(observed: Observed, data: Moments) -> Fitted:
    """The cells themselves as one term, where no other model that meets the target is smaller."""
    values = observed.values
    cells = np.where(np.isnan(values), values.dtype.type(data.mean), values)
    term = Term(1.0, np.ones((1,) * values.ndim, values.dtype), cells)
    model = KroneckerSum(
        [term], values.shape, dtype=values.dtype, rel_error=0.0, stop_reason="exact", explained=[1]
    )
    return Fitted(model, data, 0.0)
