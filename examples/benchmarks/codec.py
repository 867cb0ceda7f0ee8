"""Archives beside Zarr's default Zstandard and other quick codecs, in CPU time on one thread."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import numcodecs
import numpy as np
import omfiles
import pcodec
import xarray as xr
import zarr
from fields import load, showers
from measure import cpu_times, geometric_mean, heading, row
from stores import size_of

from xr_hkopa import Codec

#: Each field's ``max_error``, in its own units.
BOUNDS = {"ersst": 0.05, "marble": 2, "mri_t1": 10, "tC": 0.05, "pre": 1, "showers": 0.1}


def fields():
    for name, x in (*load(*list(BOUNDS)[:-1]), ("showers", showers((24, 700, 1400)))):
        yield name, xr.DataArray(x, dims=("time", "y", "x")[-x.ndim :], name="v"), BOUNDS[name]


def compress(data, store, **target):
    return data.hkopa.compress(store, data.dims, mode="w", progress=False, **target)


def read(store, *windows):
    with xr.open_dataset(store, engine="zarr") as dataset:
        return [dataset["v"][window].values for window in windows]


def beside_zstandard():
    """Small reads are set against Zstandard in the archive's own chunks."""
    columns = "compression ratio", "Zstandard's", "write", "read", "map", "series", "crops"
    heading("CPU time / Zstandard's", "field", *columns)
    table = []
    for name, data, bound in fields():
        corners = np.random.default_rng(0).integers(data.shape, size=(16, data.ndim))
        crops = [tuple(slice(at, at + 32) for at in corner) for corner in corners]
        middle = [size // 2 for size in data.shape]
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs, alike = (Path(folder, each) for each in "abc")
            writes = (
                partial(compress, data, ours, max_error=bound),
                partial(data.to_zarr, theirs, mode="w"),
            )
            ratios = [np.divide(*cpu_times(*writes))]
            chunks = zarr.open_array(ours / "v").chunks
            data.to_zarr(alike, encoding={"v": {"chunks": chunks}})
            reads = [(theirs, [...]), (alike, [middle[0]]), (alike, [(slice(None), *middle[1:])])]
            for peer, windows in (*reads, (alike, crops)):
                pair = (partial(read, store, *windows) for store in (ours, peer))
                ratios.append(np.divide(*cpu_times(*pair)))
            row(name, data.nbytes / size_of(ours), data.nbytes / size_of(theirs), *ratios)
        table.append(ratios)
    row("**geometric mean**", "", "", *map(geometric_mean, zip(*table, strict=True)))


def with_omfiles(x, bound, chunks):
    with tempfile.TemporaryDirectory() as folder:
        writer = omfiles.OmFileWriter(path := str(Path(folder, "x.om")))
        options = {"scale_factor": 0.5 / bound, "add_offset": 0.0, "compression": "pfor_delta_2d"}
        writer.close(writer.write_array(x, chunks=list(map(min, chunks, x.shape)), **options))
        return size_of(Path(path))


def rounded(x, bound):
    return np.nan_to_num(np.rint(x / np.float32(2 * bound)), nan=-(2**15)).astype("i4")


def with_pcodec(x, level=8):
    config = pcodec.ChunkConfig(compression_level=level)
    return len(pcodec.standalone.simple_compress(np.ascontiguousarray(x).ravel(), config))


def pcodec_after_differences(x, bound, axes):
    cells = rounded(x, bound)
    for axis in range(x.ndim)[-axes:]:
        cells = np.diff(cells, axis=axis, prepend=np.int32(0))
    return with_pcodec(cells)


def zstandard_after_rounding(x, bound, level):
    return len(numcodecs.Zstd(level).encode(numcodecs.Shuffle(4).encode(rounded(x, bound))))


def beside_rounding():
    """Each peer takes whichever of its settings gives the fewest bytes."""
    peers = {
        "omfiles": (with_omfiles, [(1, 64, 64), (1, 8, 256), (32, 16, 16), (4, 32, 32)]),
        "pcodec": (pcodec_after_differences, [1, 2, 3]),
        "Zstandard": (zstandard_after_rounding, [3, 9]),
    }
    columns = [f"{what} / {peer}'s" for peer in peers for what in ("bytes", "time")]
    heading("Under `max_error`, against rounding", "field", *columns, "lossless bytes / pcodec's")
    table = []
    for name, data, bound in fields():
        ours = partial(compress, data, {}, max_error=bound)
        ratios = []
        for encode, settings in peers.values():
            own = [each[-data.ndim :] if isinstance(each, tuple) else each for each in settings]
            best = min((partial(encode, data.values, bound, s) for s in own), key=lambda f: f())
            ratios += [ours().bytes / best(), np.divide(*cpu_times(ours, best))]
        ratios.append(compress(data, {}, max_error=0).bytes / with_pcodec(data.values, 12))
        table.append(ratios)
        row(name, *ratios)
    row("**geometric mean**", *map(geometric_mean, zip(*table, strict=True)))


def through_codec(x, bound, chunks):
    options = {"serializer": Codec(max_error=bound), "compressors": None, "fill_value": np.nan}
    return zarr.create_array({}, data=x, chunks=chunks, **options)


def guarantees():
    columns = "time last / first", "`Codec` / archive", "a copy / the first save"
    heading("Bytes", "field", *columns, "memory to encode / chunk")
    for name, data, bound in fields():
        first = compress(data, store := {}, max_error=bound).bytes
        last = compress(data.transpose(..., data.dims[0]), {}, max_error=bound).bytes
        chunks = zarr.open_array(store, path="v").chunks
        saved = through_codec(data.values, bound, chunks)
        copied = through_codec(saved[:], bound, chunks)
        chunk = data[tuple(map(slice, chunks))].copy()
        tracemalloc.start()
        compress(chunk, {}, max_error=bound)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = saved.nbytes_stored(), copied.nbytes_stored()
        row(name, last / first, sizes[0] / first, sizes[1] / sizes[0], peak / chunk.nbytes)


def two_threads():
    heading("Two threads against one", "field", "times quicker")
    for name, x in load("relief"):
        seconds = []
        for count in 1, 2, 1, 2:
            with dask.config.set(scheduler="threads", num_workers=count):
                start = time.perf_counter()
                compress(xr.DataArray(x, name="v"), {}, max_error=2)
                seconds.append(time.perf_counter() - start)
        row(name, min(seconds[::2]) / min(seconds[1::2]))


def main():
    with dask.config.set(scheduler="synchronous"), zarr.config.set({"async.concurrency": 1}):
        beside_zstandard()
        beside_rounding()
        guarantees()
    two_threads()
