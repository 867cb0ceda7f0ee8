"""Dense terms for each block, toward a size or an error.

A block is its mean and one configuration. Its spectra give its error at every rank of every tile,
so the parameters can be shared out before any term is formed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import als
from .._arrays.configs import ConfigSet, tile_of
from .._arrays.geometry import cover, extent, grid_of, windows
from .._arrays.masks import compact
from .._arrays.moments import Moments, rms_difference
from .._arrays.precision import CANCELLATION, GRAM_RESOLUTION
from .._arrays.sizes import CACHE_CELLS
from .._arrays.terms import Group
from .._arrays.tiling import mirror_to, rearrange, zeros_to
from .._arrays.types import Array, Box, Shape
from .._dense.fitting import setting_for
from .._dense.options import Options
from .._dense.plan import Plan
from .._dense.residual.svd import eigenvalues, leading_eigenvectors
from .._dense.sources import ArraySource
from .._kernels.gaps import fill_gaps
from .._kernels.jit import kernel
from .._kernels.vectors import add_multiple, dot, weighted_dot
from .._model.base import Fitted, Observed, shares_of
from .._model.history import StopReason
from .._model.kronecker_sum import KroneckerSum
from .allocation import POINT, POINTS, thin
from .blocking import Blocking, term_params
from .solver import BlockSolver


def _is_plain(values: Array, weights: Array | None) -> bool:
    return weights is None and not np.isnan(values).any()


def _matrices(stack: Array, tile: Shape) -> Array:
    """The rearranged matrix of each block of a stack, which is mirrored out to whole tiles."""
    shape = cover(stack.shape[1:], tile)
    if shape != stack.shape[1:]:
        stack = mirror_to(stack, (len(stack), *shape))
    matrices = rearrange(stack, (len(stack), *tile_of(tile, shape)))
    return matrices.reshape(len(stack), -1, math.prod(tile))


def _tall(matrices: Array) -> Array:
    return matrices if matrices.shape[-2] >= matrices.shape[-1] else matrices.mT


def _factors(matrix: Array, rank: int, fine: bool) -> tuple[Array, Array]:
    """The truncated SVD, as ``left @ right.T``."""
    tall = _tall(matrix)
    if fine:
        short = np.linalg.svd(tall, full_matrices=False)[2][:rank].T
    else:
        short = leading_eigenvectors(tall.T @ tall, rank)[1]
    return (tall @ short, short) if tall is matrix else (short, tall @ short)


def _is_fine(options: Options, spread: float) -> bool:
    """Whether the error is so small that spectra must come from a full SVD."""
    return (options.relative_to(spread).rel_error or 1) ** 2 < CANCELLATION


def _offers(blocking: Blocking, shape: Shape) -> Array:
    """The mean alone, and then each tile at every rank that is no larger than a copy."""
    offers = [(0.0, 1, 0, 0)]
    for number, tile in enumerate(blocking.tiles(shape)):
        cost = term_params(shape, tile)
        most = min((math.prod(shape) + 1) // cost, blocking.options.max_terms or 2**15 - 1)
        offers += [(0.0, 1 + rank * cost, rank, number) for rank in range(1, most + 1)]
    return np.array(offers, POINT)


def _price_plain(stack: Array, blocking: Blocking) -> Array:
    """The points (blocks, POINTS) of a stack of complete blocks in float64, which it overwrites."""
    shape = stack.shape[1:]
    axes = tuple(range(1, stack.ndim))
    units = np.maximum(np.abs(stack).max(axes, keepdims=True), 1e-300)
    stack /= units
    stack -= stack.mean(axes, keepdims=True)
    offers = _offers(blocking, shape)
    flat = stack.reshape(len(stack), -1)
    rss = np.zeros((len(stack), len(offers)))
    rss[:, 0] = np.einsum("ij,ij->i", flat, flat)
    spread = float((np.sqrt(rss[:, 0] / flat.shape[1]) * units.ravel()).max())
    for number, tile in enumerate(blocking.tiles(shape)[:-1]):
        tall = _tall(_matrices(stack, tile))
        if _is_fine(blocking.options, spread):
            energies = np.linalg.svd(tall, compute_uv=False)[:, ::-1] ** 2
        else:
            energies = np.maximum(eigenvalues(tall.mT @ tall)[:, ::-1], 0)
            energies[:, 0] += GRAM_RESOLUTION * rss[:, 0]
        # Mirrored cells count in these, so they are upper bounds.
        tails = np.cumsum(energies, axis=1)[:, ::-1]
        mine = np.flatnonzero((offers["tile"] == number) & (offers["rank"] > 0))
        rss[:, mine] = tails[:, np.minimum(offers["rank"][mine], tails.shape[1] - 1)]
    return thin(np.sqrt(rss) * units.reshape(-1, 1), offers)


def _price_weighted(values: Array, weights: Array | None, blocking: Blocking) -> Array:
    """The points (POINTS,) of one block: the weighted errors of the start of a weighted fit."""
    moments = Moments.of(values, weights)
    offers = _offers(blocking, values.shape)
    rss = np.zeros(len(offers))
    if moments.std:
        data, weight = _standardised(values, weights, moments)
        rss[0] = np.vdot(data * weight, data)
        fine = _is_fine(blocking.options, moments.std)
        for number, tile in enumerate(blocking.tiles(values.shape)[:-1]):
            mine = np.flatnonzero((offers["tile"] == number) & (offers["rank"] > 0))
            if len(mine) and blocking.options.to_error:
                rss[mine] = _weighted_errors(data, weight, tile, offers["rank"][mine], fine)
            elif len(mine):
                rss[mine] = _balanced_errors(data, weight, tile, offers["rank"][mine])
    return np.asarray(thin(np.sqrt(rss)[None] * moments.std, offers)[0])


def _standardised(values: Array, weights: Array | None, moments: Moments) -> tuple[Array, Array]:
    """A block at unit variance with its gaps inpainted, and its weights."""
    weight = np.where(np.isnan(values), 0.0, 1.0 if weights is None else np.float64(weights))
    data = np.where(weight > 0, (values - np.float64(moments.mean)) / moments.std, np.nan)
    return fill_gaps(data, compact(weight <= 0)), weight


@kernel
def _errors_by_rank(
    matrix: Array, weights: Array, left: Array, right: Array, ranks: Array
) -> Array:
    """The weighted sum of squares (k,) that each of the rising ``ranks`` (k,) leaves.

    ``matrix`` and ``weights`` are (m, n), ``left`` is (m, rank), and ``right`` is (rank, n).
    """
    errors = np.zeros(len(ranks))
    for i in range(len(matrix)):
        if not dot(weights[i], weights[i]):
            continue
        rest = matrix[i].copy()
        term = 0
        for k in range(len(ranks)):
            while term < ranks[k]:
                add_multiple(rest, -left[i, term], right[term])
                term += 1
            errors[k] += weighted_dot(rest, rest, weights[i])
    return errors


def _balanced(data: Array, weights: Array, tile: Shape) -> tuple[Array, Array, Array, Array]:
    """The rearranged data and weights, and ``als.balance`` of those weights."""
    matrix = _matrices(data[None], tile)[0]
    laid_out = _matrices(zeros_to(weights, cover(data.shape, tile))[None], tile)[0]
    return matrix, laid_out, *als.balance(laid_out.sum(axis=1), laid_out.sum(axis=0))


def _balanced_errors(data: Array, weights: Array, tile: Shape, ranks: Array) -> Array:
    """Estimates of ``_weighted_errors`` from a spectrum alone, which will do under a budget."""
    matrix, _, rows, columns = _balanced(data, weights, tile)
    tall = _tall(matrix * rows[:, None] * columns)
    energies = np.maximum(eigenvalues(tall.T @ tall)[::-1], 0)
    tails = np.cumsum(energies)[::-1] + GRAM_RESOLUTION * energies.sum()
    return np.asarray(tails[np.minimum(ranks, len(tails) - 1)])


def _weighted_errors(data: Array, weights: Array, tile: Shape, ranks: Array, fine: bool) -> Array:
    """The weighted sums of squares that the balanced SVD leaves at these ranks."""
    matrix, laid_out, rows, columns = _balanced(data, weights, tile)
    left, right = _factors(matrix * np.outer(rows, columns), int(ranks[-1]), fine)
    parts = [matrix, laid_out, left / rows[:, None], right.T / columns]
    if len(rows) > len(columns):  # the kernel wants long rows
        parts = [parts[0].T, parts[1].T, parts[3].T, parts[2].T]
    matrix, laid_out, left, right = map(np.ascontiguousarray, parts)
    return _errors_by_rank(matrix, laid_out, left, right, ranks.astype(np.int64))


def form_block(
    observed: Observed, tile: Shape, rank: int, options: Options, reason: StopReason
) -> Fitted:
    """The mean of a block, and its leading terms of one tile."""
    values, weights = observed
    shape = values.shape
    moments = Moments.of(values, weights)
    if not moments.count:
        return Fitted(KroneckerSum._empty(shape, values.dtype), moments, 0.0)
    config = grid_of(shape, tile)
    terms = []
    if rank and moments.std and (_is_plain(values, weights) or tile == shape):
        data = np.nan_to_num((values - np.float64(moments.mean)) / moments.std, copy=False)
        factors = _factors(_matrices(data[None], tile)[0], rank, _is_fine(options, moments.std))
        terms = Group(config, tile, *factors).terms(values.dtype, moments.std)
    elif rank and moments.std:
        source = ArraySource(values, weights, moments)
        grid = ConfigSet(cover(shape, tile), [config])
        plan = Plan(Options(configs=[config], center=True), shape, (grid,), math.inf, math.inf)
        residual = source.residual(setting_for(source, plan, grid))
        terms = residual.take(config, rank).canonical().terms(values.dtype, residual.unit)
    model = KroneckerSum(terms, shape, moments.mean, dtype=values.dtype)
    if terms:
        rmse = rms_difference(model._cells(list(map(np.arange, shape))), values, weights)
    else:
        rmse = math.hypot(moments.std, float(values.dtype.type(moments.mean)) - moments.mean)
    rel_error = rmse / (moments.std or 1)
    shares = shares_of([(term.scale / moments.std) ** 2 for term in terms], rel_error**2)
    model = replace(model, rel_error=rel_error, stop_reason=reason, explained=shares)
    return Fitted(model, moments, rmse)


class DenseSolver(BlockSolver):
    def price(self, region: Observed) -> Array:
        blocking = self.blocking
        shape = region.values.shape
        points = np.empty((*grid_of(shape, blocking.block), POINTS), POINT)
        alike: dict[Shape, list[tuple[Shape, Box]]] = {}
        for place, box in windows(shape, blocking.block):
            if _is_plain(*region.within(box)):
                alike.setdefault(extent(box), []).append((place, box))
            else:
                points[place] = _price_weighted(*region.within(box), blocking)
        for block_shape, blocks in alike.items():
            step = max(CACHE_CELLS // math.prod(block_shape), 1)
            for start in range(0, len(blocks), step):
                places, stacked = zip(*blocks[start : start + step], strict=True)
                stack = np.array([region.values[box] for box in stacked], np.float64)
                points[tuple(zip(*places, strict=True))] = _price_plain(stack, blocking)
        return points

    def form_block(self, block: Observed, choice: Any, reason: StopReason) -> Fitted:
        tile = self.blocking.tiles(block.values.shape)[choice["tile"]]
        return form_block(block, tile, int(choice["rank"]), self.blocking.options, reason)
