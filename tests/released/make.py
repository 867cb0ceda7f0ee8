"""Write the stores of the current formats, from synthetic data, into a new folder.

Run it once when a format's version changes. A folder that is committed is never touched again.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

import xr_hkopa

LATER_MODELS = ("sparse.nc", "centered.nc", "joined.zarr")


def source():
    t, y, x = np.meshgrid(np.arange(3), np.arange(23), np.arange(24), indexing="ij")
    wave = np.sin(x / 3 + y / 4 + t) + np.cos(x * y / 90) + (x * 7 + y * 13 + t) % 5 / 40
    dims = ("time", "y", "x")
    fields = {
        "wave": (
            dims,
            np.where(x + y < 6, np.nan, 280 + wave).astype("f4"),
            {"units": "K", "range": np.float32([1, 2])},
        ),
        "count": (dims, np.int16(wave * 300)),
        "label": ("time", np.array(["a", "é", "c"], object)),
    }
    time = xr.date_range("2000-01-01", periods=3, calendar="360_day", use_cftime=True)
    return xr.Dataset(fields, {"time": time, "y": np.arange(23.0)[::-1]}, {"title": "synthetic"})


def main(folder):
    folder.mkdir()
    data = source()
    tree = data.drop_vars("label").hkopa.fit(budget=0.3, center=True)
    tree.to_zarr(folder / "tree.zarr", consolidated=False)
    tree["wave"].to_dataset().to_netcdf(folder / "model.nc")
    targets = {"rel_error": {"wave": 0.05}, "max_error": {"count": 8}}
    data.isel(time=[0, 1]).hkopa.compress(folder / "archive.zarr", ("time", "y", "x"), **targets)
    data.isel(time=[2]).hkopa.compress(folder / "archive.zarr", append_dim="time")
    data["wave"].hkopa.fit(budget=0.4, block={"x": 12}).to_netcdf(folder / "blocks.nc")
    codec = xr_hkopa.Codec(pointwise_error=1e-4)
    zarr.create_array(
        folder / "codec.zarr", data=data["wave"].values, serializer=codec, compressors=None
    )
    results = {
        "model": tree.hkopa.reconstruct(),
        "archive": xr.open_dataset(folder / "archive.zarr", engine="hkopa"),
    }
    expected = {
        f"{kind}_{name}": result[name].values
        for kind, result in results.items()
        for name in ("wave", "count")
    }
    expected["blocks"] = xr.load_dataset(folder / "blocks.nc").hkopa.reconstruct().values
    expected["codec"] = zarr.load(folder / "codec.zarr")

    compressor = xr_hkopa.Compressor(rmse=0.05, max_error=0.1)
    zarr.create_array(
        folder / "compressor.zarr", data=data["wave"].values, compressors=compressor, zarr_format=2
    )
    expected["compressor"] = zarr.load(folder / "compressor.zarr")

    wave, dims = data["wave"], ("time", "y", "x")
    wave.hkopa.fit(dims, rmse=0.05, sparse=True, block={"x": 16}).to_netcdf(folder / "sparse.nc")
    wave.hkopa.fit(dims, n_terms=1, center="time").to_netcdf(folder / "centered.nc")
    wave[:2].hkopa.fit(dims, rmse=0.05, sparse=True).to_zarr(folder / "joined.zarr")
    wave[2:].hkopa.fit(dims, n_terms=2).hkopa.append_to(folder / "joined.zarr", "time")
    for name in LATER_MODELS:
        expected[name] = xr.load_dataset(folder / name).hkopa.reconstruct().values
    wave.clip(280, 280.5).hkopa.compress(folder / "differenced.zarr", dims, rmse=0.002)
    expected["differenced"] = xr.load_dataarray(folder / "differenced.zarr", engine="hkopa").values
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
