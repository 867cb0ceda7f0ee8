"""Sparse fits from Zarr to Zarr, the graph of a huge one, and the first call."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from fields import load, resized
from measure import heading, in_fresh_process, row, timed

import xr_hkopa

DIMS = ("time", "y", "x")


def write_maps(path, count=1034):
    """4 GiB of 721 × 1440 maps: a picture that drifts, in chunks of four maps."""
    [(_, marble)] = load("marble")
    x = resized(marble, (721, 1440))
    store = zarr.create_array(
        path,
        name="v",
        shape=(count, *x.shape),
        chunks=(4, *x.shape),
        dtype="f4",
        dimension_names=DIMS,
    )
    for start in range(0, count, 4):
        steps = range(start, min(start + 4, count))
        store[start : start + 4] = np.array([np.roll(x, k, 1) * (1 + k / 5000) for k in steps])
    return path


def to_zarr(path, dims, on_cluster=False):
    """Seconds to write a model over ``dims`` or, without any, a copy."""
    warnings.filterwarnings("ignore", "Consolidated metadata")
    data = xr.open_zarr(path, consolidated=False)["v"]

    def write(data):
        result = data.hkopa.fit(dims, rmse=3, sparse=True) if dims else data
        with tempfile.TemporaryDirectory() as folder:
            return timed(lambda: result.to_zarr(folder))[1]

    if not on_cluster:
        write(data[:16])
        return write(data)
    options = {"threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(n_workers=os.cpu_count(), **options) as cluster, Client(cluster):
        write(data[:16])
        return write(data)


def graph_of_a_tebibyte(dims):
    data = xr.DataArray(da.zeros((264_800, 721, 1440), dtype="f4", chunks=(24, -1, -1)), dims=DIMS)
    return timed(lambda: data.hkopa.fit(dims, rmse=0.1, sparse=True))[1]


def first_fit(target):
    code = (
        "import time, numpy, xr_hkopa; from skimage import data; x = numpy.float32(data.camera())"
    )
    code += f"; t = time.time(); xr_hkopa.fit(x, {target}); print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output([sys.executable, "-c", code], env=settings))


def main():
    xr_hkopa.fit(np.eye(64, dtype="f4"), rmse=0.01, sparse=True)
    heading("4 GiB from Zarr to Zarr", "fitted", "time / a copy's", "peak GiB", "cluster / threads")
    with tempfile.TemporaryDirectory() as folder:
        path = write_maps(Path(folder, "maps.zarr"))
        copy, _ = in_fresh_process(to_zarr, path, None)
        for label, dims in ("each map", DIMS[1:]), ("jointly", DIMS):
            seconds, peak = in_fresh_process(to_zarr, path, dims)
            row(label, seconds / copy, peak / 2**30, to_zarr(path, dims, True) / seconds)
    heading("The graph for 1 TiB", "fitted", "s", "peak GiB")
    for label, dims in ("each map", DIMS[1:]), ("jointly", DIMS):
        seconds, peak = in_fresh_process(graph_of_a_tebibyte, dims)
        row(label, seconds, peak / 2**30)
    heading("The first fit with an empty cache", "sparse, s", "/ the first dense fit")
    sparse, dense = first_fit("rel_error=0.05, sparse=True"), first_fit("n_terms=10")
    row(sparse, sparse / dense)
