import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_tv_chambolle, denoise_wavelet

from tests.support import planted, rel_error
from xr_hkopa import denoise, fill
from xr_hkopa._restore.denoise import noise_level


def clouds(shape, rng):
    field = gaussian_filter(rng.normal(size=shape), (0, 2, 2)[-len(shape) :])
    return field > np.quantile(field, 0.7)


def test_fill_beats_iterated_eofs_and_keeps_what_was_observed(real, rng):
    truth = real("pre.8912.mon.nc")["pre"].values
    hidden = clouds(truth.shape, rng)
    filled, reported = fill(np.where(hidden, np.nan, truth), return_error=True)
    assert filled.dtype == truth.dtype
    assert filled[~hidden].tobytes() == truth[~hidden].tobytes()
    error = np.sqrt(np.mean((filled - truth)[hidden] ** 2))
    assert reported == pytest.approx(error, rel=0.35)
    x, gap = np.float64(truth.reshape(36, -1)), hidden.reshape(36, -1)
    guess = np.where(gap, x[~gap].mean(), x)
    for rank in np.repeat(np.arange(1, 8), 10):
        u, s, vt = np.linalg.svd(guess, full_matrices=False)
        guess = np.where(gap, u[:, :rank] * s[:rank] @ vt[:rank], x)
        assert error < 0.85 * np.sqrt(np.mean((guess - x)[gap] ** 2))


def test_fill_recovers_a_planted_sum(rng):
    truth = planted((64, 96), [(8, 8), (16, 6)])
    hidden = clouds(truth.shape, rng)
    assert rel_error(fill(np.where(hidden, np.nan, truth))[hidden], truth[hidden]) < 0.01


def test_land_stays_missing_unless_asked_for(air, rng):
    gappy = np.where(clouds(air.shape, rng), np.nan, air.values)
    gappy[:, 5:9, 10:15] = np.nan
    filled = fill(gappy)
    np.testing.assert_array_equal(
        np.isnan(filled), np.broadcast_to(np.isnan(gappy).all(axis=0), air.shape)
    )
    assert rel_error(fill(gappy, everywhere=True), air) < 0.1
    moved = fill(np.moveaxis(gappy, 0, -1), time_axis=-1)
    np.testing.assert_allclose(np.moveaxis(moved, -1, 0), filled, rtol=1e-4)


@pytest.mark.parametrize("function", [fill, denoise])
@pytest.mark.parametrize("value", [np.nan, 0.0, 7.0])
def test_nothing_to_go_on_changes_nothing(function, value):
    array = np.full((12, 16), value)
    np.testing.assert_array_equal(function(array), array)


@pytest.mark.parametrize("shape", [(5,), (2, 3), (1, 40), (2, 1, 9), (300, 2, 2)])
def test_small_and_thin_arrays(shape, rng):
    array = rng.normal(size=shape)
    array.flat[1] = np.nan
    assert np.isfinite(fill(array, everywhere=True)).all()
    np.testing.assert_array_equal(np.isnan(denoise(array, sigma=1.0)), np.isnan(array))


def test_denoise_beats_wavelets_and_total_variation(camera, rng):
    clean = camera[100:356, 150:406]
    noisy = clean + rng.normal(scale=0.15, size=clean.shape)
    error = rel_error(denoise(noisy), clean)
    assert error < 10 ** (-1 / 20) * rel_error(denoise_wavelet(noisy, sigma=0.15), clean)
    assert error < min(
        rel_error(denoise_tv_chambolle(noisy, weight=w), clean) for w in (0.1, 0.15, 0.2)
    )


def test_no_tile_edges_show(rng):
    clean = gaussian_filter(rng.normal(size=(288, 288)), 12)
    error = denoise(clean / clean.std() + rng.normal(size=clean.shape)) - clean / clean.std()
    for axis in 0, 1:
        jumps = np.square(np.diff(error, axis=axis)).mean(axis=1 - axis)[:264]
        for period in 6, 12, 24:
            by_phase = jumps.reshape(-1, period).mean(axis=0)
            assert by_phase.max() < 1.4 * by_phase.mean()


@pytest.mark.parametrize("sigma", [0.05, 0.3])
def test_the_noise_level_is_estimated_around_gaps(camera, rng, sigma):
    noisy = gaussian_filter(camera, 1) + rng.normal(scale=sigma, size=camera.shape)
    noisy[100:300, 50:400] = np.nan
    assert noise_level(noisy) == pytest.approx(sigma, rel=0.03)


def test_sigma(air):
    np.testing.assert_array_equal(denoise(air.values, sigma=0), air.values, strict=True)
    with pytest.raises(ValueError, match="sigma"):
        denoise(air.values, sigma=-1)


@pytest.mark.parametrize("months", [[7, 20], [3, 4, 5, 30], [10, 25, 40, 41], [12, 33, 47]])
def test_blank_steps_beat_linear_interpolation_and_say_by_how_much(months):
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")["surface_temperature"].values
    holed, kept = sst.copy(), np.setdiff1d(np.arange(len(sst)), months)
    holed[months] = np.nan
    filled, told = fill(holed, return_error=True)
    linear = make_interp_spline(kept, np.nan_to_num(sst[kept]), k=1)(months)
    ours, theirs = (np.sqrt(np.nanmean((x - sst[months]) ** 2)) for x in (filled[months], linear))
    assert ours <= theirs
    assert told / 1.5 < ours < 1.5 * told
    np.testing.assert_array_equal(np.isnan(filled), np.isnan(sst))


def test_fills_stay_within_bounds(rng):
    rain = np.maximum(
        np.sin(np.arange(8)[:, None, None] + np.arange(24) / 3) * np.arange(16)[:, None], 0
    )
    holed = np.where(rng.random(rain.shape) < 0.2, np.nan, rain)
    holed[[0, 4]] = np.nan
    assert fill(holed).min() == 0 > fill(holed, bounds=(None, None)).min()
    filled = fill(np.float32(holed), bounds=(0.1, 3))[np.isnan(holed)].astype(float)
    assert 0.1 <= filled.min() < filled.max() == 3
    with pytest.raises(ValueError, match="lower limit first"):
        fill(holed, bounds=(3, 1))


def test_denoising_near_the_largest_float_stays_finite(rng):
    limit = np.finfo(np.float32).max
    x = np.where(np.arange(64) < 29, limit, -limit) * (1 - 1e-3 * rng.random((64, 64)) ** 8)
    assert np.isfinite(denoise(x.astype(np.float32), sigma=1e38)).all()


@pytest.mark.parametrize("cover", [0.1, 0.5, 0.7])
def test_the_reported_error_is_that_of_real_clouds(cover):
    import iris_sample_data
    import xarray as xr
    from scipy.ndimage import gaussian_filter

    file = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
    sst = file["surface_temperature"].values[:24, :, 180:280]
    noise = gaussian_filter(np.random.default_rng(1).normal(size=sst.shape), (0, 3, 6))
    cloud = noise > np.quantile(noise, 1 - cover)
    filled, said = fill(np.where(cloud, np.nan, sst), return_error=True)
    assert said == pytest.approx(np.sqrt(np.nanmean((filled - sst)[cloud] ** 2)), rel=0.3)


@pytest.mark.parametrize("lazy", [False, True])
def test_filling_map_by_map_leaves_land(air, lazy):
    sea = air[:3].where(air["lon"] > 40)
    sea[1, 5:9, 20:24] = np.nan
    given = sea.chunk(time=1) if lazy else sea
    np.testing.assert_array_equal(given.hkopa.fill().isnull(), sea[[0, 0, 0]].isnull())
    assert given.hkopa.fill(everywhere=True).notnull().all()
