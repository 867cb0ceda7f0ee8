"""Fitting the anomalies about a mean that is taken along some axes, such as time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays.geometry import bands, collapsed, collapsed_box, whole
from .._arrays.moments import Moments
from .._arrays.sizes import CACHE_CELLS
from .._arrays.types import Array, Box, Shape
from .._model.kronecker_sum import KroneckerSum
from .plan import Plan


class CenterSums(NamedTuple):
    """The moments of some boxes of a slice, and each box's sums along the axes."""

    data: Moments
    #: A box, with its weighted sums and its sums of weights.
    parts: list[tuple[Box, Array, Array]]

    @classmethod
    def of(cls, values: Array, weights: Array | None, box: Box, axes: Shape) -> CenterSums:
        shape = collapsed(values.shape, axes)
        sums, totals = np.zeros((2, *shape))
        for band in bands(whole(values.shape), CACHE_CELLS):
            is_observed = ~np.isnan(values[band])
            weight = is_observed * (1.0 if weights is None else np.float64(weights[band]))
            cells = np.where(is_observed, values[band], 0) * weight
            sums[collapsed_box(band, axes)] += cells.sum(axes, keepdims=True)
            totals[collapsed_box(band, axes)] += weight.sum(axes, keepdims=True)
        return cls(Moments.of(values, weights), [(collapsed_box(box, axes), sums, totals)])

    def plus(self, other: CenterSums) -> CenterSums:
        parts = list(self.parts)
        for box, sums, totals in other.parts:
            place = next((k for k, part in enumerate(parts) if part[0] == box), None)
            if place is None:
                parts.append((box, sums, totals))
            else:
                parts[place] = (box, parts[place][1] + sums, parts[place][2] + totals)
        return CenterSums(self.data + other.data, parts)

    def center(self, dtype: np.dtype[Any]) -> Array:
        """The weighted means. A place that is never observed gets the mean of the slice."""
        shape = np.max([[side.stop for side in box] for box, _, _ in self.parts], axis=0)
        means = np.full(shape, self.data.mean)
        for box, sums, totals in self.parts:
            np.divide(sums, totals, out=means[box], where=totals > 0)
        return means.astype(dtype)


def plan_for_anomalies(plan: Plan, data: Moments) -> Plan:
    """``rel_error`` is relative to the spread of the data, so for the anomalies it is an RMSE."""
    options = replace(plan.options, center=False)
    if options.rel_error is not None and data.std:
        options = replace(options, rel_error=None, rmse=options.rel_error * data.std)
    return replace(plan, options=options)


def with_center(
    model: KroneckerSum, center: Array, anomalies: Moments, data: Moments, plan: Plan
) -> KroneckerSum:
    """The model of the data, from the model of its anomalies."""
    if not data.count:
        return model
    ratio = anomalies.std / (data.std or 1)
    history = [
        replace(step, rel_error=step.rel_error * ratio, n_params=step.n_params + center.size)
        for step in model.history
    ]
    return replace(
        model,
        center=center,
        rel_error=model.rel_error * ratio,
        stop_reason=plan.options.error_name if model.stop_reason == "rmse" else model.stop_reason,
        history=history,
        sweeps=[error * ratio for error in model.sweeps],
    )
