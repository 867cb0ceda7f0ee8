"""Terms of one configuration whose longer factor is too large for a worker.

The short factors come from ``svd_compressed``. Given those, each entry of a long factor is a small
least-squares problem on the data, so the long factors are a lazy function of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..._arrays import als
from ..._arrays.configs import sides, tile_of
from ..._arrays.moments import Moments, rounding_error
from ..._arrays.precision import NEGLIGIBLE
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Box, Config, Shape
from ..._dense.plan import Plan
from ..._dense.residual.checkpoint import Journal
from ..._dense.residual.tile_weights import POLISH_STEPS, POLISH_TOL
from ..._model.base import shares_of
from ..._model.kronecker_sum import KroneckerSum
from ..._model.projection import DAMPING
from .chunk import Chunk, View
from .compressed import svd, width_for, without_shuffle, work_dtype
from .reader import Reader


@dataclass(frozen=True)
class LazyModel:
    """A model whose terms are ``scales[k] * kron(a[..., k], b[..., k])``."""

    rest: KroneckerSum  # all but the terms
    scales: Array
    a: Any
    b: Any

    @classmethod
    def of(cls, model: KroneckerSum, config: Config, tile: Shape) -> LazyModel:
        """The model of a slice that is constant or empty."""
        return cls(model, np.empty(0), np.empty((*config, 0)), np.empty((*tile, 0)))

    def compute(self) -> KroneckerSum:
        terms = []
        if rank := len(self.scales):
            a, b = dask.compute(self.a, self.b)
            factors = a.reshape(-1, rank) * self.scales, b.reshape(-1, rank).astype(float)
            terms = Group(a.shape[:-1], b.shape[:-1], *factors).terms(self.rest.dtype)
        return replace(self.rest, terms=terms)


def _cells(
    values: Array, weights: Array | None, box: Box, view: View, *, power: float | None, dtype: Any
) -> Array:
    """The data times a power of its weights or, without a power, the weights."""
    chunk = Chunk(values.astype(dtype, copy=False), weights, box, view, (), inpaint=False)
    if chunk.weights is None:
        return chunk.data
    return chunk.weights if power is None else chunk.data * chunk.weights**power


def _pairs(factor: da.Array) -> da.Array:
    rank = factor.shape[1]
    return factor.map_blocks(als.pairs, chunks=(factor.chunks[0], rank * (rank + 1) // 2))


def fit_large(
    reader: Reader, moments: Moments, dtype: np.dtype[Any], plan: Plan, journal: Journal
) -> LazyModel:
    options = plan.options
    shape = plan.shape
    unit = moments.unit
    assert options.configs is not None
    config: Config = options.configs[0]
    rank = len(options.configs)
    sizes = sides(config, shape)
    weighted = reader.weights is not None or moments.count < math.prod(shape)
    view = View(shape, shape, moments, moments.mean if options.center else 0.0, weighted)
    width = max(width_for(rank, min(sizes)), weighted * rank * (rank + 1) // 2)
    layout = without_shuffle(shape, config, tuple(map(max, reader.chunks)), width)
    side = Side.RIGHT if sizes[Side.LEFT] > sizes[Side.RIGHT] else Side.LEFT  # the short one

    def wide(array: da.Array) -> da.Array:
        return layout.matrix(array).T if side == Side.RIGHT else layout.matrix(array)

    def matrix(power: float | None, dtype: Any = np.float64) -> da.Array:
        return wide(reader.lazy(partial(_cells, power=power, dtype=dtype), [view], shape, dtype))

    def leading() -> list[Array]:
        return [svd(matrix(0.5, work_dtype(dtype, view)), rank, options.seed)[0].compute()]

    short = np.linalg.qr(journal.recall("short factors", leading)[0].astype(float))[0]
    total = moments.count * math.hypot(moments.std / unit, (moments.mean - view.offset) / unit) ** 2
    if weighted:
        tol = options.tol or POLISH_TOL
        sweeps = options.max_sweeps or POLISH_STEPS
        fitted = _weighted(matrix(1.0), matrix(None), short, total, (tol, sweeps), journal)
    else:
        long = _times(matrix(1.0).T, short)
        [gram] = journal.recall("gram", lambda: [(long.T @ long).compute()])
        fitted = short, long, (np.eye(rank), gram, gram), [total - np.trace(gram)], True
    short, long, (short_gram, long_gram, plain_gram), errors, converged = fitted
    # Rotate to an SVD under the weights.
    root = np.linalg.cholesky(short_gram)
    energies, rotation = (each[..., ::-1] for each in np.linalg.eigh(root.T @ long_gram @ root))
    kept = energies > NEGLIGIBLE * energies[0]
    short = short @ np.linalg.solve(root.T, rotation[:, kept])
    mixing = root @ rotation[:, kept]
    norms = np.linalg.norm(short, axis=0), np.sqrt(np.diag(mixing.T @ plain_gram @ mixing))
    signs = np.sign(np.take_along_axis(short, np.abs(short).argmax(axis=0)[None], 0))
    factors = [np.empty(short.shape, dtype)] * 2
    factors[side][layout.order(side)] = short * signs / norms[0]
    factors[side] = factors[side].reshape(*(config, tile_of(config, shape))[side], -1)
    factors[1 - side] = layout.on_grid(_times(long, mixing * signs / norms[1]), 1 - side).astype(
        dtype
    )
    rounding = rounding_error(dtype) * moments.rms / moments.std / 2
    variation = moments.count * (moments.std / unit) ** 2
    errors = [math.hypot(math.sqrt(max(rss, 0) / variation), rounding) for rss in errors]
    rest = KroneckerSum(
        (),
        shape,
        view.offset,
        dtype=dtype,
        rel_error=errors[-1],
        stop_reason="converged" if converged else "max_sweeps",
        sweeps=errors,
        explained=shares_of(energies[kept].tolist(), errors[-1] ** 2, total / variation),
    )
    return LazyModel(rest, norms[0] * norms[1] * unit, *factors)


def _computed(arrays: tuple[da.Array, ...]) -> list[Array]:
    return list(dask.compute(*arrays))


def _times(matrix: da.Array, factor: Any) -> da.Array:
    return da.tensordot(matrix, da.asarray(factor).rechunk((matrix.chunks[1], -1)), 1)


def _weighted(
    data: da.Array,
    weights: da.Array,
    short: Array,
    total: float,
    limits: tuple[float, int],
    journal: Journal,
) -> tuple[Array, da.Array, tuple[Array, Array, Array], list[float], bool]:
    """Alternating least squares. ``data`` is already multiplied by the weights."""
    tol, sweeps = limits
    errors: list[float] = []
    while True:
        rhs = _times(data.T, short)
        long = da.map_blocks(
            partial(als.solve_rows, damping=DAMPING),
            _times(weights.T, als.pairs(short)),
            rhs,
            chunks=rhs.chunks,
            meta=np.empty((0, 0)),
        )
        by_column = weights.sum(axis=0)[:, None]
        sums = (
            (long * rhs).sum(),
            _times(weights, _pairs(long)),
            _times(data, long),
            weights.sum(axis=1)[:, None],
            (long * by_column).T @ long,
            long.T @ long,
        )
        found = journal.recall(("sweep", len(errors)), partial(_computed, sums))
        gain, grams, rhs, by_row, long_gram, plain_gram = found
        errors.append(total - float(gain))
        converged = len(errors) > 1 and errors[-2] - errors[-1] <= tol * abs(errors[-1])
        if converged or len(errors) >= sweeps:
            short_gram = (short * by_row).T @ short / by_row.sum()
            return short, long, (short_gram, long_gram, plain_gram), errors, converged
        short = np.linalg.qr(als.solve_rows(grams, rhs, DAMPING))[0]
