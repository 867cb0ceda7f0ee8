"""Many slices from Zarr, through the accessor."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from fields import load, noisy
from measure import heading, in_fresh_process, medians, row, timed
from threadpoolctl import threadpool_limits

import xr_hkopa


def write_stack(path, count):
    [(_, camera)] = load("camera")
    crops = [noisy(camera[i % 256 :, 7 * i % 256 :][:256, :256], 0.05, i) for i in range(count)]
    stack = xr.DataArray(np.stack(crops), dims=("time", "y", "x"), name="image")
    stack.chunk(time=5).to_zarr(path, consolidated=False)
    return path


def fit(path, threads, **options):
    with dask.config.set(scheduler="threads", num_workers=threads):
        return (
            xr.open_zarr(path, consolidated=False)["image"]
            .hkopa.fit(n_terms=10, **options)
            .compute()
        )


def bare_loop(values):
    with threadpool_limits(1):
        return [xr_hkopa.fit(image, n_terms=10) for image in values]


def count_terms(values):
    return sum(len(model.terms) for model in bare_loop(values))


def fit_to_store(path):
    stack = xr.open_zarr(path, consolidated=False)["image"]
    xr_hkopa.fit(stack[0].values, n_terms=10)
    with dask.config.set(scheduler="threads", num_workers=2):
        model = stack.hkopa.fit(n_terms=10)
        return timed(lambda: model.to_zarr(f"{path}.model", consolidated=False))[1]


def main():
    with tempfile.TemporaryDirectory() as folder:
        path, long = (write_stack(Path(folder, f"{count}.zarr"), count) for count in (200, 2000))
        values = xr.open_zarr(path, consolidated=False)["image"].values
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            runs = (
                partial(fit, path, 1),
                partial(fit, path, 2),
                partial(bare_loop, values),
                lambda: list(pool.map(count_terms, np.array_split(values, 2))),
            )
            medians(*runs, repeats=1)  # to load the kernels
            one, two, bare, apart = medians(*runs, repeats=7)
        heading("200 slices of 256 × 256, ten terms each", "measure", "value")
        row("one thread, s", one)
        row("one thread / two threads", one / two)
        row("bare loop / the same in two processes", bare / apart)
        row("accessor on one thread / bare loop", one / bare)
        (few, low), (many, high) = (in_fresh_process(fit_to_store, p) for p in (path, long))
        row("time for ten times the slices, Zarr to Zarr", many / few)
        row("peak memory for ten times the slices", high / low)
