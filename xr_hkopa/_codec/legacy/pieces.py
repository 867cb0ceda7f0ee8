"""The pieces of the codec's chunks of versions 2 and 3."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays.geometry import whole
from ..._arrays.types import Array, Shape
from ..fields import Cursor
from ..payload import of_old
from .payload import read_mask


def read_piece(cursor: Cursor, shape: Shape, dtype: np.dtype[Any]) -> tuple[Array | None, bytes]:
    """The mask of a piece of this shape, and its payload as the current format carries it."""
    mask = read_mask(cursor, shape) if cursor.number() else None
    return mask, of_old(cursor.section(), shape, whole(shape), np.zeros(1, dtype))
