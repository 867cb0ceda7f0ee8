"""Bytes against time at equal error, for each of our three products and for three codecs.

The data is a real stack. The cost of a year of hourly ERA5 maps is scaled up from it by cells.
"""

from functools import partial

import dask
import xarray as xr
from archives import codecs, tuned
from fields import load
from measure import heading, medians, rmse, row
from sparse_models import stored_bytes

#: The cells of a year of hourly maps of 721 × 1440.
ERA5_YEAR = 8760 * 721 * 1440


def costs(x, error):
    """For each way to store the array at this RMSE: its bytes, and the seconds to make them."""
    array = xr.DataArray(x)
    makers = {
        "dense model, each map": partial(array.hkopa.fit, rmse=error),
        "sparse model": partial(array.hkopa.fit, array.dims, rmse=error, sparse=True),
    }
    sizes = {name: stored_bytes(make())[0] for name, make in makers.items()}
    makers["archive"] = partial(array.hkopa.compress, {}, array.dims, rmse=error, mode="w")
    sizes["archive"] = makers["archive"]().bytes
    for name, peer in codecs(x).items():
        stream, makers[name] = tuned(*peer, partial(rmse, x), error)
        sizes[name] = len(stream)
    with dask.config.set(scheduler="synchronous"):
        times = medians(*makers.values(), repeats=3)
    return {name: (sizes[name], seconds) for name, seconds in zip(makers, times, strict=True)}


def main():
    for name, x in load("tC"):
        title = f"`{name}` at an RMSE of 0.2 K"
        heading(title, "", "compression ratio", "MB/s", "an ERA5 year, GB", "core minutes")
        for way, (size, seconds) in costs(x, 0.2).items():
            scale = ERA5_YEAR / x.size
            row(
                way,
                x.nbytes / size,
                x.nbytes / 1e6 / seconds,
                size * scale / 1e9,
                seconds * scale / 60,
            )
