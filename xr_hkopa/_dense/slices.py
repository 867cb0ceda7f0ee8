"""The dense model of one slice in memory."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

from .._arrays.geometry import bands, boxes, collapsed, regular_edges, whole
from .._arrays.notices import HkopaWarning
from .._arrays.sizes import BAND_CELLS
from .._arrays.types import Shape
from .._model.base import Observed
from .._model.kronecker_sum import KroneckerSum
from .centering import CenterSums, plan_for_anomalies, with_center
from .eofs import ReadBands, fit_eofs, row_axes
from .fitting import fit_source, ignore_progress
from .plan import Plan, least_params
from .residual.base import Report
from .sources import ArraySource


def column_band(shape: Shape, axes: Shape, cells: int) -> Shape:
    """The shape of a band that spans ``axes`` and holds about so many cells."""
    columns = collapsed(shape, axes)
    n_rows = math.prod(shape) // math.prod(columns)
    first = next(bands(whole(columns), max(cells // n_rows, n_rows)))
    return tuple(shape[axis] if axis in axes else side.stop for axis, side in enumerate(first))


def _band_reader(observed: Observed, axes: Shape) -> ReadBands:
    values = observed.values
    band = column_band(values.shape, axes, BAND_CELLS)

    def read(function: Callable[..., Any], merge: Callable[[Any, Any], Any]) -> Any:
        windows = boxes(regular_edges(values.shape, band))
        return reduce(merge, (function(*observed.within(box), box) for box in windows))

    return read


def _within_capacity(
    source: ArraySource, plan: Plan, capacity: float, report: Report
) -> KroneckerSum:
    model = fit_source(source, plan, report)
    if model.n_params <= capacity:
        return model
    if plan.options.to_error or plan.options.explained is not None:
        return source.copy()  # the terms have outgrown the cells themselves
    warnings.warn(
        f"a slice needs {model.n_params} parameters, but a lazy model has a capacity of "
        f"{capacity}, so it was fitted within those; pass max_params= to raise it",
        HkopaWarning,
        stacklevel=2,
    )
    grids = tuple(grid for grid in plan.grids if least_params(plan.options, grid) <= capacity)
    return fit_source(source, replace(plan, grids=grids, max_params=capacity))


def fit_slice(
    observed: Observed, plan: Plan, capacity: float = math.inf, report: Report = ignore_progress
) -> KroneckerSum:
    """``capacity`` is the parameters that a lazy model has set aside for the terms."""
    values, weights = observed
    if axes := row_axes(plan):
        model = fit_eofs(_band_reader(observed, axes), plan, axes, values.dtype)
        if model is not None:
            return model
    if not plan.options.center_axes:
        return _within_capacity(ArraySource(values, weights), plan, capacity, report)
    sums = CenterSums.of(values, weights, whole(values.shape), plan.options.center_axes)
    center = sums.center(values.dtype)
    source = ArraySource(values - center, weights)
    model = _within_capacity(source, plan_for_anomalies(plan, sums.data), capacity, report)
    return with_center(model, center, source.moments, sums.data, plan)
