"""Which cells of a chunk are missing. Zarr tells a codec only the array's own fill value.

xarray marks missing cells by attributes, so the codec reads the array's metadata if it can find it.
Within shards, or beside another codec, it cannot. It then goes by the chunk's extreme values.
"""

from __future__ import annotations

import base64
import json
import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from zarr.buffer import default_buffer_prototype
from zarr.storage import StorePath

from ..._arrays.conventions import numbers_in, valid_range
from ..._arrays.types import Array

#: The number of a chunk's lowest values, and of its highest, that are checked for a gap.
CHECKED_EXTREMES = 8


async def array_attributes(chunk: Any, ndim: int) -> dict[str, Any] | None:
    """The attributes of the array that a chunk belongs to, or None if they cannot be found."""
    if not isinstance(chunk, StorePath):
        return None
    names = chunk.path.split("/")
    # A chunk's key is c/0/0, c.0.0, 0.0 or 0/0.
    depths = [1, ndim]
    if names[-ndim - 1 : -ndim] == ["c"]:
        depths.insert(0, ndim + 1)
    for depth in dict.fromkeys(depths):
        key = "/".join([*names[:-depth], "zarr.json"])
        found = await chunk.store.get(key, default_buffer_prototype())
        metadata = {} if found is None else json.loads(found.to_bytes())
        if metadata.get("node_type") == "array":
            return dict(metadata.get("attributes") or {})
    return None


def declared_fills(attrs: Mapping[str, Any]) -> list[float]:
    fills = numbers_in(attrs.get("_FillValue")) + numbers_in(attrs.get("missing_value"))
    if isinstance(attrs.get("_FillValue"), str):
        with suppress(ValueError, struct.error):  # xarray stores a float's bytes in base 64
            fills += struct.unpack("<d", base64.b64decode(attrs["_FillValue"], validate=True))
    return fills


def declared_range(attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> tuple[float, ...]:
    if dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        # Here -1 stands for the highest number, so no error may cross zero.
        low, high = valid_range(attrs) or (0.0, math.inf)
        return max(low, 0.0), high
    return valid_range(attrs)


def likely_fills(cells: Array) -> list[float]:
    """The lowest and the highest value, and any near them that a wide gap sets apart."""
    values = np.unique(cells[np.isfinite(cells)])
    if len(values) <= 2:
        return list(values.tolist())
    count = min(CHECKED_EXTREMES, (len(values) - 1) // 2)
    spaced = values.astype(np.float64) / 2  # halved, so that no difference overflows
    wide = (spaced[-count - 1] - spaced[count]) / 10
    lowest = 1 + np.flatnonzero(np.diff(spaced[: count + 1]) > wide).max(initial=0)
    highest = 1 + np.flatnonzero(np.diff(spaced[-count - 1 :])[::-1] > wide).max(initial=0)
    return [*values[:lowest].tolist(), *values[-highest:].tolist()]
