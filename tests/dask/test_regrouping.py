import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback

from tests.support import counting
from xr_hkopa._dask.regrouping import regrouped


class Held(Callback):
    """The most bytes of arrays that the scheduler held."""

    most = 0

    def _posttask(self, key, result, dsk, state, worker):
        held = sum(getattr(value, "nbytes", 0) for value in state["cache"].values())
        self.most = max(self.most, held)


@pytest.mark.parametrize("limit", [1, 3000, 20_000, 10**9])
@pytest.mark.parametrize("given", [(1, 50, 70), (3, 21, 70), (20, 5, 5), (20, 50, 70)])
def test_the_values_and_chunks_are_those_of_rechunk(given, limit):
    array = da.from_array(np.random.default_rng(0).random((20, 50, 70)), given)
    with dask.config.set({"hkopa.regroup-limit": limit}):
        found = regrouped(array, (8, 16, 32))
    assert found.chunks == array.rechunk((8, 16, 32)).chunks
    np.testing.assert_array_equal(found, array)


def test_a_limit_trades_reads_for_memory(tmp_path):
    values = np.random.default_rng(0).random((16, 128, 64)).cumsum(1)
    zarr.create_array(tmp_path / "maps", data=values, chunks=(1, 128, 64))
    found, block = {}, {"t": 16, "y": 16, "x": 32}
    for limit in None, values.nbytes // 4:
        store, path = counting(tmp_path / "maps"), tmp_path / f"{limit}.zarr"
        data = xr.DataArray(da.from_zarr(zarr.open_array(store, mode="r")), dims=tuple(block))
        with dask.config.set({"hkopa.regroup-limit": limit}, scheduler="sync"), Held() as held:
            data.hkopa.compress(path, dims=data.dims, max_error=0.1, block=block)
        assert np.abs(xr.open_dataarray(path, engine="hkopa") - values).max() <= 0.1
        found[bool(limit)] = set(store.reads.values()), held.most / values.nbytes
    assert (found[False][0], found[True][0]) == ({1}, {4})
    assert found[True][1] < 0.5 < found[False][1]
