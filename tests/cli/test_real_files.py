"""Real files through ``compress``, ``check`` and ``decompress``, judged by their own libraries."""

from pathlib import Path

import eccodes
import iris_sample_data
import netCDF4
import numpy as np
import pytest
import skimage
import tifffile
import xarray as xr
from PIL import Image

from xr_hkopa._cli.main import main

PICTURES = "camera.png coins.png astronaut.png logo.png horse.png color.png page.png text.png"
PICTURES += " rocket.jpg multipage.tif multipage_rgb.tif"
FILES = [
    *sorted(Path(iris_sample_data.path).rglob("*.nc")),
    *(Path(skimage.data_dir, name) for name in PICTURES.split()),
]
TARGETS = {"max-error": 2, "rmse": 1, "rel-error": 0.05, "pointwise-error": 0.02}


def assert_within(back, source, kind):
    np.testing.assert_array_equal(np.ma.getmaskarray(back), np.ma.getmaskarray(source))
    source, back = (
        np.ma.masked_invalid(np.ma.array(a, float)).compressed() for a in (source, back)
    )
    errors, bound = abs(back - source), TARGETS[kind]
    if kind in ("rmse", "rel-error") and errors.size:
        errors = np.sqrt(np.mean(errors**2))
        bound *= source.std() if kind == "rel-error" else 1
    assert np.all(errors <= bound * (abs(source) if kind == "pointwise-error" else 1))


def assert_same_netcdf(back, source, kind, lossy):
    np.testing.assert_equal(back.__dict__, source.__dict__)
    assert back.variables.keys() == source.variables.keys()
    for name, given in source.variables.items():
        assert back[name].dimensions == given.dimensions
        np.testing.assert_equal(back[name].__dict__, given.__dict__, err_msg=name)
        if name in lossy:
            assert_within(back[name][...], given[...], kind)
        else:
            np.testing.assert_array_equal(back[name][...], given[...], err_msg=name)


def test_there_are_enough_files():
    assert len(FILES) >= 20


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_a_real_file_comes_back(trip, capsys, file, kind):
    back = "back" + file.suffix.replace("jpg", "png")
    report = trip(str(file), back, f"--{kind}", str(TARGETS[kind]))
    assert not main(["check", str(file), "a.zarr"]), capsys.readouterr()
    if file.suffix == ".nc":
        with netCDF4.Dataset(back) as ours, netCDF4.Dataset(file) as theirs:
            assert_same_netcdf(ours, theirs, kind, report["variables"])
    elif file.suffix == ".tif":
        assert_within(tifffile.imread(back), tifffile.imread(file), kind)
    else:
        with Image.open(back) as ours, Image.open(file) as theirs:
            assert_within(np.asarray(ours), np.asarray(theirs), kind)


def test_grib_goes_through_xarray(trip):
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    count = eccodes.codes_get(message, "numberOfValues")
    eccodes.codes_set(message, "bitsPerValue", 16)
    eccodes.codes_set_values(message, 280 + 9 * np.sin(np.arange(count) / 9))
    Path("in.grib2").write_bytes(eccodes.codes_get_message(message))
    trip("in.grib2", "back.nc", "--max-error", "0.1")
    assert not main(["check", "in.grib2", "a.zarr"])
    values = xr.load_dataarray("back.nc").values.ravel()
    np.testing.assert_allclose(values, eccodes.codes_get_values(message), rtol=0, atol=0.1001)
