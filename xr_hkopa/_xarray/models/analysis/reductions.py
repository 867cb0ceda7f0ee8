"""``mean``, ``sum`` and ``dot``, with the dimensions and labels that xarray would give them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from ...._arrays.masks import compact
from ..layouts import open_model
from ..reconstruct import as_data, expanded
from ..stored import Layout, Wanted
from .contracting import Outcome, contract

#: Dimensions on the way to a result: the groups, and the pair of a sum and its sum of weights.
_GROUP = "hkopa_group"
_SUMS = "hkopa_sums"


@dataclass(frozen=True)
class Reduction:
    name: Literal["mean", "sum", "dot"]
    dim: Any = None
    #: For ``dot``, the other array.
    weights: xr.DataArray | None = None
    by: Any = None

    def __post_init__(self) -> None:
        label = "the other array" if self.name == "dot" else "weights"
        if self.weights is None and self.name != "dot":
            return
        if not isinstance(self.weights, xr.DataArray):
            raise TypeError(f"{label} must be a DataArray, not {type(self.weights).__name__}")
        if self.weights.dtype.kind not in "biuf":
            raise TypeError(f"{label} must hold real numbers, not {self.weights.dtype}")

    def dims_in(self, data: xr.DataArray, grouped: Sequence[Hashable]) -> list[Hashable]:
        """The dimensions to sum over."""
        own = () if self.weights is None else self.weights.dims
        known = list(dict.fromkeys([*data.dims, *own]))
        if self.dim is None and self.name == "dot":
            return [dim for dim in data.dims if dim in own]
        if self.dim is None or self.dim is ...:
            return list(grouped) if grouped and self.dim is None else known
        is_list = isinstance(self.dim, Iterable) and not isinstance(self.dim, str)
        dims = list(self.dim) if is_list else [self.dim]
        if unknown := [dim for dim in dims if dim not in known]:
            raise ValueError(f"unknown dimension {unknown[0]!r}; the data has {data.dims}")
        return dims

    def of_array(self, data: xr.DataArray) -> xr.DataArray:
        """Apply the reduction with xarray itself, to cells that are already expanded."""
        if self.name == "dot":
            product: xr.DataArray = xr.dot(data.fillna(0), self.weights, dim=self.dim)
            return product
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
    return as_data(model, xr.Variable(model.dims, np.broadcast_to(np.float32(0), shape)))


class _Groups(NamedTuple):
    #: True where a cell is in a group. Its last dimension is ``_GROUP``.
    members: xr.DataArray
    #: A number for each group, with the labels that xarray gives it. It is NaN for an empty group.
    labelled: xr.DataArray


def _groups(frame: xr.DataArray, by: Any) -> _Groups | None:
    """The groups of ``by``, or None if it groups by several variables."""
    if isinstance(by, xr.DataArray):
        dims = by.dims
    elif not isinstance(by, Mapping | list | tuple):
        dims = frame[by].dims
    elif len(by) == 1:
        dims = frame[next(iter(by))].dims
    else:
        return None
    if unknown := [dim for dim in dims if dim not in frame.dims]:
        raise ValueError(f"by has the dimension {unknown[0]!r}, which the data lacks")
    coords = {name: c.variable for name, c in frame.coords.items() if set(c.dims) <= set(dims)}
    shape = [frame.sizes[dim] for dim in dims]
    cells = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), coords, dims)
    grouped = _grouped(cells, by)
    firsts = grouped.min(...)
    column_of = {first: column for column, first in enumerate(firsts.values.tolist())}
    members = np.zeros((cells.size, firsts.size), bool)
    for where in grouped.groups.values():
        if len(numbers := np.atleast_1d(cells.values.ravel()[where])):
            members[numbers, column_of[numbers.min()]] = True
    return _Groups(xr.DataArray(members.reshape(*shape, -1), dims=(*dims, _GROUP)), firsts)


def _aligned(
    model: Layout, frame: xr.DataArray, weights: xr.DataArray
) -> tuple[Layout, xr.DataArray]:
    """Cut to the labels that both have, as xarray does."""
    for own, dim in zip(model.dims, frame.dims, strict=True):
        if dim not in weights.dims:
            continue
        if dim in frame.indexes and dim in weights.indexes:
            if not frame.indexes[dim].equals(weights.indexes[dim]):
                places = xr.DataArray(np.arange(frame.sizes[dim]), {dim: frame.indexes[dim]}, [dim])
                places, weights = xr.align(places, weights, join="inner")
                model = open_model(model.dataset.isel({own: places.values}))
        elif weights.sizes[dim] != frame.sizes[dim]:
            raise ValueError(
                f"the data has {frame.sizes[dim]} cells along {dim!r}, "
                f"but the weights have {weights.sizes[dim]}"
            )
    return model, weights


def _as_factor(variable: xr.Variable, order: list[Any], columns: dict[Hashable, int]) -> Any:
    """(*loop, *fitted, column), with length 1 along the dimensions that it lacks."""
    if variable.sizes.keys() & columns.keys():
        variable = variable.set_dims(columns | dict(variable.sizes))
    data = variable.transpose(*order, *columns, missing_dims="ignore").data
    shape = [variable.sizes.get(dim, 1) for dim in order]
    data = data.reshape(*shape, math.prod(variable.sizes.get(dim, 1) for dim in columns))
    return data if variable.chunks or data.shape[-1] > 1 else compact(data)


def _from_factors(
    model: Layout,
    frame: xr.DataArray,
    reduction: Reduction,
    dims: list[Hashable],
    groups: _Groups | None,
) -> xr.DataArray:
    """Some fitted dimension is among ``dims``, and so is every dimension of ``groups``."""
    name_of = dict(zip(model.dims, frame.dims, strict=True))
    loop = [name_of[dim] for dim in model.loop]
    # A fitted axis that a selection has dropped still has length 1, under a name of its own.
    fitted = [name_of[p.dims[0]] if p.ndim else (axis,) for axis, p in enumerate(model.positions)]
    axes = tuple(axis for axis, dim in enumerate(fitted) if dim in dims)
    weights = reduction.weights
    given = [] if weights is None else [weights]
    # Groups of slices are summed afterwards, by xarray.
    by_slices = groups is not None and not set(groups.members.dims) & set(fitted)
    if groups is not None and not by_slices:
        given.append(groups.members)
    columns = {d: n for array in given for d, n in array.sizes.items() if d not in frame.dims}
    factors = [_as_factor(array.variable, [*loop, *fitted], columns) for array in given]
    later = [dim for dim in dims if dim not in fitted]
    outcome: Outcome = "sum"
    if reduction.name == "mean":
        outcome = "both" if later else "mean"
    dtype = model.dtype if weights is None else np.result_type(model.dtype, weights.dtype)
    data = contract(model, factors, axes, outcome, dtype)

    kept = [dim for dim in (*loop, *fitted) if dim not in dims or dim in loop]
    sizes = {dim: frame.sizes[dim] for dim in kept if dim in frame.dims} | columns
    data = data[tuple(slice(None) if dim in sizes else 0 for dim in kept)]
    sizes |= {_SUMS: 2} if outcome == "both" else {}
    coords = {
        name: coordinate.variable
        for array in (*given[: weights is not None], frame)
        for name, coordinate in array.coords.items()
        if set(coordinate.dims) <= set(sizes)
    }
    result = xr.DataArray(data.reshape(tuple(sizes.values())), coords, list(sizes), frame.name)
    if by_slices:
        result = _grouped(result, reduction.by).sum(later, skipna=False)
    elif later:
        result = result.sum(later, skipna=False)
    if outcome == "both":
        result = _ratio(result.isel({_SUMS: 0}), result.isel({_SUMS: 1})).astype(dtype)
    order = list(frame.dims)
    if groups is not None:
        [label] = groups.labelled.dims
        is_single = groups.members.ndim == 2
        order.insert(order.index(groups.members.dims[0]) if is_single else len(order), label)
        if not by_slices:
            result = result.rename({_GROUP: label}).assign_coords({label: groups.labelled[label]})
            if groups.labelled.isnull().any():
                result = result.where(groups.labelled.notnull())
    return result.transpose(*dict.fromkeys(dim for dim in order if dim in result.dims), ...)


def reduce_model(dataset: xr.Dataset, reduction: Reduction) -> xr.DataArray:
    model = open_model(dataset)
    frame = frame_of(model)
    if (weights := reduction.weights) is not None:
        if reduction.name != "dot":
            weights = frame.weighted(weights).weights  # which refuses NaN
        aligned, weights = _aligned(model, frame, weights)
        reduction = replace(reduction, weights=weights)
        frame = frame if aligned is model else frame_of(aligned)
        model = aligned
    groups = None if reduction.by is None or not frame.size else _groups(frame, reduction.by)
    grouped = [] if groups is None else list(groups.members.dims[:-1])
    dims = reduction.dims_in(frame, grouped)
    fitted = {dim for own, dim in zip(model.dims, frame.dims, strict=True) if own not in model.loop}
    is_plain_grouping = reduction.by is None or (groups is not None and set(grouped) <= set(dims))
    if frame.size and model.can_unpack and fitted & set(dims) and is_plain_grouping:
        result = _from_factors(model, frame, reduction, dims, groups)
        result.attrs = {} if reduction.name == "dot" else frame.attrs
    else:  # the factors would save nothing, so the cells are formed a chunk at a time
        result = reduction.of_array(expanded(model, Wanted(), lazy=True))
    is_lazy = model.is_lazy or (weights is not None and weights.chunks is not None)
    return result if is_lazy else result.compute()
