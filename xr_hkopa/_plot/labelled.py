"""A model that is a Dataset, of one slice or of a stack, as the subject of a plot."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.inputs import as_float
from .._arrays.terms import Side
from .._arrays.types import Array, Box, Shape
from .._model.kronecker_sum import KroneckerSum
from .._xarray.models import schema
from .._xarray.models.components import labelled_factor
from .._xarray.models.layouts import open_model, single_slice
from .._xarray.models.layouts.dense import DenseLayout
from .._xarray.models.reconstruct import reconstruct
from .._xarray.models.stored import Layout
from .._xarray.variables import slices_last
from .canvas import ROWS
from .subject import Shown, Subject, no_single_terms, one_sum

#: A plot of a stack draws this many of its slices, evenly spaced.
MOST_SLICES = 24


class LabelledSubject(Subject):
    names = ("scores", "component")

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._origin = schema.read_origin(dataset.attrs)
        self.units = str(self._origin.attrs.get("units", ""))

    @cached_property
    def _stored(self) -> Layout:
        """The layout of one slice.

        A lazy fit is computed once, unless it may be too large for that.
        """
        stored = single_slice(self._dataset)
        is_one_task = stored.task_shape(self.shape) == self.shape and not self._origin.chunks
        return open_model(stored.dataset.compute()) if is_one_task else stored

    @property
    def _dense(self) -> DenseLayout:
        try:
            dense: DenseLayout = open_model(self._dataset).whole_slices()
        except ValueError:
            raise no_single_terms() from None
        return dense

    @cached_property
    def model(self) -> KroneckerSum:
        if self._stored.region != self.shape:
            raise no_single_terms()
        return one_sum(self._stored.in_memory())

    @property
    def shape(self) -> Shape:
        return self._origin.shape

    @property
    def totals(self) -> tuple[int, float]:
        return self._stored.totals()

    @property
    def numbers(self) -> list[int]:
        dense = self._dense
        if math.prod(dense.loop_shape) > 1:
            return list(dense.labels.tolist())
        present = self._stored.variable("tile", ("term", "axis")).values[:, 0] > 0
        return list(dense.labels[present].tolist())

    def models(self) -> list[KroneckerSum]:
        stored = self._dense
        if not stored.loop:
            return [self.model]
        last = np.prod(stored.loop_shape) - 1
        picks = np.unique(np.linspace(0, last, MOST_SLICES).round().astype(int))
        points = [xr.Variable("drawn", i) for i in np.unravel_index(picks, stored.loop_shape)]
        unmasked = self._dataset.drop_vars([schema.MASK, schema.MASK_CHECK], errors="ignore")
        few = unmasked.isel(dict(zip(stored.loop, points, strict=True))).compute()
        return [one_sum(single_slice(few.isel(drawn=i)).in_memory()) for i in range(len(picks))]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(map(self._origin.original, self._origin.fitted))

    @cached_property
    def _own_dims(self) -> list[Hashable]:
        """The fitted dimensions that selecting has left, by the model's names."""
        return [dim for position in self._stored.positions for dim in position.dims]

    @cached_property
    def frame(self) -> xr.DataArray:
        blank = np.broadcast_to(0.0, [self._dataset.sizes[dim] for dim in self._own_dims])
        values = xr.Variable(self._own_dims, blank, self._origin.attrs)
        return self._stored.labelled(values, self._origin.name)

    def fitted(self, shown: Shown, n_terms: int | None = None) -> xr.DataArray:
        part = self._stored.dataset.isel(dict(zip(self._own_dims, shown.values(), strict=True)))
        cells = reconstruct(part, n_terms, True)
        return self._labelled(cells.transpose(*(d for d in shown if d in cells.dims)), shown)

    def _own_slice(self, original: Any) -> Any:
        """The model's own slice of the whole stack, with its dimensions in the model's order."""
        if not isinstance(original, xr.DataArray):
            return original
        coords = self.frame.coords
        rest = [d for d in original.dims if d not in self.dims]
        original = original.sel(
            {d: coords[d] for d in rest if d in coords and d in original.indexes}
        )
        original = original.squeeze([d for d in rest if original.sizes.get(d) == 1])
        return slices_last(original, tuple(dim for dim in self.dims if dim in original.dims))

    def original(self, original: Any, shown: Shown) -> xr.DataArray:
        cells = self._own_slice(original)
        if np.shape(cells) == self.shape and not all(
            map(self._stored.is_whole, range(len(self.shape)))
        ):
            if np.shape(cells) != self.frame.shape or not isinstance(original, xr.DataArray):
                where = tuple(position.values[()] for position in self._stored.positions)
                cells = (
                    cells if isinstance(cells, xr.Variable) else xr.Variable(self.dims, cells)
                )[where]
            else:  # the model was sorted, and the original may be too
                cells = self._own_slice(original.reindex(self.frame.indexes))
        cells = self._checked(cells, self.frame.shape)[tuple(shown.values())]
        return self._labelled(as_float(cells), shown)

    def values_of(self, original: Any) -> Array:
        if not all(map(self._stored.is_whole, range(len(self.shape)))):
            raise ValueError("plot a whole slice: this model was selected along a fitted dimension")
        return super().values_of(self._own_slice(original))

    def factors(self, place: int) -> list[xr.DataArray]:
        dataset = self._stored.dataset
        number = self.numbers[place]
        a = labelled_factor(dataset, number, Side.LEFT).compute()
        b = labelled_factor(dataset, number, Side.RIGHT).compute()
        for dim in self.frame.dims:
            labels = self.frame[dim]
            within = f"{dim}_in_tile"
            if dim not in self.frame.coords and dim in a.coords:
                a[dim].attrs = ROWS
            if within in b.dims and dim in self.frame.coords and labels.dtype.kind in "iuf":
                # Distances, so that a tile lies the same way up as the map.
                distances = labels.values[: b.sizes[within]] - float(labels[0])
                attrs = {k: v for k, v in labels.attrs.items() if k in ("units", "positive")}
                b = b.assign_coords({within: (within, distances, attrs)})
            elif within in b.dims:
                b = b.drop_vars(within)
        return [a, b]

    def _block_params(self) -> list[tuple[Box, int]]:
        if self.frame.shape != self.shape:
            raise ValueError("plot a whole slice: this model was selected along a fitted dimension")
        return self._stored.block_params()
