"""What a plot is of: a model, and whatever names and coordinates it has."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.geometry import extent, grid_of, whole
from .._arrays.inputs import as_float
from .._arrays.types import Array, Box, Shape
from .._model.base import Model
from .._model.block_sum import BlockSum
from .._model.kronecker_sum import KroneckerSum
from .canvas import ROWS, hidden_dims

#: A longer side of a map is shown at a stride, since no screen has the pixels.
MOST_PIXELS = 2048
#: For each dimension, the step or the cells that are shown.
Shown = dict[Hashable, Any]


class Subject:
    """A bare model."""

    units = ""
    #: The names of what ``factors`` gives.
    names = ("a", "b")

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def model(self) -> KroneckerSum:
        return one_sum(self._model)

    @property
    def shape(self) -> Shape:
        return self._model.shape

    @property
    def totals(self) -> tuple[int, float]:
        """The parameters and the relative error of the whole slice."""
        return self._model.n_params, self._model.rel_error

    @property
    def numbers(self) -> list[int]:
        """The numbers of the terms."""
        return list(range(len(self.model.terms)))

    def models(self) -> list[KroneckerSum]:
        return [self.model]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        ndim = len(self.shape)
        return ("row", "column") if ndim == 2 else tuple(f"axis {axis}" for axis in range(ndim))

    @cached_property
    def frame(self) -> xr.DataArray:
        """The dimensions and coordinates of what the model covers, with no values."""
        return xr.DataArray(np.broadcast_to(0.0, self.shape), dims=self.dims)

    def shown(self, at: Any) -> Shown:
        """The map that ``at`` chooses: by label for a mapping, and otherwise by position."""
        frame = self.frame
        hidden = hidden_dims(self.frame)
        steps = np.atleast_1d([] if at is None or isinstance(at, Mapping) else at).tolist()
        if len(steps) > len(hidden):
            raise ValueError(f"at={at!r} is too many positions for the dimensions {hidden}")
        chosen = dict(zip(hidden, steps, strict=False))
        for dim, label in at.items() if isinstance(at, Mapping) else ():
            if dim not in frame.dims:
                raise ValueError(f"at names {dim!r}, which is not one of {frame.dims}")
            places = frame[dim].copy(data=np.arange(frame.sizes[dim])).sel({dim: label})
            if places.size != 1:
                raise ValueError(f"at={at!r} matches {places.size} steps of {dim!r}; choose one")
            chosen[dim] = int(places.values.item())
        chosen |= dict.fromkeys(hidden_dims(frame.isel(chosen)), 0)
        strides = {dim: math.ceil(size / MOST_PIXELS) for dim, size in frame.sizes.items()}
        return {dim: chosen.get(dim, slice(None, None, strides[dim])) for dim in frame.dims}

    def _labelled(self, values: Any, shown: Shown) -> xr.DataArray:
        unlabelled = [dim for dim in self.frame.dims if dim not in self.frame.coords]
        numbered = {
            dim: (dim, np.arange(self.frame.sizes[dim]), ROWS)
            for dim in unlabelled
            if not isinstance(shown[dim], slice) or shown[dim].step > 1
        }
        return self.frame.assign_coords(numbered).isel(shown).copy(data=np.asarray(values))

    def fitted(self, shown: Shown, n_terms: int | None = None) -> xr.DataArray:
        model = self._model
        if n_terms is not None:
            model = replace(self.model, terms=self.model.terms[:n_terms])
        return self._labelled(model[tuple(shown.values())], shown)

    def original(self, original: Any, shown: Shown) -> xr.DataArray:
        cells = self._checked(original, self.shape)[tuple(shown.values())]
        return self._labelled(as_float(cells), shown)

    def values_of(self, original: Any) -> Array:
        """All the values of the original."""
        return as_float(self._checked(original, self.shape))

    def _checked(self, original: Any, shape: Shape) -> Any:
        values = original if hasattr(original, "shape") else np.asarray(original)
        if values.shape != shape:
            raise ValueError(
                f"the original has shape {values.shape}, but the model has {shape}; "
                "pass the slice that it was fitted to"
            )
        return values

    def factors(self, place: int) -> list[xr.DataArray]:
        term = self.model.terms[place]
        within = [f"{dim} in tile" for dim in self.dims]
        tiles = [f"tile along {dim}" for dim in self.dims]
        return [xr.DataArray(term.a, dims=tiles), xr.DataArray(term.b, dims=within)]

    def _block_params(self) -> list[tuple[Box, int]]:
        if isinstance(self._model, BlockSum):
            return [(window, part.n_params) for window, part in self._model.blocks]
        return [(whole(self.shape), self._model.n_params)]

    def block_params(self) -> tuple[Array, Shape]:
        """The parameters on a grid of the largest blocks, and the shape of such a block."""
        blocks = self._block_params()
        largest = tuple(map(max, zip(*(extent(window) for window, _ in blocks), strict=True)))
        counts = np.zeros(grid_of(self.shape, largest), np.int64)
        for window, n_params in blocks:
            middle = [(side.start + side.stop - 1) // 2 for side in window]
            counts[tuple(np.floor_divide(middle, largest))] += n_params
        return counts, largest


def one_sum(model: Model) -> KroneckerSum:
    if isinstance(model, BlockSum) and len(model.parts) == 1:
        model = model.parts[0]
    if not isinstance(model, KroneckerSum):
        raise no_single_terms()
    return model


def no_single_terms() -> ValueError:
    return ValueError(
        "each block of this model has terms of its own; draw compare() or blocks(), "
        "or plot one of the parts of a dense BlockSum"
    )
