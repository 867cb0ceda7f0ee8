"""Each runs in a process of its own, where nothing else limits BLAS."""

import subprocess
import sys

SETUP = """
import numpy as np, scipy.linalg, xarray as xr, xr_hkopa
from threadpoolctl import threadpool_info

def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def look(history):
    seen.append(blas_threads())
    return True

before, seen, rng = blas_threads(), [], np.random.default_rng(0)
"""
IN_TASKS = """
model = xr.DataArray(rng.normal(size=(8, 16, 16))).chunk(dim_0=1).hkopa.fit(stop=look)
for workers in 2, 1, 3, 2:  # each count has a pool of threads of its own
    model.compute(num_workers=workers)
    assert blas_threads() == before
assert seen == [{1}] * 32, seen
"""
IN_MEMORY = """
for shape in (16, 16), (2048, 2048):
    xr_hkopa.fit(rng.normal(size=shape), stop=look, candidates=[(4, 4)])
    assert blas_threads() == before
assert seen == [{1}, before], seen
"""


def passes(script):
    return subprocess.run([sys.executable, "-c", SETUP + script], check=False).returncode == 0


def test_blas_has_one_thread_within_tasks_and_its_own_after():
    assert passes(IN_TASKS)


def test_blas_has_one_thread_for_a_small_fit_and_its_own_for_a_large_one():
    assert passes(IN_MEMORY)


OVERLAPPING = """
import threading
from functools import partial
from threadpoolctl import threadpool_limits
from xr_hkopa._dask.threads import one_blas_thread

def seen_by_the_later_task(limit):
    began, may_end = threading.Event(), threading.Event()
    def first():
        with limit():
            began.set()
            may_end.wait()
    task = threading.Thread(target=first)
    task.start()
    began.wait()
    with limit():
        may_end.set()
        task.join()
        return blas_threads()

assert seen_by_the_later_task(one_blas_thread) == {1}
assert blas_threads() == before
assert seen_by_the_later_task(partial(threadpool_limits, 1, "blas")) == before
"""


def test_our_limit_outlasts_the_first_task_and_threadpoolctls_own_does_not():
    assert passes(OVERLAPPING)
