import subprocess
import sys

SCRIPT = """
import numpy as np, scipy.linalg, xarray as xr, xr_hkopa
from threadpoolctl import threadpool_info

def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

before, seen = blas_threads(), []
stack = xr.DataArray(np.random.default_rng(0).normal(size=(8, 16, 16))).chunk(dim_0=1)
model = stack.hkopa.fit(stop=lambda _: not seen.append(blas_threads()))
for workers in 2, 1, 3, 2:  # each count has a pool of threads of its own
    model.compute(num_workers=workers)
    assert blas_threads() == before
assert seen == [{1}] * 32, seen
"""


def test_blas_has_one_thread_within_tasks_and_its_own_after():
    assert subprocess.run([sys.executable, "-c", SCRIPT], check=False).returncode == 0
