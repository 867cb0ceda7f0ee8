"""The fitted model of one array that was cut into blocks."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.geometry import (
    bounding_box,
    boxes,
    cells_within,
    extent,
    other_axes,
    outer,
    overlap,
    regular_edges,
    relative,
)
from .._arrays.types import Array, Box, Shape
from . import display
from .base import Model, TermSum
from .history import StopReason


@dataclass(frozen=True, eq=False, repr=False)
class BlockSum(Model):
    """An array cut into blocks, each of which is a sum of terms, dense or sparse.

    ``model[100:200, ::2]`` gives a window, at the cost of the blocks under it. For a matrix,
    ``model @ x`` and ``x @ model`` multiply without forming it.

    Attributes
    ----------
    parts : tuple
        The model of each block, in C order. Each has the attributes of a :class:`KroneckerSum`.
        A block with no observed cell is NaN, and counts as 0 in products.
    shape : tuple of int
    block : tuple of int
        The shape of a block. Those at the far edges are smaller.
    dtype : numpy.dtype
        Of the approximation: float32 or float64.
    rel_error : float
        Of the whole array, as for a ``KroneckerSum``.
    stop_reason : str or None
        Why the fit ended: in most of the blocks, if each had a target of its own.
    windows : tuple or None
        The window of each part, if joined models left blocks of several shapes. ``block`` is then
        the longest side along each axis.

    Examples
    --------
    >>> from xr_hkopa import KroneckerSum
    >>> parts = [KroneckerSum([], (1, 2), offset=7.0), KroneckerSum([], (1, 1), offset=9.0)]
    >>> BlockSum(parts, shape=(1, 3), block=(1, 2)).to_array()
    array([[7., 7., 9.]])
    """

    parts: Sequence[TermSum]
    shape: Shape
    block: Shape
    _: KW_ONLY
    dtype: DTypeLike = np.float64
    rel_error: float = math.nan
    stop_reason: StopReason | None = None
    windows: Sequence[Box] | None = None

    def __post_init__(self) -> None:
        for name in ("parts", "shape", "block"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "dtype", np.dtype(self.dtype))
        if [part.shape for part in self.parts] != list(map(extent, self._windows)):
            raise ValueError(
                f"the parts do not make up shape {self.shape} in blocks of {self.block}"
            )

    @classmethod
    def _of_whole(cls, model: TermSum) -> BlockSum:
        """A model as a single block."""
        return cls(
            [model],
            model.shape,
            model.shape,
            dtype=model.dtype,
            rel_error=model.rel_error,
            stop_reason=model.stop_reason,
        )

    @cached_property
    def _windows(self) -> list[Box]:
        return list(self.windows or boxes(regular_edges(self.shape, self.block)))

    @cached_property
    def _corners(self) -> Array:
        """(2, parts, ndim): where each window starts, and where it stops."""
        sides = [[(side.start, side.stop) for side in box] for box in self._windows]
        return np.moveaxis(np.array(sides), -1, 0)

    def _touching(self, box: Box) -> list[tuple[Box, TermSum]]:
        starts, stops = self._corners
        touches = (starts < [side.stop for side in box]) & (stops > [side.start for side in box])
        numbers = np.flatnonzero(touches.all(axis=1)).tolist()
        return [(self._windows[k], self.parts[k]) for k in numbers]

    @property
    def blocks(self) -> list[tuple[Box, TermSum]]:
        """The window of each block, as a slice for each axis, and its model."""
        return list(zip(self._windows, self.parts, strict=True))

    @property
    def n_params(self) -> int:
        """The sum over the blocks."""
        return sum(part.n_params for part in self.parts)

    @property
    def explained(self) -> tuple[float, ...]:
        """The share of the whole array's variance that each term explains, block after block.

        The means of the blocks explain the rest of ``1 - rel_error**2``.
        """
        facts = [part._term_facts() for part in self.parts]
        scales = np.array([fact.scale for of_part in facts for fact in of_part])
        sizes = np.array([math.prod(part.shape) for part in self.parts])
        offsets = np.array([part.offset for part in self.parts])
        is_fitted = np.array([part.stop_reason != "empty" for part in self.parts])
        shares = shares_of_slice(scales, offsets[is_fitted], sizes[is_fitted], self.rel_error)
        return tuple(shares.tolist())

    @property
    def _n_terms(self) -> int:
        return sum(part._n_terms for part in self.parts)

    def to_array(self) -> Array:
        """Form the approximation."""
        if len(self.parts) == 1:
            return np.asarray(self.parts[0].to_array(), self.dtype)
        out = np.empty(self.shape, self.dtype)
        for window, part in self.blocks:
            part._write(out[window])
        return out

    def _cells(self, indices: Sequence[Array]) -> Array:
        out = np.empty(tuple(map(len, indices)), self.dtype)
        if out.size:
            for window, part in self._touching(bounding_box(indices)):
                if found := cells_within(indices, window):
                    out[outer(found[0])] = part._cells(found[1])
        return out

    def _contract(self, weights: Array, axes: Shape, box: Box) -> Array:
        kept = other_axes(axes, self.ndim)
        out = np.zeros((*(extent(box)[axis] for axis in kept), weights.shape[-1]))
        for window, part in self._touching(box):
            shared = overlap(window, box)
            where = relative(shared, box)
            under = weights[tuple(where[axis] for axis in axes)]
            target = out[tuple(where[axis] for axis in kept)]
            target += part._contract(under, axes, relative(shared, window))
        return out

    def _transposed(self) -> BlockSum:
        windows = [window[::-1] for window in self._windows]
        order = sorted(range(len(windows)), key=lambda k: [side.start for side in windows[k]])
        return replace(
            self,
            parts=[self.parts[k]._transposed() for k in order],
            shape=self.shape[::-1],
            block=self.block[::-1],
            windows=self.windows and tuple(windows[k] for k in order),
        )

    def __repr__(self) -> str:
        sizes = [part.n_params for part in self.parts]
        facts = [
            f"{self._n_terms:,} terms",
            f"{sum(sizes):,} parameters ({sum(sizes) / math.prod(self.shape):.1%})",
        ]
        if self.stop_reason:
            facts += [f"rel_error {self.rel_error:.4g}", f"stop_reason {self.stop_reason!r}"]
        return (
            f"BlockSum {display.sizes(self.shape)}: {', '.join(facts)}\n"
            f"{len(sizes):,} block{'s' * (len(sizes) != 1)} of {display.sizes(self.block)}, "
            f"with {min(sizes):,} to {max(sizes):,} parameters"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def shares_of_slice(scales: Array, offsets: Array, sizes: Array, rel_error: float) -> Array:
    """Divide the explained variance of a slice among the terms and the means of its blocks.

    Each gets a share in proportion to its sum of squares. ``offsets`` and ``sizes`` are those of
    the blocks that are not empty.
    """
    spreads = (offsets - offsets @ (sizes / max(sizes.sum(), 1))) * np.sqrt(sizes)
    unit = max(scales.max(initial=0), abs(spreads).max(initial=0)) or 1.0
    energies = np.square(scales / unit)
    total = energies.sum() + np.square(spreads / unit).sum()
    return np.asarray(energies * (max(1 - rel_error**2, 0) / (total or 1)))
