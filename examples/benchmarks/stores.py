"""Zarr stores that count their reads."""

from collections import Counter
from pathlib import Path

import dask.array as da
import zarr

CHUNK = 2048


class CountingStore(zarr.storage.WrapperStore):
    requests = Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        self.requests[key] += 1
        return await self._store.get(key, prototype, byte_range)

    def with_read_only(self, read_only=False):
        return self


def counted(path):
    """The array, and a function that says how often it has been read since."""
    store = CountingStore(zarr.storage.LocalStore(path, read_only=True))
    array = da.from_zarr(zarr.open_array(store, mode="r"))
    store.requests.clear()
    return array, lambda: store.requests.total() / array.npartitions


def size_of(path):
    return sum(
        file.stat().st_size for file in (path, *Path(path).rglob("*")) if Path(file).is_file()
    )
