"""An archive keeps missing cells and totals, and says what it will take."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.ndimage import gaussian_filter

from tests import reader
from tests.support import rel_error
from xr_hkopa import Codec
from xr_hkopa._cli.main import main
from xr_hkopa._store import estimating


def through_archive(array, dims=None, **options):
    store = {}
    report = array.hkopa.compress(store, dims or array.dims, **options)
    return xr.load_dataarray(store, engine="hkopa"), report, store


@pytest.fixture
def ice(rng):
    """Concentrations in percent, with large regions at 0 and at 100."""
    field = gaussian_filter(rng.normal(size=(8, 90, 90)), (1, 6, 6))
    cells = np.clip(150 * field / field.std() + 20, 0, 100).astype("f4")
    return xr.DataArray(cells, dims=("time", "y", "x"), name="ice")


MARKS = {
    "a far fill": {"_FillValue": -9999.0},
    "a huge fill": {"_FillValue": 1e20},
    "missing_value": {"missing_value": -999.0},
    "packed": {"_FillValue": -32767, "dtype": "i2", "scale_factor": 0.01, "add_offset": 270.0},
}


@pytest.mark.parametrize("shards", [None, (6, 24, 36)])
@pytest.mark.parametrize("marks", MARKS)
def test_the_codec_keeps_missing_cells_and_leaves_them_out_of_the_spread(air, marks, shards):
    sea = air.where(air.lon > 90).drop_attrs()
    encoding = {"serializer": Codec(rel_error=0.05), "compressors": None, "chunks": (3, 24, 36)}
    sea.to_zarr(store := {}, encoding={"air": encoding | MARKS[marks] | {"shards": shards}})
    back = xr.open_zarr(store)["air"]
    np.testing.assert_array_equal(back.isnull(), sea.isnull())
    # Integers have no room for a mark and rel_error has no fixed grid, so they stay exact.
    assert (0 if marks == "packed" else 0.03) < rel_error(back, sea) <= 0.0501


def test_the_codec_reads_a_fill_value_that_lies_amid_the_data(air):
    anomaly = np.rint(air - 280).drop_attrs()
    anomaly = anomaly.where((anomaly != 0) & (air.lon > 90))
    encoding = {"serializer": Codec(max_error=2), "compressors": None, "dtype": "i2"}
    anomaly.to_zarr(store := {}, encoding={"air": encoding | {"_FillValue": 0}})
    np.testing.assert_array_equal(xr.open_zarr(store)["air"].isnull(), anomaly.isnull())


def test_the_codec_lets_no_error_wrap_an_unsigned_byte_around(rng):
    cells = rng.integers(-3, 4, (30, 30)).astype("i1")
    options = {"serializer": Codec(max_error=2), "attributes": {"_Unsigned": "true"}}
    array = zarr.create_array({}, data=cells, compressors=None, **options)
    assert abs(array[:].view("u1").astype(int) - cells.view("u1")).max() <= 2


@pytest.mark.parametrize("route", ["archive", "codec"])
@pytest.mark.parametrize("attrs", [{"valid_range": [0, 100]}, {"valid_min": 0, "valid_max": 100}])
def test_cells_outside_the_valid_range_stay_exact_and_out_of_the_spread(ice, rng, route, attrs):
    ice[:, :20, :20] = 100.5
    ice[:, -9:, -9:] = rng.uniform(-5000, -1, (8, 9, 9))
    ice.attrs = attrs
    if route == "archive":
        back = through_archive(ice, rel_error=0.05)[0]
    else:
        encoding = {"serializer": Codec(rel_error=0.05), "compressors": None, "chunks": ice.shape}
        ice.to_zarr(store := {}, encoding={"ice": encoding})
        back = xr.open_zarr(store)["ice"].load()
    valid = (ice >= 0) & (ice <= 100)
    np.testing.assert_array_equal(back.where(~valid), ice.where(~valid))
    np.testing.assert_array_equal((back >= 0) & (back <= 100), valid)
    assert 0.025 < rel_error(back.where(valid), ice.where(valid)) <= 0.05


def test_a_valid_range_in_other_units_does_not_make_the_archive_lossless(air):
    celsius = (air - 273.15).assign_attrs(air.attrs)
    assert through_archive(celsius, max_error=0.5)[1].ratio > 8


@pytest.mark.parametrize("bound", ["1", "0.003"])
def test_a_valid_range_of_packed_integers_through_the_command_line(ice, tmp_path, bound):
    packed = np.int16(ice * 100)
    packed[:, :9] = 10001
    paths = [str(tmp_path / name) for name in ("in.nc", "a.zarr", "out.nc")]
    attrs = {"scale_factor": np.float32(0.01), "valid_range": np.int16([0, 10000])}
    xr.DataArray(packed, name="ice", attrs=attrs).to_netcdf(paths[0])
    assert not main(["compress", *paths[:2], "--max-error", bound])
    assert not main(["decompress", *paths[1:]])
    with netCDF4.Dataset(paths[2]) as file:
        np.testing.assert_array_equal(file["ice"][:].mask, packed > 10000)


@pytest.mark.parametrize("name", ["valid_range", "valid_min", "missing_value", "_FillValue"])
@pytest.mark.parametrize("value", ["none", "-999", ["a", "b"]])
def test_text_for_a_number_is_carried_along(air, name, value):
    back = through_archive(air.assign_attrs({name: value}), max_error=0.5)[0]
    assert back.attrs[name] == value
    assert abs(back - air).max() <= 0.5


@pytest.mark.parametrize("name", ["missing_value", "valid_range", "scale_factor"])
def test_text_for_a_number_in_netcdf_comes_back_or_is_named(air, tmp_path, capsys, name):
    paths = [str(tmp_path / each) for each in ("in.nc", "a.zarr", "out.nc")]
    air.to_netcdf(paths[0])
    with netCDF4.Dataset(paths[0], "a") as file:
        file["air"].setncattr(name, "none")
    if main(["compress", *paths[:2], "--max-error", "1"]):
        assert name == "scale_factor"
        assert name in capsys.readouterr().err
        return
    assert not main(["decompress", *paths[1:]])
    with netCDF4.Dataset(paths[2]) as file:
        assert file["air"].getncattr(name) == "none"


def test_text_for_a_scale_is_refused_by_name(air):
    with pytest.raises(ValueError, match="scale_factor of 'air' must be one number"):
        through_archive(air.assign_attrs(scale_factor="0.1"), max_error=0.5)


TARGETS = [{"max_error": 9}, {"max_error": 0.5}, {"rel_error": 0.2}, {"rmse": 0.4}]


@pytest.mark.parametrize("keep", [None, [0]])
@pytest.mark.parametrize("target", [*TARGETS, {"pointwise_error": 0.2}], ids=str)
def test_totals_of_real_rain_and_of_sea_ice_are_kept(real, ice, target, keep):
    for field in real("pre.8912.mon.nc")["pre"].load(), ice:
        back = through_archive(field, keep_values=keep, **target)[0]
        assert back.sum(dtype=float) / field.sum(dtype=float) == pytest.approx(1, abs=2e-3)


def test_regions_at_the_limits_cost_next_to_nothing(ice):
    _, report, store = through_archive(ice, max_error=0.5)
    assert abs(reader.read_variable(store, "ice") - ice).max() <= 0.5
    wider = ice.pad(x=(0, 180), constant_values=100).pad(y=(0, 90), constant_values=0)
    assert through_archive(wider, max_error=0.5)[1].bytes < 1.1 * report.bytes


def test_rmse_holds_in_each_slice(air):
    back, report, _ = through_archive(air.chunk(lat=7), ("lat", "lon"), rmse=0.3)
    errors = np.sqrt(((back.astype(float) - air) ** 2).mean(["lat", "lon"]))
    assert 0.28 < errors.min() <= errors.max() <= 0.3
    assert report.rmse == pytest.approx(float(errors.max()))


@pytest.mark.parametrize("dtype", ["i1", "i4", "i8"])
def test_pointwise_error_at_the_lowest_integer(air, dtype):
    cells = (air[0] / 300 * min(np.iinfo(dtype).max, 2**40)).astype(dtype).drop_attrs()
    cells[3, 3] = np.iinfo(dtype).min
    back = through_archive(cells, pointwise_error=0.01)[0]
    assert (abs(1.0 * back - cells) <= 0.01 * abs(1.0 * cells)).all()


@pytest.mark.parametrize(
    "dtype",
    ["?", "u1", "i2", ">i4", "i8", "u8", "f2", "f4", "f8", "c8", "M8[s]", "m8[s]", "S2", "U2"],
)
def test_max_error_0_is_lossless_for_every_type(rng, dtype):
    cells = np.frombuffer(rng.bytes(600 * np.dtype(dtype).itemsize), dtype).reshape(20, 30).copy()
    if cells.dtype.kind in "bUSmM":
        cells = rng.integers(0, 9, cells.shape).astype(dtype)
    if cells.dtype.kind in "fc":
        cells[0, :4] = np.inf, -np.inf, np.nan, -0.0
    native = cells.dtype.newbyteorder("=")
    with np.errstate(invalid="ignore"):
        back = through_archive(xr.DataArray(cells, name="v"), max_error=0)[0].values
    assert back.tobytes() == cells.astype(native).tobytes()
    if cells.dtype.kind not in "SU":
        array = zarr.create_array({}, data=cells, serializer=Codec(max_error=0), compressors=None)
        assert array[:].astype(native).tobytes() == back.tobytes()


def test_an_archive_can_be_made_again_with_a_looser_bound(air):
    tight, first, _ = through_archive(air, max_error=0.01)
    loose, second, _ = through_archive(tight, max_error=0.5)
    assert 0.4 < abs(loose - tight).max() <= 0.5
    assert second.bytes < first.bytes / 3


@pytest.mark.parametrize("target", [*TARGETS, {"pointwise_error": 0.2}], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_dry_cells_and_full_ice_stay_by_default_and_so_do_totals(real, ice, target, dtype):
    for field in real("pre.8912.mon.nc")["pre"].drop_encoding().astype(dtype), ice.astype(dtype):
        back = through_archive(field, **target)[0]
        for limit in {0, int(ice.max()) * (field.name == "ice")}:
            assert (back == limit).where(field == limit, True).all()
            assert abs(field - limit).where(back == limit, 0).max() <= target.get(
                "max_error", np.inf
            )
        assert back.sum(dtype=float) / field.sum(dtype=float) == pytest.approx(1, abs=3e-3)


def test_a_zero_amid_the_data_stays_if_it_is_much_repeated(air):
    anomaly = (air - 280).where(air.lon > 90, 0).drop_attrs()
    np.testing.assert_array_equal(through_archive(anomaly, max_error=1)[0] == 0, anomaly == 0)


@pytest.mark.parametrize("fills", [[-9999], [-999, 9999], [1e20], [0], [-7777.5]], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_undeclared_fill_value_is_set_aside_and_reported(air, fills, dtype):
    sea = air.astype(dtype).drop_attrs()
    for number, fill in enumerate(fills):
        sea[:, 5 * number : 5 * number + 4] = fill
    back, report, _ = through_archive(sea, rel_error=0.05)
    is_land = sea.isin(np.array(fills, dtype))
    np.testing.assert_array_equal(back.where(is_land), sea.where(is_land))
    assert 0.04 < rel_error(back.where(~is_land), sea.where(~is_land)) <= 0.05
    assert all(f"value {fill:g} lies far" in repr(report) for fill in fills)


def test_a_true_depth_of_minus_999_stays_data(air):
    depth = np.rint((air - 296) * 30).clip(-999).drop_attrs()
    assert (depth == -999).any()
    assert not through_archive(depth, rel_error=0.05)[1].notes


def test_infinities_stay_exact(air):
    air.values[0, 0, :2] = np.inf, -np.inf
    back = through_archive(air.drop_attrs(), max_error=0.5)[0]
    assert back[0, 0, :2].values.tolist() == [np.inf, -np.inf]
    assert abs(back[1:] - air[1:]).max() <= 0.5


def test_indices_masks_and_classes_stay_exact_under_one_target_for_all(air, rng):
    noise = air.copy(data=rng.integers(0, 200, air.shape, dtype="i2")).drop_attrs()
    data = xr.Dataset(
        {name: noise.copy() for name in ("index", "mask", "count", "image", "named", "packed")}
    )
    data["air"] = air
    data["mask"] = (noise % 2).where(noise > 9).assign_attrs(units="1")
    data["mask"].encoding = {"dtype": "i1", "_FillValue": -1}
    data["count"].attrs["units"] = "m"
    data["packed"].attrs["scale_factor"] = 0.5
    data.isel(time=[0, 1]).hkopa.compress(store := {}, rmse=3, max_error={"named": 9})
    data.isel(time=slice(2, None)).hkopa.compress(store, rmse=3, append_dim="time")
    back = xr.open_dataset(store, engine="hkopa", mask_and_scale=False)
    assert {name for name in data if back[name].equals(data[name])} == {"index", "mask"}
    assert not through_archive(noise, rmse=3)[0].equals(noise)


def test_a_table_of_indices_does_not_decide_the_dimensions(rng):
    mesh = xr.Dataset({"edges": (("edge", "side"), rng.integers(400, size=(400, 12)))})
    mesh["t"] = ("cell", "level"), rng.normal(size=(130, 10))
    report = mesh.hkopa.compress({}, rel_error=0.02)
    assert (list(report.variables), report.kept) == (["t"], ("edges",))


@pytest.mark.parametrize("block", [{"time": 19}, {"time": 114, "lat": 23, "lon": 45}])
def test_a_dry_run_gives_the_size_and_writes_nothing(real, tmp_path, monkeypatch, block):
    monkeypatch.setattr(estimating, "TRIAL_CELLS", 2**21)
    sst, path = real("ersst.nc")["sst"][:342].load(), tmp_path / "a.zarr"
    estimate = sst.hkopa.compress(path, sst.dims, rmse=0.1, block=block, dry_run=True)
    assert not path.exists()
    report = sst.hkopa.compress(path, sst.dims, rmse=0.1, block=block)
    assert estimate.bytes != report.bytes
    assert estimate.bytes == pytest.approx(report.bytes, rel=0.15)
    assert estimate.raw_bytes == report.raw_bytes
