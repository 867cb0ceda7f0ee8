"""Models beside the usual paths: each gives the right number, or refuses."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_hkopa

DIMS = ("time", "y", "x")


def smooth(rng, shape, steps):
    field = sum(
        s**1.5 * gaussian_filter(rng.normal(size=shape), (steps, s, s)) for s in (1, 2, 4, 8)
    )
    return xr.DataArray(np.float32(field / field.std()), dims=DIMS)


def rmse(first, second):
    return float(np.sqrt(((first.astype(float) - second) ** 2).mean()))


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize("out_of_core", [False, True])
def test_shares_are_of_the_variance_about_the_mean(air, rank, out_of_core):
    target = {"configs": [{"time": 6}] * rank} if rank else {"explained": 0.9}
    model = air.chunk(lat=12).hkopa.fit(air.dims, out_of_core=out_of_core, **target).compute()
    shares = model.hkopa.explained_variance_ratio().dropna("term").cumsum().values
    for count in range(1 if rank else len(shares), len(shares) + 1):
        kept = 1 - rmse(model.hkopa.reconstruct(count), air) ** 2 / float(air.var())
        assert shares[count - 1] == pytest.approx(max(kept, 0), abs=1e-3)
    assert shares[-1] >= 0.9


@pytest.mark.parametrize("target", [0.05, 1e-4])
def test_a_lazy_fit_has_room_for_its_target(air, target):
    back = air.chunk(time=1).hkopa.fit(rmse=target).hkopa.reconstruct().compute()
    assert max(map(rmse, back, air)) <= target


def test_a_budget_counts_the_offset_in_chunks(rng):
    cells = da.from_array(rng.normal(size=(15, 23)) + 5, chunks=16)
    for budget in range(150, 160):
        assert xr_hkopa.fit(cells, budget=budget, center=True, out_of_core=True).n_params <= budget


def test_a_budget_finds_one_exact_term_with_prime_sides():
    rng = np.random.default_rng(1)
    cells = np.kron(rng.normal(size=(2, 3)), rng.normal(size=(241, 211)))
    assert xr_hkopa.fit(cells, budget=0.2).rel_error < 1e-6


def test_a_size_that_no_array_needs_is_capped_or_refused(air):
    assert air.hkopa.fit(max_params=10**10).nbytes < 2**26
    with pytest.raises(ValueError, match="n_terms"):
        air.chunk().hkopa.fit(n_terms=10**9)


@pytest.mark.parametrize("seed", range(2))
def test_no_term_lives_under_the_mask(seed):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(400, 400)), 6)
    rain = np.expm1(2 * np.clip(field / field.std() - 1.3, 0, 2.5)) ** 2
    rain[np.hypot(*np.mgrid[-200:200, -200:200]) > 170] = np.nan
    scales = [term.scale for term in xr_hkopa.fit(rain, n_terms=5).terms]
    assert max(scales) <= np.sqrt(np.nansum(rain**2))


def test_transform_uses_the_weights_of_the_fit_or_asks(air, rng, tmp_path):
    area = np.cos(np.deg2rad(air["lat"])) * xr.DataArray(rng.random(36), dims="lon")
    air.hkopa.fit(air.dims, configs=[{"time": 6}] * 2, weights=area).to_zarr(tmp_path)
    eofs = xr.open_zarr(tmp_path).compute()
    xr.testing.assert_identical(eofs.hkopa.transform(air), eofs.hkopa.transform(air, weights=area))
    in_time = xr.DataArray(np.arange(1.0, 7), {"time": air["time"]})
    eofs = air.hkopa.fit(air.dims, configs=[{"time": 6}] * 2, weights=in_time)
    with pytest.raises(ValueError, match="pass weights="):
        eofs.hkopa.transform(air[:3])


@pytest.mark.parametrize("chunks", [None, {"y": 8, "x": 8}])
def test_cells_outside_the_valid_range_are_missing_and_results_stay_within_it(rng, chunks):
    ice = (0.5 + smooth(rng, (6, 32, 32), 1)).clip(0, 1).assign_attrs(valid_range=[0.0, 1.0])
    ice[:, :16, :16] = 2.54
    given = ice.chunk(chunks) if chunks else ice
    model = given.hkopa.fit(DIMS, rmse=0.05, sparse=True)
    cloudy = given.where(rng.random(ice.shape) > 0.2)
    for result in (
        model.hkopa.reconstruct(),
        cloudy.hkopa.fill(DIMS),
        given.hkopa.denoise(sigma=0.1),
    ):
        assert result[:, :16, :16].isnull().all()
        assert 0 <= result.min() < result.max() <= 1
    assert float(model.hkopa.mean()) == pytest.approx(float(model.hkopa.reconstruct().mean()))


def test_a_valid_range_in_other_units_changes_nothing(air):
    celsius = (air - 273.15).assign_attrs(air.attrs)
    assert rmse(celsius.chunk(time=2).hkopa.fit(rmse=0.3).hkopa.reconstruct(), celsius) <= 0.3


def test_a_chunk_of_undeclared_fill_is_missing_and_a_true_depth_is_not(air):
    sea = air.where(air["lon"] >= 180, -9999).drop_attrs()
    back = sea.chunk(lon=9).hkopa.fit(n_terms=1).hkopa.reconstruct()
    np.testing.assert_array_equal(back.isnull(), sea == -9999)
    depth = (-999 + 10 * (air - air.min())).drop_attrs()
    assert depth.hkopa.fit(n_terms=1).hkopa.reconstruct().notnull().all()


def test_targets_of_a_dataset_may_be_mappings(air, tmp_path):
    data = xr.Dataset({"t": air, "q": air.drop_attrs() / 1e4, "kept": -air.drop_attrs()})
    tree = data.hkopa.fit(air.dims, rmse={"t": 0.1, "q": 1e-4}, sparse=True)
    back = tree.hkopa.reconstruct()
    assert 0.05 < rmse(back["t"], data["t"]) <= 0.1
    assert 5e-5 < rmse(back["q"], data["q"]) <= 1e-4
    xr.testing.assert_identical(back["kept"], data["kept"])
    with pytest.raises(ValueError, match="'rain'"):
        data.hkopa.fit(rmse={"rain": 1})
    tree.to_zarr(tmp_path)
    with pytest.raises(ValueError, match="open_datatree"):
        xr.open_zarr(tmp_path).hkopa.reconstruct()


@pytest.mark.parametrize("dims", [DIMS, DIMS[:1]])
def test_a_missing_step_is_interpolated_by_its_time(rng, dims):
    days = np.cumsum([0, 1, 1, 9, 1, 20, 1, 1, 30, 2, 1, 12, 1, 1])
    times = np.datetime64("2020-01-01", "ns") + days * np.timedelta64(1, "D")
    truth = xr.DataArray(0.5 * days[:, None, None] + rng.random((3, 4)), {"time": times}, DIMS)
    assert abs(truth.where(truth["time"] != times[7]).hkopa.fill(dims) - truth).max() < 1e-6


def test_a_series_of_a_few_cells_is_filled():
    assert np.isfinite(xr_hkopa.fill([np.nan, np.nan, np.nan, -2.0, -1.3, 0.1, np.nan])).all()


@pytest.mark.parametrize(("lasting", "blank"), [(2, False), (0, True)])
def test_the_reported_error_holds_for_lasting_clouds_and_blank_steps(rng, lasting, blank):
    truth = smooth(rng, (96, 32, 48), 3)
    cloud = gaussian_filter(rng.normal(size=truth.shape), (lasting, 4, 4))
    hidden = cloud > np.quantile(cloud, 0.7)
    hidden[40] |= blank
    filled = truth.where(~hidden).hkopa.fill(DIMS)
    true = rmse(filled.where(hidden), truth)
    assert filled.attrs["hkopa_holdout_rmse"] == pytest.approx(true, rel=0.3)
