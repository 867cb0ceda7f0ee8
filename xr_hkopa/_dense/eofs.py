"""EOFs as a plain SVD, which they are when land never changes and the weights separate.

The slice is a matrix whose rows are its short side, usually time. One pass over bands of columns
gives the Gram matrix of the rows, and a second pass gives the long vectors. Each column's mean is
handled apart in float64, so a large mean costs no precision.
"""

from __future__ import annotations

import logging
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays.configs import sides, tile_of
from .._arrays.geometry import collapsed, collapsed_box, extent
from .._arrays.masks import compact
from .._arrays.moments import Moments
from .._arrays.precision import FLOAT32_RANGE
from .._arrays.terms import Group, Term
from .._arrays.thresholds import GRAM_SIDE
from .._arrays.types import Array, Box, Shape
from .._model.base import shares_of
from .._model.history import Step
from .._model.kronecker_sum import KroneckerSum
from .._paper.criterion import information, noise_threshold
from .options import Options
from .plan import Plan
from .residual.svd import leading_eigenvectors

logger = logging.getLogger("xr_hkopa")

#: What the terms leave must exceed so many last places of the anomalies' sum of squares, and this
#: share of the one that includes the means.
GRAM_ULPS = 1e3
MEANS_RESOLUTION = 1e-10
#: The last term may be smaller than that by this factor.
WEAKEST_TERM = 100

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
    window = collapsed_box(box, axes)
    return [(window, found.reshape(*extent(window), -1))]


class _Spectrum(NamedTuple):
    """The SVD's short side. Sums of squares are weighted."""

    energies: Array
    #: The singular vectors (rows, terms) of the matrix whose rows are scaled by ``roots``.
    vectors: Array
    roots: Array
    #: The data's sum of squares about the offset or the center, and the one that shares are of.
    total: float
    explainable: float
    #: The one about the mean of all cells.
    variation: float


def _spectrum(sums: _GramSums, options: Options, offset: float, eps: float) -> _Spectrum | None:
    """None if a Gram matrix cannot resolve the last term, or what the terms leave."""
    rank = len(options.configs or ())
    means = sums.means
    within = float(sums.row_weights @ sums.gram.diagonal())
    variation = within + means.weight * means.std**2
    gram = sums.gram
    total = explainable = within
    if not options.center_axes:  # the columns' means go back in
        cross = sums.with_means @ [1, -offset]
        between = means.weight * (means.std**2 + (means.mean - offset) ** 2)
        gram = gram + cross + cross[:, None] + between
        total += between
        explainable = variation
    roots = np.sqrt(sums.row_weights)[:, None]
    energies, vectors = leading_eigenvectors(gram * roots * roots.T, rank)
    floor = GRAM_ULPS * eps * within + MEANS_RESOLUTION * total
    if len(energies) < rank or min(total - energies.sum(), WEAKEST_TERM * energies[-1]) < floor:
        return None
    return _Spectrum(energies, vectors, roots, total, explainable, variation)


def _history(
    terms: list[Term], group: Group, spectrum: _Spectrum, sums: _GramSums, plan: Plan
) -> list[Step]:
    means = sums.means
    count = means.count * len(sums.row_weights)
    rounding = (float(np.finfo(terms[0].a.dtype).eps) / 2 * means.rms) ** 2 * means.weight
    tails = spectrum.total - np.cumsum(spectrum.energies) + rounding
    n_params = plan.options.center_size(plan.shape)
    history = []
    for term, left in zip(terms, tails, strict=True):
        n_params += term.n_params
        rss = left / means.weight * count  # under weights with a mean of 1
        step = Step(
            config=term.config,
            scale=term.scale,
            explained=max(1 - left / spectrum.explainable, 0.0),
            criterion=information(rss, 1.0, count, n_params, plan.options.penalty(count)),
            n_params=n_params,
            rel_error=math.sqrt(left / spectrum.variation),
            threshold=noise_threshold(rss, count, group),
        )
        history.append(step)
    return history


def fit_eofs(read: ReadBands, plan: Plan, axes: Shape, dtype: np.dtype[Any]) -> KroneckerSum | None:
    """The model, or None if the data needs the general method after all."""
    options = plan.options
    configs = options.configs or ()

    # The first read gives the short vectors.
    sums: _GramSums | None = read(partial(_gram_sums, axes=axes), _add_sums)
    if sums is None or sums.means.count <= len(configs) or sums.extremes.std < FLOAT32_RANGE[0]:
        return None
    offset = sums.means.mean if options.center is True else 0.0
    spectrum = _spectrum(sums, options, offset, float(np.finfo(dtype).eps))
    if spectrum is None:
        return None

    logger.debug("%d terms of %s are found as EOFs", len(configs), configs[0])

    # The second projects each column on them.
    projectors = spectrum.vectors * spectrum.roots
    long_shape = collapsed(plan.shape, axes)
    found = np.empty((*long_shape, len(configs) + 2))
    for box, part in read(partial(_long_vectors, axes=axes, short=projectors), operator.add):
        found[box] = part
    *products, column_means, column_weights = found.reshape(-1, len(configs) + 2).T
    column_means[column_weights == 0] = sums.means.mean
    long = np.transpose(products)
    center = None
    if options.center_axes:
        center = column_means.reshape(long_shape).astype(dtype)
    else:
        long += np.outer((column_means - offset) * (column_weights > 0), projectors.sum(axis=0))

    factors = [spectrum.vectors / spectrum.roots, long]
    if configs[0] == long_shape:
        factors.reverse()
    group = Group(configs[0], tile_of(configs[0], plan.shape), *factors)
    terms = group.terms(dtype)
    history = _history(terms, group, spectrum, sums, plan)
    start = spectrum.total / spectrum.explainable
    left = start - spectrum.energies.sum() / spectrum.explainable
    return KroneckerSum(
        terms,
        plan.shape,
        offset,
        dtype=dtype,
        rel_error=history[-1].rel_error,
        stop_reason="converged",
        history=history,
        sweeps=[history[-1].rel_error],
        explained=shares_of(spectrum.energies.tolist(), left, start),
        center=center,
    )
