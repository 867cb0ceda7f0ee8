"""The missing cells of a dense model at one bit each, and their checks."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np

from ..._arrays.geometry import cover
from ..._arrays.inputs import as_float
from ..._arrays.tiling import zeros_to
from ..._arrays.types import Array
from .checks import CHECKS

#: Bytes of the mask under one check. A window reads whole runs.
RUN = 64


def _pack(block: Array) -> Array:
    return np.packbits(np.isnan(as_float(block)), axis=-1)


def mask_checks(packed: Array) -> Array:
    *leading, length = packed.shape
    count = -(-length // RUN)
    if not packed.any():
        return np.ones((*leading, count), np.uint16)
    runs = zeros_to(packed, (*leading, count * RUN)).reshape(*leading, count, RUN)
    return np.asarray(1 + runs @ np.arange(1, RUN + 1, dtype=np.uint32) % CHECKS, np.uint16)


def _shrunk(function: Any, array: da.Array, factor: int, dtype: Any) -> da.Array:
    """``function`` of chunks that are a multiple of ``factor`` along the last axis."""
    array = array.rechunk(cover(array.chunksize, (1,) * (array.ndim - 1) + (factor,)))
    chunks = (*array.chunks[:-1], tuple(-(-size // factor) for size in array.chunks[-1]))
    return array.map_blocks(function, chunks=chunks, meta=np.empty((0,) * array.ndim, dtype))


def packed_mask(values: Any, has_gaps: bool = True) -> tuple[Any, Any]:
    """The mask and its checks. Without gaps, lazy values are not read for them."""
    if not isinstance(values, da.Array):
        packed = _pack(values)
        return packed, mask_checks(packed)
    packed = _shrunk(_pack, values, 8, np.uint8)
    if not has_gaps:
        packed = da.zeros(packed.shape, dtype=np.uint8, chunks=packed.chunks)
    return packed, _shrunk(mask_checks, packed, RUN, np.uint16)
