"""Floats from a model as the type that a file stores."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np

from .._arrays.types import Array


def _cast(values: Array, dtype: np.dtype[Any], fill: Any, bits: int | None) -> Array:
    if values.dtype == dtype and (fill is None or dtype.kind != "f"):
        return values
    missing = np.isnan(values)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        top = 2**bits - 1 if bits and dtype.kind == "u" else limits.max
        # The highest 64-bit integer is no float, and the nearest float would wrap around.
        highest = top if top < 2**53 else np.nextafter(float(top), 0)
        cells = np.rint(np.where(missing, 0, values)).clip(limits.min, highest).astype(dtype)
        if fill is not None and values.dtype.kind == "f":  # no other cell may become nodata
            cells[cells == fill] = fill - 1 if fill == top else fill + 1
    else:
        cells = values > 0.5 if dtype.kind == "b" else values.astype(dtype)
    return cells if fill is None else np.where(missing, dtype.type(fill), cells)


def as_stored(
    cells: da.Array, dtype: np.dtype[Any], fill: Any, bits: int | None = None
) -> da.Array:
    """Rounded, clipped to ``dtype`` or to so many ``bits``, and with ``fill`` in place of NaN."""
    fill = None if fill != fill else fill  # NaN needs no replacing
    return cells.map_blocks(_cast, dtype, fill, bits, meta=np.empty((0,) * cells.ndim, dtype))
