"""EOFs as a plain SVD, which they are when land never changes and the weights separate.

The slice is a matrix whose rows are its short side, usually time. One pass over bands of columns
gives the Gram matrix of the rows, and a second pass gives the long vectors. Each column's mean is
handled apart in float64, so a large mean costs no precision.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays.configs import sides, tile_of
from .._arrays.masks import compact
from .._arrays.moments import Moments
from .._arrays.precision import FLOAT32_RANGE
from .._arrays.terms import Group
from .._arrays.thresholds import GRAM_SIDE
from .._arrays.types import Array, Box, Shape
from .._model.base import shares_of
from .._model.history import Step
from .._model.kronecker_sum import KroneckerSum
from .criterion import information, noise_threshold
from .options import Plan
from .residual.svd import leading_eigenvectors

#: Applies a function of ``(values, weights, box)`` to every band, and merges the results.
ReadBands: TypeAlias = Callable[[Callable[..., Any], Callable[[Any, Any], Any]], Any]


def row_axes(plan: Plan) -> Shape | None:
    """The axes of the short side, if the plan asks for the EOFs of one matrix."""
    options = plan.options
    if len(set(options.configs or ())) != 1 or options.checkpoint or options.solver != "auto":
        return None
    config = (options.configs or ())[0]
    if any(count not in (1, size) for count, size in zip(config, plan.shape, strict=True)):
        return None
    n_tiles, tile_cells = sides(config, plan.shape)
    short = config if n_tiles <= tile_cells else tile_of(config, plan.shape)
    axes = tuple(axis for axis, size in enumerate(short) if size > 1)
    centered = {axis for axis in options.center_axes if plan.shape[axis] > 1}
    is_possible = math.prod(short) <= GRAM_SIDE and (not options.center_axes or centered == {*axes})
    return axes if is_possible else None


def _as_matrix(array: Array, axes: Shape) -> Array:
    moved = np.moveaxis(array, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), -1)


def _separated(weights: Array | None, shape: Shape, axes: Shape) -> tuple[Array, Array] | None:
    """Row weights that add up to 1, and column weights, if the weights are their product."""
    row_shape = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    column_shape = tile_of(row_shape, shape)
    weights = np.ones((1,) * len(shape)) if weights is None else compact(weights).astype(float)
    others = tuple(axis for axis in range(len(shape)) if axis not in axes)
    rows = weights.sum(others, keepdims=True)
    columns = weights.sum(axes, keepdims=True)
    if not (rows > 0).all() or not np.allclose(rows / rows.sum() * columns, weights, 1e-6, 0):
        return None
    rows = np.broadcast_to(rows, row_shape).ravel()
    scale = len(rows) / math.prod(weights.shape[axis] for axis in axes)
    return rows / rows.sum(), np.broadcast_to(columns * scale, column_shape).ravel()


class _Band(NamedTuple):
    """The columns of a band that count, less their means."""

    anomalies: Array
    means: Array
    row_weights: Array
    column_weights: Array
    is_kept: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None, axes: Shape) -> _Band | None:
        """The band, or None if gaps differ between rows or the weights do not separate."""
        if (separated := _separated(weights, values.shape, axes)) is None:
            return None
        rows, columns = separated
        matrix = _as_matrix(values, axes)
        is_land = np.isnan(matrix[0])
        if is_land.any() and not np.array_equal(np.isnan(matrix).all(axis=0), is_land):
            return None
        is_kept = ~is_land & (columns > 0)
        anomalies = matrix.compress(is_kept, axis=1)
        first = anomalies[0].copy()
        with np.errstate(over="ignore", invalid="ignore"):
            anomalies -= first
            shift = rows.astype(matrix.dtype) @ anomalies
            anomalies -= shift
        if not np.isfinite(shift).all():
            return None
        return cls(anomalies, first + shift.astype(float), rows, columns[is_kept], is_kept)


@dataclass(frozen=True)
class _GramSums:
    """With ``A`` the anomalies, ``C`` the column weights and ``m`` the columns' means."""

    gram: Array  # A C A^T
    with_means: Array  # A C (m, 1)
    means: Moments
    row_weights: Array
    extremes: Moments


def _gram_sums(values: Array, weights: Array | None, box: Box, axes: Shape) -> _GramSums | None:
    if (band := _Band.of(values, weights, axes)) is None:
        return None
    columns = band.column_weights
    extremes = Moments()
    if len(columns):
        low = float((band.anomalies.min(axis=0) + band.means).astype(values.dtype).min())
        high = float((band.anomalies.max(axis=0) + band.means).astype(values.dtype).max())
        extremes = Moments(1, 1.0, std=high - low, low=low, high=high)
        if max(-low, high) > FLOAT32_RANGE[1]:
            return None
    unit = columns.max(initial=0) or 1.0
    roots = np.sqrt(columns / unit)
    scaled = band.anomalies
    scaled *= roots.astype(values.dtype)
    beside = np.stack([band.means * roots, roots], axis=1).astype(values.dtype)
    return _GramSums(
        (scaled @ scaled.T).astype(float) * unit,
        (scaled @ beside).astype(float) * unit,
        Moments.of(band.means, columns),
        band.row_weights,
        extremes,
    )


def _add_sums(first: _GramSums | None, second: _GramSums | None) -> _GramSums | None:
    if first is None or second is None or not np.allclose(first.row_weights, second.row_weights):
        return None
    return _GramSums(
        first.gram + second.gram,
        first.with_means + second.with_means,
        first.means + second.means,
        first.row_weights,
        first.extremes + second.extremes,
    )


def _long_vectors(
    values: Array, weights: Array | None, box: Box, axes: Shape, short: Array
) -> list[tuple[Box, Array]]:
    """For each column: its anomalies times ``short``, then its mean and its weight."""
    band = _Band.of(values, weights, axes)
    if band is None:
        raise ValueError("the data changed between two reads of it; fit data that stays the same")
    found = np.zeros((len(band.is_kept), short.shape[1] + 2))
    products = (short.T.astype(values.dtype) @ band.anomalies).T
    found[band.is_kept] = np.column_stack([products, band.means, band.column_weights])
    window = tuple(slice(0, 1) if axis in axes else side for axis, side in enumerate(box))
    return [(window, found.reshape(*(side.stop - side.start for side in window), -1))]


def fit_eofs(read: ReadBands, plan: Plan, axes: Shape, dtype: np.dtype[Any]) -> KroneckerSum | None:
    """The model, or None if the data needs the general method after all."""
    options = plan.options
    configs = options.configs or ()
    sums: _GramSums | None = read(partial(_gram_sums, axes=axes), _add_sums)
    if sums is None or sums.means.count <= len(configs) or sums.extremes.std < FLOAT32_RANGE[0]:
        return None
    means = sums.means
    rows = sums.row_weights
    within = float(rows @ sums.gram.diagonal())
    offset = means.mean if options.center is True else 0.0
    gram = sums.gram
    total = within
    if not options.center_axes:
        cross = sums.with_means @ [1, -offset]
        between = means.weight * (means.std**2 + (means.mean - offset) ** 2)
        gram = gram + cross + cross[:, None] + between
        total += between
    roots = np.sqrt(rows)[:, None]
    energies, vectors = leading_eigenvectors(gram * roots * roots.T, len(configs))
    floor = 1e3 * float(np.finfo(dtype).eps) * within + 1e-10 * total
    if len(energies) < len(configs) or min(total - energies.sum(), 100 * energies[-1]) < floor:
        return None  # a Gram matrix cannot resolve so small an error

    long_shape = tuple(1 if axis in axes else size for axis, size in enumerate(plan.shape))
    found = np.empty((*long_shape, len(configs) + 2))
    for box, part in read(partial(_long_vectors, axes=axes, short=vectors * roots), operator.add):
        found[box] = part
    *products, column_means, columns = found.reshape(-1, len(configs) + 2).T
    column_means[columns == 0] = means.mean
    long = np.transpose(products)
    if not options.center_axes:
        long += np.outer((column_means - offset) * (columns > 0), (vectors * roots).sum(axis=0))
    factors = [vectors / roots, long]
    if configs[0] == long_shape:
        factors.reverse()
    group = Group(configs[0], tile_of(configs[0], plan.shape), *factors)
    center = column_means.reshape(long_shape).astype(dtype) if options.center_axes else None
    terms = group.terms(dtype)

    count = means.count * len(rows)
    variation = within + means.weight * means.std**2
    spread = within if options.center_axes else variation
    rounding = (float(np.finfo(dtype).eps) / 2 * means.rms) ** 2 * means.weight
    n_params = options.center_size(plan.shape)
    history = []
    for term, left in zip(terms, total - np.cumsum(energies) + rounding, strict=True):
        n_params += term.n_params
        rss = left / means.weight * count  # under weights with a mean of 1
        criterion = information(rss, 1.0, count, n_params, options.penalty(count))
        rel_error = math.sqrt(left / variation)
        threshold = noise_threshold(rss, count, group)
        explained = max(1 - left / spread, 0.0)
        history.append(
            Step(term.config, term.scale, explained, criterion, n_params, rel_error, threshold)
        )
    return KroneckerSum(
        terms,
        plan.shape,
        offset,
        dtype=dtype,
        rel_error=history[-1].rel_error,
        stop_reason="converged",
        history=history,
        sweeps=[history[-1].rel_error],
        explained=shares_of(energies.tolist(), (total - energies.sum()) / spread, total / spread),
        center=center,
    )
