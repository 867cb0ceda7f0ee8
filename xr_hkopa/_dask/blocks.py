"""A model for each block of each slice, with a task for each region of whole blocks."""

from __future__ import annotations

import math
import operator
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from .._core.arrays.inputs import (
    float_dtype,
    suspect_fill_values,
    warn_of_fill_values,
)
from .._core.arrays.moments import Moments
from .._core.arrays.tiling import cover, shrink_to
from .._core.arrays.types import Array, Objects, Shape
from .._core.fit import blocks
from .._core.fit.blocking import Blocking, auto_blocks, check_block
from .._core.fit.blocks import Allocation, Totals
from .._core.fit.fitting import ArraySource, best_model, warn_of_shortfall
from .._core.fit.options import Options, Plan, make_plan
from .._core.model.block_sum import BlockSum
from .._core.residual.base import LARGE_ARRAY
from .progress import compute_watched
from .regrouping import regrouped
from .stacks import checked_slices, chunked_like, slice_at, task_chunks
from .threads import one_blas_thread

#: A region holds at most this many cells, unless one block is larger.
REGION_CELLS = 2**22
#: "auto" chooses the block of a stack on this many of its slices.
TRIAL_SLICES = 3
#: "auto" prices several sizes of block, so it tries this share of the usual tiles in each.
TRIAL_SHARE = 0.5
#: A large slice is taken whole unless smaller blocks beat the largest by this share.
CLEAR_GAIN = 0.05


@dataclass(frozen=True)
class BlockFit:
    blocking: Blocking
    #: Lazy, over the looped dimensions and the grid of blocks. Each cell is a ``blocks.Part``.
    parts: da.Array
    #: Over the looped dimensions: a number that tells each slice's data from other data.
    identities: Array
    #: The most terms and parameters of any block, and whether any cell is missing, if priced.
    n_terms: int | None = None
    n_params: int | None = None
    has_gaps: bool = True


class _Priced(NamedTuple):
    """Of a region of one slice."""

    points: list[Array]  # for each blocking
    moments: Moments
    suspects: set[float]


class _Shared(NamedTuple):
    """Of one slice."""

    allocations: list[Allocation]  # for each blocking
    moments: Moments
    suspects: set[float]


def regions(values: Any, weights: Any, block: Shape) -> tuple[da.Array, da.Array | None]:
    """In regular chunks of whole blocks, as near to the given chunks as serves."""
    ndim, given = len(block), getattr(values, "chunksize", values.shape)
    shape = values.shape[-ndim:]
    counts = [max(round(size / side), 1) for size, side in zip(given[-ndim:], block, strict=True)]
    most = max(min(REGION_CELLS, math.prod(shape) // 4) // math.prod(block), 1)
    counts = list(shrink_to(tuple(counts), most))
    for axis in reversed(range(ndim)):  # tiny chunks are joined
        fewest = max(most // 16 // math.prod(counts), 1)
        counts[axis] = min(counts[axis] * fewest, -(-shape[axis] // block[axis]))
    region = tuple(map(operator.mul, counts, block))
    chunks = task_chunks(values.shape[:-ndim], given[:-ndim], math.prod(region)) + region
    values = regrouped(values, chunks)
    return values, None if weights is None else chunked_like(weights, values)


def map_regions(task: Callable[..., Array], name: str, chunks: Any, *arrays: Any) -> da.Array:
    """``task`` of the chunks at each place, giving an array of objects in ``chunks``."""
    axes = tuple(range(len(chunks)))
    inputs = [each for array in arrays for each in (array, None if array is None else axes)]
    return da.blockwise(
        task,
        axes,
        *inputs,
        token=f"hkopa-{name}",
        align_arrays=False,
        adjust_chunks=dict(enumerate(chunks)),
        meta=np.empty((0,) * len(axes), object),
    )


def _price(values: Array, weights: Array | None, blockings: Sequence[Blocking]) -> Array:
    ndim = len(blockings[0].block)
    out = np.empty(values.shape[:-ndim] + (1,) * ndim, object)
    with one_blas_thread():
        for index, cells, weight in checked_slices(values, weights, ndim):
            moments = Moments.of(cells, weight)
            points = [blocks.price(cells, weight, blocking) for blocking in blockings]
            out[index + (0,) * ndim] = _Priced(points, moments, suspect_fill_values(cells, moments))
    return out


def _share(priced: Objects, blockings: Sequence[Blocking], dtype: np.dtype[Any]) -> Array:
    ndim = len(blockings[0].block)
    out = np.empty(priced.shape[:-ndim], object)
    for index in np.ndindex(out.shape):
        parts, allocations = priced[index], []
        moments = reduce(operator.add, (part.moments for part in parts.flat))
        for k, blocking in enumerate(blockings):
            nested = np.empty((*parts.shape, 1), object)
            for place in np.ndindex(parts.shape):
                nested[(*place, 0)] = parts[place].points[k]
            allocations.append(
                blocks.share_out(np.block(nested.tolist()), moments, blocking, dtype)
            )
        suspects = {value for part in parts.flat for value in part.suspects}
        out[index] = _Shared(allocations, moments, suspects & {moments.low, moments.high})
    return out


def _allocate(values: Any, weights: Any, blockings: Sequence[Blocking]) -> Array:
    """The first read: a ``_Shared`` for each slice. Each block divides the last one."""
    ndim, dtype = len(blockings[0].block), float_dtype(values.dtype)
    values, weights = regions(values, weights, blockings[-1].block)
    chunks = values.chunks[:-ndim] + tuple((1,) * n for n in values.numblocks[-ndim:])
    priced = map_regions(partial(_price, blockings=blockings), "price", chunks, values, weights)
    axes = tuple(range(values.ndim))
    shared = da.blockwise(
        partial(_share, blockings=blockings, dtype=dtype),
        axes[:-ndim],
        priced,
        axes,
        concatenate=True,
        token="hkopa-share",
        meta=np.empty((0,) * (values.ndim - ndim), object),
    )
    # As delayed chunks, since Dask would take a lone tuple for an array of its own.
    chunked = compute_watched(shared.to_delayed().ravel(), blockings[0].options.progress, "price")
    out = np.empty(shared.shape, object)
    for where, chunk in zip(da.core.slices_from_chunks(shared.chunks), chunked, strict=True):
        out[(*where, ...)] = chunk
    return out


def _badness(options: Options, n_params: float, error: float, met: bool) -> tuple[bool, float]:
    return (False, n_params) if met and options.rel_error is not None else (True, error**2)


def _rate(shared: Array, k: int, options: Options) -> tuple[bool, float]:
    """How well one blocking serves some slices. Lower is better."""
    allocations = [each.allocations[k] for each in shared.flat]
    errors = [
        allocation.error / (each.moments.std * math.sqrt(each.moments.weight) or 1)
        for allocation, each in zip(allocations, shared.flat, strict=True)
    ]
    met = all(allocation.stop_reason == "rel_error" for allocation in allocations)
    return _badness(options, sum(a.n_params for a in allocations), math.hypot(*errors), met)


def _rate_whole(values: Array, weights: Array | None, plan: Plan) -> tuple[bool, float]:
    options = plan.options
    with one_blas_thread():
        models = [
            best_model(ArraySource(cells, weight, Moments.of(cells, weight)), plan)
            for _, cells, weight in checked_slices(values, weights, len(plan.shape))
        ]
    errors = [model.rel_error for model in models if model.stop_reason != "empty"]
    met = all(error <= (options.rel_error or 0) for error in errors)
    return _badness(options, sum(model.n_params for model in models), math.hypot(*errors), met)


def _trial_slices(values: Any, weights: Any, ndim: int) -> tuple[Any, Any]:
    loop = values.shape[:-ndim]
    picks = np.linspace(0, math.prod(loop) - 1, TRIAL_SLICES).round().astype(int)
    indices = [tuple(map(int, np.unravel_index(pick, loop))) for pick in picks]
    join = np.ma.stack if isinstance(values, np.ma.MaskedArray) else np.stack
    few = None if weights is None else np.stack([slice_at(weights, index) for index in indices])
    return join([values[index] for index in indices]), few


def _choose(values: Any, weights: Any, ndim: int, options: Options) -> tuple[Blocking | None, Any]:
    """The blocking of "auto", with the allocations if every slice was priced on the way."""
    shape = values.shape[-ndim:]
    blockings = [
        Blocking.of(shape, block, options, TRIAL_SHARE)
        for block in auto_blocks(shape, options.by_size)
    ]
    if options.configs or options.candidates:  # they are of the whole slice
        return None, None
    if not options.by_size:
        return blockings[0] if blockings and math.prod(shape) > LARGE_ARRAY else None, None
    most = options.most_params(math.prod(shape))
    if not (blockings := [blocking for blocking in blockings if blocking.least_params <= most]):
        return None, None
    sampled = math.prod(values.shape[:-ndim]) > TRIAL_SLICES
    if sampled:
        values, weights = _trial_slices(values, weights, ndim)
    if small := math.prod(shape) <= LARGE_ARRAY:
        values, weights = dask.compute(values, weights, traverse=False)
    shared = _allocate(values, weights, blockings)
    ratings = [_rate(shared, k, options) for k in range(len(blockings))]
    best = ratings.index(min(ratings))
    whole = (ratings[-1][0], ratings[-1][1] * (1 - CLEAR_GAIN))
    if small:
        try:
            plan = make_plan(replace(options, block=None), shape)
        except ValueError:  # the budget is too small for one term of the whole
            whole = (True, math.inf)
        else:
            whole = _rate_whole(values, weights, plan)
    if whole <= ratings[best]:
        return None, None
    for each in shared.flat:
        each.allocations[:] = [each.allocations[best]]
    return blockings[best], None if sampled else shared


def _form(
    values: Array, weights: Array | None, points: Array, reasons: Array, blocking: Blocking
) -> Array:
    ndim, out = len(blocking.block), np.empty(points.shape, object)
    with one_blas_thread():
        for index, cells, weight in checked_slices(values, weights, ndim):
            out[index] = blocks.form(cells, weight, blocking, points[index], reasons[index].item())
    return out


def each_region(
    values: Array, weights: Array | None, fit: Callable[[Array, Any], Array], block: Shape
) -> Array:
    ndim = len(block)
    grid = tuple(map(operator.floordiv, cover(values.shape[-ndim:], block), block))
    out = np.empty(values.shape[:-ndim] + grid, object)
    with one_blas_thread():
        for index, cells, weight in checked_slices(values, weights, ndim):
            out[index] = fit(cells, weight)
    return out


def grid_chunks(values: da.Array, block: Shape) -> tuple[Shape, ...]:
    """The chunks of ``regions``, counted in blocks."""
    sides = (1,) * (values.ndim - len(block)) + block
    return tuple(
        tuple(-(-size // side) for size in sizes)
        for sizes, side in zip(values.chunks, sides, strict=True)
    )


def _by_size(values: Any, weights: Any, blocking: Blocking, shared: Array) -> BlockFit:
    options, ndim, dtype = blocking.options, len(blocking.block), float_dtype(values.dtype)
    allocations = [each.allocations[0] for each in shared.flat]
    warn_of_fill_values({value for each in shared.flat for value in each.suspects})
    for allocation, each in zip(allocations, shared.flat, strict=True):
        error = allocation.error / (each.moments.std * math.sqrt(each.moments.weight) or 1)
        if options.rel_error is not None and error > options.rel_error:
            warn_of_shortfall(options, error, allocation.stop_reason, dtype)
    points = np.reshape([a.points for a in allocations], shared.shape + blocking.grid)
    reasons = np.reshape([a.stop_reason for a in allocations], shared.shape + (1,) * ndim)
    values, weights = regions(values, weights, blocking.block)
    chunks = grid_chunks(values, blocking.block)
    given = da.from_array(points, chunks), da.from_array(reasons, chunks[:-ndim] + (1,) * ndim)
    parts = map_regions(partial(_form, blocking=blocking), "form", chunks, values, weights, *given)
    facts = [
        f"{each.moments.mean:.6g} {each.moments.std:.6g} {each.allocations[0].error:.6g}".encode()
        for each in shared.flat
    ]
    return BlockFit(
        blocking,
        parts,
        np.reshape(list(map(zlib.crc32, facts)), shared.shape),
        int(points["rank"].max()),
        int(points["params"].max()),
        any(each.moments.count < math.prod(blocking.shape) for each in shared.flat),
    )


def identities_of(values: Any, weights: Any, ndim: int, *rest: Any) -> Array:
    """For ``BlockFit.identities``, without reading a lazy array."""
    loop, first = values.shape[:-ndim], int(tokenize(values, weights, *rest)[:8], 16)
    return np.asarray(first + np.arange(math.prod(loop)).reshape(loop))


def fit_blocks(
    values: Any,
    weights: Any,
    ndim: int,
    options: Options,
    names: Sequence[object] | None = None,
    capacity_of: Callable[[Plan], float] = lambda plan: math.inf,
) -> BlockFit | None:
    """Fit each slice over the last ``ndim`` axes by blocks, or say by None to take it whole."""
    shape, shared = values.shape[-ndim:], None
    if isinstance(options.block, str) and options.block == "auto":
        blocking, shared = _choose(values, weights, ndim, options)
    else:
        block = check_block(options.block, shape, names)
        blocking = None if block == shape else Blocking.of(shape, block, options)
    if blocking is None:
        return None
    blocking.check_budget()
    if options.by_size:
        shared = _allocate(values, weights, [blocking]) if shared is None else shared
        return _by_size(values, weights, blocking, shared)
    plans = blocks.block_plans(blocking, names)
    capacity = max(capacity_of(plan) for plan in plans.values() if plan is not None)
    identities = identities_of(values, weights, ndim, options.describe())
    values, weights = regions(values, weights, blocking.block)
    fit = partial(blocks.search_each, blocking=blocking, plans=plans, capacity=capacity)
    task = partial(each_region, fit=fit, block=blocking.block)
    parts = map_regions(task, "search", grid_chunks(values, blocking.block), values, weights)
    return BlockFit(blocking, parts, identities)


def block_sum(fitted: BlockFit, dtype: np.dtype[Any]) -> BlockSum:
    """Compute the model of a single slice."""
    blocking = fitted.blocking
    [parts] = compute_watched([fitted.parts], blocking.options.progress, "fit")
    totals = Totals.of(list(parts.flat))
    return BlockSum(
        [part.model for part in parts.flat],
        blocking.shape,
        blocking.block,
        dtype=dtype,
        rel_error=totals.rel_error,
        stop_reason=totals.stop_reason,
    )
