"""``concat`` and ``append_to`` on every kind of model."""

import itertools
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import xr_hkopa
from tests.contract.routes import CASES, DIMS, field_of
from xr_hkopa._cli.main import main

PAIRS = [
    ("sparse", "sparse blocks"),
    ("eofs", "sparse"),
    ("priced", "search"),
    ("sparse", "large"),
    ("maps", "maps"),
    ("sparse maps", "sparse maps"),
    ("maps", "sparse maps"),
    ("priced maps", "priced maps"),
    ("sparse maps", "priced maps"),
]


def periods(first, second):
    later = {"n_terms": 4} if second == "maps" else {}
    steps = slice(2 if "priced maps" in (first, second) else 6 if "maps" in first else None)
    return [
        CASES[first].fit(field_of("land")[steps]),
        CASES[second].fit(field_of("clouds", "f4", 1, "2002-01-01")[steps], **later),
        CASES["sparse maps" if "maps" in first else "sparse"].fit(
            field_of("none", "f8", 2, "2003-01-01", periods=1)
        ),
    ]


def cells_of(models):
    return xr.concat([model.hkopa.reconstruct() for model in models], "time").compute()


def assert_holds(model, parts):
    xr.testing.assert_allclose(model.hkopa.reconstruct(), cells_of(parts), rtol=1e-6)
    assert model["n_params"].sum() == sum(part["n_params"].sum() for part in parts)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_any_kinds_join_in_memory_and_in_a_store(first, second, tmp_path):
    parts = periods(first, second)
    assert_holds(xr_hkopa.concat(parts[:2], "time"), parts[:2])
    joined = xr_hkopa.concat([xr_hkopa.concat(parts[:2], "time"), parts[2]], "time")
    joined.to_netcdf(tmp_path / "joined.nc")
    assert_holds(xr.load_dataset(tmp_path / "joined.nc"), parts)
    store = tmp_path / "model.zarr"
    parts[0].to_zarr(store, zarr_format=2 if first == second else 3)
    for count in (2, 3):
        parts[count - 1].hkopa.append_to(store, "time")
        assert_holds(xr.open_zarr(store), parts[:count])
    assert_holds(xr.open_zarr(store, consolidated=False), parts)
    assert not (store / "factors").exists()


def test_a_join_of_sparse_models_has_its_true_error_and_projects():
    data = field_of("land", periods=30)
    parts = [CASES["sparse"].fit(data[period]) for period in (slice(7), slice(7, 30))]
    joined = xr_hkopa.concat(parts, "time")
    error = np.sqrt(((joined.hkopa.reconstruct() - data) ** 2).mean()) / data.std()
    assert joined["rel_error"] == pytest.approx(float(error), rel=1e-3)
    assert joined.hkopa.transform(data)["rel_error"] <= 1.01 * error
    blocks = joined.hkopa.to_kronecker_sum().blocks
    assert [window[0] for window, _ in blocks] == [slice(0, 7), slice(7, 30)]


def test_windows_join_and_so_do_other_dimensions():
    data = field_of("clouds")
    model = CASES["priced"].fit(data)
    halves = [model.isel(time=slice(5)), model.isel(time=slice(5, None))]
    xr.testing.assert_allclose(
        xr_hkopa.concat(halves, "time").hkopa.reconstruct(), cells_of(halves)
    )
    bands = [CASES["sparse maps"].fit(data[:, :9]), CASES["maps"].fit(data[:, 9:])]
    expected = xr.concat([band.hkopa.reconstruct() for band in bands], "lat")
    xr.testing.assert_allclose(xr_hkopa.concat(bands, "lat").hkopa.reconstruct(), expected)
    steps = [data[k].hkopa.fit(n_terms=k + 1) for k in range(2)]
    xr.testing.assert_allclose(xr_hkopa.concat(steps, "time").hkopa.reconstruct(), cells_of(steps))


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["sparse", "search", "maps"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign_coords(lon=data["lon"] + 5), "different grids"),
        (lambda data: data[:, 1:], "different grids"),
        (lambda data: data.assign_attrs(units="degC"), "'K' and in 'degC'"),
        (lambda data: data.assign_coords(time=field_of(start="2001-12-01")["time"]), "repeat"),
    ],
)
def test_a_misfit_is_refused_before_anything_is_written(kind, change, message, tmp_path):
    old = CASES[kind].fit(field_of())
    old.to_zarr(tmp_path)
    before = files_of(tmp_path)
    new = CASES[kind].fit(change(field_of(start="2002-01-01")))
    with pytest.raises(ValueError, match=message):
        xr_hkopa.concat([old, new], "time")
    with pytest.raises(ValueError, match=message):
        new.hkopa.append_to(tmp_path, "time")
    assert files_of(tmp_path) == before


@pytest.mark.parametrize("kind", ["sparse", "eofs", "priced"])
@pytest.mark.parametrize("labelled", [True, False])
def test_a_plain_append_along_a_fitted_dimension_fails_before_it_writes(kind, labelled, tmp_path):
    data = [field_of(seed=year, start=f"{year}-01-01") for year in (2001, 2002)]
    old, new = (CASES[kind].fit(each if labelled else each.drop_vars("time")) for each in data)
    old.to_zarr(tmp_path)
    before = files_of(tmp_path)
    with pytest.raises(ValueError, match="already exists with different dimension"):
        new.to_zarr(tmp_path, append_dim="time")
    assert files_of(tmp_path) == before


def test_a_plain_append_along_a_looped_dimension_works(tmp_path):
    parts = [CASES["sparse maps"].fit(field_of(start=f"{year}-01-01")) for year in (2001, 2002)]
    parts = [part.compute() for part in parts]
    parts[0].to_zarr(tmp_path)
    parts[1].to_zarr(tmp_path, append_dim="time")
    assert_holds(xr.open_zarr(tmp_path), parts)


class DyingStore(zarr.storage.WrapperStore):
    """Takes so many writes and deletions, and then none."""

    def __init__(self, path, left):
        super().__init__(zarr.storage.LocalStore(path))
        self.left = left
        self.written = []

    def _count(self):
        self.left -= 1
        if self.left < 0:
            raise OSError("killed")

    async def set(self, key, value):
        self._count()
        self.written.append(key)
        await self._store.set(key, value)

    async def delete(self, key):
        self._count()
        await self._store.delete(key)

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(True) if read_only else self


@pytest.mark.parametrize(("kind", "step"), [("sparse", 1), ("maps", 5), ("search", 4)])
def test_an_append_that_is_killed_anywhere_loses_nothing(kind, step, tmp_path):
    parts = [CASES[kind].fit(field_of(start=f"{year}-01-01")).compute() for year in (2001, 2002)]
    parts[0].to_zarr(tmp_path / "first")
    expected = cells_of(parts)
    for left in itertools.count(0, step):
        store = shutil.copytree(tmp_path / "first", tmp_path / str(left))
        try:
            parts[1].hkopa.append_to(DyingStore(store, left), "time")
            break
        except OSError:
            xr.testing.assert_allclose(xr.open_zarr(store).hkopa.reconstruct(), expected[:12])
        parts[1].hkopa.append_to(store, "time")
        model = xr.open_zarr(store, chunks=None)
        xr.testing.assert_allclose(model.hkopa.reconstruct(), expected)
        assert model["n_params"].sum() == sum(part["n_params"].sum() for part in parts)
    assert left > 10


def test_an_append_writes_only_the_new_rows(tmp_path):
    parts = [CASES["sparse"].fit(field_of(start=f"{year}-01-01")) for year in (2001, 2002)]
    parts[0].to_zarr(tmp_path)
    parts[1].hkopa.append_to(store := DyingStore(tmp_path, np.inf), "time")
    assert [key for key in store.written if key.startswith("payload/c")] == ["payload/c/1/0"]
    assert store.written.index("zarr.json") > store.written.index("payload/zarr.json")


def test_trees_join_and_the_command_appends(tmp_path, capsys):
    data = xr.Dataset({"sst": field_of("land", periods=20), "air": field_of(periods=20) + 1})
    data["label"] = ("time", np.arange(20).astype("i2"))
    data["label"].attrs["flag_values"] = [0]
    halves = [data.isel(time=period) for period in (slice(8), slice(8, 20))]
    trees = [half.hkopa.fit(DIMS, rmse=0.3, sparse=True) for half in halves]
    expected = xr.concat([tree.hkopa.reconstruct() for tree in trees], "time")
    xr.testing.assert_allclose(xr_hkopa.concat(trees, "time").hkopa.reconstruct(), expected)
    for number, half in enumerate(halves):
        half.to_netcdf(path := tmp_path / f"{number}.nc")
        flags = ["--dims", "time,lat,lon", "--rmse", "0.3", "--sparse", "--append-dim", "time"]
        assert main(["fit", str(path), str(tmp_path / "model.zarr"), *flags]) == 0
    stored = xr.open_datatree(tmp_path / "model.zarr", engine="zarr")
    xr.testing.assert_allclose(stored.hkopa.reconstruct(), expected)
