"""The copy of the data from which a residual starts."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.masks import compact
from ..._arrays.moments import Moments
from ..._arrays.tiling import mirror_to, zeros_to
from ..._arrays.types import Array, Shape
from ..._kernels.gaps import fill_gaps


def working_copy(
    values: Array,
    weights: Array | None,
    moments: Moments,
    offset: float,
    shape: Shape,
    weighted: bool,
    inpaint: bool = True,
) -> tuple[Array, Array | None]:
    """Data as a residual holds it at the start, and its weights, both padded to ``shape``."""
    dtype = values.dtype
    exponent = 1 - math.frexp(moments.unit)[1]
    if weights is not None:
        values = np.where(weights > 0, values, np.nan)
    if abs(exponent) < np.finfo(dtype).maxexp - 1:  # ldexp is many times slower
        data = np.multiply(values, dtype.type(2.0**exponent), order="C")
    else:
        data = np.ldexp(values, exponent, order="C")
    if offset:
        np.subtract(data, offset / moments.unit, out=data, dtype=np.float64)
    weight = None
    if weighted:
        missing = np.isnan(data)
        data = fill_gaps(data, compact(missing)) if inpaint else np.nan_to_num(data, copy=False)
        weight = np.ascontiguousarray(~missing, dtype)
        if weights is not None:
            np.multiply(weights, np.float64(moments.count / moments.weight), weight, where=~missing)
        weight = np.ascontiguousarray(zeros_to(weight, shape))
    return np.ascontiguousarray(data if data.shape == shape else mirror_to(data, shape)), weight
