"""Planted data, and measures that share no code with the package."""

from collections import Counter
from contextlib import contextmanager

import dask
import numpy as np
import zarr
from dask.callbacks import Callback


def planted(shape, configs, scales=None, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    total = noise * rng.normal(size=shape)
    for config, scale in zip(configs, scales or [1] * len(configs), strict=True):
        total += scale * np.kron(
            rng.normal(size=config), rng.normal(size=np.array(shape) // config)
        )
    return total


def by_kron(model):
    crop = tuple(map(slice, model.shape))
    terms = (t.scale * np.kron(t.a.astype(float), t.b.astype(float))[crop] for t in model.terms)
    return sum(terms, np.full(model.shape, model.offset))


def rel_error(approximation, data):
    data = np.asarray(data, float)
    return np.sqrt(np.nanmean((np.asarray(approximation) - data) ** 2)) / np.nanstd(data)


def configs_of(model):
    return sorted(term.config for term in model.terms)


class CountingStore(zarr.storage.WrapperStore):
    """Counts how often each chunk is fetched."""

    def __init__(self, store):
        super().__init__(store)
        self.reads = Counter()

    async def get(self, key, prototype, byte_range=None):
        if "c" in key.split("/"):
            self.reads[key] += 1
        return await self._store.get(key, prototype, byte_range)

    def with_read_only(self, read_only=False):
        return self


def counting(path):
    return CountingStore(zarr.storage.LocalStore(path, read_only=True))


@contextmanager
def on(client):
    """Compute on a cluster. The client itself stays out of the settings, which new workers get."""
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield


class NothingComputed(Callback):
    def _start(self, dsk):
        raise AssertionError("a lazy call computed something")
