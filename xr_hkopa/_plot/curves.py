"""The numbers behind the plots."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays.configs import all_configs, divisors, sides
from .._arrays.geometry import whole
from .._arrays.moments import Moments
from .._arrays.terms import group_terms
from .._arrays.types import Array, Shape
from .._dense.fitting import setting_for
from .._dense.options import Options
from .._dense.plan import Plan
from .._dense.search import Search
from .._dense.sources import ArraySource
from .._kernels.gaps import smooth_fill
from .._model.expand import expand_box
from .._model.kronecker_sum import KroneckerSum
from .._paper.criterion import MARGIN


def covered_shape(model: KroneckerSum) -> Shape:
    """The model's shape with any padding."""
    if not model.terms:
        return model.shape
    return tuple(c * t for c, t in zip(model.terms[0].config, model.terms[0].b.shape, strict=True))


def thresholds(model: KroneckerSum) -> list[float]:
    """For each term, the largest scale that noise as strong as the final residual would give it."""
    if not model.history or not model.history[-1].rel_error:
        return []

    def edge(config: Shape) -> float:
        return sum(map(math.sqrt, sides(config, covered_shape(model)))) + MARGIN

    last = model.history[-1]
    sigma = last.threshold / edge(last.config) * model.rel_error / last.rel_error
    return [sigma * edge(term.config) for term in model.terms]


def partial_sums(model: KroneckerSum) -> Iterator[tuple[int, Array]]:
    """The parameters and the approximation after each term."""
    total = np.full(model.shape, model.offset)
    n_params = int(model.offset != 0)
    for term in model.terms:
        total = total + expand_box(group_terms([term]), whole(model.shape))
        n_params += term.n_params
        yield n_params, total


def relative_error(approximation: Array, values: Array) -> float:
    return Moments.of(approximation - values).rms / (Moments.of(values).std or math.nan)


def svd_curve(values: Array, offset: float, most: int) -> tuple[list[int], list[float]]:
    """Parameters and errors of the truncated SVD of the first axis against the rest."""
    values = values.squeeze()
    matrix = smooth_fill(values.astype(np.float64)).reshape(len(values), -1) - offset
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    ranks = range(1, min(most // sum(matrix.shape) + 2, len(s) + 1))
    total = np.full(matrix.shape, offset)
    errors = []
    for k in ranks:
        total += s[k - 1] * np.outer(u[:, k - 1], vt[k - 1])
        errors.append(relative_error(total.reshape(values.shape), values))
    return [k * sum(matrix.shape) + (offset != 0) for k in ranks], errors


def criterion_drops(residual_values: Array, shape: Shape, options: Options) -> Array:
    """How far one more term lowers the criterion, for each cell, by rows and columns of tiles."""
    source = ArraySource(residual_values, None)
    grid = all_configs(shape)
    if not source.moments.std:
        raise ValueError("nothing is left to fit at this step")
    plan = Plan(options, residual_values.shape, (grid,), math.inf, math.inf)
    residual = source.residual(setting_for(source, plan, grid))
    merits = Search(residual, options.penalty(residual.count)).all_merits()
    rows, columns = map(divisors, shape)
    drops = np.full((len(rows), len(columns)), np.nan)
    for (p, q), merit in zip(grid.configs, merits, strict=True):
        drops[rows.index(p), columns.index(q)] = merit
    drops[0, -1] = drops[-1, 0]  # both are the SVD
    return drops
