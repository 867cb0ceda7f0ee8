import json

import numpy as np
import pytest
import xarray as xr

from tests.support import NothingComputed, counting
from xr_hkopa._cli.main import main


@pytest.mark.parametrize("chunks", [None, {"time": 4, "lon": 10}])
def test_each_fact_against_plain_numpy(air, rng, chunks):
    source = air.where(air.lat < 70)
    copy = source + np.float32(rng.normal(0.1, 0.5, air.shape))
    copy[0, 5, 5] = np.nan
    copy[1, 0, 0] = 280
    with NothingComputed():
        given = source.chunk(chunks) if chunks else source
        facts = given.hkopa.assess(copy.transpose("lon", "time", "lat"))
    assert bool(facts["rmse"].chunks is not None) == bool(chunks)

    error = np.float64(copy) - np.float64(source)
    a, b = (np.where(np.isnan(error), np.nan, np.float64(side))[:, 2:] for side in (source, copy))
    assert facts["rmse"].values == pytest.approx(np.sqrt(np.nanmean(error**2)))
    assert facts["max_error"].values == pytest.approx(np.nanmax(abs(error)))
    assert facts["bias"].values == pytest.approx(np.nanmean(error))
    assert facts["missing_changed"] == 2
    np.testing.assert_allclose(facts["variance_kept"][2:], np.nanvar(b, 0) / np.nanvar(a, 0))
    assert facts["variance_kept"][:2].isnull().all()
    assert facts["variance_kept"].indexes["lat"].equals(air.indexes["lat"])
    filled = (np.where(np.isnan(x), np.nanmean(x, -1, keepdims=True), x) for x in (a, b))
    power = [(abs(np.fft.rfft(x)) ** 2).sum((0, 1)) for x in filled]
    np.testing.assert_allclose(facts["power_kept"], power[1] / power[0])


def test_one_read_of_each_side_and_a_model(air, tmp_path):
    air.chunk(time=2, lon=12).to_zarr(tmp_path, consolidated=False)
    source = xr.open_zarr(store := counting(tmp_path), consolidated=False)["air"]
    model = air.hkopa.fit(air.dims, rmse=0.3, sparse=True)
    store.reads.clear()
    facts = source.hkopa.assess(model, dim="lat").compute()
    assert max(store.reads.values()) == 1
    assert facts["rmse"] / air.std() == pytest.approx(float(model["rel_error"]), rel=1e-3)
    assert facts["variance_kept"].dims == ("time", "lon")


def test_declared_missing_cells_count_as_missing(air):
    marked = air.where(air.lon > 50, -999).assign_attrs(_FillValue=np.float32(-999))
    marked[0, 0, -1] = 9000  # beyond valid_range
    facts = marked.hkopa.assess(air.where(air.lon > 50))
    assert (facts["missing_changed"], facts["max_error"]) == (1, 0)


def test_another_grid_is_refused(air):
    with pytest.raises(ValueError, match="sizes"):
        air.hkopa.assess(air[1:])
    with pytest.raises(ValueError, match="other labels along 'lat'"):
        air.hkopa.assess(air.sortby("lat"))


def test_the_plot_shows_the_facts(air):
    smooth = air.rolling(lon=3, center=True, min_periods=1).mean()
    field, line = air.hkopa.plot.assessment(smooth, dim="time")
    facts = air.hkopa.assess(smooth)
    np.testing.assert_allclose(line.get_ydata(), facts["power_kept"])
    np.testing.assert_allclose(field.get_array(), facts["variance_kept"])


CHANGES = {
    "nothing": (lambda d: d, None),
    "a value": (lambda d: d.assign(air=d.air.where(d.lon != 100, d.air + 9)), "over the bound"),
    "a gap": (lambda d: d.assign(air=d.air.where(d.lon != 100)), "missing on one side"),
    "an exact variable": (lambda d: d.assign(count=d["count"] + 1), "should be exact"),
    "a coordinate": (lambda d: d.assign_coords(lon=d.lon + 1), "lon: 36 cells"),
    "a further variable": (lambda d: d.assign(more=d.air), "the archive lacks it"),
    "fewer steps": (lambda d: d.isel(time=[1, 4]), None),
    "other steps": (
        lambda d: d.isel(time=[0]).assign_coords(time=d.time[:1] + np.timedelta64(1, "D")),
        "has no time",
    ),
    "an attribute": (lambda d: d.assign_attrs(title="x"), "'title' differs"),
}


@pytest.mark.parametrize("flag", ["--rmse", "--rel-error", "--max-error", "--pointwise-error"])
def test_check_passes_only_what_the_archive_holds(air, tmp_path, capsys, flag):
    data = air.where(air.lon > 20).to_dataset().assign(count=("time", np.arange(6)))
    data.to_netcdf(source := tmp_path / "in.nc")
    archive = str(tmp_path / "a.zarr")
    assert not main(["compress", str(source), archive, flag, "0.01", "--dry-run"])
    assert not (tmp_path / "a.zarr").exists()
    assert not main(["compress", str(source), archive, flag, "0.01"])
    for title, (change, problem) in CHANGES.items():
        with xr.set_options(keep_attrs=True):
            change(data).to_netcdf(other := tmp_path / f"{title}.nc")
        capsys.readouterr()
        assert main(["check", str(other), archive, "--json"]) == bool(problem)
        facts = json.loads(capsys.readouterr().out)
        assert problem in " ".join(facts["notes"]) if problem else not facts["notes"]
