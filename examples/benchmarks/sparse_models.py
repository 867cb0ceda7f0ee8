"""Sparse models against the SVD, Tucker, a wavelet, and the codecs ZFP, SZ3 and SPERR."""

import itertools
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pywt
import xarray as xr
from archives import MATRICES, STACKS, codecs, tuned
from budgets import tucker_error
from fields import load, resized
from measure import geometric_mean, heading, medians, rmse, row
from numcodecs import Zstd
from sklearn.utils.extmath import randomized_svd

import xr_hkopa

LARGE = ("marble", "ersst", "mri_t1", "video")
fit = partial(xr_hkopa.fit, sparse=True)


def wavelet_error(x, budget):
    """At its best depth, along all axes or the last two."""
    settings = itertools.product((3, 5), {tuple(range(x.ndim)), (x.ndim - 2, x.ndim - 1)})
    return min(_wavelet_error(x - x.mean(), budget, *each) for each in settings)


def _wavelet_error(x, budget, level, axes):
    """The squared error of the 9/7 wavelet's largest entries, with its mask counted as ours is."""
    bands = pywt.wavedecn(x.astype(float), "bior4.4", "periodization", level, axes)
    entries, layout = pywt.coeffs_to_array(bands, axes=axes)
    sizes = np.sort(abs(entries), axis=None)[::-1]
    count = int(budget * x.size)
    while (
        count + len(Zstd(19).encode(np.packbits(abs(entries) > sizes[count]))) / 4 > budget * x.size
    ):
        count = int(0.99 * count)
    kept = pywt.array_to_coeffs(np.where(abs(entries) > sizes[count], entries, 0), layout)
    return (
        rmse(pywt.waverecn(kept, "bior4.4", "periodization", axes)[tuple(map(slice, x.shape))], x)
        ** 2
    )


def error_at_a_size():
    heading(
        "Squared error at equal size", "field", "`budget`", "/ SVD's or Tucker's", "/ wavelet's"
    )
    of_stacks = []
    for name, x in load("camera", "colorado", *STACKS):
        for budget in 0.1, 0.02:
            ours = rmse(fit(x, budget=budget).to_array(), x) ** 2
            if x.ndim == 2:
                rank = int(budget * x.size) // sum(x.shape)
                peer = np.sum(np.linalg.svd(x.astype(float), compute_uv=False)[rank:] ** 2) / x.size
            else:
                peer = tucker_error(x, budget)
                of_stacks.append(ours / peer)
            with warnings.catch_warnings(action="ignore"):  # of levels that reach the edges
                row(name, str(budget), ours / peer, ours / wavelet_error(x, budget))
    if of_stacks:
        row("**stacks**, geometric mean", "", geometric_mean(of_stacks), "")
    heading("Large arrays", "field", "`budget`", "relative error", "stored bytes / parameter")
    for (name, x), budget in zip(
        load("marble", "relief", "ersst"), (0.05, 0.05, 0.02), strict=False
    ):
        model = labelled(x, budget=budget)
        size = stored_bytes(model)[0] / int(model["n_params"])
        row(name, str(budget), float(model["rel_error"]), size)


def labelled(x, **target):
    array = xr.DataArray(x)
    return array.hkopa.fit(array.dims, sparse=True, **target)


def stored_bytes(model):
    """The chunks of every variable but the coordinates, and the whole store with its metadata."""
    with tempfile.TemporaryDirectory() as folder:
        model.to_zarr(folder, consolidated=False)
        sizes = {path: path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()}
        chunks = [
            size
            for path, size in sizes.items()
            if path.name != "zarr.json" and path.relative_to(folder).parts[0] in model.data_vars
        ]
    return sum(chunks), sum(sizes.values())


def with_land_filled(x):
    from scipy.ndimage import distance_transform_edt

    if not (land := np.isnan(x[0])).any():
        return x
    nearest = distance_transform_edt(land, return_distances=False, return_indices=True)
    return np.ascontiguousarray(x[:, *nearest])


def against_codecs():
    heading(
        "Stored bytes at equal RMSE",
        "field",
        "`rel_error`",
        "bytes",
        "whole store",
        "/ ZFP",
        "/ SZ3",
        "/ SPERR",
    )
    ratios = []
    times = []
    for name, x in load(*dict.fromkeys([*STACKS, *MATRICES, *LARGE])):
        peers = codecs(with_land_filled(x))
        if name in LARGE:  # tuning takes long, so only the mode that suits an RMSE
            peers["SPERR"] = peers["SPERR"][0][1:], peers["SPERR"][1]
        for level in 0.05, 0.01:
            model = labelled(x, rel_error=level)
            error = rmse(model.hkopa.reconstruct().values, x)
            best = [tuned(*peer, partial(rmse, x), error) for peer in peers.values()]
            size, whole = stored_bytes(model)
            ratios.append([size / len(stream) for stream, _ in best])
            row(name, str(level), size, whole, *ratios[-1])
            if name in LARGE:
                ours = fit(x, rmse=error)
                stream, encode = best[0]
                fitting, encoding = medians(partial(fit, x, rmse=error), encode)
                # Each decoder follows the other, so that both write to memory just freed.
                expanding, decoding = medians(ours.to_array, partial(peers["ZFP"][1], stream))
                times.append(
                    (
                        name,
                        str(level),
                        x.nbytes / 1e6 / fitting,
                        fitting / encoding,
                        expanding / decoding,
                    )
                )
    for summary, function in ("geometric mean", geometric_mean), ("worst", max):
        row(f"**{summary}**", "", "", "", *map(function, zip(*ratios, strict=True)))
    heading(
        "Time with `rmse`",
        "field",
        "/ std",
        "MB/s",
        "fit / ZFP's encoding",
        "`to_array` / ZFP's decoding",
    )
    for cells in times:
        row(*cells)


def other_times():
    heading("Other times", "measure", "ratio")
    [(_, marble)] = load("marble")
    x = resized(marble, (721, 1440))
    rank = int(0.05 * x.size) // sum(x.shape)
    ours, theirs = medians(
        partial(fit, x, budget=0.05), partial(randomized_svd, x, rank), repeats=15
    )
    row("`budget=0.05` at 721 × 1440 / `randomized_svd`", ours / theirs)
    for _, sea in load("ersst"):
        works = (partial(fit, each, rmse=0.15) for each in (sea, with_land_filled(sea)))
        land, plain = medians(*works, repeats=9)
        row("`ersst` with land / with its land filled", land / plain)
    small = marble[:1350, :2160].copy()
    large = np.tile(small, (2, 5))
    few, many = medians(partial(fit, small, rmse=2), partial(fit, large, rmse=2), repeats=9)
    row("ten times the cells", many / few)


def main():
    with dask.config.set(scheduler="synchronous"):
        error_at_a_size()
        against_codecs()
        other_times()
