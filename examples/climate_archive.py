"""A climate archive from netCDF to a compressed store, grown by a later delivery, and back."""

import tempfile
from pathlib import Path

import iris_sample_data
import xarray as xr

import xr_hkopa  # noqa: F401  (adds .hkopa and the engine)


def main(folder):
    # 240 years of air temperature on a 360-day calendar, from the Met Office.
    source = xr.open_dataset(
        Path(iris_sample_data.path, "A1B_north_america.nc"), decode_timedelta=False
    )
    store = folder / "air.hkopa.zarr"
    dims = ("time", "latitude", "longitude")
    print(
        source.isel(time=slice(200)).hkopa.compress(store, dims, max_error=0.5, block={"time": 120})
    )
    print(source.isel(time=slice(200, None)).hkopa.compress(store, append_dim="time"))

    archive = xr.open_zarr(store)
    series = archive["air_temperature"].sel(latitude=40, longitude=255, method="nearest")
    print(f"warming at 40 N, 105 W: {float(series[-30:].mean() - series[:30].mean()):.1f} K")
    archive.to_netcdf(folder / "back.nc")
    with xr.open_dataset(folder / "back.nc", decode_timedelta=False) as back:
        error = abs(back["air_temperature"] - source["air_temperature"])
        print(f"largest error {float(error.max()):.4f} K")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
