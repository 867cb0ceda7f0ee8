"""What every model promises, whatever its kind and its route."""

import shutil
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import skimage.data
import xarray as xr
import zarr

import xr_hkopa
from tests.contract.routes import BLOCK, CASES, CHUNKS, DIMS, EOFS, area_of, field_of, spying

#: Gaps, whether there are weights, and the type.
INPUTS = [("none", False, "f4"), ("land", True, "f8"), ("clouds", True, "f4")]


def errors_of(cells, data, weights, dims):
    """The weighted RMSE of each slice, and the weighted standard deviation of its data."""
    data = data.astype(float)
    weights = xr.ones_like(data["lat"]) if weights is None else weights
    rmse = np.sqrt(((cells.astype(float) - data) ** 2).weighted(weights).mean(dims))
    return rmse, data.weighted(weights).std(dims)


@pytest.mark.parametrize(("gaps", "weighted", "dtype"), INPUTS)
@pytest.mark.parametrize("name", CASES)
def test_the_contract(name, gaps, weighted, dtype, tmp_path):
    case = CASES[name]
    options = case.options
    data = field_of(gaps, dtype)
    weights = area_of(data) if weighted else None
    with spying() as calls:
        model = case.fit(data, weights=weights).compute()
    assert calls[case.otherwise if gaps == "clouds" and case.otherwise else case.route]
    assert not any(calls[route] for route in case.never)

    # The error and the stop reason are true, and the targets hold.
    cells = model.hkopa.reconstruct().compute()
    assert (cells.dtype, cells.dims) == (data.dtype, data.dims)
    xr.testing.assert_equal(cells.isnull(), data.isnull())
    rmse, std = errors_of(cells, data, weights, case.dims)
    np.testing.assert_allclose(model["rel_error"], rmse / std, rtol=2e-3)
    assert (rmse < std).all()
    assert (rmse <= options.get("rmse", np.inf)).all()
    assert (rmse / std <= options.get("rel_error", 1)).all()
    n_cells = np.prod([data.sizes[dim] for dim in case.dims])
    assert (model["n_params"] <= options.get("budget", 1) * n_cells).all()
    single = model.isel(time=0, missing_dims="ignore") if "time" not in case.dims else model
    in_memory = single.hkopa.to_kronecker_sum()
    for target in {"rmse", "rel_error", "budget"} & options.keys():
        assert in_memory.stop_reason == target
    assert np.nanmax(abs(model.hkopa.reconstruct(mask=False))) < 5 * np.nanmax(data)

    # Types and meanings follow from the call.
    by_blocks = bool({"block", "sparse"} & options.keys())
    assert type(in_memory) is (xr_hkopa.BlockSum if by_blocks else xr_hkopa.KroneckerSum)
    assert in_memory.n_params == single["n_params"]
    assert 0 < sum(in_memory.explained) <= 1 + 1e-6
    shares = single.hkopa.explained_variance_ratio()
    assert float(shares.sum()) == pytest.approx(sum(in_memory.explained), rel=1e-5)
    assert len(single.hkopa.summary()) == single["n_terms"]

    # A projection of the fitted data is no worse than the fit.
    again = model.hkopa.transform(data, weights=None if weights is None else weights * 1e30)
    rmse_again, _ = errors_of(again.hkopa.reconstruct(), data, weights, case.dims)
    assert (rmse_again <= 1.02 * rmse).all()
    np.testing.assert_allclose(again["rel_error"], rmse_again / std, rtol=2e-3)

    # It comes back from a store, under other names too.
    model.to_zarr(tmp_path / "model.zarr", zarr_format=2 if weighted else 3)
    stored = xr.open_zarr(tmp_path / "model.zarr").rename(time="t", lat="y")
    window = {"y": slice(17, 2, -2), "lon": [30, 3, 4]}
    expected = cells.rename(time="t", lat="y").isel(window)
    xr.testing.assert_allclose(stored.isel(window).hkopa.reconstruct(), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["budget", "eofs", "priced", "sparse", "sparse maps"])
def test_a_variable_left_by_another_fit_is_refused_or_harmless(name, tmp_path):
    case = CASES[name]
    data = field_of("land")
    case.fit((3 * data + 5).roll(time=2)).compute().to_zarr(tmp_path / "old")
    (model := case.fit(data).compute()).to_zarr(tmp_path / "new")
    refused = set()
    for variable in model.data_vars:
        shutil.copytree(tmp_path / "new", torn := tmp_path / variable)
        shutil.copytree(tmp_path / "old" / variable, torn / variable, dirs_exist_ok=True)
        try:
            cells = xr.open_zarr(torn, chunks=None).hkopa.reconstruct().compute()
        except ValueError:
            refused.add(variable)
        else:
            xr.testing.assert_allclose(cells, model.hkopa.reconstruct())
    assert refused >= {"scale", "payload", "center"} & set(model.data_vars)


@pytest.mark.parametrize("target", [{"n_terms": 3}, {"budget": 0.1}, {"rel_error": 0.1}])
@pytest.mark.parametrize("lazy", [False, True])
def test_terms_stay_small_where_few_cells_are_observed(target, lazy):
    rng = np.random.default_rng(0)
    values = np.float32(skimage.data.camera()[::4, ::4]) - 128
    values[rng.random(values.shape) < 0.97] = np.nan
    given = da.from_array(values, 100) if lazy else values
    cells = xr_hkopa.fit(given, **target, out_of_core=lazy).to_array()
    assert np.nanmean((cells - values) ** 2) < np.nanmean(values**2)
    assert abs(cells).max() < 10 * np.nanmax(abs(values))


@pytest.mark.parametrize("limit", ["1 GiB", "1 kiB"])
@pytest.mark.parametrize(("shift", "scale"), [(6.4e6, 1), (0, 1e-150), (0, 1e150)])
def test_a_projection_does_not_depend_on_the_scale(shift, scale, limit):
    data = (field_of(dtype="f8")[0] * scale + shift).drop_attrs()
    with warnings.catch_warnings(action="ignore"), dask.config.set({"hkopa.gather-limit": limit}):
        model = data.hkopa.fit(budget=0.3)
        again = model.hkopa.transform(data.chunk(lat=10)).compute()
    error = float(np.sqrt((((again.hkopa.reconstruct() - data) / scale) ** 2).mean()))
    error /= float((data / scale).std())
    assert error <= 1.01 * model["rel_error"]
    assert again["rel_error"] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize(
    "options", [{"configs": [(8, 8)] * 3}, {"n_terms": 2}, {"budget": 0.2, "sparse": True}]
)
def test_edge_blocks_keep_within_max_params(options):
    picture = skimage.data.camera()[:130, :130]
    with warnings.catch_warnings(action="ignore"):
        model = xr_hkopa.fit(picture, block=(64, 64), max_params=1700, **options)
    assert model.n_params <= 1700


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"n_terms": 1, "solver": "subspace"}, "solver"),
        ({"n_terms": 1, "out_of_core": True}, "out_of_core"),
        ({"budget": 0.2, "n_starts": 2}, "n_starts"),
        ({"budget": 0.2, "block": BLOCK, "refine": False}, "refine"),
        ({"budget": 0.2, "sparse": True, "max_terms": 3}, "max_terms"),
    ],
)
def test_a_keyword_without_effect_is_named(options, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        field_of()[0].hkopa.fit(**options)


def test_lazy_factors_resume_from_a_checkpoint(tmp_path):
    data = field_of("land").chunk(CHUNKS)
    options = {"configs": EOFS, "max_factor_size": 50, "checkpoint": tmp_path}
    first = data.hkopa.fit(DIMS, **options)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    xr.testing.assert_identical(data.hkopa.fit(DIMS, **options)["scale"], first["scale"])
    assert len(saved) > 1
    assert saved == {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}


@pytest.mark.parametrize(
    "options", [{"budget": 0.3}, {"n_terms": 1}, {"rmse": 0.3, "sparse": True}]
)
def test_an_empty_block_is_nan_and_counts_as_zero_in_products(options):
    values = field_of("land", "f8").values[0]
    model = xr_hkopa.fit(values, block=(10, 16), **options)
    cells = model.to_array()
    assert np.isnan(cells[:10, :16]).all()
    other = np.random.default_rng(0).normal(size=(36, 3))
    np.testing.assert_allclose(model @ other, np.nan_to_num(cells) @ other)
    np.testing.assert_allclose(model.T.to_array(), cells.T)
    np.testing.assert_allclose(other.T @ model.T, other.T @ np.nan_to_num(cells).T)
    ones = np.ones(24)
    np.testing.assert_allclose(model.as_linear_operator().rmatvec(ones), np.nansum(cells, 0))


def test_auto_gives_blocks_even_if_it_takes_a_slice_whole():
    y, x = np.mgrid[:96, :96] / 96
    smooth = xr.DataArray(np.sin(3 * x) * np.cos(2 * y) + np.sin(5 * x * y), dims=("y", "x"))
    rough = smooth.copy(data=skimage.data.camera()[100:292:2, 200:392:2] * 1.0)
    whole, cut = (data.hkopa.fit(budget=0.1, block="auto") for data in (smooth, rough))
    assert whole.sizes["block_0"] == 1 < cut.sizes["block_0"]
    assert set(whole.variables) == set(cut.variables)
    assert len(whole.hkopa.to_kronecker_sum().blocks) == 1


@pytest.mark.parametrize("sparse", [False, True])
def test_a_source_that_changes_between_the_reads_is_refused(sparse, tmp_path):
    values = field_of().values[0]
    source = zarr.create_array(tmp_path, data=values, chunks=(10, 16))
    data = xr.DataArray(da.from_zarr(source), dims=DIMS[1:])
    model = data.hkopa.fit(rel_error=0.1, block=BLOCK, sparse=sparse, out_of_core=True)
    source[:5] = values[:5] * 1.5
    with pytest.raises(ValueError, match="changed between the two reads"):
        model.compute()


def test_maps_that_were_fitted_apart_by_blocks_append(tmp_path):
    data = field_of()
    first, second = (CASES["priced maps"].fit(part) for part in (data[:5], data[5:] ** 3))
    first.to_zarr(tmp_path)
    second.to_zarr(tmp_path, append_dim="time")
    stored = xr.open_zarr(tmp_path).hkopa.reconstruct()
    np.testing.assert_allclose(stored[5:], second.hkopa.reconstruct())


def test_a_result_declares_no_fill_value_that_it_does_not_hold():
    cells = np.random.default_rng(0).poisson(300, (16, 16)).astype("u2")
    cells[:4] = 0
    scene = xr.DataArray(cells, dims=("y", "x"), attrs={"_FillValue": np.uint16(0)})
    back = scene.hkopa.fit(n_terms=1).hkopa.reconstruct()
    assert np.isnan(back[0, 0])
    assert ("_FillValue" in back.attrs, back.encoding["_FillValue"]) == (False, 0)


@pytest.mark.parametrize(
    "options",
    [{"n_terms": 2}, {"budget": 0.3, "block": (10, 16)}, {"rel_error": 0.1, "sparse": True}],
)
def test_values_at_the_limits_of_their_type(options):
    signs = np.sign(field_of().values[0] - 15)
    values = np.float32(signs * 3.3e38)
    model = xr_hkopa.fit(values, **options)
    error = np.sqrt(np.mean((model.to_array().astype(float) - values) ** 2))
    assert model.rel_error == pytest.approx(error / values.astype(float).std(), rel=1e-3, abs=1e-6)
    with pytest.warns(UserWarning, match="beyond 2\\*\\*53"):
        xr_hkopa.fit(np.int64(signs) * 2**20 + 2**60, **options)


def test_a_fit_waits_for_a_cluster_without_workers():
    from distributed import Client, LocalCluster

    free_port = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, processes=False, scheduler_kwargs=free_port) as cluster,
        Client(cluster, timeout=2),
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        model = field_of()[0].chunk(lat=12).hkopa.fit(configs=[(4, 6)], solver="subspace")
        assert model["n_terms"] == 1
