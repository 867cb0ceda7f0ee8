import numpy as np
import pytest
import xarray as xr

from tests.support import NothingComputed, counting, on, rel_error
from xr_hkopa import fit

DIMS = ("lat", "lon")


def assert_like(result, original):
    """The same in all but the values of the observed cells."""
    xr.testing.assert_identical(
        result.copy(data=result.isnull().values), original.copy(data=original.isnull().values)
    )
    assert {k: type(v) for k, v in result.attrs.items()} == {
        k: type(v) for k, v in original.attrs.items()
    }


@pytest.mark.parametrize(
    "chunks", [None, {"time": 2}, {"time": (1, 3, 2), "lat": 5, "lon": (30, 6)}]
)
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_each_slice_is_fitted_as_an_array_would_be(air, chunks, order):
    data = air.transpose(*order)
    with NothingComputed():
        model = (data.chunk(chunks) if chunks else data).hkopa.fit(DIMS, n_terms=3)
        result = model.hkopa.reconstruct()
    assert (result.chunks is not None, result.dtype) == (bool(chunks), np.float32)
    assert_like(result.compute(), data)
    for step in 0, 5:
        expected, stored = (
            fit(air[step].values, n_terms=3),
            model.isel(time=step).hkopa.to_kronecker_sum(),
        )
        np.testing.assert_array_equal(stored.to_array(), expected.to_array())
        np.testing.assert_allclose(
            result.isel(time=step).transpose(*DIMS), expected.to_array(), rtol=1e-6
        )
        assert (stored.history, stored.sweeps, stored.rel_error) == (
            expected.history,
            expected.sweeps,
            expected.rel_error,
        )


def test_lazy_and_eager_models_are_the_same(air):
    for options in (
        {},
        {"budget": 0.2},
        {"rel_error": 0.1},
        {"configs": [(4, 6), (24, 1)]},
        {"n_terms": 2, "criterion": "mse"},
    ):
        xr.testing.assert_identical(
            air.chunk(time=2).hkopa.fit(**options).compute(), air.hkopa.fit(**options)
        )


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 6, "lat": 7}])
def test_writing_a_model_reads_each_chunk_once(air, tmp_path, chunks):
    air.chunk(chunks).to_zarr(tmp_path / "air.zarr", consolidated=False)
    store = counting(tmp_path / "air.zarr")
    model = xr.open_zarr(store, consolidated=False)["air"].hkopa.fit(n_terms=2)
    assert not any(key.startswith("air") for key in store.reads)
    model.to_zarr(tmp_path / "model.zarr")
    assert {count for key, count in store.reads.items() if key.startswith("air")} == {1}


@pytest.mark.parametrize("target", ["zarr2", "zarr3", "netcdf"])
def test_a_model_survives_a_store(air, tmp_path, target):
    air = air.where(air > 268).assign_coords(
        area=(air[0] * 0 + 1).variable, day=("time", np.arange(6.0))
    )
    air.chunk(time=4, lat=10).to_zarr(tmp_path / "air.zarr")
    # The coordinates keep the store's chunks in their encoding, and now have uneven ones.
    model = (
        xr.open_zarr(tmp_path / "air.zarr")["air"]
        .chunk(time=(1, 3, 2), lat=(3, 21))
        .hkopa.fit(n_terms=3)
    )
    assert all(variable.dtype.kind in "iuf" for variable in model.data_vars.values())
    if target == "netcdf":
        model.to_netcdf(path := tmp_path / "model.nc")
    else:
        model.to_zarr(path := tmp_path / "model.zarr", zarr_format=int(target[-1]))
    with xr.open_dataset(
        path, engine="netcdf4" if target == "netcdf" else "zarr", chunks={}
    ) as stored:
        xr.testing.assert_identical(stored.hkopa.reconstruct(), model.hkopa.reconstruct())
        xr.testing.assert_equal(stored.hkopa.reconstruct().isnull(), air.isnull())
        stored.hkopa.reconstruct().to_zarr(tmp_path / "back.zarr")


def test_the_room_left_over_costs_nothing(camera, tmp_path):
    stack = xr.DataArray(
        np.float32(
            [camera + np.random.default_rng(i).normal(0, 0.1, camera.shape) for i in range(3)]
        )
    )
    model = stack.chunk(dim_0=1).hkopa.fit(n_terms=4).compute()
    assert model.nbytes < stack.nbytes / 2
    model.to_zarr(tmp_path / "model.zarr")
    model.to_netcdf(tmp_path / "model.nc")
    used = 4 * int(model["n_params"].sum())
    assert (
        sum(f.stat().st_size for f in (tmp_path / "model.zarr/factors").rglob("*") if f.is_file())
        < 1.05 * used
    )
    assert (tmp_path / "model.nc").stat().st_size < used + 100_000


def test_a_slice_that_outgrows_the_room_says_so(rng):
    y, x = np.ogrid[:64, :64]
    stack = xr.DataArray(
        [np.kron(rng.normal(size=(2, 1)), rng.normal(size=(32, 64))) + 0 * y * x]
    ).chunk()
    with pytest.warns(UserWarning, match="needs 2050 parameters.*max_params="):
        model = stack.hkopa.fit(n_terms=2).compute()
    assert model["n_params"] <= model.sizes["parameter"] < 2050
    assert stack.hkopa.fit(n_terms=2, max_params=3000)["rel_error"] < 1e-12
    assert stack.compute().hkopa.fit(n_terms=2)["rel_error"] < 1e-12


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "where",
    [
        {"time": 2},
        {"time": [4, 0]},
        {"lat": slice(3, 20, 2), "lon": slice(9, 30)},
        {"lon": 17},
        {"lat": 1, "lon": [5, 2]},
        {"time": slice(0)},
    ],
)
def test_selecting_commutes_with_reconstructing(air, where, lazy):
    air = air.where(air > 268)
    model = (air.chunk(time=2) if lazy else air).hkopa.fit(n_terms=2)
    xr.testing.assert_allclose(
        model.isel(where).hkopa.reconstruct(), model.hkopa.reconstruct().isel(where)
    )


def test_models_concatenate(air):
    whole = air.hkopa.fit(n_terms=3).hkopa.reconstruct()
    halves = [air[:2].hkopa.fit(n_terms=3), air[2:].chunk().hkopa.fit(n_terms=3)]
    xr.testing.assert_identical(xr.concat(halves, "time").hkopa.reconstruct().compute(), whole)
    mixed = [air[[k]].hkopa.fit(n_terms=k + 1, max_params=700) for k in (0, 2)]
    joined = xr.concat(mixed, "time", join="outer").hkopa.reconstruct()
    xr.testing.assert_identical(joined, xr.concat([m.hkopa.reconstruct() for m in mixed], "time"))
    singles = [field.hkopa.fit(n_terms=3) for field in air]
    xr.testing.assert_identical(xr.concat(singles, "time").hkopa.reconstruct(), whole)


def test_fewer_terms_and_the_summary(air):
    model = air.chunk(time=3).hkopa.fit(n_terms=3)
    first = model.isel(time=4).hkopa.to_kronecker_sum().terms[0]
    np.testing.assert_allclose(
        model.hkopa.reconstruct(n_terms=1)[4], first.scale * np.kron(first.a, first.b), rtol=1e-6
    )
    table = model.hkopa.summary()
    assert (table.index.names, len(table)) == (["time", "term"], 18)
    row = table.loc[("2001-05-01", 0)]
    assert (row["scale"], row["config"], row["stop_reason"]) == (
        first.scale,
        first.config,
        "n_terms",
    )
    with pytest.raises(ValueError, match=r"isel\(time=0\)"):
        model.hkopa.to_kronecker_sum()


def test_a_joint_fit_loops_over_the_rest(air):
    ensemble = xr.concat([air, air + 1], "member").transpose("time", "member", ...)
    model = ensemble.chunk().hkopa.fit(("time", "lat", "lon"), budget=0.1)
    assert (model["n_params"].dims, model.sizes["axis"]) == (("member",), 3)
    assert (model["n_params"] <= 0.1 * air.size).all()
    assert rel_error(model.hkopa.reconstruct(), ensemble) < 0.04


@pytest.mark.parametrize("out_of_core", [False, True])
def test_masks_that_differ_and_a_slice_with_nothing(air, out_of_core):
    gappy = air.where(air > 266 + xr.DataArray([0, 3, 999, 6, -99, 1], dims="time"))[:4]
    model = (
        gappy.chunk(time=1, lon=13)
        .hkopa.fit(configs=[(4, 6)], max_sweeps=3, out_of_core=out_of_core)
        .compute()
    )
    assert_like(model.hkopa.reconstruct().compute(), gappy)
    assert model["n_terms"].values.tolist() == [1, 1, 0, 1]
    assert model.hkopa.reconstruct(mask=False).isnull().any(DIMS).values.tolist() == [
        False,
        False,
        True,
        False,
    ]


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value"])
@pytest.mark.parametrize(("dtype", "fill"), [("i2", -32767), ("f4", 1e20)])
def test_an_undecoded_fill_value_is_missing(air, attribute, dtype, fill):
    gappy = air.round().where(air > 268)
    raw = gappy.fillna(fill).astype(dtype).assign_attrs({attribute: fill}).chunk()
    with NothingComputed():
        result = raw.hkopa.fit(n_terms=2).hkopa.reconstruct()
    np.testing.assert_array_equal(
        result, gappy.astype(result.dtype).hkopa.fit(n_terms=2).hkopa.reconstruct()
    )


@pytest.mark.parametrize("route", ["eager", "lazy", "chunked"])
def test_weights_broadcast(air, route):
    weights = np.cos(np.deg2rad(air["lat"])) ** xr.DataArray([1, 4], dims="time")
    data = air[:2] if route == "eager" else air[:2].chunk(time=1, lat=12)
    model = data.hkopa.fit(configs=[(24, 1)] * 2, weights=weights, out_of_core=route == "chunked")
    expected = fit(air[1].values, configs=[(24, 1)] * 2, weights=weights[:, 1].values[:, None])
    assert float(model["rel_error"][1]) == pytest.approx(expected.rel_error, rel=1e-3)


def test_mistakes_are_reported_at_the_call(air):
    lazy, cosine = air.chunk(), np.cos(np.deg2rad(air["lat"]))
    cases = [
        ({"dims": ("lat", "depth")}, "unknown dimension 'depth'"),
        ({"dims": ("lat", "lat")}, "each once"),
        ({"configs": [(5, 6)]}, "for 'lat' choose"),
        ({"n_terms": 1, "rel_error": 0.1}, "n_terms and rel_error"),
        ({"budget": 3}, "the least that would do"),
        ({"weights": -cosine}, "negative"),
        ({"weights": cosine[::-1]}, "not aligned.*'lat'"),
        ({"weights": cosine[1:]}, "not aligned"),
        ({"weights": cosine.rename(lat="y")}, "dimension 'y'"),
        ({"weights": cosine.values}, "must be a DataArray"),
    ]
    with NothingComputed():
        for options, cause in cases:
            with pytest.raises((ValueError, TypeError), match=cause):
                lazy.hkopa.fit(**options)
        for data, cause in (lazy * 1j, "complex"), (lazy.astype("U9"), "text"), (lazy[:0], "empty"):
            with pytest.raises((ValueError, TypeError), match=cause):
                data.hkopa.fit()


@pytest.mark.parametrize(
    "names",
    [
        {"time": "term"},
        {"lat": "term", "lon": "axis", "height": "scale"},
        {"time": "step", "height": "step_"},
    ],
)
def test_names_that_the_model_uses_itself(air, tmp_path, names):
    times = xr.date_range("0001-01-01", periods=6, freq="MS", calendar="360_day", use_cftime=True)
    odd = air.assign_coords(time=times).expand_dims(level=[5]).rename(names).rename(None)
    odd.chunk().hkopa.fit(n_terms=1).to_zarr(tmp_path / "model.zarr")
    assert_like(xr.open_zarr(tmp_path / "model.zarr").hkopa.reconstruct().compute(), odd)


def test_a_stack_in_chunks_is_rebuilt_in_chunks(air, tmp_path):
    data = air[:2].chunk(time=1, lat=12, lon=18)
    model = data.hkopa.fit(n_terms=2, out_of_core=True, checkpoint=tmp_path / "checkpoint")
    assert sorted(path.name for path in (tmp_path / "checkpoint").iterdir()) == [
        "slice-0",
        "slice-1",
    ]
    model.to_zarr(tmp_path / "model.zarr")
    with NothingComputed():
        result = model.hkopa.reconstruct()
    assert result.chunks == data.chunks
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "model.zarr").hkopa.reconstruct(),
        data.hkopa.fit(n_terms=2).hkopa.reconstruct(),
        rtol=1e-3,
    )


def test_on_a_cluster_of_processes(air, client, tmp_path):
    air.chunk(time=2, lat=10).to_zarr(tmp_path / "air.zarr")
    with on(client):
        data = xr.open_zarr(tmp_path / "air.zarr")["air"]
        data.hkopa.fit(n_terms=3, weights=abs(data["lat"])).to_zarr(tmp_path / "model.zarr")
        result = xr.open_zarr(tmp_path / "model.zarr").hkopa.reconstruct().compute()
        data.hkopa.compress(tmp_path / "archive.zarr", air.dims, max_error=0.5, block={"time": 2})
        decoded = xr.open_dataset(tmp_path / "archive.zarr", engine="hkopa", chunks={})[
            "air"
        ].compute()
        with pytest.raises(OSError, match="must all see the same store"):
            data.hkopa.compress({}, max_error=0.5)
    xr.testing.assert_allclose(
        result, air.hkopa.fit(n_terms=3, weights=abs(air["lat"])).hkopa.reconstruct()
    )
    assert abs(decoded - air).max() <= 0.5
