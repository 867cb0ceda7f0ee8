"""The most likely values of missing cells, under covariances learnt from the array itself.

The rearranged matrix's ``b``s and scales give the covariance of a tile. Across time, the same
comes from the configuration of the EOFs. The covariance of the whole is their Kronecker product.
Instead of cutting either off at a rank, a ridge shrinks its weak terms, and the ridge is the
size of the model. Several shifted grids share the cost of a misfit, so no tile's edge shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays.als import DAMPING
from .._arrays.sizes import LONGEST_RUN
from .._arrays.types import Array
from .._kernels.gaps import smooth_fill
from .cycle_spinning import TILE_CELLS, Grids, even_tile

#: The number of shifted grids.
SHIFTS = 4
#: The preconditioner makes do with so many of them.
ROOT_SHIFTS = 2
#: The number of conjugate gradient steps before the covariances are learnt again.
STEPS = 10

#: A linear map of whole arrays.
Operator = Callable[[Array], Array]


class Covariance(NamedTuple):
    """A covariance, as products with its inverse and with its square root.

    The root is the preconditioner. It takes less than half the steps that none does.
    """

    precision: Operator
    root: Operator


class GaussianFill:
    """A running estimate of a whole array of about unit variance. Time, if any, is axis 0."""

    def __init__(self, values: Array, timed: bool) -> None:
        self._timed = timed
        self._missing = np.isnan(values)
        tile = even_tile(values.shape, TILE_CELLS, range(timed, values.ndim))
        self._grids = Grids(values.shape, tile, SHIFTS)
        self._level: Array = np.zeros(())
        if timed:
            counts = (~self._missing).sum(axis=0)
            mean = np.nansum(values, axis=0, dtype=np.float64) / np.where(counts, counts, np.nan)
            self._level = smooth_fill(mean)
        self._anomaly = smooth_fill((values - self._level).astype(np.float32))
        runs = math.ceil(len(values) / LONGEST_RUN)
        self._runs = [
            slice(len(values) * i // runs, len(values) * (i + 1) // runs) for i in range(runs)
        ]
        self._whiteners: list[Array] = []

    @property
    def estimate(self) -> Array:
        estimate: Array = self._anomaly + self._level
        return estimate

    def reveal(self, estimate: Array, values: Array) -> None:
        """Go on from an earlier estimate, with more cells observed."""
        self._missing = np.isnan(values)
        self._anomaly = (np.where(self._missing, estimate, values) - self._level).astype(np.float32)

    def improve(self, ridge: float, spatial: bool = True) -> None:
        """Learn the covariances from the estimate, and then the estimate from them."""
        if not self._timed:
            return self._solve(self._of_tiles(self._anomaly, ridge * DAMPING))
        drift = self._anomaly.mean(axis=0)
        self._level = self._level + drift
        self._anomaly = self._anomaly - drift
        tiles = Covariance(np.asarray, np.asarray)
        if spatial:
            tiles = self._of_tiles(self._across(self._whiteners, self._anomaly), DAMPING)
        steps = self._of_steps(tiles.precision(self._anomaly), ridge)
        self._solve(
            Covariance(
                lambda array: steps.precision(tiles.precision(array)),
                lambda array: steps.root(tiles.root(array)),
            )
        )

    def _of_steps(self, white: Array, ridge: float) -> Covariance:
        """The covariance across time, given the anomalies times the tiles' precision."""
        precisions = []
        roots = []
        self._whiteners = []
        for run in self._runs:
            rows = [each[run].reshape(run.stop - run.start, -1) for each in (self._anomaly, white)]
            gram = (rows[0] @ rows[1].T).astype(np.float64)
            variances, modes = np.linalg.eigh(gram + gram.T)
            variances = np.maximum(variances, 0) / max(variances.mean(), 1e-30) + ridge
            roots.append(((modes * np.sqrt(variances)) @ modes.T).astype(np.float32))
            modes -= modes.mean(axis=0)  # each cell's mean over time is free
            self._whiteners.append((modes / np.sqrt(variances)).T.astype(np.float32))
            precisions.append(self._whiteners[-1].T @ self._whiteners[-1])
        return Covariance(partial(self._across, precisions), partial(self._across, roots))

    def _across(self, matrices: list[Array], array: Array) -> Array:
        """Multiply each run of time by its matrix."""
        if not matrices:
            return array
        flat = array.reshape(len(array), -1)
        product = np.empty_like(flat)
        for matrix, run in zip(matrices, self._runs, strict=True):
            np.matmul(matrix, flat[run], out=product[run])
        return product.reshape(array.shape)

    def _of_tiles(self, sample: Array, ridge: float) -> Covariance:
        grids = self._grids
        variances, basis = grids.spectrum(grids.extend(sample))
        variances = variances / max(variances.mean(), 1e-30) + ridge
        precision = ((basis / variances) @ basis.T).astype(np.float32)
        root = ((basis * np.sqrt(variances)) @ basis.T).astype(np.float32)
        return Covariance(
            partial(grids.averaged, matrix=precision, shifts=SHIFTS),
            partial(grids.averaged, matrix=root, shifts=ROOT_SHIFTS),
        )

    def _solve(self, covariance: Covariance) -> None:
        """Lower ``x @ precision(x)`` over the missing cells, by conjugate gradients."""
        places = np.flatnonzero(self._missing)
        cells = np.zeros(self._anomaly.shape, np.float32)

        def on_missing(operator: Operator) -> LinearOperator:
            def product(values: Array) -> Array:
                cells.reshape(-1)[places] = values
                return operator(cells).take(places)

            return LinearOperator((len(places),) * 2, product, dtype=np.float32)

        rhs = -covariance.precision(self._anomaly).take(places)
        if rhs.any():
            matrix, root = map(on_missing, covariance)
            with np.errstate(all="ignore"):
                step = cg(matrix, rhs, rtol=1e-5, maxiter=STEPS, M=root)[0]
            self._anomaly[self._missing] += step if np.isfinite(step).all() else 0
