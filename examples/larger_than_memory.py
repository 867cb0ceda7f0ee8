"""Fit one matrix that no worker could hold, on a local cluster. By default it has 4 GiB."""

import argparse
import math
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import xr_hkopa


def write_mosaic(path, size, chunk):
    """Two planted terms under noise. Returns their configurations."""
    rng, side = np.random.default_rng(0), 2 ** math.ceil(math.log2(size) / 2)
    tiles = [(side, side), (side // 2, side * 2)]
    terms = [
        xr_hkopa.Term(1.0, rng.normal(size=(size // h, size // w)), rng.normal(size=(h, w)))
        for h, w in tiles
    ]
    planted = xr_hkopa.KroneckerSum(terms, (size, size), dtype=np.float32)

    def add_terms(noise, block_info):
        return noise + planted[tuple(slice(*ends) for ends in block_info[0]["array-location"])]

    noise = da.random.default_rng(0).standard_normal((size, size), dtype=np.float32, chunks=chunk)
    mosaic = noise.map_blocks(add_terms, meta=np.empty((0, 0), np.float32))
    xr.DataArray(mosaic, dims=("y", "x"), name="mosaic").to_zarr(path, consolidated=False)
    return {term.config for term in terms}


def main(folder, size, chunk):
    configs = write_mosaic(folder / "mosaic.zarr", size, chunk)
    mosaic = xr.open_zarr(folder / "mosaic.zarr", consolidated=False)["mosaic"]
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1 GiB", dashboard_address=None):
        # This runs now, read by read. If it is killed, the same call goes on from the checkpoint.
        model = mosaic.hkopa.fit(n_terms=2, out_of_core=True, checkpoint=folder / "checkpoint")
        found = model.hkopa.to_kronecker_sum()
        corner = model.hkopa.reconstruct()[:200, :200]  # lazy: only this window is computed
        print(found)
        print(f"noise left in a corner: {float((corner - mosaic[:200, :200]).std()):.2f}")
    print("found the planted configurations:", {term.config for term in found.terms} == configs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32768, help="rows and columns, a power of two")
    parser.add_argument("--chunk", type=int, default=2048)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), args.size, args.chunk)
