"""GeoTIFFs are written and read back with rasterio, so they are judged as GDAL sees them."""

import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import skimage.data
import tifffile
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from rio_cogeo import cog_validate

from xr_hkopa._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
RGB = np.moveaxis(skimage.data.astronaut()[::4, :448:4], -1, 0)
Y, X = np.mgrid[:128, :112]
INSIDE = np.hypot(X - 50, Y - 70) < 45
DEM = np.float32(500 + 100 * np.sin(Y / 15) * np.cos(X / 20))[None]
RGBA = np.uint8([*RGB, 255 * INSIDE])
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 1, 5e5, 2, -10, 4e6)}
ONE = [1.0] + [0.0] * 19
SENSOR = RPC(0, 100, 45, 1, ONE, [0, 0, -1, *ONE[3:]], 64, 64, 9, 1, ONE, [0, *ONE[:19]], 56, 56)
POINTS = [GroundControlPoint(r, c, 9 + c / 99, 45 - r / 99) for r in (0, 99) for c in (0, 99)]
MODEL = {"by": ("fit", "reconstruct")}


def scene(cells, then=None, env=None, name="in.tif", **options):
    count, height, width = cells.shape
    sizes = {"driver": "GTiff", "count": count, "height": height, "width": width}
    options = sizes | PLACE | options
    with rasterio.Env(**env or {}), rasterio.open(name, "w", dtype=cells.dtype, **options) as file:
        file.write(cells)
        if then:
            then(file)


def masked(file):
    file.write_mask(INSIDE)
    file.build_overviews([2, 4])


def described(file):
    file.update_tags(AREA_OR_POINT="Point", MISSION="a & b")
    file.update_tags(ns="OURS", key="value")
    file.update_tags(1, ns="OURS", band="one")
    file.units, file.scales, file.offsets, file.descriptions = ["m"], [0.5], [3], ["höhe"]


def with_sidecars():
    scene(DEM, profile="BASELINE", tfw="YES", rpcs=SENSOR)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("in.tif", "r+") as file:
        file.build_overviews([2])


SCENES = {
    "lerc": lambda: scene(np.where(INSIDE, DEM, np.nan), compress="lerc", nodata=np.nan),
    "nan beside nodata": lambda: scene(
        np.where(X < 5, np.nan, np.where(INSIDE, DEM, -9999)), nodata=-9999
    ),
    "nearly nodata": lambda: scene(np.where(INSIDE, DEM, -3.4028235e38), nodata=-3.402823e38),
    "infinite nodata": lambda: scene(np.where(INSIDE, DEM, -np.inf), nodata=-np.inf),
    "nodata amid the data": lambda: scene(RGB, nodata=100, compress="zstd", predictor=2),
    "nodata of all bands": lambda: scene(
        RGB * INSIDE, lambda file: file.update_tags(NODATA_VALUES="0 0 0")
    ),
    "alpha": lambda: scene(RGBA, photometric="RGB", alpha="YES"),
    "grey and alpha": lambda: scene(RGBA[2:].astype("u2") * 257, alpha="YES"),
    "webp": lambda: scene(RGBA, compress="webp"),
    "mask": lambda: scene(RGB, masked, {"GDAL_TIFF_INTERNAL_MASK": True}),
    "mask beside": lambda: scene(DEM, masked, {"GDAL_TIFF_INTERNAL_MASK": False}),
    "jpeg bands": lambda: scene(RGB, compress="jpeg", interleave="band"),
    "jpeg ycbcr": lambda: scene(RGB, compress="jpeg", photometric="ycbcr"),
    "jpeg no colours": lambda: scene(RGB, compress="jpeg", photometric="minisblack"),
    "5 bits": lambda: scene(RGB // 8, nbits=5),
    "fax": lambda: scene(np.uint8([INSIDE]), nbits=1, compress="ccittfax4"),
    "half floats": lambda: scene(DEM, nbits=16),
    "int64": lambda: scene(np.int64(np.where(INSIDE, DEM, -5)), nodata=-5),
    "palette": lambda: scene(RGB[:1] // 64, lambda f: f.write_colormap(1, {1: (9, 8, 7, 255)})),
    "metadata": lambda: scene(DEM, described),
    "control points": lambda: scene(DEM, crs="EPSG:4326", transform=None, gcps=POINTS),
    "sidecars": with_sidecars,
}


def facts(file):
    names = "crs transform nodatavals dtypes descriptions units scales offsets colorinterp shape"
    found = {name: str(getattr(file, name)) for name in names.split()}
    tags = [file.tags(band, ns) for band in (0, 1) for ns in (None, "OURS")]
    # tifffile always writes a resolution, and GDAL takes a pixel for an area unless told otherwise.
    tags[0] = {"AREA_OR_POINT": "Area"} | {
        k: v for k, v in tags[0].items() if "RESOLUTION" not in k
    }
    found |= {"tags": tags}
    found |= {"points": [(p.row, p.col, p.x, p.y) for p in file.gcps[0]]}
    return found | {
        "overviews": file.overviews(1),
        "sensor": file.rpcs and file.rpcs.line_num_coeff,
    }


def assert_same_scene(bound, given="in.tif", back="back.tif"):
    with rasterio.open(given) as theirs, rasterio.open(back) as ours:
        assert facts(ours) == facts(theirs)
        levels = [{}, *({"overview_level": k} for k in range(len(theirs.overviews(1))))]
    for level in levels:
        with rasterio.open(given, **level) as theirs, rasterio.open(back, **level) as ours:
            np.testing.assert_array_equal(ours.read_masks(), theirs.read_masks())
            valid = theirs.read_masks() > 0
            np.testing.assert_allclose(1.0 * ours.read()[valid], theirs.read()[valid], 0, bound)


@pytest.mark.parametrize("kind", SCENES)
def test_a_scene_comes_back_as_gdal_saw_it(trip, capsys, kind):
    SCENES[kind]()
    trip("in.tif", "back.tif", "--max-error", "2")
    assert_same_scene(2)
    assert not main(["check", "in.tif", "a.zarr"]), capsys.readouterr()


@pytest.mark.parametrize("kind", ["lerc", "alpha", "mask", "nodata amid the data"])
def test_a_scene_through_a_model(trip, kind):
    SCENES[kind]()
    trip("in.tif", "back.tif", "--rmse", "0.1", "--sparse", **MODEL)
    assert_same_scene(3)


@pytest.mark.parametrize("cells", [DEM, RGBA], ids=["heights", "alpha"])
def test_a_cloud_optimised_file_stays_valid(trip, cells):
    scene(np.tile(cells, (5, 5)), driver="COG", blocksize=256)
    trip("in.tif", "back.tif", "--max-error", "2")
    assert cog_validate("back.tif", strict=True)[0]
    assert_same_scene(2)


def test_files_beside_a_scene_that_are_not_carried_are_named(trip, capsys):
    with_sidecars()
    Path("in.prj").write_text("a projection that GDAL does not read")
    Path("in.IMD").write_text('version = "AA";\nEND;\n')
    assert not main(["compress", "in.tif", "a.zarr", "--max-error", "1"])
    warned = capsys.readouterr().err
    assert "not 'in.IMD'" in warned
    assert "not 'in.prj'" in warned


def test_a_folder_of_scenes_and_a_stale_sidecar(trip):
    Path("in").mkdir()
    for k in range(2):
        scene(RGBA // (k + 1), name=f"in/{k}.tif", alpha="YES", crs=f"EPSG:3263{k}")
    trip("in", "back")
    assert_same_scene(1, "in/1.tif", "back/1.tif")
    SCENES["mask beside"]()
    assert not main(["decompress", "a.zarr", "in.tif", "--isel", "frame=1", "--overwrite"])
    assert_same_scene(1, "in/1.tif", "in.tif")


NEED_GDAL = ("lerc", "jpeg bands", "jpeg ycbcr", "jpeg no colours")


@pytest.mark.parametrize("kind", [*NEED_GDAL, "alpha", "mask", "metadata", "nan beside nodata"])
def test_without_gdal_a_scene_comes_back_or_the_extra_is_named(trip, capsys, monkeypatch, kind):
    SCENES[kind]()
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "rasterio", None)
        if kind in NEED_GDAL:
            assert main(["compress", "in.tif", "a.zarr", "--max-error", "2"]) == 1
            assert "xr-hkopa[geo]" in capsys.readouterr().err
            return
        trip("in.tif", "back.tif", "--max-error", "2")
    assert_same_scene(2)


def test_tags_that_gdal_does_not_know_are_kept(trip):
    place = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("in.tif", DEM[0], extratags=[*place, (65000, "s", 0, "ours")], metadata=None)
    trip("in.tif", "back.tif")
    assert tifffile.TiffFile("back.tif").pages[0].tags[65000].value == "ours"
    assert_same_scene(1)


@pytest.mark.parametrize("has_gdal", [True, False])
@pytest.mark.parametrize("by", [("compress", "decompress"), ("fit", "reconstruct")])
@pytest.mark.parametrize("kind", ["alpha", "metadata", "control points", "north up"])
def test_a_window_keeps_each_pixel_in_its_place(trip, monkeypatch, kind, by, has_gdal):
    north_up = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    SCENES.get(kind, lambda: scene(RGB, transform=north_up))()
    with monkeypatch.context() as without:
        if not has_gdal:
            without.setitem(sys.modules, "rasterio", None)
        trip("in.tif", "all.tif", "--rmse", "9", by=by)
        assert not main([by[1], "a.zarr", "back.tif", "--isel", "y=10:99:4,x=-50::3"])
    with rasterio.open("all.tif") as whole, rasterio.open("back.tif") as part:
        np.testing.assert_allclose(1.0 * part.read(), whole.read()[:, 10:99:4, -50::3], 1e-6)
        assert part.colorinterp == whole.colorinterp
        ours, theirs = (GCPTransformer(f.gcps[0]) if f.gcps[0] else f for f in (part, whole))
        np.testing.assert_allclose(ours.xy(5, 7), theirs.xy(30, 83), rtol=1e-9)


def test_a_window_moves_a_sensor_model_and_the_transform_in_netcdf(trip):
    scene(RGB, rpcs=SENSOR, transform=rasterio.Affine(10, 0, 5e5, 0, -10, 4e6))
    trip("in.tif", "all.tif")
    for name in "back.tif", "back.nc":
        assert not main(["decompress", "a.zarr", name, "--isel", "y=10:99:4,x=62::3,band=1"])
    with rasterio.open("all.tif") as whole, rasterio.open("back.tif") as part:
        np.testing.assert_array_equal(part.read(1), whole.read(2)[10:99:4, 62::3])
        with RPCTransformer(part.rpcs) as ours, RPCTransformer(whole.rpcs) as theirs:
            np.testing.assert_allclose(ours.xy(5, 7), theirs.xy(30, 83), rtol=1e-6)
        back = xr.load_dataset("back.nc")
        assert (back.x[7], back.y[5]) == whole.xy(30, 83)
        numbers = map(float, back["spatial_ref"].attrs["GeoTransform"].split())
        assert tuple(numbers) == part.transform.to_gdal()


def test_a_window_reads_only_its_chunks(trip):
    scene(DEM)
    trip("in.tif", "all.tif", "--max-error", "1", "--block", "y=16,x=16")
    for chunk in Path("a.zarr/image/c").glob("*/*"):
        if chunk.parts[-2:] not in [("0", "1"), ("4", "1")]:
            chunk.unlink()
    assert not main(["decompress", "a.zarr", "back.tif", "--isel", "y=0:128:64,x=20:30"])
    assert main(["decompress", "a.zarr", "more.tif", "--isel", "y=0:128:64,x=20:40"])


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("way", ["archive", "model", "stored model"])
@pytest.mark.parametrize("cells", [np.uint16(DEM), DEM], ids=["integers", "floats"])
def test_a_scene_from_rioxarray_goes_back_out_with_to_raster(trip, cells, way, is_masked):
    north_up = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    scene(np.where(INSIDE, cells, 9999), nodata=9999, transform=north_up)
    with rioxarray.open_rasterio("in.tif", masked=is_masked) as opened:
        if way == "archive":
            opened.hkopa.compress("a.zarr", max_error=2)
            back = xr.open_dataarray("a.zarr", engine="hkopa")
        else:
            model = opened.hkopa.fit(rmse=0.1, sparse=True)
            if way == "stored model":
                model.to_zarr("model.zarr")
                model = xr.open_zarr("model.zarr")
            back = model.hkopa.reconstruct()
        back.rio.to_raster("back.tif")
    with rasterio.open("in.tif") as theirs, rasterio.open("back.tif") as ours:
        assert (ours.crs, ours.transform) == (theirs.crs, theirs.transform)
        np.testing.assert_array_equal(ours.read_masks(), theirs.read_masks())
        assert abs(1.0 * ours.read(1) - theirs.read(1))[INSIDE].max() <= 2
