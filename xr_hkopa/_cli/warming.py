"""Compiling every kernel ahead of time, by making small calls of every kind."""

from __future__ import annotations

import itertools

import dask.array as da
import numpy as np

from .._api import fit
from .._archive.block import format_1
from .._archive.block.encode import encode
from .._archive.block.targets import Target
from .._kernels import cache
from .._kernels.scoring import PYTHON_CALLS


def warm() -> None:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(384, 320))
    # Terms of nested configurations, and scales too far apart for float32.
    planted = np.kron(noise[:4, :4], noise[:96, :80]) + np.kron(noise[:8, :8], noise[-48:, -40:])
    for dtype, level, gaps in itertools.product((np.float32, np.float64), (0, 1e4), (False, True)):
        large = (planted + noise / 10 + level).astype(dtype)
        large[0, 0] = np.nan if gaps else large[0, 0]
        fit(large, n_terms=3, progress=False).to_array()
        fit(large[:48, :40], n_terms=2, search="exhaustive", progress=False)
        fit(large[:48, :40], n_terms=PYTHON_CALLS, progress=False)
        fit(large[:48, :40], n_terms=3, progress=False)
        fit(large[:48, :41], budget=0.3, progress=False)
        fit(da.from_array(large[:48, :40], 25), n_terms=3, solver="subspace", progress=False)
        fit(large[:48, :40], rel_error=0.3, block=(24, 20), progress=False)
        fit(large, rel_error=0.1, sparse=True, progress=False) @ noise[0]
    encode(noise.cumsum(0), Target("max_error", 0.5))
    format_1.integers(b"\0", (2,))
    if cache.failures:
        raise OSError(f"the kernels cannot be saved: {cache.failures[0]}; set NUMBA_CACHE_DIR")
