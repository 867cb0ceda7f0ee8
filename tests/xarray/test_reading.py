import warnings

import numpy as np
import pytest
import xarray as xr

from tests.support import NothingComputed, planted

DIMS = ("time", "lat", "lon")


@pytest.fixture(scope="module")
def raw():
    import iris_sample_data

    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")["surface_temperature"]
    sst = sst.rename(latitude="lat", longitude="lon").astype(float).reset_coords(drop=True)
    return sst.assign_coords(lat=sst.lat * 15)


@pytest.mark.parametrize("center", [False, "time"])
@pytest.mark.parametrize(
    ("chunked", "solver"), [(False, "auto"), (True, "auto"), (True, "svd_compressed")]
)
def test_eofs_agree_with_xeofs(raw, chunked, solver, center):
    anomalies = raw if center else raw - raw[:40].mean("time")
    with warnings.catch_warnings(action="ignore"):
        import xeofs

        theirs = xeofs.single.EOF(4, use_coslat=True, solver="full").fit(anomalies[:40], "time")
        later = theirs.transform(anomalies[40:])
    weights = np.cos(np.deg2rad(anomalies.lat))
    data = anomalies.chunk(lon=100) if chunked else anomalies
    model = data[:40].hkopa.fit(
        DIMS, configs=[{"time": 40}] * 4, weights=weights, solver=solver, center=center
    )
    pairs = [
        (model.hkopa.components() * np.sqrt(weights), theirs.components()),
        (model.hkopa.scores(), theirs.scores()),
        (model.hkopa.transform(data[40:], weights=weights).hkopa.scores(), later),
    ]
    for ours, expected in pairs:
        expected = expected.rename(mode="term").assign_coords(term=range(4))
        ours, expected = xr.align(ours.compute(), expected.reindex_like(ours), join="exact")
        assert ours.isnull().sum() == expected.isnull().sum()
        assert (abs(xr.corr(ours, expected, ours.dims[1:])) > 0.9999).all()
    ratios = model.hkopa.explained_variance_ratio()
    np.testing.assert_allclose(ratios, theirs.explained_variance_ratio(), rtol=1e-3)
    np.testing.assert_allclose(model.hkopa.summary()["explained"], ratios)


def test_scores_times_components_is_the_model(air):
    with NothingComputed():
        model = air.chunk(time=2).hkopa.fit(configs=[{"lat": 24}] * 2)
        scores, components = model.hkopa.scores(), model.hkopa.components()
        ratios = model.hkopa.explained_variance_ratio()
    assert (scores.dims, components.dims) == (("time", "term", "lat"), ("time", "term", "lon"))
    assert (ratios.dims, scores.attrs["units"]) == (("time", "term"), "K")
    np.testing.assert_allclose((scores * components).sum("term"), model.hkopa.reconstruct(), 1e-5)


def test_tiles_have_centres_and_padding_is_cut_off():
    cells = planted((24, 36), [(4, 6)])[:23]
    data = xr.DataArray(cells, {"y": np.arange(23.0), "x": np.arange(36.0) * 2})
    model = data.hkopa.fit(n_terms=1)
    term = model.hkopa.to_kronecker_sum().terms[0]
    scores, component = model.hkopa.scores(term=0), model.hkopa.components(term=0)
    assert component.dims == ("y_in_tile", "x_in_tile")
    np.testing.assert_array_equal(scores.y, [2.5, 8.5, 14.5, 20])
    np.testing.assert_array_equal(scores.x, 5 + 12 * np.arange(6))
    np.testing.assert_allclose(
        np.kron(scores.values, component.values), term.scale * np.kron(term.a, term.b)
    )


def test_choosing_terms():
    data = xr.DataArray(planted((24, 36), [(4, 6), (6, 4), (4, 6)], [9, 3, 1]), dims=("y", "x"))
    model = data.hkopa.fit(configs=[(4, 6), (6, 4), (4, 6)])
    with pytest.raises(ValueError, match=r"term=\[0, 2\] for 4 x 6; term=\[1\] for 6 x 4"):
        model.hkopa.components()
    assert model.hkopa.components(term=[0, 2]).term.values.tolist() == [0, 2]
    parts = [t.scale * np.kron(t.a, t.b) for t in model.hkopa.to_kronecker_sum().terms]
    for found in (
        model.hkopa.reconstruct(terms=[0, 2]),
        model.isel(term=[2, 0]).hkopa.reconstruct(),
    ):
        np.testing.assert_allclose(found, parts[0] + parts[2], atol=1e-12)
    np.testing.assert_allclose(model.sel(term=1).hkopa.reconstruct(), parts[1], atol=1e-12)
    assert model.isel(term=[2]).hkopa.summary().index.tolist() == [2]
    with pytest.raises(ValueError, match="no term 3"):
        model.hkopa.reconstruct(terms=[3])
