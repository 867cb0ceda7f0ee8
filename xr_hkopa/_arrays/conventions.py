"""The CF attributes that pack cells or mark missing ones. Files often break the convention."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def numbers_in(attribute: Any) -> list[Any]:
    """The numbers of a CF attribute. One that holds anything else, such as text, has none."""
    items = attribute if isinstance(attribute, list | tuple) else np.ravel(attribute)
    if any(np.ndim(item) or np.asarray(item).dtype.kind not in "iuf" for item in items):
        return []
    return list(items)


def valid_range(attrs: Mapping[Any, Any]) -> tuple[float, ...]:
    """The lowest and the highest valid value, or () if the attributes set no limit."""
    limits = numbers_in(attrs.get("valid_range"))
    if len(limits) != 2:
        low = numbers_in(attrs.get("valid_min")) or [-math.inf]
        high = numbers_in(attrs.get("valid_max")) or [math.inf]
        limits = [low[0], high[0]]
    if not limits[0] <= limits[1] or not np.isfinite(limits).any():
        return ()
    return float(limits[0]), float(limits[1])


def scale_and_offset(attrs: Mapping[Any, Any]) -> tuple[Any, Any]:
    """The packing, in the attributes' own types."""
    scale = numbers_in(attrs.get("scale_factor")) or [1]
    offset = numbers_in(attrs.get("add_offset")) or [0]
    return scale[0], offset[0]


def says_unsigned(attrs: Mapping[Any, Any]) -> bool:
    """Whether signed integers stand for unsigned ones."""
    return str(attrs.get("_Unsigned")).lower() == "true"
