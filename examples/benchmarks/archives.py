"""Archives against ZFP, SZ3 and SPERR, each given the whole array and tuned to the same error."""

import tempfile
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import xarray as xr
from fields import load
from measure import geometric_mean, heading, medians, rmse, row, timed

import xr_hkopa  # noqa: F401

STACKS = ("TREFHT", "tC", "HGT", "pre", "T")
MATRICES = ("camera", "z500", "v850", "colorado")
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
        low, high = allowed / 100, allowed * 1000
        for _ in range(14):
            middle = (low * high) ** 0.5
            stream = encode(middle)
            if error_of(decode(stream)) <= allowed:
                low = middle
                found.append((stream, partial(encode, middle)))
            else:
                high = middle
    return min(found, key=lambda pair: len(pair[0]))


def compare(x, kind, level):
    """Our bytes, the store's, each peer's, and the seconds to encode and to decode."""
    allowed = level * float(x.std(dtype=float))

    def error_of(y):
        return rmse(y, x) if kind == "rel_error" else np.abs(np.subtract(y, x, dtype=float)).max()

    peers = {name: (*tuned(e, d, error_of, allowed), d) for name, (e, d) in codecs(x).items()}
    stream, encode, decode = peers["SPERR"]
    array = xr.DataArray(x, name="x", coords=[np.arange(size) for size in x.shape])
    with tempfile.TemporaryDirectory() as folder:
        target = {kind: level if kind == "rel_error" else allowed}
        report, writing = timed(lambda: array.hkopa.compress(folder, array.dims, **target))

        def read():
            return xr.open_dataset(folder, engine="hkopa")["x"].values

        assert error_of(read()) <= allowed
        total = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        opened = xr.open_dataset(folder, engine="hkopa", cache=False)["x"]
        times = medians(lambda: opened.values, read, partial(decode, stream), encode, repeats=15)
    return report.bytes, total, [len(peer[0]) for peer in peers.values()], (writing, *times)


def main():
    [(_, camera)] = load("camera")
    compare(camera[::4, ::4].copy(), "max_error", 0.1)  # compiles the coder
    for kind, levels in TARGETS.items():
        heading(
            f"`{kind}`",
            *("field", "target / std", "bytes", "whole store", "/ ZFP", "/ SZ3", "/ SPERR"),
            *("decoding time / SPERR's", "with opening", "encoding MB/s", "SPERR's"),
        )
        for label, names in ("stacks", STACKS), ("matrices", MATRICES):
            table = []
            for name, x in load(*names):
                for level in levels:
                    ours, total, theirs, (writing, *reading, decoding, encoding) = compare(
                        x, kind, level
                    )
                    table.append([*(ours / size for size in theirs), *np.divide(reading, decoding)])
                    speeds = (x.nbytes / 1e6 / seconds for seconds in (writing, encoding))
                    row(name, str(level), ours, total, *table[-1], *speeds)
            if table:
                means = map(geometric_mean, zip(*table, strict=True))
                row(f"**{label}**, geometric mean", "", "", "", *means, "", "")
