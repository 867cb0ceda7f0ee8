"""Files of 2 GiB through the command line."""

import contextlib
import io
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import rasterio
from fields import load
from measure import heading, in_fresh_process, row, timed

from xr_hkopa._cli.main import main as command


def write_geotiff(path, picture, side=32768):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "dtype": "uint16", "count": 1}
    rows, columns = (np.pad(np.arange(n), (0, side - n), "symmetric") for n in picture.shape)
    with rasterio.open(path, "w", "GTiff", side, side, **place, **layout) as file:
        for top in range(0, side, 1024):
            band = np.uint16(picture[rows[top : top + 1024]][:, columns] * 100)
            file.write(band, 1, window=((top, top + 1024), (0, side)))


def write_netcdf(path, picture):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("time", None), ("y", 1024), ("x", 2048):
            file.createDimension(name, size)
        variable = file.createVariable("v", "f4", ("time", "y", "x"))
        for step in range(256):
            variable[step] = picture[8 * step :][:1024, 16 * step :][:, :2048]


def run(*words):
    with contextlib.redirect_stdout(io.StringIO()):
        status, seconds = timed(lambda: command(list(map(str, words))))
    assert not status
    return seconds


def main():
    with tempfile.TemporaryDirectory() as folder:
        [(_, relief)] = load("relief")
        heading("Files of 2 GiB", "file", "command", "s", "peak GiB")
        for name, write, flags in [
            ("tiled.tif", write_geotiff, ["--max-error", "800"]),
            ("stack.nc", write_netcdf, ["--max-error", "8", "--dims", "time,y,x"]),
        ]:
            write(path := Path(folder, name), relief)
            archive = path.with_suffix(".zarr")
            for words in (
                ("compress", path, archive, *flags),
                ("decompress", archive, path, "--overwrite"),
            ):
                seconds, peak = in_fresh_process(run, *words)
                row(name, f"`{words[0]}`", seconds, peak / 2**30)
            path.unlink()
