import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_has_one_thread_within_tasks_and_its_own_after(rng):
    seen = []
    stack = xr.DataArray(rng.normal(size=(6, 16, 16))).chunk(dim_0=1)
    stack[0].compute().hkopa.fit()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        stack.hkopa.fit(stop=lambda _: not seen.append(blas_threads())).compute(num_workers=3)
        assert blas_threads() == before
    assert seen == [{1}] * 6
