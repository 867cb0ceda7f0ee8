import os
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import xr_hkopa
from docs.sparse_reader import read_slice
from tests.strategies import seeds
from tests.support import by_kron, on, rel_error
from xr_hkopa._sparse import golomb, transform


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
    monkeypatch.setattr("xr_hkopa._dask.blocks.fitting.CPU_COUNT", 1)
    huge = xr.DataArray(da.zeros((2400, 721, 1440), chunks=(24, -1, -1)), dims=("t", "y", "x"))
    assert huge.hkopa.fit(dims, rmse=1, sparse=True)["rel_error"].chunks[0] == (24,) * 100

    values = np.random.default_rng(0).normal(size=(22, 3, 2000)).cumsum(axis=2)
    data = xr.DataArray(values, dims=("t", "y", "x"))
    models = [data.chunk(t=size).hkopa.fit(dims, rmse=0.3, sparse=True) for size in (1, 4)]
    first, second = (model.hkopa.reconstruct().values for model in models)
    np.testing.assert_array_equal(first, second)
    assert 0 < np.sqrt(np.mean((first - values) ** 2)) <= 0.3


def test_a_joint_fit_keeps_whole_maps_in_a_task_and_gives_the_same_rows(monkeypatch, tmp_path):
    values = np.random.default_rng(0).normal(size=(24, 600, 700)).cumsum(axis=2).astype("f4")
    data = xr.DataArray(values, dims=("t", "y", "x"))
    options = {"rmse": 2, "sparse": True, "block": {"t": 2, "y": 400, "x": 400}}
    monkeypatch.setattr("xr_hkopa._dask.blocks.fitting.CPU_COUNT", 1)
    by_maps = data.chunk(t=1).hkopa.fit(data.dims, **options)
    by_regions = data.chunk(t=2, y=300, x=350).hkopa.fit(data.dims, **options)
    assert by_maps["payload"].chunks[0] == (4,) * 12
    assert by_regions["payload"].chunks[0] == (1,) * 48
    by_maps.to_zarr(tmp_path)
    stored = xr.open_zarr(tmp_path)
    np.testing.assert_array_equal(stored["payload_key"], by_regions["payload_key"])
    assert stored["payload_key"].data.npartitions == 1
    window = {"t": slice(20, 23), "y": slice(390, 410), "x": slice(380, None)}
    errors = stored.isel(window).hkopa.reconstruct() - data.isel(window)
    assert 0 < errors.std() < 3


def test_steps_with_nothing_in_common_get_tiles_one_step_deep(rng):
    showers = gaussian_filter(rng.normal(size=(24, 64, 64)), (0, 2, 2))
    [block] = xr_hkopa.fit(np.maximum(showers - 0.15, 0), rel_error=0.02, sparse=True).parts
    assert block.tile[0] == 1


def test_vectors_are_learnt_where_cosines_would_not_do(rng):
    patterns = rng.normal(size=(2, 16))
    planted = np.kron(rng.normal(size=(48, 48)), np.outer(*patterns))
    [block] = xr_hkopa.fit(planted, rel_error=0.01, sparse=True).parts
    assert block.n_params < 2 * 48 * 48  # each of the 256 cosines of a tile would take as many


def test_more_entries_than_expected_take_a_second_pass(rng):
    cells = rng.normal(size=(64, 64)).astype("f4")
    numbers = np.arange(64)
    order = np.arange(64, dtype=np.uint32)
    found = transform.project(cells, [np.eye(8)] * 2, order, numbers, np.full(64, 0.5), expected=1)
    tiles = xr_hkopa.rearrange(cells, (8, 8))
    np.testing.assert_array_equal(found.values, tiles[abs(tiles) > 0.5])
    np.testing.assert_allclose(found.remainders, (tiles**2).sum(1, where=abs(tiles) <= 0.5), 1e-5)


def test_a_processor_without_wide_lanes_fits_and_reads_alike(rng, tmp_path):
    cells = rng.normal(size=(20, 45, 50)).cumsum(axis=0).cumsum(axis=2).astype("f4")
    model = xr_hkopa.fit(cells, rel_error=0.05, sparse=True)
    (tmp_path / "given").write_bytes(pickle.dumps((cells, model, model.to_array())))
    code = """
import pathlib, pickle, numpy, xr_hkopa
from xr_hkopa._kernels.simd import WIDE_LANES
cells, model, expanded = pickle.loads(pathlib.Path("given").read_bytes())
assert WIDE_LANES == 8
numpy.testing.assert_allclose(model.to_array(), expanded, atol=1e-4)
again = xr_hkopa.fit(cells, rel_error=0.05, sparse=True)
assert abs(again.n_params / model.n_params - 1) < 0.01
assert abs((again.to_array() - cells).std() / cells.std() - again.rel_error) < 1e-4
"""
    settings = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=settings, check=True)


@pytest.mark.parametrize("size", [2191, 100_000])
def test_a_budget_that_holds_a_few_spikes_exactly_keeps_its_levels_readable(rng, size):
    spikes = rng.normal(size=size) * (rng.random(size) < 0.001)
    model = xr_hkopa.fit(spikes, budget=0.35, sparse=True)
    np.testing.assert_allclose(model.to_array(), spikes, atol=1e-13)
