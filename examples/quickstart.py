"""A real climate stack from Zarr: the paper's fit of each map, a sparse model, and an analysis."""

import tempfile
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xr_hkopa  # noqa: F401  (adds .hkopa)


def open_stack(folder):
    """54 months of sea surface temperature around the equator, with land, from the Met Office."""
    path = Path(iris_sample_data.path, "ostia_monthly.nc")
    stack = xr.open_dataset(path, decode_timedelta=False)["surface_temperature"]
    stack = stack.reset_coords(drop=True).drop_encoding()
    stack.chunk(time=6).to_zarr(folder / "sst.zarr", consolidated=False)
    return xr.open_zarr(folder / "sst.zarr", consolidated=False)["surface_temperature"]


def stored(model, path):
    """Writing a lazy model fits it, on all cores."""
    model.to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False)


def describe(model, sst):
    rmse = float(np.sqrt(((model.hkopa.reconstruct() - sst) ** 2).mean()))
    n_params = int(model["n_params"].sum())
    print(f"size            {n_params:,} parameters, {n_params / sst.size:.0%} of the cells")
    print(f"RMSE            {rmse:.3f} K")
    print(f"relative error  {rmse / float(sst.std()):.3f}")


def main(folder):
    sst = open_stack(folder)
    print(f"Fitting {sst.sizes['time']} maps. The first run also compiles, for some seconds.")
    maps = stored(sst.hkopa.fit(("latitude", "longitude"), budget=0.25), folder / "maps.zarr")
    print(maps.isel(time=0).hkopa.to_kronecker_sum())
    describe(maps, sst)

    print("\nA sparse model of the whole stack:")
    model = stored(sst.hkopa.fit(sst.dims, rmse=0.1, sparse=True), folder / "sparse.zarr")
    describe(model, sst)

    # These two means come from the factors. The stack is never rebuilt.
    nino = model.sel(longitude=slice(190, 240)).hkopa.mean(("latitude", "longitude"))
    seasons = model.hkopa.mean("time", by="time.month")

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5), layout="constrained")
    nino.plot(ax=top)
    top.set(title="The Niño 3.4 region", ylabel="K")
    (seasons.sel(month=9) - seasons.sel(month=3)).plot(ax=bottom, cbar_kwargs={"label": "K"})
    bottom.set_title("September less March")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/quickstart.png")
    print("Drew figures/quickstart.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
