"""Filling and denoising a Dask array lazily: slice by slice, or in overlapping regions."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import dask.array as da
import numpy as np

from .._arrays.geometry import shrink_to
from .._arrays.inputs import as_float, float_dtype
from .._arrays.keywords import check_choice, check_positive, check_whole
from .._arrays.thresholds import LARGE_ARRAY
from .._arrays.types import Array
from .._restore.denoise import TILINGS, denoise
from .._restore.fill import fill
from .mapping import one_each
from .slices import gather_limit, in_chunks, is_dask
from .stacks import chunked_like, task_chunks
from .threads import one_blas_thread

#: Every chunk waits in memory until the land is known. So the land of an array of over this many
#: times the gather limit is found at once, in a read of its own.
MOST_HELD = 4


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not all(isinstance(each, Real | None) for each in bounds):
        raise TypeError(f"bounds takes (low, high), each a number or None, not {bounds!r}")
    low = -math.inf if bounds[0] is None else bounds[0]
    high = math.inf if bounds[1] is None else bounds[1]
    if not low <= high:
        raise ValueError(f"bounds takes the lower limit first, not {bounds}")
    return low, high


@dataclass(frozen=True)
class Filler:
    #: The axis of time, counted from the end. It may be a looped one.
    time_axis: int | None
    everywhere: bool
    seed: int
    bounds: Any = None
    #: The time of each step, where they are uneven.
    times: Array | None = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))
        check_choice("everywhere", self.everywhere, False, True)
        check_whole("seed", self.seed, least=0)

    def guides(self, array: Any, ndim: int, is_split: bool) -> dict[str, Any]:
        """What a task cannot tell from its own cells, in arrays that broadcast to the whole."""
        axis = self.time_axis
        found: dict[str, Any] = {}
        if axis is None:
            return found
        if not self.everywhere and (is_split or -axis > ndim):
            cells = array.map_blocks(as_float, dtype=float) if is_dask(array) else as_float(array)
            found["land"] = np.isnan(cells).all(axis, keepdims=True)
        if self.times is not None and -axis <= ndim:
            found["times"] = self.times.reshape(-1, *[1] * (-axis - 1))
        return found

    def __call__(
        self, values: Array, land: Array | None = None, times: Array | None = None
    ) -> tuple[Array, float]:
        axis = self.time_axis
        if axis is not None and -axis > values.ndim:
            axis = None
        if land is None and axis is not None and not self.everywhere and values.ndim > 1:
            land = np.asarray(np.isnan(values).all(axis, keepdims=True))
        if times is not None and axis is not None:
            times = np.moveaxis(times, axis, -1)[(0,) * (values.ndim - 1)]
        return fill(values, axis, land, times, self.seed, self.bounds)


@dataclass(frozen=True)
class Denoiser:
    sigma: float | None

    def __post_init__(self) -> None:
        if self.sigma is not None:
            check_positive("sigma", self.sigma, or_zero=True)

    def guides(self, array: Any, ndim: int, is_split: bool) -> dict[str, Any]:
        return {}

    def __call__(self, values: Array, **guides: Array) -> tuple[Array, float]:
        return denoise(values, self.sigma), math.nan


#: Takes a slice, and gives it back restored, with an error or NaN.
Restorer = Filler | Denoiser


def _each_slice(
    block: Array, guides: Mapping[str, Array], restorer: Restorer, ndim: int
) -> tuple[Array, Array]:
    values = as_float(block)
    out = np.empty(values.shape, values.dtype)
    errors = np.empty(values.shape[:-ndim])
    for index in np.ndindex(errors.shape):
        own = {name: np.broadcast_to(guide, values.shape)[index] for name, guide in guides.items()}
        out[index], errors[index] = restorer(values[index], **own)
    return out, errors


def _task(
    block: Array, *guides: Array, names: list[str], restorer: Restorer, ndim: int
) -> tuple[Array, Array]:
    with one_blas_thread():
        return _each_slice(block, dict(zip(names, guides, strict=True)), restorer, ndim)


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
    if not isinstance(array, da.Array):
        return _each_slice(array, restorer.guides(array, ndim, False), restorer, ndim)
    loop = array.shape[:-ndim]
    region = array.shape[-ndim:]
    if in_chunks(array, ndim, out_of_core):
        region = shrink_to(region, LARGE_ARRAY)
    source = array.rechunk(task_chunks(loop, array.chunksize[:-ndim], math.prod(region)) + region)
    halo = math.isqrt(max(cells for cells, _ in TILINGS))  # the widest tile in use
    depth = {axis: halo * (axis >= len(loop) and n > 1) for axis, n in enumerate(source.numblocks)}
    is_split = any(depth.values())
    guides = restorer.guides(array, ndim, is_split)
    if "land" in guides and array.nbytes > MOST_HELD * gather_limit():
        guides["land"] = guides["land"].compute()
    inputs = [source]
    for guide in guides.values():
        guide = guide[(None,) * (array.ndim - guide.ndim)]
        inputs.append(da.broadcast_to(chunked_like(guide, source), source.shape, source.chunks))
    if is_split:
        inputs = [da.overlap.overlap(each, depth, "none") for each in inputs]

    meta = np.empty((0,) * array.ndim, float_dtype(array.dtype))
    task = partial(_task, names=list(guides), restorer=restorer, ndim=ndim)
    pairs = da.map_blocks(task, *inputs, meta=meta)
    out = pairs.map_blocks(operator.itemgetter(0), meta=meta)
    chunks = one_each(pairs, ndim)
    errors = pairs.map_blocks(_errors, ndim, chunks=chunks, meta=meta.astype(float))
    errors = errors.map_blocks(_pooled, ndim, drop_axis=range(len(loop), array.ndim), dtype=float)
    if is_split:
        out = da.overlap.trim_internal(out, depth, "none")
    return out, errors
