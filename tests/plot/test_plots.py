import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skimage.data
import xarray as xr

from tests.support import rel_error
from xr_hkopa import fit


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def image(camera):
    return camera[::8, ::8]


@pytest.fixture(scope="module")
def model(image):
    return fit(image, n_terms=4)


def test_scree_and_convergence_draw_the_models_numbers(model):
    ax = plt.subplot()
    scales, noise, explained = model.plot.scree(ax=ax)
    assert scales.axes is ax
    np.testing.assert_array_equal(scales.get_ydata(), [term.scale for term in model.terms])
    np.testing.assert_array_equal(explained.get_ydata(), np.cumsum(model.explained))
    assert (noise.get_ydata() < scales.get_ydata()).all()
    np.testing.assert_array_equal(model.plot.convergence()[0].get_ydata(), model.sweeps)


def test_pictures_hold_the_models_arrays(model, image):
    factors = model.plot.terms(2, ax=plt.subplots(2, 2)[1])
    np.testing.assert_array_equal(factors[0].get_array(), model.terms[0].a)
    steps = model.plot.progression()
    np.testing.assert_allclose(steps[-1].get_array(), model.to_array(), atol=1e-12)
    assert steps[-1].axes.get_title() == f"4 terms, {model.n_params:,} parameters"
    np.testing.assert_allclose(model.plot.compare(image)[2].get_array(), model.to_array() - image)


def test_the_error_curve_is_beside_the_svds(model, image):
    ours, theirs = model.plot.error_curve(image)
    np.testing.assert_allclose(ours.get_xydata()[-1], [model.n_params, model.rel_error])
    u, s, vt = np.linalg.svd(image)
    np.testing.assert_allclose(
        theirs.get_xydata()[1], [256, rel_error(u[:, :2] * s[:2] @ vt[:2], image)]
    )


@pytest.mark.parametrize("step", [0, 2])
def test_the_criterion_peaks_at_the_choice(image, step):
    model = fit(image, n_terms=3, refine=False, search="exhaustive")
    drops = model.plot.criterion_map(image, step).get_array()
    assert drops[tuple(np.log2(model.terms[step].config).astype(int))] == drops.max()


def test_labelled_models_use_their_names_and_units(air):
    air = air.where(air > 268)
    stack = air.chunk().hkopa.fit(n_terms=3)
    lines = stack.hkopa.plot.scree()
    assert (len(lines), lines[0].axes.get_ylabel()) == (18, "scale [K]")
    original, fitted, _ = stack.isel(time=2).hkopa.plot.compare(air)
    assert (original.axes.get_ylabel(), fitted.colorbar.ax.get_ylabel()) == (
        "lat [degrees_north]",
        "air [K]",
    )
    np.testing.assert_array_equal(original.get_array().filled(np.nan), air[2])
    with pytest.raises(ValueError, match="select one first"):
        stack.hkopa.plot.terms()


def values_of(artist):
    values = artist.get_ydata() if hasattr(artist, "get_ydata") else artist.get_array()
    return np.asarray(values[..., :3] if np.ndim(values) == 3 else values)  # without alpha


@pytest.mark.parametrize("case", ["line", "stack", "colour", "padded"])
def test_every_plot_of_other_shapes(air, camera, case):
    array = {
        "line": camera[200],
        "stack": air.values,
        "colour": skimage.data.astronaut()[::8, ::8],
        "padded": camera[:61, :83],
    }[case]
    model = fit(array, n_terms=3)
    plot, fitted = model.plot, model.to_array()
    drawn = plot.scree(), plot.terms(), plot.progression(), plot.compare(array)
    scree, terms, steps, compared = drawn
    curve = plot.error_curve(array)
    for artists in (*drawn, curve):
        artists[0].figure.canvas.draw()

    def shown(values, like):
        if case == "colour":
            return np.clip((values - like.min()) / np.ptp(like), 0, 1)
        return values[0] if case == "stack" else values

    np.testing.assert_array_equal(scree[0].get_ydata(), [term.scale for term in model.terms])
    factors = [term.a for term in model.terms] + [term.b for term in model.terms]
    for artist, factor in zip(terms, factors, strict=True):
        assert np.isin(values_of(artist), factor).all()
    np.testing.assert_allclose(values_of(steps[-1]), shown(fitted, fitted), atol=1e-4)
    np.testing.assert_allclose(values_of(compared[0]), shown(array, array), atol=1e-4)
    np.testing.assert_allclose(values_of(compared[1]), shown(fitted, array), atol=1e-4)
    last = [model.n_params, rel_error(fitted, array)]
    np.testing.assert_allclose(curve[0].get_xydata()[-1], last, rtol=1e-4)


def test_mistakes(model, image, monkeypatch):
    with pytest.raises(ValueError, match="shape"):
        model.plot.compare(image[1:])
    with pytest.raises(ValueError, match="3 panels"):
        model.plot.compare(image, ax=plt.subplot())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"xr-hkopa\[plot\]"):
        model.plot.scree()


def test_eofs_are_drawn_north_up_with_dates_and_a_colour_bar(air):
    for data in air, air.sortby("lat"):
        model = (data - data.mean("time")).hkopa.fit(data.dims, configs=[{"time": 6}])
        series, pattern = model.hkopa.plot.terms()
        np.testing.assert_array_equal(series.get_xdata(), air.time)
        np.testing.assert_array_equal(pattern.get_array(), model.hkopa.components(term=0))
        assert pattern.axes.get_ylim()[0] < 0 < pattern.axes.get_ylim()[1]
        assert pattern.colorbar.vmin == -pattern.colorbar.vmax


@pytest.mark.parametrize("options", [{}, {"block": {"lon": 12}}])
def test_the_user_chooses_the_time_and_the_colours_fit_it(air, options):
    air = air.drop_attrs() + 50 * xr.DataArray(np.arange(6), dims="time")
    model = air.hkopa.fit(air.dims, budget=0.2, **options)
    for drawn in (
        model.hkopa.plot.compare(air, at={"time": "2001-04"}),
        model.hkopa.plot.compare(air, at=3),
        model.isel(time=3).hkopa.plot.compare(air),
    ):
        np.testing.assert_array_equal(drawn[0].get_array(), air[3])
        np.testing.assert_allclose(drawn[1].get_array(), model.hkopa.reconstruct()[3], 1e-6)
        assert drawn[1].get_clim() == (air[3].min(), air[3].max())
        assert "2001-04-01" in drawn[0].axes.get_title()


def test_the_map_of_blocks_holds_their_parameters(image):
    model = fit(image, budget=0.2, block=(16, 32))
    expected = np.reshape([part.n_params for part in model.parts], (4, 2))
    labelled = xr.DataArray(image, dims=("y", "x")).hkopa.fit(budget=0.2, block={"y": 16, "x": 32})
    for mesh in model.plot.blocks(), labelled.hkopa.plot.blocks():
        np.testing.assert_array_equal(mesh.get_array(), expected)
