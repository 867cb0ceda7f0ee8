"""Fitting every slice of a DataArray."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..._arrays.configs import sides, tile_of
from ..._arrays.types import Array, Shape
from ..._dask.blocks.fitting import BlockFit, fit_blocks, identities_of
from ..._dask.chunked.large_factors import LazyModel
from ..._dask.in_chunks import fit_in_chunks
from ..._dask.in_memory import fit_in_memory
from ..._dask.mapping import map_chunks, row_at
from ..._dask.routes import FACTOR_SIZE, choose_route
from ..._dask.slices import Stack, for_slice
from ..._dask.stacks import in_regions
from ..._dask.threads import one_blas_thread
from ..._dense.options import Options, center_axes
from ..._dense.plan import Plan, make_plan
from ..._dense.slices import fit_slice
from ..._model.kronecker_sum import KroneckerSum
from ..fields import Dims, resolve_dims
from .building import Builder
from .layouts import large
from .layouts.blocks import block_model
from .layouts.capacity import capacity_for, parameter_capacity
from .layouts.dense import packed, packed_lazily
from .layouts.packing import Capacity, blank, pack
from .layouts.rows import sparse_model


def _by_position(options: Options, dims: tuple[Hashable, ...]) -> Options:
    def positional(config: Any) -> Any:
        if not isinstance(config, Mapping):
            return config
        if unknown := [name for name in config if name not in dims]:
            raise ValueError(
                f"configuration {dict(config)} names {unknown[0]!r}, "
                f"which is not one of the fitted dimensions {dims}"
            )
        return tuple(config.get(dim, 1) for dim in dims)

    configs, candidates = (
        c and list(map(positional, c)) for c in (options.configs, options.candidates)
    )
    center = center_axes(options.center, dims)
    return replace(options, configs=configs, candidates=candidates, center=center)


def fit_array(
    array: xr.DataArray,
    dims: Dims,
    weights: Any,
    options: Options,
    renamed: dict[str, str] | None = None,
) -> xr.Dataset:
    fitted = resolve_dims(array, dims)
    builder = Builder(array, fitted, weights, renamed)
    options = _by_position(options, fitted)
    route = choose_route(options, builder.stack, fitted)
    if route.plan is not None:
        return _WHOLE[route.name](builder, route.plan)
    found = fit_blocks(builder.stack, options, route, names=fitted, capacity_of=parameter_capacity)
    block = found.blocking.block
    if route.name == "sparse":
        return sparse_model(builder, found.lazy_blocks, block, options)
    identities = found.identities
    if identities is None:
        identities = identities_of(builder.stack, options.describe())
    capacity = _block_capacity(found, builder)
    return block_model(
        builder, found.lazy_blocks, block, identities, capacity, found.has_gaps, options.progress
    )


def _block_capacity(found: BlockFit, builder: Builder) -> Capacity:
    if found.largest is None:
        each = list(map(capacity_for, found.plans))
        return Capacity(max(c.term for c in each), max(c.parameter for c in each))
    n_terms, n_params = found.largest
    blocking = found.blocking
    if builder.loop and blocking.block != blocking.shape:
        # The most that any data could need, so that stacks that were fitted apart can be joined.
        cells = math.prod(blocking.block)
        n_params = int(min(cells + 2, blocking.options.most_params(math.prod(blocking.shape))))
        n_terms = max(n_terms, n_params // (2 * math.isqrt(cells)))
    return Capacity(max(n_terms, 1), max(n_params, 1))


def _facts(plan: Plan) -> dict[str, Any]:
    """The fields of ``Origin`` that are known before the fit."""
    facts: dict[str, Any] = {}
    if len(set(configs := plan.options.configs or ())) == 1:
        facts = {"config": configs[0], "tile": tile_of(configs[0], plan.shape)}
    if axes := plan.options.center_axes:
        facts["center"] = tuple(1 if k in axes else int(n) for k, n in enumerate(plan.shape))
    return facts


def _packed_now(
    models: Mapping[Shape, Any], capacity: Capacity, builder: Builder
) -> dict[str, Array]:
    stack = np.empty(builder.loop, object)
    for index, model in models.items():
        stack[index] = model
    return packed(stack, capacity.holding(models.values()), builder.ndim, builder.dtype)


def _fit_slices(
    values: Array, weights: Array | None, numbers: Array, options: Options, ndim: int, loop: Shape
) -> Array:
    """The gufunc. ``numbers`` tells which slices of the whole ``loop`` these are."""
    plan = make_plan(options, values.shape[-ndim:])
    capacity = parameter_capacity(plan)
    models = np.empty(values.shape[:-ndim], object)
    with one_blas_thread():
        for index, observed in Stack(values, weights, ndim).slices():
            where = tuple(map(int, np.unravel_index(numbers[index], loop))) if loop else ()
            models[index] = fit_slice(observed, for_slice(plan, where), capacity)
    return models


def _in_memory(builder: Builder, plan: Plan) -> xr.Dataset:
    """Both ways give the same capacity, so that their models can be joined."""
    capacity = capacity_for(plan)
    if builder.is_lazy:
        # The mask shares these chunks, and so their reads.
        values, weights, ndim = builder.stack = in_regions(builder.stack, builder.shape)
        chunks = values.chunks[:-ndim]
        numbers = da.from_array(np.arange(math.prod(builder.loop)).reshape(builder.loop), chunks)
        task = partial(_fit_slices, options=plan.options, ndim=ndim, loop=builder.loop)
        models = map_chunks(task, [values, weights, numbers], chunks, "fit")
        arrays = packed_lazily(models, capacity, builder)
    else:
        arrays = _packed_now(fit_in_memory(builder.stack, plan), capacity, builder)
    return builder.term_model(arrays, kind="dense", **_facts(plan))


def _one_chunk_per_slice(arrays: Mapping[str, Array], loop: Shape) -> dict[str, Any]:
    chunks = (1,) * len(loop) + (FACTOR_SIZE,) * 2
    return {name: da.from_array(array, chunks[: array.ndim]) for name, array in arrays.items()}


def _in_chunks(builder: Builder, plan: Plan) -> xr.Dataset:
    models = fit_in_chunks(builder.stack, plan, is_large=False)
    capacity = capacity_for(plan)
    if plan.max_params == math.inf:  # the usual capacity would be too large for such a slice
        capacity = Capacity(sweep=capacity.sweep, center_cell=capacity.center_cell)
    arrays = _one_chunk_per_slice(_packed_now(models, capacity, builder), builder.loop)
    chunks = builder.stack.values.chunksize[-builder.ndim :]
    return builder.term_model(arrays, kind="dense", chunks=chunks, **_facts(plan))


def _with_large_factors(builder: Builder, plan: Plan) -> xr.Dataset:
    facts = _facts(plan)
    grids = facts["config"], facts["tile"]
    rank = len(plan.options.configs or ())
    side = large.long_side(*grids)
    short = min(sides(facts["config"], builder.shape))
    capacity = replace(capacity_for(plan), parameter=rank * (short + 1))
    arrays = blank(builder.loop, capacity, builder.ndim, builder.dtype)
    longs = []
    for index, model in fit_in_chunks(builder.stack, plan, True).items():
        model = LazyModel.of(model, *grids) if isinstance(model, KroneckerSum) else model
        factors = [np.moveaxis(factor, -1, 0) for factor in (model.a, model.b)]
        reduced = large.reduced(model.rest, model.scales.tolist(), factors[1 - side])
        pack(reduced, row_at(arrays, index))
        long = factors[side]
        if len(long) < rank:
            blanks = da.zeros((rank - len(long), *grids[side]), dtype=builder.dtype)
            long = da.concatenate([long, blanks]) if len(long) else blanks
        longs.append(long)
    stacked = da.stack(longs).reshape(*builder.loop, rank, *grids[side])
    enlarged = large.enlarged(_one_chunk_per_slice(arrays, builder.loop), stacked, *grids)
    chunks = builder.stack.values.chunksize[-builder.ndim :]
    return large.large_model(builder, enlarged, chunks=chunks, **facts)


_WHOLE = {"memory": _in_memory, "chunks": _in_chunks, "large": _with_large_factors}
