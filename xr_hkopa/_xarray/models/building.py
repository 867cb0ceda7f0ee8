"""Making a model's Dataset from the arrays of a fit and the labels of the data."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..._arrays.types import Shape
from ..._dask.slices import Stack
from ..encodings import lasting_attrs, result_encoding
from ..variables import aligned_weights, is_time, portable_coords, slices_last, valid_range_of
from . import schema
from .checks import position_checks
from .mask_packing import packed_mask
from .weights import record_of

#: Labels are stored in chunks of at least this many, so that appends do not multiply the chunks.
LABEL_CHUNK = 4096


def _checks(keys: Any, axis: int, shape: Shape) -> Any:
    of = partial(position_checks, positions=np.arange(shape[axis]), axis=axis, shape=shape)
    if not isinstance(keys, da.Array):
        return of(keys)
    meta = np.empty((0,) * (keys.ndim + 1), np.uint16)
    chunks = (*keys.chunks, (shape[axis],))
    return keys.map_blocks(of, new_axis=keys.ndim, chunks=chunks, meta=meta)


class Builder:
    """The checked data, with the fitted dimensions last, and the model that is made for it."""

    def __init__(
        self,
        array: xr.DataArray,
        fitted: tuple[Hashable, ...],
        weights: Any,
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        if odd := [dim for dim in array.dims if not isinstance(dim, str)]:
            raise TypeError(f"a model needs dimensions named by strings, not {odd[0]!r}")
        values = slices_last(array, fitted)
        aligned = aligned_weights(array, weights, values.dims)
        self.stack = Stack(values.data, None if aligned is None else aligned.data, len(fitted))
        self.ndim = len(fitted)
        self.dtype = self.stack.dtype
        self.loop = self.stack.loop
        self.shape = self.stack.shape
        self.is_lazy = isinstance(values.data, da.Array)
        self.dims = values.dims
        self._array = array
        self._weights_record = record_of(aligned, array, fitted)
        names = [*array.dims, *array.coords]
        safe = schema.safe_names(names) if renamed is None else renamed
        self._renamed = {name: safe[name] for name in map(str, names) if name in safe}

    def _names(self, dims: tuple[Hashable, ...]) -> tuple[str, ...]:
        return tuple(self._renamed.get(dim, dim) for dim in map(str, dims))

    def origin(self, **facts: Any) -> schema.Origin:
        """``facts`` are those of ``Origin`` that the fit decides."""
        array = self._array
        return schema.Origin(
            name=array.name,
            dims=self._names(array.dims),
            fitted=self._names(self.dims[-self.ndim :]),
            shape=tuple(map(int, self.shape)),
            dtype=self.dtype.name,
            attrs=lasting_attrs(array),
            encoding=result_encoding(array),
            renamed=self._renamed,
            valid=valid_range_of(array),
            weights=self._weights_record,
            **facts,
        )

    @property
    def loop_dims(self) -> tuple[str, ...]:
        return self._names(self.dims[: -self.ndim])

    def coords(self) -> xr.Dataset:
        return portable_coords(self._array).rename(self._renamed)

    def positions(self) -> list[xr.Variable]:
        sides = zip(self._names(self.dims[-self.ndim :]), self.shape, strict=True)
        return [xr.Variable(dim, np.arange(size, dtype=np.int32)) for dim, size in sides]

    def grid_name(self, *layout: Any) -> str:
        """A name for the guard's dimension that tells this grid and layout from others."""
        array = self._array
        fitted = self.dims[-self.ndim :]
        facts = [self.shape, layout]
        # Periods without labels can be told apart only by their data.
        if not self.loop and any(is_time(array, d) and d not in array.indexes for d in fitted):
            facts.append(tokenize(self.stack.values))
        return grid_name(array, fitted, facts)

    def term_model(
        self, arrays: Mapping[str, Any], has_gaps: bool = True, **facts: Any
    ) -> xr.Dataset:
        """A model in a layout of dense terms."""
        origin = self.origin(**facts)
        loop = self.loop_dims
        block_dims = list(map(schema.block_dim, range(self.ndim))) if origin.block else []
        variables: dict[str, Any] = {}
        for name, data in arrays.items():
            blocks = () if name in schema.OF_BLOCK else block_dims
            variables[name] = ((*loop, *blocks, *schema.own_dims(name)), data)
        for axis, dim in enumerate(origin.fitted):
            checks = _checks(arrays["slice_key"], axis, origin.shape)
            variables[schema.check_name(axis)] = ((*loop, dim), checks)
        if self.stack.values.dtype.kind == "f":
            mask, checks = packed_mask(self.stack.values, has_gaps)
            leading = (*loop, *origin.fitted[:-1])
            variables[schema.MASK] = ((*leading, "missing_byte"), mask)
            variables[schema.MASK_CHECK] = ((*leading, "missing_run"), checks)
        for name in variables.keys() & {"slice_key", schema.MASK, "n_terms"}:
            # Others are computed from these, and Dask can fuse away a result that is also a step.
            if isinstance(data := variables[name][1], da.Array):
                variables[name] = variables[name][0], data.map_blocks(np.asarray, meta=data)
        guard = self.grid_name(origin.block, origin.center)
        model = assembled(variables, self.coords(), origin, self.positions(), guard)
        return with_own_indexes(model, self.ndim)


def with_own_indexes(model: xr.Dataset, ndim: int) -> xr.Dataset:
    """Index the model's own dimensions, so that xarray can join models that differ in them."""
    dims = schema.indexed_dims(ndim)
    return model.assign_coords({d: (d, np.arange(model.sizes[d])) for d in dims if d in model.dims})


def grid_name(labelled: xr.DataArray | xr.Dataset, fitted: Iterable[Hashable], facts: Any) -> str:
    crc = zlib.crc32(repr(facts).encode())
    for dim in fitted:
        if dim in labelled.indexes:
            labels = labelled[dim].values
            if labels.dtype.kind == "M":
                labels = labels.astype("M8[us]").astype(np.int64)
            if labels.dtype.kind in "iuf":
                crc = zlib.crc32(labels.astype("<f8").tobytes(), crc)
            else:
                crc = zlib.crc32(" ".join(map(str, labels)).encode(), crc)
    return f"to_extend_use_hkopa_append_to_{crc:08x}"


def assembled(
    variables: Mapping[str, Any],
    coords: xr.Dataset,
    origin: schema.Origin,
    positions: Sequence[xr.Variable],
    guard: str,
) -> xr.Dataset:
    """A model from its variables and its data's coordinates, with encodings for any store."""
    model = xr.Dataset(variables, coords.coords, origin.as_attrs())
    for name in variables:
        variable = model.variables[name]
        variable.attrs = dict(schema.DESCRIPTIONS.get(name, {}))
        if variable.size > 2**10 or name in ("factors", schema.MASK, "history"):
            # So that netCDF, like Zarr, spends next to nothing on the unused capacity.
            variable.encoding |= {"zlib": True, "complevel": 4 if origin.block else 1}
    # Selecting along a fitted dimension selects the positions too, which tells the window.
    own = {schema.position_name(axis): position for axis, position in enumerate(positions)}
    model = model.assign_coords(own | {schema.GUARD: xr.Variable(guard, np.zeros(1, np.uint8))})
    for dim in model.indexes.keys() & model.dims:
        model.variables[dim].encoding["chunks"] = (max(model.sizes[dim], LABEL_CHUNK),)
    return model
