"""Projecting slices in memory. Neighbours with the same model and gaps are solved together."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.moments import Moments
from ..arrays.tiling import whole
from ..arrays.types import Array
from ..model.kronecker_sum import KroneckerSum
from .projection import Projection, cell_weights

#: Cells of the slices that are solved together, which then stay in the processor's cache.
BATCH_CELLS = 2**18


class Slice(NamedTuple):
    model: KroneckerSum
    values: Array
    weights: Array | None
    moments: Moments
    offset: float


class _Weights:
    """The ``cell_weights`` of a slice, as a key to group by."""

    def __init__(self, given: Slice) -> None:
        self.cells = cell_weights(given.values, given.weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Weights) and np.array_equal(self.cells, other.cells)  # type: ignore[arg-type]


def project(slices: Iterable[Slice]) -> Iterator[KroneckerSum]:
    """The new model of each slice. They are all of one shape and type."""
    for model, of_model in itertools.groupby(slices, lambda given: given.model):
        projection = None
        for weights, alike in itertools.groupby(of_model, _Weights):
            solve = None
            for first in alike:
                shape, dtype = first.values.shape, first.values.dtype
                projection = projection or Projection([term.b for term in model.terms], shape)
                solve = solve or projection.solver(projection.grams(weights.cells, whole(shape)))
                more = itertools.islice(alike, BATCH_CELLS // first.values.size)  # noqa: B031
                _, values, _, moments, offsets = zip(first, *more, strict=True)
                products = projection.products(values, weights.cells, whole(shape), offsets)
                yield from solve(products, moments, offsets, dtype)
