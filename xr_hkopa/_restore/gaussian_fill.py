"""The most likely values of missing cells, under covariances learnt from the array itself.

The rearranged matrix's ``b``s and scales give the covariance of a tile. Across time, the same
comes from the configuration of the EOFs. The covariance of the whole is their Kronecker product.
Instead of cutting either off at a rank, a ridge shrinks its weak terms, and the ridge is the
size of the model. Several shifted grids share the cost of a misfit, so no tile's edge shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays.als import DAMPING
from .._arrays.inpaint import smooth_fill
from .._arrays.sizes import LONGEST_RUN
from .._arrays.types import Array
from .cycle_spinning import TILE_CELLS, Grids, even_tile

#: The number of shifted grids.
SHIFTS = 4
#: The number of conjugate gradient steps before the covariances are learnt again.
STEPS = 20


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
            in_tiles = self._tile_precision(self._anomaly, ridge * DAMPING)
            return self._solve(in_tiles)
        drift = self._anomaly.mean(axis=0)
        self._level, self._anomaly = self._level + drift, self._anomaly - drift
        in_tiles = np.asarray
        if spatial:
            in_tiles = self._tile_precision(self._across(self._whiteners, self._anomaly), DAMPING)
        white = in_tiles(self._anomaly)
        precisions = []
        self._whiteners = []
        for run in self._runs:
            rows = [
                array[run].reshape(run.stop - run.start, -1) for array in (self._anomaly, white)
            ]
            gram = (rows[0] @ rows[1].T).astype(np.float64)
            variances, modes = np.linalg.eigh(gram + gram.T)
            variances = np.maximum(variances, 0) / max(variances.mean(), 1e-30) + ridge
            modes -= modes.mean(axis=0)  # each cell's mean over time is free
            self._whiteners.append((modes / np.sqrt(variances)).T.astype(np.float32))
            precisions.append(self._whiteners[-1].T @ self._whiteners[-1])
        self._solve(lambda array: self._across(precisions, in_tiles(array)))

    def _across(self, matrices: list[Array], array: Array) -> Array:
        """Multiply each run of time by its matrix."""
        if not matrices:
            return array
        flat = array.reshape(len(array), -1)
        return np.concatenate(
            [m @ flat[run] for m, run in zip(matrices, self._runs, strict=True)]
        ).reshape(array.shape)

    def _tile_precision(self, sample: Array, ridge: float) -> Callable[[Array], Array]:
        grids = self._grids
        variances, basis = grids.spectrum(grids.extend(sample))
        variances = variances / max(variances.mean(), 1e-30) + ridge
        precision = ((basis / variances) @ basis.T).astype(np.float32)

        def apply(array: Array) -> Array:
            extended = grids.extend(array)
            total = np.zeros_like(extended)
            for box, matrix in zip(grids.boxes, grids.matrices(extended), strict=True):
                grids.add(total, box, matrix @ precision)
            return grids.fold(total)

        return apply

    def _solve(self, precision: Callable[[Array], Array]) -> None:
        """Lower ``x @ precision(x)`` over the missing cells, by conjugate gradients."""
        missing = self._missing
        cells = np.zeros_like(self._anomaly)

        def on_missing(values: Array) -> Array:
            cells[missing] = values
            return precision(cells)[missing]

        if (rhs := -precision(self._anomaly)[missing]).any():
            operator = LinearOperator((len(rhs),) * 2, on_missing, dtype=rhs.dtype)
            with np.errstate(all="ignore"):
                step = cg(operator, rhs, rtol=1e-5, maxiter=STEPS)[0]
            self._anomaly[missing] += step if np.isfinite(step).all() else 0
