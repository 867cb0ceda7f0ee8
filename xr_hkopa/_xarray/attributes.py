"""Attributes as JSON that keeps their NumPy types, which Zarr's own JSON would lose."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays.notices import HkopaWarning


def to_json(value: Any) -> Any:
    """Convert a value to JSON.

    Strings, whole numbers, finite floats and lists stay as they are. Other objects get a tag.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufmMU":
        cells = value.astype(np.int64) if value.dtype.kind in "mM" else value
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: to_json(cells.tolist()), "dtype": value.dtype.str}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Mapping):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | np.ndarray):
        items = [to_json(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    warnings.warn(
        f"an attribute of type {type(value).__name__} is stored as text", HkopaWarning, stacklevel=2
    )
    return str(value)


def from_json(value: Any) -> Any:
    match value:
        case list():
            return [from_json(item) for item in value]
        case {"array": cells, "dtype": dtype}:
            return np.array(from_json(cells), dtype)
        case {"scalar": cell, "dtype": dtype}:
            return np.array(from_json(cell), dtype)[()]
        case {"float": text}:
            return float(text)
        case {"bytes": text}:
            return bytes.fromhex(text)
        case {"tuple": items}:
            return tuple(from_json(items))
        case {"dict": pairs}:
            return dict(from_json(pairs))
    return value
