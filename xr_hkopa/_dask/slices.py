"""A stack of slices, in NumPy or Dask, as every route of a fit is given it.

Dask is slow to import, and a fit of a NumPy array does not need it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from .._arrays.inputs import float_dtype
from .._arrays.types import Shape
from .._dense.plan import Plan
from .._model.base import Observed

#: A fit in memory takes up to five times the slice, which at this size suits a 1 GiB worker.
GATHER_LIMIT = "128 MiB"


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__")


def gather_limit() -> int:
    """The most bytes that are gathered. Dask's setting ``hkopa.gather-limit`` changes it."""
    import dask
    from dask.utils import parse_bytes

    return int(parse_bytes(dask.config.get("hkopa.gather-limit", GATHER_LIMIT)))


def in_chunks(array: Any, ndim: int, out_of_core: Literal["auto"] | bool) -> bool:
    """Whether slices over the last ``ndim`` axes are to be handled chunk by chunk."""
    if not is_dask(array):
        return False
    if out_of_core != "auto":
        return bool(out_of_core)
    size = math.prod(array.shape[-ndim:]) * float_dtype(array.dtype).itemsize
    return size > gather_limit() and math.prod(array.numblocks[-ndim:]) > 1


class Stack(NamedTuple):
    """Slices over the last ``ndim`` axes of ``values``, with any weights that broadcast to them."""

    values: Any
    weights: Any
    ndim: int

    @property
    def shape(self) -> Shape:
        """That of one slice."""
        return tuple(self.values.shape[-self.ndim :])

    @property
    def loop(self) -> Shape:
        """The lengths of the looped axes."""
        return tuple(self.values.shape[: -self.ndim])

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of its model."""
        return float_dtype(self.values.dtype)

    def at(self, index: Shape) -> Observed:
        """One slice of a stack in memory, checked."""
        return Observed.of(self.values[index], slice_at(self.weights, index))

    def slices(self) -> Iterator[tuple[Shape, Observed]]:
        return ((index, self.at(index)) for index in np.ndindex(self.loop))

    def gathered(self) -> Stack:
        if not (is_dask(self.values) or is_dask(self.weights)):
            return self
        import dask

        values, weights = dask.compute(self.values, self.weights, traverse=False)
        return Stack(values, weights, self.ndim)


def slice_at(array: Any, index: Shape) -> Any:
    """One slice of an array that may be None, or broadcast along its looped dimensions."""
    if array is None:
        return None
    return array[tuple(min(i, n - 1) for i, n in zip(index, array.shape, strict=False))]


def for_slice(plan: Plan, index: Shape) -> Plan:
    """Each slice keeps its checkpoint in a folder of its own."""
    if plan.options.checkpoint is None or not index:
        return plan
    folder = Path(plan.options.checkpoint, "slice-" + "-".join(map(str, index)))
    return replace(plan, options=replace(plan.options, checkpoint=folder))
