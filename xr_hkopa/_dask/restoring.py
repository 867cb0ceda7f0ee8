"""Filling and denoising a Dask array lazily: slice by slice, or in overlapping regions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from .._arrays.inputs import as_float, float_dtype
from .._arrays.sizes import SAMPLE_SLICES
from .._arrays.thresholds import LARGE_ARRAY
from .._arrays.tiling import shrink_to
from .._arrays.types import Array
from .._dense.options import check_choice, check_positive, check_whole
from .._restore.denoise import TILINGS, denoise
from .._restore.fill import fill
from .routes import in_chunks
from .stacks import task_chunks
from .threads import one_blas_thread

#: Takes a slice, and gives it back restored, with an error or NaN.
Restorer = Callable[[Array], tuple[Array, float]]


@dataclass(frozen=True)
class Filler:
    time_axis: int | None
    everywhere: bool
    seed: int
    bounds: Any = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            if np.shape(self.bounds) != (2,) or not all(
                isinstance(b, Real | None) for b in self.bounds
            ):
                raise TypeError(
                    f"bounds takes (low, high), each a number or None, not {self.bounds!r}"
                )
            low, high = (
                sign * math.inf if b is None else b
                for sign, b in zip((-1, 1), self.bounds, strict=True)
            )
            if not low <= high:
                raise ValueError(f"bounds takes the lower limit first, not {self.bounds}")
            object.__setattr__(self, "bounds", (low, high))
        check_choice("everywhere", self.everywhere, False, True)
        check_whole("seed", self.seed, least=0)

    @property
    def fills_land(self) -> bool:
        """Whether it cannot tell land from a gap, and was not asked to fill both."""
        return self.time_axis is None and not self.everywhere

    def __call__(self, values: Array) -> tuple[Array, float]:
        return fill(values, self.time_axis, self.everywhere, self.seed, self.bounds)


@dataclass(frozen=True)
class Denoiser:
    sigma: float | None

    def __post_init__(self) -> None:
        if self.sigma is not None:
            check_positive("sigma", self.sigma, or_zero=True)

    def __call__(self, values: Array) -> tuple[Array, float]:
        return denoise(values, self.sigma), math.nan


def _warn_of_land(stack: Array, ndim: int) -> None:
    missing = np.isnan(as_float(stack)).reshape(-1, math.prod(stack.shape[-ndim:]))
    missing = missing[~missing.all(axis=1)]
    # Clouds, too, leave a few cells that no slice of a short stack has.
    by_chance = missing.mean(axis=1).prod()
    if len(missing) > 1 and missing.all(axis=0).mean() > 1.5 * by_chance:
        warnings.warn(
            "fill has filled cells that are missing in every slice, as land is; name time in dims "
            "to leave those missing, or pass everywhere=True if you want them filled",
            stacklevel=7,
        )


def _checked_for_land(filled: Array, sample: Array, ndim: int) -> Array:
    _warn_of_land(sample, ndim)
    return filled


def _each_slice(block: Array, restorer: Restorer, ndim: int) -> tuple[Array, Array]:
    values = as_float(block)
    out = np.empty(values.shape, values.dtype)
    errors = np.empty(values.shape[:-ndim])
    for index in np.ndindex(errors.shape):
        out[index], errors[index] = restorer(values[index])
    return out, errors


def _task(block: Array, restorer: Restorer, ndim: int) -> tuple[Array, Array]:
    with one_blas_thread():
        return _each_slice(block, restorer, ndim)


def _errors(pair: tuple[Array, Array], ndim: int) -> Array:
    return pair[1].reshape(pair[1].shape + (1,) * ndim)


def _pooled(errors: Array, ndim: int) -> Array:
    """The RMS over each slice's regions, of those that have an error."""
    axes = tuple(range(-ndim, 0))
    counts = (~np.isnan(errors)).sum(axes)
    return np.asarray(np.sqrt(np.nansum(errors**2, axes) / np.where(counts, counts, np.nan)))


def restore(
    array: Any, ndim: int, restorer: Restorer, out_of_core: Literal["auto"] | bool
) -> tuple[Any, Any]:
    """Restore each slice over the last ``ndim`` axes. Returns the array and each slice's error."""
    check_choice("out_of_core", out_of_core, "auto", True, False)
    may_fill_land = isinstance(restorer, Filler) and restorer.fills_land and array.ndim > ndim
    if not isinstance(array, da.Array):
        if may_fill_land:
            _warn_of_land(array, ndim)
        return _each_slice(array, restorer, ndim)
    loop = array.shape[:-ndim]
    region = array.shape[-ndim:]
    if in_chunks(array, ndim, out_of_core):
        region = shrink_to(region, LARGE_ARRAY)
    source = array.rechunk(task_chunks(loop, array.chunksize[:-ndim], math.prod(region)) + region)
    halo = math.isqrt(max(cells for cells, _ in TILINGS))  # the widest tile in use
    depth = {axis: halo * (axis >= len(loop) and n > 1) for axis, n in enumerate(source.numblocks)}
    split = any(depth.values())
    never_seen = None
    if (
        split
        and isinstance(restorer, Filler)
        and restorer.time_axis is not None
        and not restorer.everywhere
    ):
        # A region sees only part of the time axis, so it cannot tell land from a long gap.
        never_seen = da.isnan(da.ma.filled(source.astype(float), np.nan)).all(
            len(loop) + restorer.time_axis, keepdims=True
        )
        restorer = replace(restorer, everywhere=True)
    if split:
        source = da.overlap.overlap(source, depth, "none")
    meta = np.empty((0,) * array.ndim, float_dtype(array.dtype))
    pairs = source.map_blocks(partial(_task, restorer=restorer, ndim=ndim), meta=meta)
    out = pairs.map_blocks(_values, meta=meta)
    chunks = source.chunks[:-ndim] + tuple((1,) * n for n in source.numblocks[-ndim:])
    errors = pairs.map_blocks(_errors, ndim, chunks=chunks, meta=meta.astype(float))
    errors = errors.map_blocks(_pooled, ndim, drop_axis=range(len(loop), array.ndim), dtype=float)
    if split:
        out = da.overlap.trim_internal(out, depth, "none")
    if may_fill_land and not split:
        # The warning comes when the first chunk is computed, from a look at the first slices.
        sample = array[(*[slice(SAMPLE_SLICES)] * len(loop), ...)].rechunk(-1)
        name = f"hkopa-land-{out.name}"
        places = list(np.ndindex(out.numblocks))
        tasks: dict[Any, Any] = {(name, *place): (out.name, *place) for place in places}
        check = partial(_checked_for_land, ndim=ndim)
        tasks[name, *places[0]] = (check, (out.name, *places[0]), (sample.name, *places[0]))
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=[out, sample])
        out = da.Array(graph, name, out.chunks, meta=meta)
    if never_seen is not None:
        out = da.where(never_seen, meta.dtype.type(np.nan), out)
    return out, errors


def _values(pair: tuple[Array, Array]) -> Array:
    return pair[0]
