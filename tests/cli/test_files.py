"""Files are written and read back with their own libraries, never with our readers."""

import io
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import skimage.data
import tifffile
import xarray as xr
from PIL import Image, ImageCms, ImageOps, ImageSequence

from xr_hkopa._cli.main import main
from xr_hkopa._files.pictures import tiff, tiff_writer

PHOTO = skimage.data.astronaut()[::8, :384:8]
FIELD = np.add.outer(np.sin(np.arange(40) / 5), np.cos(np.arange(48) / 7)) * 10 + 100


MODEL = {"by": ("fit", "reconstruct")}


def described(group):
    def of(variable):
        attrs = {name: repr(variable.getncattr(name)) for name in variable.ncattrs()}
        return (
            variable.dtype,
            variable.dimensions,
            attrs,
            bool((variable.filters() or {}).get("zlib")),
        )

    return {
        "attrs": {name: group.getncattr(name) for name in group.ncattrs()},
        "dims": {name: (len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()},
        "variables": {name: of(variable) for name, variable in group.variables.items()},
        "groups": {name: described(child) for name, child in group.groups.items()},
    }


@pytest.fixture
def netcdf(trip):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.title = "all sorts"
        for name, size in ("time", None), ("y", 40), ("x", 48), ("x_stag", 49), ("n", 3):
            file.createDimension(name, size)
        dims = ("time", "y", "x")

        def add(where, name, dtype, dims, values, fill=None, **attrs):
            variable = where.createVariable(
                name, dtype, dims, zlib=name != "plain", fill_value=fill
            )
            variable.setncatts(attrs)
            variable[: len(values)] = values

        cells = np.ma.masked_less(np.array([FIELD, FIELD + 1]), 85)
        add(
            file,
            "packed",
            "i2",
            dims,
            cells,
            -999,
            scale_factor=0.3,
            add_offset=90.0,
            valid_range=np.int16([-300, 300]),
        )
        add(file, "bytes", "i1", dims, cells * 2, -1, _Unsigned="true")
        add(file, "plain", "f4", dims[1:], FIELD[:30])
        add(
            file,
            "u",
            "f4",
            ("time", "y", "x_stag"),
            np.pad(cells.data, [(0, 0), (0, 0), (0, 1)], "edge"),
        )
        add(file, "XLAT", "f4", dims[1:], FIELD - 60, units="degree_north")
        add(file, "qa", "u1", dims[1:], FIELD % 4, flag_masks=np.uint8([1, 2]), flag_meanings="a b")
        add(
            file,
            "faces",
            "i4",
            ("y", "n"),
            np.arange(120).reshape(40, 3),
            cf_role="face_node_connectivity",
        )
        add(file.createGroup("forecast/member"), "t", "f8", dims, cells, -1e9, units="K")
    return netCDF4.Dataset("in.nc")


def test_netcdf_comes_back_as_it_was(trip, netcdf):
    facts = trip("in.nc", "back.nc", "--max-error", "0.5")
    assert set(facts["variables"]) == {"packed", "plain", "u", "/forecast/member/t"}
    assert set(facts["kept"]) == {"XLAT", "qa", "faces", "bytes"}
    with netCDF4.Dataset("back.nc") as back:
        assert described(back) == described(netcdf)
        for name in (*facts["variables"], *facts["kept"]):
            ours, theirs = back[name][:], netcdf[name][:]
            np.testing.assert_array_equal(np.ma.getmaskarray(ours), np.ma.getmaskarray(theirs))
            assert abs(ours * 1.0 - theirs).max() <= (0.5 if name in facts["variables"] else 0)


def test_netcdf_through_a_model(trip, netcdf):
    trip("in.nc", "back.nc", "--rel-error", "0.01", **MODEL)
    with netCDF4.Dataset("back.nc") as back:
        assert (back.title, back.dimensions["time"].isunlimited()) == ("all sorts", True)
        np.testing.assert_array_equal(back["XLAT"][:], netcdf["XLAT"][:])
        for name in "packed", "plain", "bytes", "/forecast/member/t":
            ours, theirs = np.ma.masked_invalid(back[name][:]), netcdf[name][:]
            np.testing.assert_array_equal(np.ma.getmaskarray(ours), np.ma.getmaskarray(theirs))
            assert abs(ours - theirs).max() < 2


def test_a_grid_is_compressed_if_asked_for_by_name(trip, netcdf):
    assert list(trip("in.nc", "back.nc", "--max-error", "XLAT=1")["variables"]) == ["XLAT"]
    assert list(trip("in.nc", "back.nc", "--var", "qa", "--max-error", "1")["variables"]) == ["qa"]


def test_one_field_keeps_all_else_of_its_file(trip):
    data = xr.Dataset({"t": (("y", "x"), FIELD)}, {"step": np.arange(41.0)}, {"license": "CC-BY"})
    data.to_netcdf("in.nc")
    trip("in.nc", "back.nc", "--n-terms", "3", **MODEL)
    xr.testing.assert_identical(xr.load_dataset("back.nc").assign(t=data.t), data)
    assert xr.open_zarr("a.zarr").hkopa.reconstruct().name == "t"


def test_packing_goes_if_appended_values_outgrow_it(trip):
    for k, start in enumerate(["2000", "2039"]):
        times = {"time": pd.date_range(start, periods=1)}
        encoding = {"t": {"dtype": "i2", "scale_factor": 0.01 * 10**k, "_FillValue": -1}}
        encoding["time"] = {"dtype": ["i4", "i8"][k], "units": "seconds since 1970-01-01"}
        attrs = {"valid_min": np.int16(10)}
        xr.DataArray(FIELD[None] * 10**k, times, ("time", "y", "x"), "t", attrs).to_netcdf(
            f"{k}.nc", encoding=encoding
        )
    assert not main(["compress", "0.nc", "a.zarr", "--max-error", "0.1"])
    assert not main(["compress", "1.nc", "a.zarr", "--append-dim", "time"])
    assert not main(["decompress", "a.zarr", "back.nc"])
    back = xr.load_dataset("back.nc")
    assert back.time.dt.year.values.tolist() == [2000, 2039]
    assert abs(back.t[1] - xr.load_dataarray("1.nc")[0].values).max() <= 0.1
    assert back.t.attrs["valid_min"] == pytest.approx(0.1)


def test_a_fill_value_on_the_command_line_and_a_glob_without_times(trip):
    cells = np.where(FIELD < 90, -9e33, FIELD)
    for k in 10, 2:
        xr.Dataset({"t": (("Time", "y", "x"), cells[None] + k)}).to_netcdf(
            f"out_{k}.nc", unlimited_dims=["Time"]
        )
    trip("out_*.nc", "back.nc", "--rel-error", "0.01", "--fill-value", "-9e33")
    back, given = xr.load_dataarray("back.nc").values, np.stack([cells + 2, cells + 10])
    valid = given > 0
    np.testing.assert_array_equal(back[~valid], -9e33)
    assert np.sqrt(np.mean((back - given)[valid] ** 2)) <= 0.01 * given[valid].std()


@pytest.mark.parametrize(
    ("change", "way_out"),
    [
        (lambda a: a.stack(cell=("lat", "lon")), "reset_index"),
        (lambda a: a.assign_coords(time=pd.interval_range(0, 6)), "midpoints"),
        (lambda a: a.assign_coords(time=a.indexes["time"].tz_localize("CET")), "tz_convert"),
        (lambda a: a.pint.quantify(lat=None), "dequantify"),
    ],
)
def test_what_an_archive_cannot_hold_is_refused_with_the_way_out(air, change, way_out):
    pytest.importorskip("pint_xarray")
    with pytest.raises(TypeError, match=way_out):
        change(air).hkopa.compress({}, max_error=1)


def test_results_from_zarr_2_write_with_plain_to_zarr(air, tmp_path):
    air.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    data = xr.open_zarr(tmp_path / "in.zarr").assign(other=lambda d: d.lat.reset_coords(drop=True))
    for k, result in enumerate(
        [data.hkopa.denoise(), data.air.hkopa.fill(), data.hkopa.fit(n_terms=1)]
    ):
        result.to_zarr(tmp_path / f"{k}.zarr")
        assert (tmp_path / f"{k}.zarr/zarr.json").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw", "predictor": 2},
        {"interleave": "band", "blockysize": 7, "compress": "deflate"},
        {"interleave": "pixel"},
        {"driver": "COG", "blocksize": 128},
    ],
)
@pytest.mark.parametrize("by", [("compress", "decompress"), ("fit", "reconstruct")])
def test_a_geotiff_keeps_its_place_and_its_nodata(trip, options, by, monkeypatch):
    monkeypatch.setattr(tiff, "CHUNK_CELLS", 2**15)
    monkeypatch.setattr(tiff_writer, "WHOLE_BYTES", 2**16)
    scene = np.int16([np.tile(FIELD, (4, 3)) * k for k in range(1, 7)])
    scene[:, :13, :21] = -9999
    place = {
        "crs": "EPSG:32633",
        "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6),
        "nodata": -9999,
    }
    sizes = {"driver": "GTiff", "count": 6, "height": 160, "width": 144, "dtype": "int16"}
    with rasterio.open("in.tif", "w", **sizes | place | options) as file:
        file.write(scene)
        file.set_band_description(2, "green")
    trip("in.tif", "back.tif", "--rel-error", "0.002", by=by)
    with rasterio.open("in.tif") as given, rasterio.open("back.tif") as back:
        for name in (
            "crs",
            "transform",
            "nodata",
            "dtypes",
            "descriptions",
            "compression",
            "interleaving",
        ):
            assert getattr(back, name) == getattr(given, name), name
        assert back.overviews(1) == given.overviews(1)
        np.testing.assert_array_equal(back.read_masks(), given.read_masks())
        errors = (back.read() - scene)[scene != -9999].astype(float)
    rounding = 0 if by[0] == "compress" else 0.5  # of a model's values, to integers
    assert np.sqrt(np.mean(errors**2)) <= 0.002 * scene[scene != -9999].std() + rounding
    if by[0] == "compress":
        assert xr.open_dataset("a.zarr").x[0] == 500015


STACK = np.uint16(FIELD * np.arange(1, 11).reshape(5, 2, 1, 1))


def frame_by_frame():
    for k, frame in enumerate(STACK[:, 0]):
        tifffile.imwrite("in.tif", frame, append=True, datetime=f"2020:01:0{k + 1} 00:00:00")


def two_series():
    with tifffile.TiffWriter("in.tif", ome=True) as file:
        file.write(
            STACK,
            metadata={"axes": "TCYX", "PhysicalSizeX": 0.2},
            compression="zlib",
            subifds=1,
            tile=(16, 16),
        )
        file.write(STACK[..., ::2, ::2], subfiletype=1, tile=(16, 16))
        file.write(STACK[0, 0, :30].astype("f4"))


def imagej(**options):
    metadata = {"axes": "ZCYX", "unit": "um", "Labels": list("abcdefghij")}
    tifffile.imwrite("in.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata, **options)


@pytest.mark.parametrize(
    "write",
    [
        frame_by_frame,
        two_series,
        imagej,
        lambda: imagej(byteorder=">"),
        lambda: imagej(truncate=True),
        lambda: tifffile.imwrite("in.tif", STACK, photometric="minisblack"),
    ],
)
def test_every_frame_and_series_comes_back(trip, write):
    write()
    trip("in.tif", "back.tif")
    with tifffile.TiffFile("in.tif") as given, tifffile.TiffFile("back.tif") as back:
        assert (back.imagej_metadata, back.ome_metadata) == (
            given.imagej_metadata,
            given.ome_metadata,
        )
        levels = (
            [level for series in file.series for level in series.levels] for file in (back, given)
        )
        for ours, theirs in zip(*levels, strict=True):
            for name in "resolution", "compression", "datetime":
                assert getattr(ours.keyframe, name) == getattr(theirs.keyframe, name)
            assert (ours.axes, ours.shape, ours.dtype) == (theirs.axes, theirs.shape, theirs.dtype)
            assert abs(ours.asarray() * 1.0 - theirs.asarray()).max() <= 1


def seen(path):
    # From a file name, Pillow maps a TIFF into memory, and then gets its orientation wrong.
    with Image.open(io.BytesIO(Path(path).read_bytes())) as image:
        frames = [ImageOps.exif_transpose(f).convert("RGBA") for f in ImageSequence.Iterator(image)]
        return np.array(frames, int), image.info.get("icc_profile")


@pytest.mark.parametrize("back", ["png", "tif"])
@pytest.mark.parametrize(
    ("mode", "name"),
    [
        *((mode, "in.png") for mode in ("1", "P", "LA", "RGBA")),
        *((mode, "in.tif") for mode in ("1", "P", "CMYK", "RGBA")),
        *((mode, "in.jpg") for mode in ("L", "RGB", "CMYK")),
    ],
)
def test_a_picture_looks_the_same(trip, mode, name, back):
    exif, image = Image.Exif(), Image.fromarray(PHOTO).convert(mode)
    exif[274] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    image.save(name, exif=exif, **({"icc_profile": profile} if "RGB" in mode else {}))
    trip(name, f"back.{back}")
    (ours, our_profile), (theirs, their_profile) = seen(f"back.{back}"), seen(name)
    assert (ours.shape, our_profile) == (theirs.shape, their_profile)
    assert abs(ours - theirs).max() <= 2


@pytest.mark.parametrize("back", ["png", "tif"])
@pytest.mark.parametrize("options", [{"bitspersample": 4}, {"photometric": "miniswhite"}])
def test_odd_greys_look_the_same(trip, options, back):
    tifffile.imwrite("in.tif", (FIELD // 3 - 26).astype("u1"), metadata=None, **options)
    trip("in.tif", f"back.{back}", "--max-error", "0.4")
    np.testing.assert_array_equal(seen(f"back.{back}")[0], seen("in.tif")[0])


def test_a_palette_through_a_model_and_an_animation_through_an_archive(trip):
    Image.fromarray(PHOTO).convert("P").save("in.tif", compression="tiff_lzw")
    trip("in.tif", "back.tif", "--rel-error", "0.01", **MODEL)
    assert abs(seen("back.tif")[0] - seen("in.tif")[0]).max() <= 5
    frames = [Image.fromarray(PHOTO // k) for k in (1, 2, 3)]
    frames[0].save("in.png", save_all=True, append_images=frames[1:], duration=70)
    trip("in.png", "back.png")
    assert abs(seen("back.png")[0] - seen("in.png")[0]).max() <= 1


def test_a_folder_keeps_its_names_and_each_file_its_tags(trip):
    Path("in").mkdir()
    for k, name in enumerate(["S2_2020-01-05.tif", "S2_2020-02-11.TIF"]):
        tifffile.imwrite(f"in/{name}", STACK[k, 0], description=name, metadata=None)
    trip("in", "back")
    for path in Path("in").iterdir():
        with tifffile.TiffFile(Path("back", path.name)) as back:
            assert back.pages[0].description == path.name
            assert abs(back.asarray() * 1.0 - tifffile.imread(path)).max() <= 1


def test_a_selection_from_an_archive_of_a_chunked_file_writes_to_netcdf(tmp_path):
    source = xr.Dataset({"v": (("t", "y", "x"), np.stack([FIELD] * 3))})
    source.to_netcdf(tmp_path / "in.nc", encoding={"v": {"chunksizes": (1, 20, 24)}})
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        opened.hkopa.compress(tmp_path / "a.zarr", max_error=0.1)
    xr.open_dataset(tmp_path / "a.zarr", engine="hkopa").isel(t=0).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert np.abs(file["v"][:] - FIELD).max() <= 0.1


@pytest.mark.parametrize("file", ["rotated_pole", "space_weather"])
def test_each_variable_keeps_its_coordinates_and_dimensions(trip, file):
    source = f"{iris_sample_data.path}/{file}.nc"
    trip(source, "back.nc", "--rel-error", "0.1")
    with netCDF4.Dataset(source) as before, netCDF4.Dataset("back.nc") as after:
        assert before.ncattrs() == after.ncattrs()
        for name, variable in before.variables.items():
            assert getattr(after[name], "coordinates", None) == getattr(
                variable, "coordinates", None
            )
            assert after[name].dimensions == variable.dimensions
            assert set(after[name].ncattrs()) >= set(variable.ncattrs())


@pytest.mark.parametrize("back", ["back.nc", "back.zarr"])
@pytest.mark.parametrize("by", [("compress", "decompress"), ("fit", "reconstruct")])
def test_a_group_keeps_coordinates_that_its_parent_has_too(trip, by, back):
    root = xr.Dataset({"t": (("y", "x"), FIELD)}, {"y": np.arange(40.0), "x": np.arange(48)})
    root.to_netcdf("in.nc")
    own = root.assign_coords(y=root["y"].assign_attrs(long_name="its own"))
    own.to_netcdf("in.nc", "a", group="deep/own")
    root.drop_vars(["y", "x"]).to_netcdf("in.nc", "a", group="bare")
    trip("in.nc", back, "--rel-error", "0.01", by=by)
    groups = xr.open_groups(back)
    xr.testing.assert_identical(groups["/deep/own"].drop_vars("t"), own.drop_vars("t"))
    assert not groups["/bare"].coords


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "hours since 1-1-1 00:00:0.0"},
        {"units": "hours since 1970-01-01 00:00:00"},
        {"units": "Hours since 1900-1-1 06:00", "calendar": "noleap"},
    ],
)
@pytest.mark.parametrize("bounds_have_units", [False, True])
def test_times_keep_their_wording_and_unused_dimensions_stay(trip, attrs, bounds_have_units):
    hours = (17_500_000 if "1-1-1" in attrs["units"] else 100) + np.arange(4.0)
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in ("time", 3), ("y", 40), ("x", 48), ("ends", 2), ("spare", 7):
            file.createDimension(name, size)
        file.createVariable("v", "f4", ("time", "y", "x"))[:] = FIELD
        file.createVariable("time", "f8", "time")[:] = hours[:3]
        file.createVariable("span", "f8", ("time", "ends"))[:] = np.c_[hours[:3], hours[1:]]
        file["time"].setncatts(attrs | {"bounds": "span"})
        file["span"].setncatts(attrs if bounds_have_units else {})
    trip("in.nc", "back.nc")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("back.nc") as after:
        assert described(after) == described(before)
        for name in "time", "span":
            np.testing.assert_array_equal(after[name][:], before[name][:])


def test_a_group_keeps_dimensions_that_its_parent_has_too(trip):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.title = "twice"
        for group in file, file.createGroup("own"), file.createGroup("own/deeper"):
            for name, size in ("time", None), ("y", 40), ("x", 48):
                group.createDimension(name, size)
            group.createVariable("y", "f4", "y")[:] = np.arange(40)
            group.createVariable("v", "f4", ("time", "y", "x"))[:1] = FIELD[None]
        file.createGroup("borrowing").createVariable("v", "f4", ("y", "x"))[:] = FIELD
    trip("in.nc", "back.nc")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("back.nc") as after:
        assert described(after) == described(before)
        assert abs(after["own/deeper/v"][0] - FIELD).max() <= 1


def text(file):
    file.createDimension("letter", 8)
    names = np.array([list("ab cd\0\0\0")] * 40, "S1")
    file.createVariable("c", "S1", ("y", "letter"))[:] = names


def letters(file):
    file.createVariable("c", "S1", "x")[:] = np.array(list("pq" * 24), "S1")


def classes(file):
    kind = file.createEnumType("u1", "sky", {"clear": 0, "cloud": 1, "unknown": 255})
    file.createVariable("c", kind, ("y", "x"), fill_value=255)[:] = np.uint8(FIELD > 100)


def missing_dates(file):
    dates = file.createVariable("c", "f8", ("y", "x"), fill_value=-1.0)
    dates.setncatts({"units": "days since 1993-01-01", "calendar": "noleap"})
    dates[:] = np.ma.masked_less(FIELD.round(), 95)


def wide_flags(file):
    flags = file.createVariable("c", "u8", ("y", "x"), fill_value=0)
    flags.flag_masks = np.uint64([1, 2**63])
    flags[1:] = np.full((39, 48), 2**63 + 1, "u8")


def text_with_a_fill(file):
    file.createDimension("letter", 3)
    names = file.createVariable("c", "S1", ("y", "letter"), fill_value=b" ")
    names[:5] = np.array([list("abc")] * 5, "S1")


def text_of_a_shared_width(file):
    text(file)
    short = file.createVariable("short", "S1", ("x", "letter"))
    short[:] = np.array(["hé".encode()] * 48, "S8").view("S1").reshape(48, 8)
    short.setncattr("_Encoding", "utf-8")


def no_records(file):
    file.createDimension("time", None)
    file.createVariable("c", "f4", ("time", "y", "x"))


def consumed_attributes(file):
    file.createVariable("c", "f4", "y", least_significant_digit=1)[:] = np.arange(40)
    file.coordinates = "c"


def write_with(add, **options):
    with netCDF4.Dataset("in.nc", "w", **options) as file:
        file.createDimension("y", 40)
        file.createDimension("x", 48)
        file.createVariable("v", "f4", ("y", "x"))[:] = FIELD
        add(file)


@pytest.mark.parametrize(
    "add",
    [
        text,
        text_with_a_fill,
        text_of_a_shared_width,
        letters,
        classes,
        wide_flags,
        missing_dates,
        no_records,
        consumed_attributes,
    ],
)
def test_odd_variables_come_back_exactly(trip, add):
    write_with(add)
    assert list(trip("in.nc", "back.nc")["variables"]) == ["v"]
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("back.nc") as after:
        assert described(after) == described(before)
        assert after["c"][:].tolist() == before["c"][:].tolist()
        assert repr(after["c"].datatype) == repr(before["c"].datatype)


@pytest.mark.parametrize("add", [text, text_with_a_fill, wide_flags, missing_dates])
def test_odd_variables_keep_their_values_beside_a_model(trip, add):
    write_with(add)
    trip("in.nc", "back.nc", "--n-terms", "2", **MODEL)
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("back.nc") as after:
        assert after["c"][:].tolist() == before["c"][:].tolist()


def test_text_in_an_archive_writes_to_netcdf_whole(trip):
    write_with(text, format="NETCDF3_CLASSIC")
    trip("in.nc", "back.nc")
    xr.open_dataset("a.zarr", engine="hkopa").to_netcdf("plain.nc")
    assert set(xr.load_dataset("plain.nc")["c"].values) == {b"ab cd"}


@pytest.mark.parametrize(
    ("dtype", "fill", "missing"), [("f4", -9, -8), ("i2", -9, -8), ("f4", None, [-8, -9])]
)
@pytest.mark.parametrize("flags", [(), ("--max-error", "v=1")])
def test_several_values_for_missing_cells(trip, dtype, fill, missing, flags):
    def add(file):
        variable = file.createVariable("c", dtype, ("y", "x"), fill_value=fill)
        variable.missing_value = np.array(missing, dtype)
        variable[:] = np.vstack([[-8] * 48, [-9] * 48, FIELD[2:].round()])

    write_with(add)
    trip("in.nc", "back.nc", *flags)
    with netCDF4.Dataset("back.nc") as back:
        np.testing.assert_array_equal(back["c"].missing_value, missing)
        assert back["c"].dtype == dtype
        assert back["c"][:].mask.sum() == back["c"][:2].mask.sum() == 96
        assert abs(back["c"][2:] - FIELD[2:].round()).max() <= (0 if flags else 1)


def test_ragged_rows_are_refused_by_name(trip, capsys):
    def add(file):
        rows = file.createVariable("rows", file.createVLType("i4", "ragged"), "y")
        for k in range(40):
            rows[k] = np.arange(k + 1, dtype="i4")

    write_with(add)
    assert main(["compress", "in.nc", "a.zarr", "--max-error", "1"])
    assert "cannot archive 'rows'" in capsys.readouterr().err
    assert list(trip("in.nc", "back.nc", "--var", "v", "--max-error", "1")["variables"]) == ["v"]


@pytest.mark.parametrize("source", ["in.nc", "in.zarr"])
@pytest.mark.parametrize("back", ["back.nc", "back.zarr"])
@pytest.mark.parametrize("by", [("compress", "decompress"), ("fit", "reconstruct")])
def test_variables_of_one_name_in_two_groups_stay_apart(trip, source, back, by):
    fields = {"/a": FIELD, "/b": FIELD[::-1] + 100}
    tree = xr.DataTree.from_dict({g: xr.Dataset({"v": (("y", "x"), x)}) for g, x in fields.items()})
    tree.to_netcdf(source, engine="netcdf4") if source == "in.nc" else tree.to_zarr(source)
    trip(source, back, "--rel-error", "0.01", by=by)
    for group, field in fields.items():
        assert abs(xr.load_dataset(back, group=group)["v"] - field).max() < 1
