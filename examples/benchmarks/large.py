"""One float32 matrix in Zarr that is larger than the workers: 32768 × 32768, 4 GiB."""

import tempfile
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster
from fields import load
from measure import heading, in_fresh_process, row, timed

import xr_hkopa

SIDE, CHUNK = 32768, 2048
#: The tile of each planted term, and its RMS against noise of 1.
PLANTED = [
    ((256, 256), 1.0),
    ((128, 512), 0.8),
    ((256, 256), 0.7),
    ((128, 512), 0.5),
    ((256, 256), 0.4),
]


class CountingStore(zarr.storage.WrapperStore):
    reads = Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        self.reads[key] += key.startswith("c/")
        return await self._store.get(key, prototype, byte_range)


def planted_configs(side):
    return [(side // h, side // w) for (h, w), _ in PLANTED]


def write(path, side):
    rng = np.random.default_rng(0)
    pairs = zip(planted_configs(side), PLANTED, strict=True)
    terms = [
        xr_hkopa.Term(rms, rng.normal(size=c), rng.normal(size=tile)) for c, (tile, rms) in pairs
    ]
    model = xr_hkopa.KroneckerSum(terms, (side, side), dtype=np.float32)

    def add_signal(noise, block_info):
        return noise + model[tuple(slice(*ends) for ends in block_info[0]["array-location"])]

    noise = da.random.default_rng(0).standard_normal((side, side), dtype=np.float32, chunks=CHUNK)
    store = zarr.create_array(path, shape=noise.shape, chunks=(CHUNK, CHUNK), dtype="float32")
    noise.map_blocks(add_signal, meta=noise._meta).store(store, lock=False)
    return path


def on_two_threads(path, task):
    """Seconds, reads of the data, and what was found."""
    array = da.from_zarr(
        zarr.open_array(CountingStore(zarr.storage.LocalStore(path, read_only=True)), mode="r")
    )
    config = planted_configs(len(array))[0]

    def compressed():
        matrix = xr_hkopa.rearrange(array, config)
        options = {"n_power_iter": 2, "iterator": "QR", "compute": True, "seed": 0}
        _, s, _ = dask.compute(*da.linalg.svd_compressed(matrix, 3, **options))
        return f"third scale {s[2]:.0f}"

    def known(rank):
        return f"third scale {xr_hkopa.fit(array, configs=[config] * rank).terms[2].scale:.0f}"

    def search():
        return found_in(xr_hkopa.fit(array, n_terms=5, out_of_core=True))

    tasks = {
        "reading it once": lambda: f"mean {array.mean().compute():.0e}",
        "`svd_compressed`, rank 3": compressed,
        "known configuration, rank 3": lambda: known(3),
        "known configuration, rank 30": lambda: known(30),
        "five-term search": search,
    }
    with dask.config.set(scheduler="threads", num_workers=2):
        found, seconds = timed(tasks[task])
    return seconds, CountingStore.reads.total() / array.npartitions, found


def found_in(model):
    right = Counter(term.config for term in model.terms) == Counter(planted_configs(model.shape[0]))
    return "the planted configurations" if right else "other configurations"


def on_small_workers(path):
    no_spilling = {
        f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")
    }
    with (
        dask.config.set(no_spilling),
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="1 GiB", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.nthreads())
        model, seconds = timed(lambda: xr_hkopa.fit(da.from_zarr(path), n_terms=5))
        return seconds, f"{found_in(model)}, {len(before - set(client.nthreads()))} restarts"


def agreement():
    heading(
        "Squared error in chunks / in memory", "field", "`configs`", "`n_terms=5`", "`budget=0.1`"
    )
    for name, x in load("camera", "brick", "v850", "colorado", "pop", "TREFHT"):
        configs = [term.config for term in xr_hkopa.fit(x, n_terms=5, pad=False).terms]
        chunked, ratios = da.from_array(x, [-(-size // 2) for size in x.shape]), []
        for options in {"configs": configs}, {"n_terms": 5}, {"budget": 0.1}:
            ours, theirs = (xr_hkopa.fit(a, out_of_core=True, **options) for a in (chunked, x))
            ratios.append(f"{(ours.rel_error / theirs.rel_error) ** 2:.4f}")
        row(name, *ratios)


def main():
    agreement()
    heading("A matrix larger than memory", "work", "GiB", "s", "reads", "peak GiB", "result")
    with tempfile.TemporaryDirectory() as folder:
        small, full = (write(Path(folder, f"{side}.zarr"), side) for side in (SIDE // 4, SIDE))
        tasks = ["reading it once", "`svd_compressed`, rank 3", "known configuration, rank 3"]
        tasks += ["known configuration, rank 30", "five-term search"]
        for path, task in [*((full, task) for task in tasks), (small, tasks[-1])]:
            (seconds, reads, found), peak = in_fresh_process(on_two_threads, path, task)
            row(task, "4" if path == full else "0.25", seconds, f"{reads:g}", peak / 2**30, found)
        seconds, found = on_small_workers(full)
        row("five-term search, two workers of 1 GiB", "4", seconds, "", "", found)
