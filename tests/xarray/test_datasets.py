import warnings

import dask
import numpy as np
import pytest
import xarray as xr

from tests.support import NothingComputed, rel_error
from xr_hkopa import denoise, fill
from xr_hkopa._arrays.conventions import valid_range
from xr_hkopa._dask import restoring

FILES = [
    "TREFHT.B06.57.atm.1890-1999ANN.nc",
    "basin_mask.nc",
    "colorado_elev.nc",
    "eraint_uvz.nc",
    "hgt.nc",
    "nc4uvt.nc",
    "pop.nc",
    "pre.8912.mon.nc",
    "t_in_Celsius_1.nc",
    "tas_rotated_grid_EUR11.nc",
    "tos_ocean_bipolar_grid.nc",
]
#: The tests of sparse models take these.
LARGE_FILES = ["ersst.nc", "mri_t1.nc"]


@pytest.fixture
def dataset(air):
    corners = (("lat", "lon", "corner"), np.ones((24, 36, 4)))
    others = {"corners": corners, "crs": ((), 0, {"name": "sphere"}), "n_terms": ("term", [3, 4])}
    fields = {
        "air": air.assign_attrs(grid_mapping="crs"),
        "height_above": air[0].drop_vars("time").where(air[0].values > 268),
    }
    area = (("lat", "lon"), np.ones((24, 36)), {"bounds": "corners"})
    return xr.Dataset(fields | others, {"area": area}, {"title": "test", "version": np.int32(2)})


def assert_only_the_fields_changed(result, original, fields):
    def blanked(dataset):
        return dataset.assign(
            {
                name: dataset[name].variable.copy(data=dataset[name].isnull().values)
                for name in fields
            }
        )

    xr.testing.assert_identical(blanked(result), blanked(original))
    assert list(result.data_vars) == list(original.data_vars)


def test_every_real_file_is_listed(data_folder):
    assert {path.name for path in data_folder.glob("*.nc")} == {*FILES, *LARGE_FILES}


@pytest.mark.parametrize("file", FILES)
def test_a_real_file_through_a_model_and_an_archive(real, tmp_path, file):
    data = real(file, chunks={})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3 specification")
        tree = data.hkopa.fit(n_terms=2, max_params=2**16)
        tree.to_zarr(tmp_path / "model.zarr")
        stored = xr.open_datatree(
            tmp_path / "model.zarr", engine="zarr", chunks={}, decode_times=file != "hgt.nc"
        )
    result, fields = stored.hkopa.reconstruct().compute(), list(tree.children)
    valid = data.copy()
    for name in fields:
        low, high = valid_range(data[name].attrs) or (-np.inf, np.inf)
        valid[name] = data[name].where((low <= data[name]) & (data[name] <= high))
    assert_only_the_fields_changed(result, valid if file.startswith("pre") else data, fields)
    for name in fields:
        dims = data[name].dims[-2:]
        truth = valid[name].astype(float)
        errors = np.sqrt(((result[name] - truth) ** 2).mean(dims)) / truth.std(dims)
        said = stored[name]["rel_error"]
        if valid_range(data[name].attrs):  # keeping to it can only lower the error
            said = np.minimum(said, errors.values)
        np.testing.assert_allclose(said, errors, rtol=1e-3, atol=1e-6)
    few = data.isel({dim: slice(3) for dim in ("time", "Z", "lev") if dim in data.dims})
    few.hkopa.compress(tmp_path / "archive.zarr", rel_error=0.1)
    assert_only_the_fields_changed(
        xr.open_dataset(tmp_path / "archive.zarr", engine="hkopa"), few, fields
    )


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_dataset_through_a_stored_tree(dataset, tmp_path, suffix):
    with NothingComputed():
        tree = dataset.chunk().hkopa.fit(budget=0.3)
    assert list(tree.children) == ["air", "height_above"]
    path = tmp_path / f"tree.{suffix}"
    tree.to_zarr(path) if suffix == "zarr" else tree.to_netcdf(path, engine="netcdf4")
    with xr.open_datatree(path, engine="zarr" if suffix == "zarr" else "netcdf4") as stored:
        result = stored.hkopa.reconstruct().compute()
        xr.testing.assert_identical(stored["air"].hkopa.reconstruct(), result["air"])
        xr.testing.assert_identical(stored.isel(time=1).hkopa.reconstruct(), result.isel(time=1))
    assert_only_the_fields_changed(result, dataset, tree.children)
    assert rel_error(result["air"], dataset["air"]) < 0.03


def test_a_dataset_without_the_dimensions(dataset):
    with pytest.raises(ValueError, match="no numeric data variable has all"):
        dataset.hkopa.fit(("lat", "term"))


def test_denoise_is_lazy_and_keeps_the_labels(dataset):
    with NothingComputed():
        result = dataset.transpose("lon", ...).chunk(time=2, lat=5).hkopa.denoise(("lat", "lon"))
    assert_only_the_fields_changed(
        result.compute(), dataset.transpose("lon", ...), ["air", "height_above"]
    )
    # Tasks hold BLAS to one thread, and its rounding depends on how many it has.
    alone = denoise(dataset["air"][3].values)
    np.testing.assert_allclose(result["air"].isel(time=3).T, alone, rtol=5e-7)


def test_fill_finds_time_and_reports_its_error(air, rng):
    gappy = (
        air.where(rng.random(air.shape) > 0.2)
        .where(air["lon"] != 50)
        .rename(time="when")
        .transpose("lat", "when", "lon")
    )
    filled = gappy.hkopa.fill(gappy.dims)
    expected, error = fill(gappy.values, time_axis=1, return_error=True)
    xr.testing.assert_identical(
        filled, gappy.copy(data=expected).assign_attrs(hkopa_holdout_rmse=error)
    )
    assert filled.sel(lon=50).isnull().all()
    with NothingComputed():
        lazy, errors = gappy.chunk(when=3).hkopa.fill(("lat", "lon"), return_error=True)
    lazy, errors = dask.compute(lazy, errors)
    xr.testing.assert_equal(lazy.isnull(), filled.isnull())
    assert errors.dims == ("when",)
    assert (errors < 1).all()


def test_a_large_slice_is_restored_in_regions(camera, rng, monkeypatch):
    monkeypatch.setattr(restoring, "LARGE_ARRAY", 2**14)
    clean = xr.DataArray(camera[::2, ::2])
    noisy = clean + rng.normal(scale=0.1, size=clean.shape)
    regions = noisy.chunk(100).hkopa.denoise(out_of_core=True)
    assert regions.data.npartitions == 4
    assert rel_error(regions, clean) < 1.05 * rel_error(noisy.hkopa.denoise(), clean)
    stack = xr.concat([clean[:96, :96] + k for k in range(4)], "time")
    gappy = stack.where(rng.random(stack.shape) > 0.2)
    gappy[:, 40:50, 40:50] = np.nan
    filled, error = gappy.chunk().hkopa.fill(gappy.dims, out_of_core=True, return_error=True)
    assert (filled.isnull() == gappy.isnull().all("time")).all()
    assert rel_error(filled.fillna(stack), stack) < 0.02
    assert 0 < error < 0.05
