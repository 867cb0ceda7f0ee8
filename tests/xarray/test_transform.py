import dask
import numpy as np
import pytest
import xarray as xr

from tests.support import NothingComputed, counting, rel_error

DIMS = ("time", "lat", "lon")


def least_squares(model, cells, weights):
    """The best sum of the model's tiles, from a dense design matrix."""
    columns = [
        np.kron(unit.reshape(term.config), term.b.astype(float)).ravel()
        for term in model.terms
        for unit in np.eye(term.a.size)
    ]
    design, seen = np.transpose(columns), ~np.isnan(cells.ravel())
    roots = np.sqrt(np.broadcast_to(weights, cells.shape).ravel()[seen])
    target = (cells.ravel()[seen] - model.offset) * roots
    found = np.linalg.lstsq(design[seen] * roots[:, None], target)[0]
    return np.where(np.isnan(cells), np.nan, (design @ found).reshape(cells.shape) + model.offset)


@pytest.mark.parametrize("route", ["memory", "lazy", "in chunks"])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("configs", [[(4, 6)] * 2, [(4, 6), (6, 4), (24, 1)]], ids=["one", "mixed"])
def test_the_scores_are_those_of_least_squares(air, configs, gaps, route):
    model = air[0].hkopa.fit(configs=configs, center=True)
    new = air[1:].where(air > 268) if gaps else air[1:]
    weights = np.cos(np.deg2rad(air.lat)) if gaps else None
    given = new if route == "memory" else new.chunk(time=2, lat=10, lon=17)
    with (
        dask.config.set({"hkopa.gather-limit": 100 if route == "in chunks" else 10**9}),
        NothingComputed(),
    ):
        later = model.hkopa.transform(given, weights=weights)
    back = later.hkopa.reconstruct().compute()
    xr.testing.assert_identical(back.coords.to_dataset(), new.coords.to_dataset())
    row_weights = weights.values[:, None] if gaps else 1
    expected = least_squares(model.hkopa.to_kronecker_sum(), new[3].values, row_weights)
    np.testing.assert_allclose(back[3], expected, atol=5e-3)
    if not gaps:
        assert float(later["rel_error"][3]) == pytest.approx(rel_error(back[3], new[3]), rel=1e-3)


@pytest.mark.parametrize("unknowns", [2**16, 0], ids=["factorised", "iterative"])
def test_slices_solved_together_are_as_if_alone(air, unknowns, monkeypatch):
    monkeypatch.setattr("xr_hkopa._model.projection.DIRECT_UNKNOWNS", unknowns)
    model = air[0].hkopa.fit(configs=[(4, 6), (6, 4)], center=True)
    new = (air * xr.DataArray([1, 1e3, 1, 1, np.nan, 2], dims="time")).astype("f4")
    new[:3, 5:9, 10:20] = np.nan
    together = model.hkopa.transform(new)
    back = together.hkopa.reconstruct()
    for k in 0, 1, 2, 3, 5:
        expected = least_squares(model.hkopa.to_kronecker_sum(), new[k].values, 1)
        np.testing.assert_allclose(back[k], expected, rtol=1e-4)
        assert float(together["rel_error"][k]) == pytest.approx(
            rel_error(back[k], new[k]), rel=1e-3
        )
    assert back[4].isnull().all()


def test_another_length_and_further_dimensions_in_one_read(air, tmp_path):
    model = air[:4].hkopa.fit(DIMS, configs=[{"time": 4}] * 3)
    members = xr.concat([air, air + 1], "member")
    members.chunk(member=1).to_zarr(tmp_path / "new.zarr")
    store = counting(tmp_path / "new.zarr")
    later = model.hkopa.transform(xr.open_zarr(store)["air"]).compute()
    assert {count for key, count in store.reads.items() if key.startswith("air")} == {1}
    assert later.hkopa.scores().sizes == {"member": 2, "term": 3, "time": 6}
    xr.testing.assert_allclose(later.hkopa.scores()[0, :, :4], model.hkopa.scores(), atol=1e-2)
    xr.testing.assert_equal(later.hkopa.components()[1], model.hkopa.components())


def test_blocks_and_trees(air):
    data = xr.Dataset({"a": air, "b": -air})
    tree = data.isel(time=0).hkopa.fit(budget=0.4, block={"lon": 18})
    back = tree.hkopa.transform(data).hkopa.reconstruct()
    xr.testing.assert_allclose(back.isel(time=0), tree.hkopa.reconstruct(), atol=1e-3)
    assert rel_error(back["b"], -air) < 0.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.assign_attrs(units="degC"), "convert it first"),
        (lambda a: a.sortby("lat"), "another grid along 'lat'"),
        (lambda a: a.assign_coords(lon=a.lon + 5), "another grid along 'lon'"),
        (lambda a: a[..., ::2], "another grid along 'lon'"),
        (lambda a: a.rename(lon="x"), "lacks the fitted dimension 'lon'"),
    ],
)
def test_other_grids_and_units_are_refused(air, change, message):
    with pytest.raises(ValueError, match=message):
        air.hkopa.fit(DIMS, configs=[{"time": 6}]).hkopa.transform(change(air))


def test_a_lazy_projection_of_data_in_memory_ignores_later_changes_to_it(rng):
    data = xr.DataArray(rng.normal(size=(4, 32, 32)).cumsum(axis=2), dims=("t", "y", "x"))
    model = data.chunk(t=2).hkopa.fit(("y", "x"), n_terms=2)
    later = data.copy()
    projected = model.hkopa.transform(later)
    assert projected["factors"].chunks
    expected = projected.hkopa.reconstruct().values
    later.values[:] = 0
    np.testing.assert_array_equal(projected.hkopa.reconstruct(), expected)
