"""From an index as users write it to the cells that it selects along each axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays.types import Array, Shape


def indices_of(key: Any, shape: Shape) -> list[Array]:
    """The indices that ``key`` selects along each axis; an integer gives a 0-d array."""
    keys = list(key) if isinstance(key, tuple) else [key]
    at = next((i for i, k in enumerate(keys) if k is Ellipsis), len(keys))
    given = keys[:at] + keys[at + 1 :]
    if len(given) > len(shape):
        raise IndexError(f"{len(given)} indices are too many for a model of shape {shape}")
    keys = given[:at] + [slice(None)] * (len(shape) - len(given)) + given[at:]
    indices = []
    for axis, (k, size) in enumerate(zip(keys, shape, strict=True)):
        index = np.arange(*k.indices(size)) if isinstance(k, slice) else np.asarray(k)
        if index.dtype.kind not in "iu" or index.ndim > 1:
            raise IndexError(f"index a model by integers, slices or a list of integers, not {k!r}")
        if np.any((index < -size) | (index >= size)):
            raise IndexError(f"index {k} is out of bounds for axis {axis} with size {size}")
        indices.append(np.asarray(index.astype(np.intp) % size))
    # NumPy pairs up two lists, and moves a list's axis to the front if a slice parts it from an
    # integer. Refuse both rather than answer differently.
    fancy = [axis for axis, k in enumerate(keys) if not isinstance(k, slice)]
    lists = sum(indices[axis].ndim for axis in fancy)
    if lists > 1 or (lists and fancy[0] > 0 and fancy[-1] - fancy[0] >= len(fancy)):
        raise IndexError("use one list of indices, next to any integers, or index to_array()")
    return indices
