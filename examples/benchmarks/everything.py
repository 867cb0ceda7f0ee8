"""Every feature through every interface, beside its nearest peer, with the worst ratio first.

Each runs on a stack of parts of a real picture, and on one ten times as deep, with and without
gaps.
"""

import contextlib
import io
import os
import tempfile
from functools import partial
from pathlib import Path

import dask
import numpy as np
import skimage.restoration
import xarray as xr
from distributed import Client, LocalCluster
from fields import clouds, load
from measure import heading, row, timed
from sklearn.utils.extmath import randomized_svd

import xr_hkopa
from xr_hkopa._cli.main import main as command_line

DIMS = ("time", "y", "x")
INTERFACES = ("arrays", "accessor", "threads", "cluster", "command line")
STEPS = (4, 40)


def iterated_eofs(x, ranks=24, rounds=5):
    matrix = x.reshape(len(x), -1)
    missing = np.isnan(matrix)
    filled = np.nan_to_num(matrix - np.nanmean(matrix))
    for rank in range(1, min(ranks, len(x) - 1) + 1):
        for _ in range(rounds):
            modes = np.linalg.eigh(filled @ filled.T)[1][:, -rank:]
            filled = np.where(missing, modes @ (modes.T @ filled), filled)


class Case:
    """One input. Each feature gives its peer's name, the peer, and a call for each interface."""

    def __init__(self, x, folder):
        self.x = x
        self.whole = np.nan_to_num(x, nan=np.nanmean(x))
        self.data = xr.DataArray(x, dims=DIMS, name="v")
        self.folder = Path(folder)
        self.source, self.archive = (str(self.folder / n) for n in ("in.zarr", "archive.zarr"))
        self.data.chunk(time=3).to_zarr(self.source)
        self.error = 0.02 * float(self.data.std())
        self.data.hkopa.compress(self.archive, DIMS, max_error=self.error)

    def labelled(self, work):
        def lazily():
            dask.compute(work(xr.open_zarr(self.source)["v"]))

        return {"accessor": partial(work, self.data), "threads": lazily, "cluster": lazily}

    def command(self, *words):
        def run():
            with contextlib.redirect_stdout(io.StringIO()):
                assert not command_line(list(map(str, words)))

        return {"command line": run}

    def output(self):
        return self.folder / "out.zarr", "--overwrite"

    def fit_calls(self, dims, flags, **target):
        stack = self.x if len(dims) == 2 else [self.x]
        calls = {"arrays": lambda: [xr_hkopa.fit(each, **target) for each in stack]}
        calls |= self.labelled(lambda data: data.hkopa.fit(dims, **target))
        return calls | self.command(
            "fit", self.source, *self.output(), "--dims", ",".join(dims), *flags
        )

    def features(self):
        x, whole, data, error = self.x, self.whole, self.data, self.error
        matrix = whole.reshape(len(x), -1)

        def svds():
            return [np.linalg.svd(each, full_matrices=False) for each in whole]

        def copy():
            data.to_zarr(self.folder / "copy.zarr", mode="w")

        def read():
            return xr.load_dataset(self.source)

        yield "five terms", "SVD", svds, self.fit_calls(DIMS[1:], ["--n-terms", 5], n_terms=5)
        yield "budget", "SVD", svds, self.fit_calls(DIMS[1:], ["--budget", 0.1], budget=0.1)
        eofs = {"configs": [(len(x), 1, 1)] * 3}
        flags = ["--configs", ",".join([f"{len(x)}x1x1"] * 3)]
        peer = partial(randomized_svd, matrix, 3)
        if np.isnan(x).any():
            peer = partial(iterated_eofs, x, 3)
        yield (
            "three EOFs",
            "`randomized_svd`, iterated EOFs",
            peer,
            self.fit_calls(DIMS, flags, **eofs),
        )
        flags = ["--sparse", "--rmse", error]
        yield "sparse fit", "`to_zarr`", copy, self.fit_calls(DIMS, flags, rmse=error, sparse=True)

        options = {"max_error": error, "mode": "w"}
        calls = self.labelled(lambda d: d.hkopa.compress(self.output()[0], DIMS, **options))
        flags = "--dims", ",".join(DIMS), "--max-error", error
        yield (
            "compress",
            "`to_zarr`",
            copy,
            calls | self.command("compress", self.source, *self.output(), *flags),
        )
        calls = dict.fromkeys(("threads", "cluster"), lambda: xr.open_zarr(self.archive).compute())
        calls["accessor"] = partial(xr.load_dataset, self.archive)
        yield (
            "read an archive",
            "reading Zarr",
            read,
            calls | self.command("decompress", self.archive, *self.output()),
        )
        peer = lambda: (read(), xr.load_dataset(self.archive))  # noqa: E731
        calls = self.labelled(lambda d: d.hkopa.assess(xr.open_zarr(self.archive)["v"]).compute())
        yield (
            "assess, check",
            "reading both",
            peer,
            calls | self.command("check", self.source, self.archive),
        )

        model = data.hkopa.fit(DIMS, rmse=error, sparse=True)
        model.to_zarr(stored := self.folder / "model.zarr")

        def on_model(work):
            lazily = lambda: work(xr.open_zarr(stored)).compute()  # noqa: E731
            return {"accessor": partial(work, model), "threads": lazily, "cluster": lazily}

        calls = on_model(lambda m: m.hkopa.reconstruct())
        yield (
            "reconstruct",
            "reading Zarr",
            read,
            calls | self.command("reconstruct", stored, *self.output()),
        )
        peer = lambda: read().mean(DIMS[1:])  # noqa: E731
        yield "mean", "the same on Zarr", peer, on_model(lambda m: m.hkopa.mean(DIMS[1:]))
        patterns = data.hkopa.fit(DIMS, **eofs)
        yield (
            "transform",
            "`randomized_svd`",
            partial(randomized_svd, matrix, 3),
            self.labelled(patterns.hkopa.transform),
        )

        def non_local_means():
            return [skimage.restoration.denoise_nl_means(each, h=error) for each in whole]

        calls = {"arrays": lambda: list(map(xr_hkopa.denoise, x))}
        yield (
            "denoise",
            "non-local means",
            non_local_means,
            calls | self.labelled(lambda d: d.hkopa.denoise()),
        )
        if np.isnan(x).any():
            calls = {"arrays": partial(xr_hkopa.fill, x)} | self.labelled(
                lambda d: d.hkopa.fill(DIMS)
            )
            yield "fill", "iterated EOFs", partial(iterated_eofs, x), calls


def seconds(work):
    """The call is repeated, since its first time may include compiling kernels."""
    return min(timed(work)[1], timed(work)[1])


def main():
    [(_, marble)] = load("marble")
    maps = marble[400:1360, :3072].reshape(5, 192, 8, 384).swapaxes(1, 2).reshape(40, 192, 384)
    ratios = {}
    options = {"threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(n_workers=os.cpu_count(), **options) as cluster:
        client = Client(cluster, set_as_default=False)
        for steps in STEPS:
            for has_gaps in False, True:
                x = np.where(clouds(maps[:steps].shape) & has_gaps, np.nan, maps[:steps])
                with tempfile.TemporaryDirectory() as folder:
                    for name, peer_name, peer, calls in Case(x, folder).features():
                        baseline = seconds(peer)
                        for interface, work in calls.items():
                            scheduler = client if interface == "cluster" else "threads"
                            with dask.config.set(scheduler=scheduler):
                                ratio = seconds(work) / baseline
                            ratios.setdefault((name, peer_name), {})[interface, steps, has_gaps] = (
                                ratio
                            )
        client.close()

    def worst(found, interface, steps):
        own = [ratio for key, ratio in found.items() if key[:2] == (interface, steps)]
        return max(own, default="")

    for steps in STEPS:
        heading(
            f"Time / the peer's, {steps} maps, with gaps or without", "feature", "peer", *INTERFACES
        )
        ranked = sorted(ratios, key=lambda key: -worst(ratios[key], "accessor", steps))
        for key in ranked:
            row(*key, *(worst(ratios[key], interface, steps) for interface in INTERFACES))
