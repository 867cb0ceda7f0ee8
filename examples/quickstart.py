"""A real climate stack: from Zarr, through parallel fits, to a stored model and back."""

import tempfile
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

import xr_hkopa  # noqa: F401  (adds .hkopa)


def main(folder):
    # 54 months of sea surface temperature around the equator, with land, from the Met Office.
    source = xr.open_dataset(
        Path(iris_sample_data.path, "ostia_monthly.nc"), decode_timedelta=False
    )
    stack = source["surface_temperature"].reset_coords(drop=True).drop_encoding()
    stack.chunk(time=6).to_zarr(folder / "sst.zarr", consolidated=False)

    sst = xr.open_zarr(folder / "sst.zarr", consolidated=False)["surface_temperature"]
    print(f"Fitting {sst.sizes['time']} maps. The first run also compiles, for some seconds.")
    model = sst.hkopa.fit(dims=("latitude", "longitude"), budget=0.25)  # lazy
    model.to_zarr(folder / "model.zarr", consolidated=False)  # fits, on all cores

    stored = xr.open_zarr(folder / "model.zarr", consolidated=False)
    back = stored.hkopa.reconstruct()
    rmse = float(np.sqrt(((back - sst) ** 2).mean()))
    n_params = int(stored["n_params"].sum())
    print(stored.isel(time=0).hkopa.to_kronecker_sum())
    print(f"size            {n_params:,} parameters, {n_params / sst.size:.0%} of the cells")
    print(f"RMSE            {rmse:.3f} K")
    print(f"relative error  {rmse / float(sst.std()):.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
