"""What an array's attributes say of its cells. Zarr tells a codec only the array's own fill value.

So the codec reads the array's metadata, if it can find it. Within shards, or beside another codec,
it cannot.
"""

from __future__ import annotations

import base64
import json
import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from zarr.buffer import default_buffer_prototype
from zarr.storage import StorePath

from .._arrays.conventions import numbers_in, says_unsigned, scale_and_offset, valid_range
from .._codec.targets import Target, checked_values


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
    if dtype.kind == "i" and says_unsigned(attrs):
        # Here -1 stands for the highest number, so no error may cross zero.
        low, high = valid_range(attrs) or (0.0, math.inf)
        return max(low, 0.0), high
    return valid_range(attrs)


def declared_target(target: Target, attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> Target:
    """The target with the fill values and the valid range, and tight enough for packed values."""
    fills = target.fills + checked_values(declared_fills(attrs), dtype)
    target = replace(target, fills=fills, valid=declared_range(attrs, dtype), is_blind=False)
    scale, offset = scale_and_offset(attrs)
    scale = abs(scale)
    if (scale, offset) == (1, 0) or not scale:
        return target
    if offset and math.isfinite(target.pointwise_error):
        # A share of the stored number says nothing of the value.
        return replace(target, max_error=0)

    # The user may mean the stored numbers or the data, so both hold. Packing rounds by half a step.
    rounding = 0.5 if dtype.kind in "iu" else 0.0
    max_error = min(target.max_error, target.max_error / scale - rounding)
    rmse = min(target.rmse, target.rmse / scale - rounding)
    if min(max_error, rmse) <= 0:
        return replace(target, max_error=0)
    return replace(target, max_error=max_error, rmse=rmse)
