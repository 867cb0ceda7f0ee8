"""Computing from a sparse model of ``ersst``, against xarray on the plain store. And its EOFs."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
import xeofs
from measure import heading, in_fresh_process, medians, row, timed
from threadpoolctl import threadpool_limits

import xr_hkopa  # noqa: F401

DIMS = ("time", "lat", "lon")
BOX = {"lat": slice(-5, 5), "lon": slice(190, 240)}


def area_of(data):
    return np.cos(np.deg2rad(data["lat"]))


def slopes(data):
    years = xr.DataArray(np.arange(data.sizes["time"]) / 12, dims="time")
    return (years - years.mean()) / ((years - years.mean()) ** 2).sum()


#: For each task: how it is done on a model, and on the plain data.
TASKS = {
    "area mean": (
        lambda m: m.hkopa.mean(DIMS[1:], weights=area_of(m)),
        lambda d: d.weighted(area_of(d)).mean(DIMS[1:]),
    ),
    "monthly climatology": (
        lambda m: m.hkopa.mean("time", by="time.month"),
        lambda d: d.groupby("time.month").mean("time"),
    ),
    "trend map": (
        lambda m: m.hkopa.dot(slopes(m), dim="time"),
        lambda d: xr.dot(d.fillna(0), slopes(d), dim="time"),
    ),
    "one point's series": (
        lambda m: m.sel(lat=0, lon=200).hkopa.reconstruct(),
        lambda d: d.sel(lat=0, lon=200),
    ),
    "regional mean": (
        lambda m: m.sel(BOX).hkopa.mean(DIMS[1:], weights=area_of(m.sel(BOX))),
        lambda d: d.sel(BOX).weighted(area_of(d.sel(BOX))).mean(DIMS[1:]),
    ),
    "one map": (lambda m: m.isel(time=300).hkopa.reconstruct(), lambda d: d.isel(time=300)),
}


def on_model(task, path):
    return TASKS[task][0](xr.open_zarr(path)).values


def on_plain(task, path):
    return TASKS[task][1](xr.open_zarr(path)["sst"]).values


def from_the_factors(sst, folder):
    sst.chunk(time=57).to_zarr(plain := folder / "plain.zarr")
    paths = [folder / f"{error}.zarr" for error in (0.15, 0.05)]
    for path in paths:
        xr.open_zarr(plain)["sst"].hkopa.fit(DIMS, rmse=float(path.stem), sparse=True).to_zarr(path)
    heading(
        "Time / xarray's on the plain store", "task", "`rmse=0.15`", "`rmse=0.05`", "xarray, ms"
    )
    for task in TASKS:
        works = [*(partial(on_model, task, path) for path in paths), partial(on_plain, task, plain)]
        coarse, fine, theirs = medians(*works, repeats=15)
        row(task, coarse / theirs, fine / theirs, 1000 * theirs)


def area_mean(work, path):
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        return min(timed(partial(work, "area mean", path))[1] for _ in range(2))


def long_record(folder):
    """The record repeated to 2 GiB."""
    sst = xr.open_zarr(folder / "plain.zarr")["sst"].drop_vars("time").drop_encoding()
    xr.concat([sst] * 49, "time").to_zarr(plain := folder / "long.zarr")
    model = xr.open_zarr(plain)["sst"].hkopa.fit(DIMS, rmse=0.15, sparse=True)
    model.to_zarr(path := folder / "long model.zarr")
    ours, peak = in_fresh_process(area_mean, on_model, path)
    theirs, _ = in_fresh_process(area_mean, on_plain, plain)
    heading("An area mean of 2 GiB", "time / xarray's", "peak GiB")
    row(ours / theirs, peak / 2**30)


def appends(sst, folder):
    month = sst[:1].hkopa.fit(DIMS, rmse=0.15, sparse=True)
    month.to_zarr(path := folder / "growing.zarr")
    times = []
    for step in range(1, 506):
        later = month.assign_coords(time=sst["time"][step : step + 1])
        times.append(timed(partial(later.hkopa.append_to, path, "time"))[1])
    heading("Appends", "the tenth, ms", "the 500th / the tenth")
    row(1000 * np.median(times[5:15]), np.median(times[495:505]) / np.median(times[5:15]))


def eofs(sst):
    def ours(data, **options):
        configs = [{"time": len(sst)}] * 5
        model = data.hkopa.fit(
            DIMS, configs=configs, center="time", weights=area_of(sst), **options
        )
        return model.compute()

    works = (
        lambda: xeofs.single.EOF(n_modes=5, use_coslat=True).fit(sst, "time"),
        partial(ours, sst),
        partial(ours, sst.chunk(time=57)),
        partial(ours, sst.chunk(time=57), out_of_core=True),
    )
    theirs, *times = medians(*works)
    heading(
        "Five EOFs, time / xeofs's in memory", "in memory", "in chunks", "with `out_of_core=True`"
    )
    row(*(seconds / theirs for seconds in times))


def main():
    if not (path := Path(os.environ.get("HKOPA_TEST_DATA", ""), "ersst.nc")).exists():
        return
    sst = xr.load_dataset(path)["sst"].drop_encoding()
    with tempfile.TemporaryDirectory() as name, dask.config.set(scheduler="synchronous"):
        warnings.filterwarnings("ignore", "Consolidated metadata|Deleting a single level")
        from_the_factors(sst, Path(name))
        eofs(sst)
        appends(sst, Path(name))
        long_record(Path(name))
