"""``mean``, ``sum`` and ``dot`` against xarray on the reconstruction."""

from functools import cache

import numpy as np
import pytest
import sparse
import xarray as xr

import xr_hkopa
from tests.contract.routes import CASES, DIMS, area_of, field_of
from tests.support import NothingComputed, counting
from xr_hkopa._sparse.model import SparseSum

KINDS = ["search", "maps", "eofs", "large", "priced", "sparse", "sparse maps", "sparse blocks"]


@pytest.fixture(autouse=True)
def _small_models_contract_too(monkeypatch):
    monkeypatch.setattr("xr_hkopa._xarray.models.analysis.reductions.FEWEST_CELLS", 1)


@cache
def model_of(kind, gaps):
    if kind == "joined":
        later = CASES["sparse blocks"].fit(field_of(gaps, start="2002-01-01", periods=7))
        return xr_hkopa.concat([model_of("search", gaps), later], "time")
    return CASES[kind].fit(field_of(gaps)).compute()


def assert_close(found, expected):
    assert (found.dims, found.dtype) == (expected.dims, expected.dtype)
    assert (found.name, found.attrs) == (expected.name, expected.attrs)
    largest = float(abs(expected).fillna(0).max()) if expected.size else 0
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4 * largest)


def random_window(rng, size):
    choices = [slice(None), slice(2, size - 3), slice(None, None, -2), rng.permutation(size)[:5], 3]
    return choices[rng.choice(len(choices), p=[0.4, 0.2, 0.15, 0.15, 0.1])]


def some_of(rng, dims):
    return [dim for dim in dims if rng.random() < 0.5]


@pytest.mark.parametrize("gaps", ["none", "land", "clouds"])
@pytest.mark.parametrize("kind", [*KINDS, "joined"])
def test_each_equals_xarray_on_the_cells(kind, gaps):
    rng = np.random.default_rng(list(f"{kind}{gaps}".encode()))
    for _ in range(6):
        model = model_of(kind, gaps).isel({dim: random_window(rng, 12) for dim in DIMS})
        model = model.chunk() if rng.random() < 0.3 else model
        cells = model.hkopa.reconstruct().compute()
        sizes = {dim: cells.sizes[dim] for dim in some_of(rng, cells.dims)}
        sizes |= {"region": 3} if rng.random() < 0.3 else {}
        weights = xr.DataArray(rng.random(tuple(sizes.values())).round(1), dims=list(sizes))
        weights = weights.chunk() if rng.random() < 0.2 else weights
        dims = some_of(rng, cells.dims) or list(cells.dims[-1:])
        for name in ("mean", "sum"):
            reduce = getattr(model.hkopa, name)
            assert_close(reduce(dims), getattr(cells, name)(dims))
            assert_close(
                reduce(dims, weights=weights), getattr(cells.weighted(weights), name)(dims)
            )
        signed = weights - 0.3
        product = xr.dot(cells.fillna(0), signed, dim=dims)
        assert_close(model.hkopa.dot(signed, dim=dims, skipna=True), product)
        is_hit = xr.dot(cells.isnull() * 1, signed != 0, dim=dims) > 0
        assert_close(model.hkopa.dot(signed, dim=dims), product.where(~is_hit))


@pytest.mark.parametrize("kind", ["sparse", "maps", "joined"])
def test_groups(kind):
    model = model_of(kind, "land").isel(time=[0, 1, 2, 7, 8, 11])
    cells = model.hkopa.reconstruct()
    assert_close(model.hkopa.mean("time", by="time.season"), cells.groupby("time.season").mean())
    quarters = xr.groupers.TimeResampler("QS")
    assert_close(model.hkopa.sum(by={"time": quarters}), cells.resample(time="QS").sum())
    basins = (cells["lat"] // 50 + cells["lon"] // 200 * 10).where(cells["lon"] > 0).rename("basin")
    assert_close(model.hkopa.mean(by=basins), cells.groupby(basins).mean())
    area = area_of(cells)
    seasons = [group.weighted(area).mean() for _, group in cells.groupby("time.season")]
    np.testing.assert_allclose(model.hkopa.mean(..., weights=area, by="time.season"), seasons, 1e-5)


@pytest.mark.parametrize("use_flox", [False, True])
@pytest.mark.parametrize("keep_attrs", [False, True])
def test_xarrays_options_hold(use_flox, keep_attrs):
    model = model_of("sparse", "clouds")
    cells, area = model.hkopa.reconstruct(), area_of(model).assign_coords(height=9)
    with xr.set_options(use_flox=use_flox, keep_attrs=keep_attrs, arithmetic_join="exact"):
        assert_close(model.hkopa.mean("lat", weights=area), cells.weighted(area).mean("lat"))
        assert_close(model.hkopa.mean(by="time.season"), cells.groupby("time.season").mean())
        assert_close(model.isel(time=[]).hkopa.sum("lon"), cells[:0].sum("lon"))
        with pytest.raises(ValueError, match="exact"):
            model.hkopa.mean("lat", weights=area[3:])


def test_overlapping_seasons():
    model, seasons = model_of("sparse", "none"), xr.groupers.SeasonGrouper(["DJF", "JFM", "FMA"])
    with xr.set_options(use_flox=False):
        expected = model.hkopa.reconstruct().groupby(time=seasons).mean()
        assert_close(model.hkopa.mean(by={"time": seasons}), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_sparse_weights(lazy):
    model = model_of("sparse", "none")
    shares = sparse.random((model.sizes["lat"], model.sizes["lon"], 5), 0.1, random_state=0)
    weights = xr.DataArray(shares, dims=("lat", "lon", "cell"))
    expected = xr.dot(model.hkopa.reconstruct(), weights.as_numpy())
    assert_close((model.chunk() if lazy else model).hkopa.dot(weights).compute(), expected)


def test_weights_are_aligned_as_xarray_aligns_them():
    model = model_of("sparse", "land")
    area = area_of(model)[15:4:-1]
    expected = model.hkopa.reconstruct().weighted(area).mean(("lat", "lon"))
    assert_close(model.hkopa.mean(("lat", "lon"), weights=area), expected)
    with pytest.raises(ValueError, match="missing values"):
        model.hkopa.mean(weights=area.where(area > 0.9))
    with pytest.raises(ValueError, match="depth"):
        model.hkopa.mean("depth")


def test_it_is_lazy_and_expands_nothing_and_reads_only_what_the_weights_touch(
    tmp_path, monkeypatch
):
    y, x = np.ogrid[:1024, :1024]
    data = xr.DataArray(np.float32(np.sin(y / 40) * np.cos(x / 30 + y / 90)), dims=("y", "x"))
    data.chunk().hkopa.fit(rmse=0.01, sparse=True, block={"y": 512, "x": 512}).to_zarr(tmp_path)
    store = counting(tmp_path)
    model = xr.open_zarr(store)
    corner = (data["y"] < 100) & (data["x"] < 300)
    monkeypatch.setattr(SparseSum, "_expand_into", None)
    mean = model.hkopa.mean(weights=corner)
    assert not any(key.startswith("payload") for key in store.reads)
    assert float(mean) == pytest.approx(float(data[:100, :300].mean()), abs=2e-3)
    assert [key for key in store.reads if key.startswith("payload/")] == ["payload/c/0/0"]
    lazy = data.chunk().hkopa.fit(rmse=0.01, sparse=True)
    with NothingComputed():
        assert lazy.hkopa.sum("x").chunks


def test_a_tree_gives_a_dataset():
    data = xr.Dataset({"sst": field_of("land"), "depth": field_of()[0].drop_vars("time")})
    tree = data.assign(label=("time", list("abcdefghijkl"))).hkopa.fit(rmse=0.3, sparse=True)
    cells = tree.hkopa.reconstruct()[["sst", "depth"]]
    xr.testing.assert_allclose(tree.hkopa.mean("time"), cells.mean("time"))


@pytest.mark.parametrize("kind", ["eofs", "sparse", "maps"])
def test_xarrays_own_mean_names_the_way_out(kind):
    with pytest.raises(ValueError, match=r"reduced .* model\.hkopa\.mean.*reconstruct") as caught:
        model_of(kind, "none").mean("time", keep_attrs=True).hkopa.reconstruct()
    assert "damaged" not in str(caught.value)
