import inspect

import numpy as np
import pytest
import xarray as xr

from tests.support import by_kron, configs_of, planted, rel_error
from xr_hkopa import fit
from xr_hkopa._dense.options import Options

GOOD = np.arange(24.0 * 36).reshape(24, 36) ** 0.5


@pytest.fixture(scope="module")
def image(camera):
    return np.round(camera[::8, ::8] * 255)


@pytest.mark.parametrize(
    ("array", "error", "cause"),
    [
        (GOOD + 1j, TypeError, "complex"),
        (GOOD.astype(str), TypeError, "text"),
        (GOOD.astype(object), TypeError, "object"),
        (np.zeros((4, 4), "M8[s]"), TypeError, "datetime64"),
        (np.zeros((0, 4)), ValueError, "empty"),
        (3.0, ValueError, "scalar"),
        (np.arange(7.0), ValueError, "cannot be cut"),
        (np.where(GOOD > 5, -np.inf, GOOD), ValueError, "infinity"),
        (np.where(GOOD > 5, np.inf, np.nan), ValueError, "infinity"),
    ],
)
def test_bad_data(array, error, cause):
    with pytest.raises(error, match=cause):
        fit(array)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_terms": 2, "budget": 0.1}, "n_terms and budget contradict"),
        ({"budget": 0.1, "rel_error": 0.1}, "budget and rel_error contradict"),
        ({"configs": [(2, 2)], "n_terms": 2}, "configs and n_terms contradict"),
        ({"configs": [(2, 2)], "candidates": [(2, 2)]}, "configs and candidates contradict"),
        ({"n_terms": 3, "max_terms": 2}, "n_terms and max_terms contradict"),
        ({"n_terms": 3, "stop": "noise"}, "n_terms and stop contradict"),
        ({"configs": [(5, 6)]}, "does not divide.*axis 0 choose 1, 2, 3, 4, 6, 8, 12 or 24"),
        ({"candidates": [(2, 2, 2)]}, "has 3 sizes"),
        ({"configs": (2, 2)}, "list of configurations"),
        ({"configs": [(1, 1)]}, "merely copies"),
        ({"configs": [(2, 1)] * 3}, "repeats"),
        ({"configs": []}, "empty"),
        ({"n_terms": 0}, "at least 1"),
        ({"n_terms": 2.5}, "whole number"),
        ({"budget": 100.5}, "budget"),
        ({"rel_error": np.nan}, "rel_error"),
        ({"explained": 1.5}, "at most 1"),
        ({"criterion": "hqc"}, "criterion"),
        ({"criterion": -1}, "criterion"),
        ({"stop": "never"}, "stop"),
        ({"refine": True}, "refine"),
        ({"nterms": 2}, "nterms"),
        ({"weights": -np.ones(36)}, "negative"),
        ({"weights": np.ones(24)}, "broadcast"),
        ({"weights": np.full(36, np.nan)}, "NaN at observed"),
        ({"weights": np.full(36, np.inf)}, "finite"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(GOOD, **options)


@pytest.mark.parametrize("value", [0.0, 288.15])
@pytest.mark.parametrize(
    "options", [{}, {"n_terms": 2}, {"budget": 0.2}, {"rel_error": 0.1}, {"center": True}]
)
def test_a_constant_is_exact(value, options):
    model = fit(np.full((24, 36), value), **options)
    assert (model.to_array() == value).all()
    assert (model.rel_error, model.stop_reason) == (0, "exact")


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", ">f8", "f2", "f4", ">f4"])
def test_any_type_and_layout_gives_the_same_model(image, dtype):
    clean = image.astype("f4" if dtype[-2:] in ("f2", "f4") else "f8")
    odd = np.asfortranarray(image.astype(dtype))
    odd.flags.writeable = False
    model = fit(odd, n_terms=4)
    np.testing.assert_array_equal(model.to_array(), fit(clean, n_terms=4).to_array(), strict=True)
    assert model.terms[0].a.dtype == model.to_array().dtype == clean.dtype
    np.testing.assert_array_equal(clean, image)


def test_booleans(image):
    np.testing.assert_array_equal(
        fit(image > 99, n_terms=3).to_array(), fit(1.0 * (image > 99), n_terms=3).to_array()
    )


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-30), ("f4", 1e30), ("f8", 1e-200), ("f8", 1e200)]
)
@pytest.mark.parametrize("options", [{"n_terms": 4}, {"budget": 0.2}])
def test_extreme_magnitudes(image, dtype, scale, options):
    model = fit((image * scale).astype(dtype), **options)
    assert rel_error(np.float64(model.to_array()) / scale, image) == pytest.approx(
        model.rel_error, rel=1e-3
    )
    assert model.rel_error == pytest.approx(fit(image, **options).rel_error, rel=0.02)


@pytest.mark.parametrize(
    "options", [{"n_terms": 5}, {"n_terms": 5, "center": True}, {"budget": 0.2}]
)
def test_a_small_variation_on_a_large_mean(camera, options):
    field = camera[::2, ::2] / camera.std()
    lifted = np.float32(field + 100_000)
    model = fit(lifted, **options)
    assert rel_error(model.to_array(), lifted) == pytest.approx(model.rel_error, rel=1e-3)
    assert model.rel_error == pytest.approx(fit(field + 100, **options).rel_error, rel=0.03)


@pytest.mark.parametrize("fill", [-9e33, 9.96921e36, -9999])
def test_an_undeclared_fill_value_is_missing(fill):
    field = np.float32(280 + GOOD)
    field[2:5, 3:9] = fill
    gappy = np.where(field == np.float32(fill), np.nan, field)
    np.testing.assert_array_equal(fit(field, n_terms=1), fit(gappy, n_terms=1))


@pytest.mark.parametrize("options", [{}, {"configs": [(4, 6), (8, 5)]}, {"budget": 0.1}])
def test_missing_cells_are_left_out(rng, options):
    full = planted((48, 60), [(4, 6), (8, 5)], noise=0.01)
    missing = rng.random(full.shape) < 0.3
    model = fit(np.where(missing, np.nan, full), **options)
    assert set(configs_of(model)) >= {(4, 6), (8, 5)}
    assert rel_error(model.to_array()[missing], full[missing]) < 0.02
    assert model.rel_error == pytest.approx(rel_error(by_kron(model)[~missing], full[~missing]))
    masked = fit(np.ma.array(np.where(missing, 1e9, full), mask=missing), **options)
    np.testing.assert_array_equal(masked.to_array(), model.to_array())


def test_nothing_observed_gives_an_empty_model():
    model = fit(np.full((6, 6), np.nan))
    assert (model.terms, model.stop_reason) == ((), "empty")
    assert np.isnan(model.rel_error)


def test_row_weights_give_the_weighted_svd(image):
    weights = np.cos(np.linspace(-1.55, 1.55, 64))[:, None]
    model = fit(image, configs=[(64, 1)] * 4, weights=weights)
    best = np.sum(np.linalg.svd(np.sqrt(weights) * image, compute_uv=False)[4:] ** 2)
    assert np.sum(weights * (model.to_array() - image) ** 2) == pytest.approx(best, rel=1e-6)
    spread = np.sum(weights * (image - np.average(image.mean(axis=1), weights=weights[:, 0])) ** 2)
    assert model.rel_error == pytest.approx(np.sqrt(best / spread), rel=1e-6)


def test_any_weights_lower_the_weighted_error(image, rng):
    weights = rng.random(image.shape) ** 4
    errors = [
        np.sum(weights * (fit(image, budget=0.2, weights=w).to_array() - image) ** 2)
        for w in (weights, None)
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize(("file", "name"), [("pop.nc", "t"), ("tos_ocean_bipolar_grid.nc", "tos")])
def test_land_is_fitted_around(real, file, name):
    field = real(file)[name].squeeze().values
    masked, filled = (
        fit(a, budget=0.1).to_array() for a in (field, np.nan_to_num(field, nan=np.nanmean(field)))
    )
    assert rel_error(masked, field) ** 2 <= 0.07 * rel_error(filled, field) ** 2


@pytest.mark.parametrize("function", [fit, xr.DataArray().hkopa.fit, xr.Dataset().hkopa.fit])
def test_every_option_is_in_the_signature_with_its_default(function):
    parameters = inspect.signature(function).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert keywords == {"weights": None, **vars(Options())}
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters)


@pytest.mark.parametrize("options", [{"n_terms": 4}, {"budget": 0.02}, {"rel_error": 0.2}])
@pytest.mark.parametrize("level", [0, 300, 1e4])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_error_of_a_large_padded_fit_is_that_of_its_array(camera, options, level, gaps):
    image = np.float32(camera[:331, :337] + level)
    image[:40, :90] = np.nan if gaps else image[:40, :90]
    model, seen = fit(image, center=True, **options), ~np.isnan(image)
    true = rel_error(model.to_array()[seen], image[seen])
    assert model.rel_error == pytest.approx(true, rel=1e-5)
    assert true <= options.get("rel_error", 1)
