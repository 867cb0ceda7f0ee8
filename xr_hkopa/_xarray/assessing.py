"""``assess``: what a lossy copy keeps of its source."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._arrays.conventions import scale_and_offset
from .._arrays.inputs import float_dtype
from .._arrays.types import Array
from . import spreads
from .encodings import declared_fills, declared_range, is_unsigned
from .models import schema
from .models.reconstruct import reconstruct
from .variables import is_time

#: An ``xr.Variable``, on Dask or in memory. xarray declares no type for the result of arithmetic.
Lazy: TypeAlias = Any


@dataclass(frozen=True)
class Meaning:
    """How an array's numbers stand for values, by CF."""

    fills: Array
    is_unsigned: bool
    limits: tuple[float, ...]
    scale: float
    offset: float

    @classmethod
    def of(cls, array: xr.DataArray | xr.Variable, fills: Sequence[float] = ()) -> Meaning:
        """``fills`` are further values that mark missing cells."""
        float_dtype(array.dtype)
        declared = np.concatenate([declared_fills(array), np.array(fills).astype(array.dtype)])
        limits = declared_range(array.attrs, array.encoding, array.dtype)
        scale, offset = map(float, scale_and_offset(array.attrs))
        return cls(declared, is_unsigned(array), limits, scale, offset)

    def missing(self, cells: Array) -> Array:
        missing = np.isin(cells, self.fills) if len(self.fills) else np.zeros(cells.shape, bool)
        if self.limits:
            cells = self._unsigned(cells)
            missing |= (cells < self.limits[0]) | (cells > self.limits[1])
        return missing

    def _unsigned(self, cells: Array) -> Array:
        return cells.astype(f"u{cells.itemsize}") if self.is_unsigned else cells

    def values(self, cells: Array) -> Array:
        """The values, with NaN in missing cells. They are floats only if they need to be."""
        missing = self.missing(cells)
        values = self._unsigned(cells)
        if self.scale != 1 or self.offset:
            values = values.astype(float) * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values


def _upper_half(integers: Array) -> Array:
    return np.asarray(integers.astype(f"{integers.dtype.kind}8") >> 32)


def difference(given: Array, copy: Array) -> Array:
    """``copy - given`` in float64, which is 0 for infinities that agree.

    Integers are subtracted first, since float64 would round large ones.
    """
    if given.dtype.kind in "iu" and copy.dtype.kind in "iu":
        lower = np.subtract(copy.astype(np.uint32), given.astype(np.uint32), dtype=float)
        return np.asarray(
            np.subtract(_upper_half(copy), _upper_half(given), dtype=float) * 2**32 + lower
        )
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.asarray(np.subtract(copy, given, dtype=float))
    if np.isinf(given).any():
        errors[copy == given] = 0
    return errors


def on_one_grid(source: xr.DataArray, decoded: Any) -> xr.DataArray:
    """``decoded`` as an array with the dimensions of ``source``, once their grids are checked."""
    if isinstance(decoded, xr.DataTree):
        decoded = decoded.to_dataset()
    if isinstance(decoded, xr.Dataset) and schema.SOURCE_KEY in decoded.attrs:
        decoded = reconstruct(decoded, None, True)
    elif isinstance(decoded, xr.Dataset) and source.name in decoded.data_vars:
        decoded = decoded[source.name]
    elif isinstance(decoded, np.ndarray) and decoded.shape == source.shape:
        decoded = xr.DataArray(decoded, dims=source.dims)
    if not isinstance(decoded, xr.DataArray):
        raise TypeError(
            f"compare with a DataArray of the same grid, or a model, not {type(decoded).__name__}"
        )
    if dict(decoded.sizes) != dict(source.sizes):
        raise ValueError(f"the copy has sizes {dict(decoded.sizes)}, not {dict(source.sizes)}")
    for dim in source.indexes.keys() & decoded.indexes.keys():
        if not source.indexes[dim].equals(decoded.indexes[dim]):
            raise ValueError(f"the copy has other labels along {dim!r}; reindex it first")
    return decoded.transpose(*source.dims)


def _amplitudes(lines: Array) -> Array:
    """The amplitude spectrum of each line, with the line's own mean in its gaps."""
    missing = np.isnan(lines)
    count = np.maximum((~missing).sum(axis=-1, keepdims=True), 1)
    mean = np.nansum(lines, axis=-1, keepdims=True) / count
    return np.asarray(np.abs(np.fft.rfft(np.where(missing, mean, lines))))


def _spectrum(values: xr.Variable) -> Lazy:
    last = values.dims[-1]
    if values.chunks:
        values = values.chunk({last: -1})
    amplitudes: xr.Variable = xr.apply_ufunc(
        _amplitudes,
        values,
        input_core_dims=[[last]],
        output_core_dims=[["wavenumber"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"wavenumber": values.sizes[last] // 2 + 1}},
    )
    return spreads.norm_over(amplitudes, values.dims[:-1])


def _ratio(part: xr.Variable, whole: xr.Variable) -> Lazy:
    return part / whole.where(whole > 0)


def _each_chunk(function: Callable[..., Array], *arrays: xr.DataArray) -> Lazy:
    variables = [xr.Variable(array.dims, array.data) for array in arrays]
    return xr.apply_ufunc(function, *variables, dask="parallelized", output_dtypes=[float])


def _as_floats(meaning: Meaning, cells: Array) -> Array:
    return meaning.values(cells).astype(float)


def _errors(meanings: tuple[Meaning, Meaning], source: Array, decoded: Array) -> Array:
    """NaN where either side is missing. Integers that are not packed keep every digit."""
    missing = meanings[0].missing(source) | meanings[1].missing(decoded)
    whole = [replace(each, fills=each.fills[:0], limits=()) for each in meanings]
    return np.where(missing, np.nan, difference(whole[0].values(source), whole[1].values(decoded)))


def assess(source: xr.DataArray, decoded: Any, dim: Hashable) -> xr.Dataset:
    if not source.ndim or not source.size:
        raise ValueError(f"cannot assess an array of shape {source.shape}")
    if dim is None:
        dim = next((name for name in source.dims if is_time(source, name)), source.dims[0])
    if dim not in source.dims:
        raise ValueError(f"unknown dimension {dim!r}; the data has {source.dims}")
    decoded = on_one_grid(source, decoded)
    if source.chunks or decoded.chunks:
        chunks = (source if source.chunks else decoded).variable.chunksizes
        source, decoded = source.chunk(chunks), decoded.chunk(chunks)
    meanings = Meaning.of(source), Meaning.of(decoded)
    error = _each_chunk(partial(_errors, meanings), source, decoded)
    given, copy = (
        _each_chunk(partial(_as_floats, meaning), array)
        for meaning, array in zip(meanings, (source, decoded), strict=True)
    )
    changed = (given.isnull() != copy.isnull()).sum()
    given, copy = given.where(error.notnull()), copy.where(error.notnull())
    count = error.count()
    deviations = [spreads.standard_deviation(side, dim) for side in (copy, given)]
    facts = {
        "rmse": _ratio(spreads.norm_over(error, error.dims), count**0.5),
        "max_error": abs(error).fillna(0).max(),
        "bias": _ratio(error.sum(), count),
        "missing_changed": changed,
        "variance_kept": _ratio(*deviations) ** 2,
        "power_kept": _ratio(_spectrum(copy), _spectrum(given)) ** 2,
    }
    if "units" in source.attrs:
        for name in ("rmse", "max_error", "bias"):
            facts[name].attrs = {"units": source.attrs["units"]}
    coords = {name: c.variable for name, c in source.coords.items() if dim not in c.dims}
    waves = np.arange(source.shape[-1] // 2 + 1)
    meaning = {"long_name": f"cycles along {source.dims[-1]}"}
    return xr.Dataset(facts, coords | {"wavenumber": xr.Variable("wavenumber", waves, meaning)})
