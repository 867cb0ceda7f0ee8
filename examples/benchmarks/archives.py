"""Archives against ZFP, SZ3 and SPERR, each given the whole array and tuned to the same error."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import imagecodecs
import numpy as np
import xarray as xr
from fields import load, resized
from large import write_relief
from measure import geometric_mean, heading, in_fresh_process, medians, rmse, row, timed
from stores import size_of

import xr_hkopa  # noqa: F401

STACKS = ("TREFHT", "tC", "HGT", "pre", "T")
MATRICES = ("camera", "z500", "v850", "colorado", "marble")
TARGETS = {"rel_error": (0.05, 0.01), "max_error": (0.1, 0.02)}


def codecs(x):
    """For each peer: its encoders, which take a tolerance, and its decoder."""
    span = float(np.ptp(x))
    return {
        "ZFP": ([lambda t: imagecodecs.zfp_encode(x, mode="a", level=t)], imagecodecs.zfp_decode),
        "SZ3": (
            [lambda t: imagecodecs.sz3_encode(x, mode="abs", abs=t)],
            partial(imagecodecs.sz3_decode, shape=x.shape, dtype=x.dtype),
        ),
        "SPERR": (
            [
                lambda t: imagecodecs.sperr_encode(x, mode="pwe", level=t),
                lambda t: imagecodecs.sperr_encode(
                    x, mode="psnr", level=max(20 * np.log10(span / t), 1)
                ),
            ],
            imagecodecs.sperr_decode,
        ),
    }


def tuned(encoders, decode, error_of, allowed):
    """The shortest stream within the error, and a function that makes it again."""
    found = []
    for encode in encoders:
        low, high = allowed / 10, allowed * 100
        for _ in range(11):
            middle = (low * high) ** 0.5
            stream = encode(middle)
            if error_of(decode(stream)) <= allowed:
                low = middle
                found.append((stream, partial(encode, middle)))
            else:
                high = middle
    return min(found, key=lambda pair: len(pair[0]))


def write(array, folder, **target):
    return array.hkopa.compress(folder, array.dims, mode="w", **target)


def read(folder):
    return xr.open_dataset(folder, engine="hkopa")["x"].values


def compare(x, kind, level, names=("ZFP", "SZ3", "SPERR"), timing=True):
    """Our bytes, and those over each peer's. For a large array, our times over SPERR's too."""
    allowed = level * float(x.std(dtype=float))

    def error_of(y):
        return rmse(y, x) if kind == "rel_error" else np.abs(np.subtract(y, x, dtype=float)).max()

    peers = codecs(x)
    if x.size > 4e6:  # tuning takes long, so only the mode that suits the target
        peers["SPERR"] = peers["SPERR"][0][kind == "rel_error" :][:1], peers["SPERR"][1]
    best = [tuned(*peers[name], error_of, allowed) for name in names]
    array, target = xr.DataArray(x, name="x"), {kind: level if kind == "rel_error" else allowed}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        report = write(array, folder, **target)
        assert error_of(read(folder)) <= allowed
        sizes = report.bytes, size_of(folder), *(report.bytes / len(stream) for stream, _ in best)
        if x.size <= 4e6 or not timing:
            return sizes, None
        (stream, encode), decode = best[-1], peers["SPERR"][1]
        works = (
            partial(write, array, folder, **target),
            encode,
            partial(read, folder),
            partial(decode, stream),
        )
        ours, theirs, reading, decoding = medians(*works, repeats=3)
    return sizes, (x.nbytes / 1e6 / ours, ours / theirs, reading / decoding)


def pointwise():
    heading("`pointwise_error=0.01`", "field", "bytes", "/ SZ3's on the logarithm")
    for name, x in load("colorado", "v850", "tC"):
        logs, signs = np.log(abs(x), where=x != 0, out=np.zeros_like(x)), np.sign(x).astype("i1")
        theirs = len(imagecodecs.sz3_encode(logs, mode="abs", abs=np.log1p(0.01)))
        theirs += len(imagecodecs.zstd_encode(signs, level=19))
        ours = write(xr.DataArray(x), {}, pointwise_error=0.01).bytes
        row(name, ours, ours / theirs)


def volumes():
    heading("Volumes, `rel_error=0.05`", "field", "bytes", "/ ZFP", "/ SZ3", "/ SPERR")
    for name, x in load("mri_t1", "pines"):
        ours, _, *ratios = compare(x, "rel_error", 0.05, timing=False)[0]
        row(name, ours, *ratios)


def photographs():
    """AVIF is set against an archive of its own RMSE, and JPEG-LS against one of its own bound."""
    heading(
        "Photographs: our bytes / theirs",
        "field",
        "AVIF, quality 50",
        "80",
        "JPEG-LS, ±2",
        "lossless",
    )
    for name, x in load("camera", "moon", "coins", "brick"):
        array, ratios = xr.DataArray(np.uint8(x)), []
        grey = np.dstack([array.values] * 3)  # imagecodecs codes a single band losslessly
        for quality in 50, 80:
            stream = imagecodecs.avif_encode(grey, level=quality, speed=0, pixelformat="yuv400")
            error = rmse(np.atleast_3d(imagecodecs.avif_decode(stream))[..., 0], x)
            ratios.append(write(array, {}, rmse=error).bytes / len(stream))
        for bound in 2, 0:
            stream = imagecodecs.jpegls_encode(array.values, level=bound)
            ratios.append(write(array, {}, max_error=bound).bytes / len(stream))
        row(name, *ratios)


def from_memory_and_dask():
    heading("`marble`, bytes from Dask / from memory", "`rmse`", "`rel_error`")
    [(_, x)] = load("marble")
    array, targets = xr.DataArray(x), ({"rmse": 0.05 * float(x.std())}, {"rel_error": 0.05})
    row(*(write(array.chunk(1024), {}, **t).bytes / write(array, {}, **t).bytes for t in targets))


def from_zarr(path, threads):
    data = xr.DataArray(da.from_zarr(path), name="x")
    write(data[:512, :512], {}, rel_error=0.05)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=threads):
        report, seconds = timed(partial(write, data, folder, rel_error=0.05))
        estimate, dry = timed(partial(write, data, folder, rel_error=0.05, dry_run=True))
    return seconds, estimate.bytes / report.bytes, dry / seconds


def threads():
    with tempfile.TemporaryDirectory() as folder:
        path = write_relief(Path(folder, "relief.zarr"), (16384, 16384))
        (one, _), (two, peak) = (in_fresh_process(from_zarr, path, count) for count in (1, 2))
    columns = "one thread, s", "two threads, times quicker", "peak GiB"
    heading("1 GiB from Zarr", *columns, "a dry run's bytes / real", "its time / real")
    row(one[0], one[0] / two[0], peak / 2**30, *two[1:])


def main():
    times = []
    for kind, levels in TARGETS.items():
        heading(
            f"`{kind}`",
            "field",
            "target / std",
            "bytes",
            "whole store",
            "/ ZFP",
            "/ SZ3",
            "/ SPERR",
        )
        for label, names in ("stacks", STACKS), ("matrices", MATRICES):
            table = []
            for (name, x), level in itertools.product(load(*names), levels):
                sizes, timing = compare(x, kind, level)
                table.append(sizes[2:])
                times += [(name, kind, str(level), *timing)] if timing else []
                row(name, str(level), *sizes)
            for summary, function in ("geometric mean", geometric_mean), ("worst", max):
                row(f"**{label}**, {summary}", "", "", "", *map(function, zip(*table, strict=True)))
        for (name, x), level in itertools.product(load("tC"), levels):
            x = resized(x, (len(x), 2 * x.shape[1], 3 * x.shape[2]))
            times.append(
                (f"{name}, enlarged", kind, str(level), *compare(x, kind, level, ["SPERR"])[1])
            )
    heading(
        "Time on one thread",
        "field",
        "target",
        "/ std",
        "MB/s",
        "writing / SPERR's",
        "opening and reading / SPERR's",
    )
    for cells in times:
        row(*cells)
    pointwise()
    volumes()
    photographs()
    from_memory_and_dask()
    threads()
