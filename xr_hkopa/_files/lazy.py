"""A source's arrays on Dask, such that an error in reading one names the source."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from .._arrays.types import Array, Shape

CHUNK_BYTES = "32 MiB"


class _Named:
    def __init__(self, array: Any, what: str) -> None:
        self._array = array
        self._what = what
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, key: Any) -> Array:
        try:
            return np.asarray(self._array[key])
        except (RuntimeError, ValueError, OSError, EOFError) as error:
            raise ValueError(f"cannot read {self._what}, which may be damaged: {error}") from error


def lazy(array: Any, stored: Shape, what: str) -> da.Array:
    """In chunks that are made of whole ``stored`` chunks."""
    stored = tuple(map(min, stored, array.shape))
    chunks = da.core.normalize_chunks("auto", array.shape, CHUNK_BYTES, array.dtype, stored)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(_Named(array, what), chunks, name=False, meta=meta)


def window_of(shape: Shape, segment: Shape, cells: int) -> tuple[int, int]:
    """The rows and columns of a nearly square window of an image, in whole strips or tiles."""
    (height, width), (down, across) = shape, segment
    columns = min(max(math.isqrt(cells) // across, 1) * across, width)
    return min(max(cells // columns // down, 1) * down, height), columns


def chunked(dataset: xr.Dataset, source: object) -> xr.Dataset:
    """Put the numeric variables on Dask, which cannot size the chunks of dates and text."""
    for name, variable in list(dataset.variables.items()):
        is_numeric = variable.dtype.kind in "biufc"
        if is_numeric and variable.ndim and variable.size and name not in dataset.indexes:
            encoding = variable.encoding
            stored = encoding.get("shards") or encoding.get("chunks") or encoding.get("chunksizes")
            stored = stored or (1,) * (variable.ndim - 2) + variable.shape[-2:]
            cells = lazy(variable, stored, f"{name!r} in '{source}'")
            dataset[name] = variable.copy(deep=False, data=cells)
    return dataset
