import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xr_hkopa
from docs.sparse_reader import read_slice
from tests.strategies import seeds
from tests.support import by_kron, on, rel_error
from xr_hkopa._core.sparse import golomb


@given(seeds, st.sampled_from([0.01, 0.3, 1]), st.sampled_from([1, 8, 50]), st.integers(1, 300))
def test_a_stream_gives_its_entries_back(seed, density, bits, n_terms):
    rng = np.random.default_rng(seed)
    table = rng.integers(-(2**bits), 2**bits, (9, n_terms)) * (rng.random((9, n_terms)) < density)
    tiles, places = np.nonzero(table)
    entries = golomb.Entries.of(9, tiles, places, table[tiles, places])
    back = golomb.decode(golomb.encode(entries)[0], 9, n_terms, len(places))
    for ours, theirs in zip(back, entries, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("shape", [(300,), (37, 50), (9, 20, 23), (3, 5, 11, 12)])
def test_a_sparse_block_is_a_sum_of_kronecker_products_with_orthonormal_bs(rng, shape):
    cells = rng.normal(size=shape)
    for axis in range(cells.ndim):
        cells = cells.cumsum(axis)
    model = xr_hkopa.fit(cells, rel_error=0.05, sparse=True)
    [(_, block)] = model.blocks
    np.testing.assert_allclose(by_kron(block), model.to_array(), atol=1e-5 * cells.std())
    bs = np.array([term.b.ravel() for term in block.terms])
    np.testing.assert_allclose(bs @ bs.T, np.eye(len(bs)), atol=1e-6)
    assert model.rel_error == pytest.approx(rel_error(model, cells), rel=1e-4)


def test_a_photograph_has_a_fraction_of_the_svds_error(camera):
    model = xr_hkopa.fit(camera, budget=0.1, sparse=True)
    values = np.linalg.svd(camera, compute_uv=False)
    assert model.n_params <= 0.1 * camera.size
    assert ((model.to_array() - camera) ** 2).sum() < 0.17 * (values[25:] ** 2).sum()


def test_real_ocean_through_zarr_on_a_cluster(real, client, tmp_path):
    sst = real("ersst.nc")["sst"].load()
    sst.drop_encoding().chunk(time=57).to_zarr(tmp_path / "sst")
    with on(client):
        lazy = xr.open_zarr(tmp_path / "sst")["sst"]
        lazy.hkopa.fit(sst.dims, budget=0.02, sparse=True).to_zarr(tmp_path / "model")
    model = xr.open_zarr(tmp_path / "model").load()
    back = model.hkopa.reconstruct()
    np.testing.assert_array_equal(back.isnull(), sst.isnull())
    assert model["n_params"] <= 0.02 * sst.size
    assert float(model["rel_error"]) == pytest.approx(rel_error(back, sst), rel=1e-3)
    assert model["rel_error"] < 0.018


def test_a_real_scan_and_the_reader_in_the_manual(real):
    scan = real("mri_t1.nc")["t1"][80:112, 60:124, 60:124].load()
    model = scan.hkopa.fit(scan.dims, rel_error=0.1, sparse=True, block={scan.dims[1]: 40})
    cells = read_slice(model["payload"].values, model.attrs["hkopa_source"])
    np.testing.assert_allclose(cells, model.hkopa.reconstruct(), atol=1e-4 * float(scan.std()))
    assert 0.09 < rel_error(cells, scan) <= 0.1


@pytest.mark.parametrize("dims", [("y", "x"), ("x",)])
def test_chunks_of_whole_slices_are_fitted_as_they_are(dims, monkeypatch):
    monkeypatch.setattr("xr_hkopa._dask.stacks.CPU_COUNT", 1)
    huge = xr.DataArray(da.zeros((2400, 721, 1440), chunks=(24, -1, -1)), dims=("t", "y", "x"))
    assert huge.hkopa.fit(dims, rmse=1, sparse=True)["rel_error"].chunks[0] == (24,) * 100

    values = np.random.default_rng(0).normal(size=(22, 3, 2000)).cumsum(axis=2)
    data = xr.DataArray(values, dims=("t", "y", "x"))
    models = [data.chunk(t=size).hkopa.fit(dims, rmse=0.3, sparse=True) for size in (1, 4)]
    first, second = (model.hkopa.reconstruct().values for model in models)
    np.testing.assert_array_equal(first, second)
    assert 0 < np.sqrt(np.mean((first - values) ** 2)) <= 0.3
