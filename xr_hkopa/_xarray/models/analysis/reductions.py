"""``mean``, ``sum`` and ``dot``, with the dimensions and labels that xarray would give them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from ...._arrays.keywords import check_choice
from ...._arrays.masks import compact
from ...._dask.slices import gather_limit
from ..layouts import open_model
from ..reconstruct import as_data, expanded
from ..stored import Layout, Wanted
from .contracting import Outcome, contract

#: A dimension on the way to a mean: the pair of a sum and its sum of weights.
_SUMS = "hkopa_sums"
#: Fewer cells than this are expanded in less time than it takes to set up a contraction.
FEWEST_CELLS = 2**22
#: A model in memory is expanded block by block if its cells take this many times the gather limit.
MOST_GATHERED = 4


@dataclass(frozen=True)
class Reduction:
    name: Literal["mean", "sum", "dot"]
    dim: Any = None
    #: For ``dot``, the other array.
    weights: xr.DataArray | None = None
    by: Any = None
    #: For ``dot``: whether a missing cell counts as zero.
    skipna: bool = False

    def __post_init__(self) -> None:
        check_choice("skipna", self.skipna, True, False)
        label = "the other array" if self.name == "dot" else "weights"
        if self.weights is None and self.name != "dot":
            return
        if not isinstance(self.weights, xr.DataArray):
            raise TypeError(f"{label} must be a DataArray, not {type(self.weights).__name__}")
        if self.weights.dtype.kind not in "biuf":
            raise TypeError(f"{label} must hold real numbers, not {self.weights.dtype}")

    def of_array(self, data: xr.DataArray) -> xr.DataArray:
        """Apply the reduction with xarray itself, to cells that are already expanded."""
        if self.name == "dot":
            return self._dot(data)
        if self.by is None:
            whole = data if self.weights is None else data.weighted(self.weights)
            result: xr.DataArray = getattr(whole, self.name)(self.dim)
            return result
        if self.weights is None:
            of_groups: xr.DataArray = getattr(_grouped(data, self.by), self.name)(self.dim)
            return of_groups
        sums: xr.DataArray = _grouped(data * self.weights, self.by).sum(self.dim)
        if self.name == "sum":
            return sums
        return _ratio(sums, _grouped(data.notnull() * self.weights, self.by).sum(self.dim))

    def _dot(self, data: xr.DataArray) -> xr.DataArray:
        other: Any = self.weights
        missing = data.isnull()
        if not data.chunks and not missing.any():
            return _dense(xr.dot(data, other, dim=self.dim))
        product = _dense(xr.dot(data.fillna(0), other, dim=self.dim))
        if self.skipna:
            return product
        hits = _dense(xr.dot(missing.astype("f4"), (other != 0).astype("f4"), dim=self.dim))
        return product.copy(data=np.where(hits.data > 0, np.nan, product.data))


def _densified(cells: Any) -> Any:
    return cells.todense() if hasattr(cells, "todense") else cells


def _dense(product: xr.DataArray) -> xr.DataArray:
    """A product with sparse weights has a value for nearly every cell."""
    if not product.chunks:
        return product.copy(data=_densified(product.data))
    meta = np.empty((0,) * product.ndim, product.dtype)
    return product.copy(data=product.data.map_blocks(_densified, meta=meta))


def _grouped(array: xr.DataArray, by: Any) -> Any:
    if not isinstance(by, Mapping):
        return array.groupby(by)
    if len(by) == 1 and isinstance(next(iter(by.values())), str):
        return array.resample(by)
    return array.groupby(dict(by))


def _ratio(sums: xr.DataArray, counts: xr.DataArray) -> xr.DataArray:
    return sums / counts.where(counts != 0)


def frame_of(model: Layout) -> xr.DataArray:
    """The reconstruction's labels, with no values."""
    shape = [model.dataset.sizes[dim] for dim in model.dims]
    return as_data(model, xr.Variable(model.dims, np.broadcast_to(model.dtype.type(0), shape)))


def _aligned(
    model: Layout, frame: xr.DataArray, weights: xr.DataArray
) -> tuple[Layout, xr.DataArray]:
    """Cut to the labels that both have, as xarray does, so that no other block is read."""
    for own, dim in zip(model.dims, frame.dims, strict=True):
        is_labelled = dim in frame.indexes and dim in weights.indexes
        if is_labelled and not frame.indexes[dim].equals(weights.indexes[dim]):
            places = xr.DataArray(np.arange(frame.sizes[dim]), {dim: frame.indexes[dim]}, [dim])
            places, weights = xr.align(places, weights, join="inner")
            model = open_model(model.dataset.isel({own: places.values}))
    return model, weights


def _without_cells(array: xr.DataArray) -> xr.DataArray:
    return array.copy(deep=False, data=da.zeros(array.shape, dtype=array.dtype, chunks=-1))


def _template(frame: xr.DataArray, reduction: Reduction) -> xr.DataArray:
    """The labels, attributes and type of the result, as xarray itself gives them. Or its error."""
    weights = reduction.weights
    if weights is not None and reduction.name != "dot" and not weights.chunks:
        frame.weighted(weights)  # which refuses NaN
    weights = None if weights is None else _without_cells(weights)
    return replace(reduction, weights=weights, skipna=True).of_array(_without_cells(frame))


def _as_factor(variable: xr.Variable, order: list[Any], columns: dict[Hashable, int]) -> Any:
    """(*loop, *fitted, column), with length 1 along the dimensions that it lacks."""
    if variable.sizes.keys() & columns.keys():
        variable = variable.set_dims(columns | dict(variable.sizes))
    data = variable.transpose(*order, *columns, missing_dims="ignore").data
    shape = [variable.sizes.get(dim, 1) for dim in order]
    data = data.reshape(*shape, math.prod(variable.sizes.get(dim, 1) for dim in columns))
    return data if variable.chunks or data.shape[-1] > 1 else compact(data)


def _from_factors(model: Layout, reduction: Reduction, like: xr.DataArray) -> xr.DataArray:
    """``like`` is the template, which lacks some fitted dimension."""
    frame = frame_of(model)
    name_of = dict(zip(model.dims, frame.dims, strict=True))
    loop = [name_of[dim] for dim in model.loop]
    # A fitted axis that a selection has dropped still has length 1, under a name of its own.
    fitted = [name_of[p.dims[0]] if p.ndim else (axis,) for axis, p in enumerate(model.positions)]
    axes = tuple(k for k, dim in enumerate(fitted) if dim in frame.dims and dim not in like.dims)
    given = [] if reduction.weights is None else [reduction.weights]
    columns = {d: n for array in given for d, n in array.sizes.items() if d not in frame.dims}
    factors = [_as_factor(array.variable, [*loop, *fitted], columns) for array in given]
    later = [dim for dim in (*loop, *columns) if dim not in like.dims]
    outcome: Outcome = "dot" if reduction.name == "dot" and not reduction.skipna else "sum"
    if reduction.name == "mean":
        outcome = "both" if later else "mean"
    data = contract(model, factors, axes, outcome, like.dtype)

    kept = [*loop, *(dim for axis, dim in enumerate(fitted) if axis not in axes)]
    sizes = {dim: frame.sizes[dim] for dim in kept if dim in frame.dims} | columns
    data = data[tuple(slice(None) if dim in sizes else 0 for dim in kept)]
    sizes |= {_SUMS: 2} if outcome == "both" else {}
    result = xr.DataArray(data.reshape(tuple(sizes.values())), dims=list(sizes))
    if later:
        result = result.sum(later, skipna=False)
    if outcome == "both":
        result = _ratio(result.isel({_SUMS: 0}), result.isel({_SUMS: 1})).astype(like.dtype)
    return like.copy(deep=False, data=result.transpose(*like.dims).data)


def _may_contract(model: Layout, frame: xr.DataArray, reduction: Reduction) -> bool:
    """Groups and sparse weights are xarray's work. A valid range makes a model non-linear."""
    weights = reduction.weights
    if reduction.by is not None or model.origin.valid or not model.can_unpack:
        return False
    if weights is not None and not isinstance(da.utils.meta_from_array(weights.data), np.ndarray):
        return False
    return frame.size >= FEWEST_CELLS or (model.is_lazy and frame.size > 0)


def reduce_model(dataset: xr.Dataset, reduction: Reduction) -> xr.DataArray:
    model = open_model(dataset)
    frame = frame_of(model)
    weights = reduction.weights
    is_lazy = model.is_lazy or (weights is not None and weights.chunks is not None)
    result = None
    if _may_contract(model, frame, reduction):
        like = _template(frame, reduction)
        if weights is not None:
            model, weights = _aligned(model, frame, weights)
            reduction = replace(reduction, weights=weights)
        summed = {
            own for own, dim in zip(model.dims, frame.dims, strict=True) if dim not in like.dims
        }
        if summed - set(model.loop) and like.size and all(model.dataset.sizes[d] for d in summed):
            result = _from_factors(model, reduction, like)
    if result is None:
        is_large = frame.nbytes > MOST_GATHERED * gather_limit()
        result = reduction.of_array(expanded(model, Wanted(), lazy=is_large))
    return result if is_lazy else result.compute()
