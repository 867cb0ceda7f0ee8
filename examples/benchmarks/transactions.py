"""Appends to an archive, a stream of 4 GiB, and the graph of a tebibyte."""

import os
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from fields import load
from measure import heading, in_fresh_process, row, timed
from stores import CountingStore, size_of
from streaming import DIMS, write_maps

import xr_hkopa  # noqa: F401


def files_in(path):
    return sum(file.is_file() for file in Path(path).rglob("*"))


def short_appends():
    heading("60 appends of one step / one write", "field", "`max_error`", "bytes", "files")
    for (name, x), bound in zip(load("ersst", "TREFHT", "pre"), (0.05, 0.1, 1), strict=False):
        x = np.resize(x, (61, *x.shape[1:])) if len(x) > 61 else x
        data = xr.DataArray(x, {"time": range(len(x))}, DIMS, "v")
        options = {"max_error": bound, "block": {"time": 64}}
        with tempfile.TemporaryDirectory() as whole, tempfile.TemporaryDirectory() as parts:
            data.hkopa.compress(whole, DIMS, **options)
            data[:1].hkopa.compress(parts, DIMS, **options)
            for step in range(1, len(x)):
                data[[step]].hkopa.compress(parts, append_dim="time")
            assert abs(xr.open_zarr(parts)["v"] - data).max() <= bound
            row(
                name, str(bound), size_of(parts) / size_of(whole), files_in(parts) / files_in(whole)
            )


def requests_of(work, path):
    store = CountingStore(zarr.storage.LocalStore(path))
    store.requests.clear()
    work(store)
    return store.requests.total()


def many_appends(count=2000):
    [(_, x)] = load("TREFHT")
    days = xr.date_range("2000", periods=count + 1)

    def day(k):
        return xr.DataArray(x[[k % len(x)]], {"time": days[[k]]}, DIMS, "v")

    seconds, requests = [], {}
    with tempfile.TemporaryDirectory() as path, tempfile.TemporaryDirectory() as plain:
        day(0).hkopa.compress(path, DIMS, max_error=0.1)
        for k in range(1, count + 1):
            append = partial(day(k).hkopa.compress, append_dim="time")
            if k in (10, count):
                requests[k] = requests_of(append, path)
            else:
                seconds.append(timed(partial(append, path))[1])
        day(0).to_zarr(plain)
        opening = [
            requests_of(partial(xr.open_dataset, engine=engine), store)
            for store, engine in ((plain, "zarr"), (path, "zarr"), (path, "hkopa"))
        ]
    heading("The 2,000th append / the tenth", "the tenth, ms", "time", "reads")
    early, late = np.median(seconds[5:25]), np.median(seconds[-20:])
    row(1e3 * early, late / early, requests[count] / requests[10])
    heading("Requests to open", "xarray's own store", "an archive", "with the engine")
    row(*opening)


def stream(path, is_archive, on_cluster):
    data = xr.open_zarr(path, consolidated=False)["v"]

    def write(data):
        with tempfile.TemporaryDirectory() as folder:
            if is_archive:
                return timed(partial(data.hkopa.compress, folder, max_error=3))[1]
            return timed(partial(data.to_zarr, folder, consolidated=False))[1]

    with ExitStack() as stack:
        if on_cluster:
            options = {"threads_per_worker": 1, "dashboard_address": None}
            cluster = stack.enter_context(LocalCluster(n_workers=os.cpu_count(), **options))
            stack.enter_context(Client(cluster))
        write(data[:16])
        return write(data)


class Built(Exception):
    pass


def graph_of_a_tebibyte():
    """The call is stopped where it would start to compute."""
    data = xr.DataArray(da.zeros((264_800, 721, 1440), dtype="f4", chunks=(24, -1, -1)), dims=DIMS)

    def build():
        with mock.patch("dask.compute", side_effect=Built), tempfile.TemporaryDirectory() as folder:
            try:
                data.hkopa.compress(folder, max_error=0.1)
            except Built:
                return

    return timed(build)[1]


def main():
    short_appends()
    many_appends()
    heading("4 GiB from Zarr to an archive", "on", "time / xarray's copy", "peak GiB")
    with tempfile.TemporaryDirectory() as folder:
        path = write_maps(Path(folder, "maps.zarr"))
        (ours, peak), (copy, _) = (in_fresh_process(stream, path, a, False) for a in (True, False))
        row("threads", ours / copy, peak / 2**30)
        row("a `LocalCluster`", stream(path, True, True) / stream(path, False, True), "")
    seconds, peak = in_fresh_process(graph_of_a_tebibyte)
    heading("The graph for 1 TiB", "s", "peak GiB")
    row(seconds, peak / 2**30)
