"""The weights of a fit, which a model keeps so that ``transform`` can use them again."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._arrays.masks import compact
from .checks import damaged

#: The most distinct weights that are kept. They are text, in an attribute that every use reads.
MOST_KEPT = 2**18


def _labels(array: xr.DataArray, dim: Hashable) -> int | None:
    if dim not in array.indexes:
        return None
    labels = array[dim].values
    if labels.dtype.kind in "iuf":
        return zlib.crc32(labels.astype("<f4").tobytes())
    return zlib.crc32(str(array.indexes[dim].tolist()).encode())


def record_of(
    weights: xr.Variable | None, array: xr.DataArray, fitted: Sequence[Hashable]
) -> dict[str, Any] | None:
    """None if all cells of a slice weigh the same. Without "cells" if the weights are not kept."""
    if weights is None or all(weights.sizes[dim] == 1 for dim in fitted):
        return None
    if weights.chunks and (weights.size > MOST_KEPT or weights.size == array.size):
        return {}
    cells = compact(np.asarray(weights.values))
    sizes = {dim: size for dim, size in zip(weights.dims, cells.shape, strict=True) if size > 1}
    if not sizes.keys() & set(fitted):
        return None
    if cells.size > MOST_KEPT:
        return {}
    return {
        "dims": list(sizes),
        "shape": list(sizes.values()),
        "labels": [_labels(array, dim) for dim in sizes],
        "cells": base64.b64encode(zlib.compress(cells.astype("<f8").tobytes())).decode(),
    }


def _ask(reason: str) -> ValueError:
    return ValueError(
        f"the model was fitted with weights, but {reason}; pass weights= for this data"
    )


def recorded_for(record: dict[str, Any] | None, array: xr.DataArray) -> xr.DataArray | None:
    """The weights of the fit, for other data. It raises where they cannot apply."""
    if record is None:
        return None
    if "cells" not in record:
        raise _ask("they were too many to keep, or differed between its parts")
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(record["cells"]), 8 * MOST_KEPT)
        weights = xr.DataArray(np.frombuffer(packed).reshape(record["shape"]), dims=record["dims"])
        labels = dict(zip(record["dims"], record["labels"], strict=True))
    except (ValueError, LookupError, TypeError, zlib.error):
        raise damaged("its weights cannot be read") from None
    for dim, size in weights.sizes.items():
        is_same = array.sizes.get(dim) == size
        if not is_same or len({labels[dim], _labels(array, dim)} - {None}) > 1:
            raise _ask(f"they vary along {dim!r}, where this data has other labels")
    return weights


def of_join(records: Sequence[dict[str, Any] | None]) -> dict[str, Any] | None:
    return records[0] if all(record == records[0] for record in records) else {}
