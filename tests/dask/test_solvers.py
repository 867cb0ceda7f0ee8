import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tests.support import by_kron, configs_of, counting, planted, rel_error
from xr_hkopa import fit


@pytest.fixture
def calls(monkeypatch):
    real, seen = da.linalg.svd_compressed, []
    monkeypatch.setattr(
        da.linalg, "svd_compressed", lambda a, *r, **k: seen.append(a) or real(a, *r, **k)
    )
    return seen


@pytest.mark.parametrize(
    "options",
    [{"configs": [(16, 20)] * 3}, {"n_terms": 3}, {"budget": 0.05}, {"rel_error": 0.3}],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("gaps", [False, True])
def test_both_solvers_agree(camera, calls, options, gaps):
    image = np.float32(camera[::3, ::3][:128, :160])
    image = np.where(gaps & (image < 0.1), np.nan, image)
    ours = fit(da.from_array(image, (50, 70)), solver="subspace", **options)
    assert not calls
    theirs = fit(da.from_array(image, (50, 70)), solver="svd_compressed", **options)
    assert calls
    assert theirs.rel_error == pytest.approx(rel_error(by_kron(theirs), image), rel=1e-3)
    assert theirs.rel_error == pytest.approx(ours.rel_error, rel=0.03)


@pytest.mark.parametrize("weighted", [False, True])
def test_factors_too_large_for_a_worker_stay_lazy(air, calls, tmp_path, weighted):
    air = air.where(air.lon > 40) if weighted else air
    options = {"dims": air.dims, "configs": [{"time": 6}] * 3, "center": True}
    options["weights"] = np.cos(np.deg2rad(air.lat)) if weighted else None
    model = air.chunk(time=4, lat=10).hkopa.fit(max_factor_size=100, **options)
    assert calls
    assert model["factors"].chunks
    model.to_zarr(tmp_path / "m.zarr")
    stored, expected = xr.open_zarr(tmp_path / "m.zarr"), air.hkopa.fit(**options)
    assert stored.hkopa.reconstruct().chunks
    xr.testing.assert_allclose(stored.hkopa.reconstruct(), expected.hkopa.reconstruct(), atol=2e-2)
    patterns = stored.hkopa.components(), expected.hkopa.components()
    assert (abs(xr.corr(*patterns, ("lat", "lon"))) > 0.9999).all()
    assert float(stored["rel_error"]) == pytest.approx(float(expected["rel_error"]), rel=1e-2)
    later = stored.hkopa.transform(air[:5].chunk(lon=20), weights=options["weights"])
    xr.testing.assert_allclose(
        later.hkopa.reconstruct(), expected.hkopa.reconstruct()[:5], atol=2e-2
    )
    shutil.rmtree(tmp_path / "m.zarr/factors/c")
    with pytest.raises(ValueError, match="damaged"):
        xr.open_zarr(tmp_path / "m.zarr").hkopa.reconstruct().compute()


def test_the_slices_of_a_stack_share_their_reads(tmp_path):
    cells = np.array([planted((96, 120), [(8, 10), (12, 6)], noise=0.1, seed=k) for k in range(3)])
    xr.DataArray(cells, dims=("t", "y", "x"), name="v").chunk(y=50, x=50).to_zarr(
        tmp_path / "s.zarr"
    )

    def run(data):
        store = counting(tmp_path / "s.zarr")
        model = data(xr.open_zarr(store)["v"]).hkopa.fit(n_terms=2, solver="subspace")
        return model, max(store.reads.values())

    (model, together), (_, alone) = run(lambda v: v), run(lambda v: v[0])
    assert together < 1.5 * alone
    for k in range(3):
        assert configs_of(model.isel(t=k).hkopa.to_kronecker_sum()) == [(8, 10), (12, 6)]


def test_lazy_factors_come_out_with_the_same_bits_each_time(rng):
    values = rng.normal(size=(60, 37, 49)).cumsum(0).astype("f4")
    cells = da.from_array(values, 20)
    options = {"configs": [(60, 1, 1)] * 3, "solver": "svd_compressed", "max_factor_size": 500}
    first, second = (fit(cells, **options) for _ in range(2))
    np.testing.assert_array_equal(first.to_array(), second.to_array())
    spectrum = np.linalg.svd(values.reshape(60, -1).astype(float), compute_uv=False)
    assert [term.scale for term in first.terms] == pytest.approx(spectrum[:3], rel=0.02)
