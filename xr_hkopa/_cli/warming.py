"""Compiling every kernel ahead of time, by making small calls of every kind."""

from __future__ import annotations

import itertools
from typing import Any

import dask.array as da
import numpy as np

from .._api import fill, fit
from .._codec import payload
from .._codec.legacy import entropy, format_1, transforms
from .._codec.targets import Target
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
    for dtype in np.float32, np.float64:
        smooth: Any = noise[:64].cumsum(0).cumsum(1).reshape(8, 40, 64).astype(dtype)
        smooth[:, :3, :3] = np.nan
        samples: list[Any] = [(smooth, 30), (np.round(smooth), 0), (noise.astype(dtype), 0.1)]
        for cells, bound in samples:
            data = payload.encode(cells, Target(max_error=bound))[0]
            payload.decode(data, cells.shape, cells.dtype)
        fill(smooth[:, :12, :12], everywhere=True)
    transforms.undone(entropy.decode(b"", (1, 8, 8)), transforms.Transform.PYRAMID)
    format_1.integers(b"\0", (2,))
    if cache.failures:
        raise OSError(f"the kernels cannot be saved: {cache.failures[0]}; set NUMBA_CACHE_DIR")
