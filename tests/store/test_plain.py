"""An archive is plain Zarr: to read, to correct, to add to, and for other writers."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from xr_hkopa._cli.main import main


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "a.zarr")


def largest_error(path, data):
    return float(abs(xr.open_zarr(path)[data.name] - data).max())


def test_every_reader_gives_the_data_with_no_import(air, path):
    air.hkopa.compress(path, max_error=0.3)
    code = f"""
import xarray as xr, zarr
path = {path!r}
print(*(float(data["air"][2, 3, 4]) for data in (
    xr.open_zarr(path), xr.open_dataset(path), xr.open_datatree(path), zarr.open(path, mode="r")
)))"""
    values = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    np.testing.assert_allclose(np.float64(values), [air[2, 3, 4]] * 4, rtol=0, atol=0.3)
    codecs = zarr.open_array(path, path="lat", mode="r").metadata.to_dict()["codecs"]
    assert [codec["name"] for codec in codecs][-1] == "crc32c"


@pytest.mark.parametrize("region", ["auto", {"time": slice(2, 4)}])
def test_a_region_changes_its_cells_and_no_others(air, path, region):
    air.hkopa.compress(path, air.dims, max_error=0.3)
    before, final = xr.load_dataarray(path), air[2:4].copy(data=air.values[2:4] + 7)
    final.hkopa.compress(path, region=region)
    assert largest_error(path, final) <= 0.3
    xr.testing.assert_identical(xr.load_dataarray(path)[[0, 1, 4, 5]], before[[0, 1, 4, 5]])


def test_a_region_with_other_labels_is_refused(air, path):
    air[:4].hkopa.compress(path, max_error=0.3)
    with pytest.raises(ValueError, match="has no time"):
        air[4:].hkopa.compress(path, region="auto")


def test_variables_are_added_but_never_replaced(air, path):
    air.hkopa.compress(path, max_error=0.3)
    wind = (air / 30).rename("wind")
    wind.hkopa.compress(path, max_error=0.01, mode="a")
    assert largest_error(path, wind) <= 0.01 < largest_error(path, air) <= 0.3
    with pytest.raises(ValueError, match="wind"):
        wind.hkopa.compress(path, max_error=0.01, mode="a")
    with pytest.raises(ValueError, match="grid"):
        wind[:, ::-1].rename("other").hkopa.compress(path, max_error=0.01, mode="a")


def test_a_target_varies_along_a_dimension_and_appends_inherit_it(air, path):
    bounds = xr.DataArray([0.5, 0.005], {"level": [850, 500]})
    data = air.expand_dims(level=[850, 500], axis=1)
    data[:4].hkopa.compress(path, max_error={"air": bounds})
    data[4:].hkopa.compress(path, append_dim="time")
    errors = abs(xr.open_zarr(path)["air"] - data).max(["lat", "lon"])
    assert (errors <= bounds).all()
    assert (errors > bounds / 2).all()


def test_an_rmse_and_a_bound_hold_together(air, path):
    air.hkopa.compress(path, air.dims, rmse=0.2, max_error=0.4)
    errors = xr.load_dataarray(path) - air
    assert abs(errors).max() <= 0.4
    assert 0.1 < np.sqrt((errors**2).mean()) <= 0.2


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_xarrays_own_writes_are_lossless_and_ours_go_on(air, path, tmp_path, unit):
    air = air.assign_coords(time=air.indexes["time"].as_unit(unit))
    air[:2].hkopa.compress(path, air.dims, max_error=0.3)
    before = xr.load_dataarray(path)
    air[2:4].to_zarr(path, append_dim="time")
    air[4:].hkopa.compress(path, append_dim="time")
    back = xr.load_dataarray(path)
    np.testing.assert_array_equal(back["time"], air["time"])
    np.testing.assert_array_equal(back[:4], np.concatenate([before, air[2:4]]))
    np.testing.assert_array_equal(xr.load_dataarray(path, engine="hkopa"), back)
    air.to_netcdf(source := str(tmp_path / "air.nc"))
    assert not main(["info", path])
    assert not main(["check", source, path])

    edited = xr.open_zarr(path)["air"].copy(data=air.values * np.float32(1.1))
    edited.to_zarr(copy := tmp_path / "copy.zarr")
    np.testing.assert_array_equal(xr.open_zarr(copy)["air"], edited)


def test_a_late_step_is_refused_with_the_ways_out(air, path):
    air[[0, 1, 3]].hkopa.compress(path, max_error=0.3)
    with pytest.raises(ValueError, match=r"out of order.*region"):
        air[[2]].hkopa.compress(path, append_dim="time")


def test_an_unchanged_map_without_time_may_come_along(air, path):
    data = xr.Dataset({"air": air, "orography": air[0].drop_vars("time") * 10})
    data.isel(time=slice(3)).hkopa.compress(path, max_error=0.3)
    data.isel(time=[3]).hkopa.compress(path, append_dim="time")
    with pytest.raises(ValueError, match="orography"):
        data.assign(orography=data["orography"] + 50).isel(time=[4]).hkopa.compress(
            path, append_dim="time"
        )


def test_masks_and_indices_of_a_dataset_stay_exact(air, path):
    mask = (air > 275).astype("i1").drop_attrs()
    xr.Dataset({"air": air, "mask": mask}).hkopa.compress(path, max_error=2)
    assert largest_error(path, mask.rename("mask")) == 0
    assert largest_error(path, air) > 1
