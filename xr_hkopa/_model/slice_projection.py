"""Projecting slices in memory. Neighbours with the same gaps and weights are solved together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays.geometry import whole
from .._arrays.moments import Moments, rms_difference
from .._arrays.precision import CANCELLATION, MOST_ROUNDS
from .._arrays.sizes import BAND_CELLS
from .._arrays.types import Array
from .base import DenseTerms, Fitted, Observed
from .projection import Projection, SliceSums, Solver, cell_weights


class _WeightsKey:
    """The ``cell_weights`` of a slice, as a key to group by."""

    def __init__(self, observed: Observed) -> None:
        self.cells = cell_weights(*observed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _WeightsKey) and np.array_equal(self.cells, other.cells)  # type: ignore[arg-type]


def _refined(
    fitted: Fitted, values: Array, weights: Array | None, projection: Projection, solve: Solver
) -> Fitted:
    """Solve again for what the model leaves, while that lowers the error as measured."""
    box = whole(values.shape)
    best = None
    for _ in range(MOST_ROUNDS):
        start = fitted.model
        assert isinstance(start, DenseTerms)
        rest = projection.remainder(values, box, start)
        sums = SliceSums(fitted.data, Moments.of(rest, weights), start)
        rmse = rms_difference(start.to_array(), values, weights)
        fitted = projection.measured(start, fitted.data, rmse)
        if best is not None and fitted.rmse > 0.99 * best.rmse:
            return min(best, fitted, key=lambda each: each.rmse)
        best = fitted
        [fitted] = solve(projection.products([rest], weights, box), [sums], values.dtype)
    assert best is not None
    return best


def project(model: DenseTerms, data: Sequence[Observed]) -> Iterator[Fitted]:
    """``TermSum._project`` for dense terms. The slices are all of one shape and type."""
    shape = data[0].values.shape
    box = whole(shape)
    projection = Projection(model, shape)
    for key, alike in itertools.groupby(data, _WeightsKey):
        weights = key.cells
        solve = projection.solver(projection.grams(weights, box))
        slices = [observed.values for observed in alike]
        step = max(BAND_CELLS // slices[0].size, 1)
        for start in range(0, len(slices), step):
            batch = slices[start : start + step]
            rests = [projection.remainder(values, box) for values in batch]
            sums = [
                projection.sums(values, rest, weights)
                for values, rest in zip(batch, rests, strict=True)
            ]
            found = solve(projection.products(rests, weights, box), sums, batch[0].dtype)
            for values, fitted, (_, rest, _) in zip(batch, found, sums, strict=True):
                if fitted.model.terms and fitted.rmse < math.sqrt(CANCELLATION) * rest.rms:
                    fitted = _refined(fitted, values, weights, projection, solve)
                yield fitted
