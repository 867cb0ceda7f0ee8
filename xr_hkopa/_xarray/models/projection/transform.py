"""Other data in the terms of a model: the same ``b``s, and the ``a``s that fit it best."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import starmap
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ...._core.arrays.configs import tile_of
from ...._core.arrays.inputs import survey
from ...._core.arrays.moments import Moments
from ...._core.arrays.tiling import boxes, regular_edges
from ...._core.arrays.types import Array, Shape
from ...._core.fit.blocks import Part
from ...._core.residual.projection import common_shape, offset_for
from ...._core.residual.slice_projection import Slice, project
from ...._dask.blocks import grid_chunks, identities_of, map_regions, regions
from ...._dask.projecting import project_in_chunks
from ...._dask.routes import in_chunks
from ...._dask.stacks import checked_slices, slice_at
from ...._dask.threads import one_blas_thread
from .. import blocks, large
from ..building import Builder
from ..components import kinds_of
from ..fitting import map_slices
from ..packing import VARIABLES, Capacity, Row, blank, pack, row_at
from ..stored import CHUNK_CELLS, Stored, map_rows
from .grids import fitted_dims, matching_slices

#: The ``a``s of a slice are solved for in one task, so may hold this many numbers.
MOST_UNKNOWNS = 2**25


def _aligned(array: Any, stored: Stored, builder: Builder) -> Any:
    """An array over the model's looped dimensions and more, as one over the data's."""
    loop = list(map(stored.source.original, stored.loop))
    rest = [("own", axis) for axis in range(array.ndim - len(loop))]
    dims = [*builder.dims[: -builder.ndim], *rest]
    array = array.transpose([[*loop, *rest].index(dim) for dim in dims if dim in [*loop, *rest]])
    return array[(*(slice(None) if dim in [*loop, *rest] else None for dim in dims), ...)]


def _project_slices(
    values: Array,
    models: Array,
    weights: Array | None = None,
    *,
    ndim: int,
    capacity: Capacity,
    dtype: Any,
) -> tuple[Array, ...]:
    """The gufunc."""
    arrays = blank(values.shape[:-ndim], capacity, ndim, dtype)

    def slices() -> Iterator[Slice]:
        for index, cells, weight in checked_slices(values, weights, ndim):
            model, moments = slice_at(models, index).model, survey(cells, weight)
            yield Slice(model, cells, weight, moments, offset_for(model, moments))

    with one_blas_thread():
        for index, model in zip(np.ndindex(values.shape[:-ndim]), project(slices()), strict=True):
            pack(model, row_at(arrays, index))
    return tuple(arrays.values())


def _project_blocks(values: Array, weights: Array | None, models: Array, block: Shape) -> Array:
    ndim = len(block)
    out = np.empty(values.shape[:-ndim] + models.shape[-ndim:], object)
    checked = list(checked_slices(values, weights, ndim))
    windows = boxes(regular_edges(values.shape[-ndim:], block))
    with one_blas_thread():
        for place, box in zip(np.ndindex(out.shape[-ndim:]), windows, strict=True):
            slices = {}
            for index, cells, weight in checked:
                own = None if weight is None else weight[box]
                moments, model = Moments.of(cells[box], own), slice_at(models, index)[place].model
                slices[index] = Slice(model, cells[box], own, moments, moments.mean)
            for index, model in zip(slices, project(slices.values()), strict=True):
                moments = slices[index].moments
                error = model.rel_error * moments.std if moments.std else 0.0
                out[index + place] = Part(model, moments, error)
    return out


def _by_blocks(stored: Stored, builder: Builder) -> xr.Dataset:
    source, ndim, sizes = stored.source, builder.ndim, stored.dataset.sizes
    assert source.block is not None
    values, weights = regions(builder.values, builder.weights, source.block)
    chunks = grid_chunks(values, source.block)
    numbers, own = list(map(np.arange, source.grid)), (*stored.loop_chunks(), *chunks[-ndim:])
    models = _aligned(blocks.unpacked(stored, numbers, own, lazy=True), stored, builder)
    models = models.rechunk([c if n > 1 else 1 for c, n in zip(chunks, models.shape, strict=True)])
    task = partial(_project_blocks, block=source.block)
    parts = map_regions(task, "transform", chunks, values, weights, models)
    identities = identities_of(builder.values, builder.weights, ndim, models.name)
    capacity = Capacity(len(stored.labels), sizes.get("parameter", 1))
    return blocks.as_model(builder, parts, source.block, identities, capacity)


def _capacity(stored: Stored, shape: Shape) -> tuple[Capacity, float]:
    """For the result, and the most numbers in the ``a``s of a slice."""
    sizes = {
        dim: stored.dataset.sizes.get(dim, 1) for dim in ("term", "parameter", "step", "sweep")
    }
    if shape == stored.source.shape and not stored.source.large:
        return Capacity(**sizes), sizes["parameter"]
    tiles = [[kind.tile for kind in kinds] for kinds in kinds_of(stored)]
    cells = math.prod(common_shape(shape, [tile for each in tiles for tile in each]))
    a = sum(max((cells // math.prod(tile) for tile in each), default=0) for each in tiles)
    b = sum(max(map(math.prod, each), default=0) for each in tiles)
    return Capacity(**sizes | {"parameter": a + (len(tiles) if stored.source.large else b) + 1}), a


def _packed(row: Row, capacity: Capacity, dtype: Any) -> dict[str, Array]:
    model = row["model"].item()
    arrays = blank((), capacity, model.ndim, dtype)
    pack(model, arrays)
    return arrays


def _field(row: Row, name: str) -> Any:
    return row["packed"][()][name]


def _in_chunks(stored: Stored, builder: Builder, capacity: Capacity) -> dict[str, Any]:
    source, values, ones = stored.source, da.asarray(builder.values), (1,) * len(builder.loop)
    tile, long, bs = source.tile, None, None
    if not source.large:
        models = stored.unpacked(stored.loop_chunks(), lazy=True)
    else:
        assert tile is not None
        models, long = large.split(stored)
        long = _aligned(long, stored, builder)
        # The ``b``s under a chunk must not outweigh it by much.
        spans = [
            n if t > 1 else 1 for n, t in zip(values.chunksize[len(ones) :], tile, strict=True)
        ]
        band = large.band_of(tuple(spans), CHUNK_CELLS // capacity.term)
        values = values.rechunk(
            {k: n for k, n in enumerate(band, len(ones)) if tile[k - len(ones)] > 1}
        )
        within = [np.arange(size) % side for size, side in zip(builder.shape, tile, strict=True)]
        bs = large.at_cells(long, within, values.chunks)
    models = _aligned(models, stored, builder)
    found = project_in_chunks(values, builder.weights, models, builder.ndim, bs, tile)
    packed = map_rows(
        partial(_packed, capacity=capacity, dtype=builder.dtype), {"model": found}, ones
    )
    likes = blank((), capacity, builder.ndim, builder.dtype)
    arrays = {
        name: map_rows(partial(_field, name=name), {"packed": packed}, ones, like.dtype, like.shape)
        for name, like in likes.items()
    }
    if long is None or tile is None:
        return arrays
    long = da.broadcast_to(long, builder.loop + long.shape[len(ones) :]).astype(builder.dtype)
    return large.enlarged(arrays, long, tile_of(tile, common_shape(builder.shape, [tile])), tile)


def transform(
    model: xr.Dataset, array: Any, weights: Any, renamed: Mapping[str, str] | None = None
) -> xr.Dataset:
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"the model of a DataArray takes a DataArray, not {type(array).__name__}")
    stored = matching_slices(Stored(model), array)
    source, builder = stored.source, Builder(array, fitted_dims(stored, array), weights, renamed)
    if source.block:
        return _by_blocks(stored, builder)
    (capacity, unknowns), ndim, facts = (
        _capacity(stored, builder.shape),
        builder.ndim,
        dict[str, Any](),
    )
    if source.tile is not None:
        config = tile_of(source.tile, common_shape(builder.shape, [source.tile]))
        facts = {"config": config, "tile": source.tile}
    given, new = (source.config, source.tile), (facts.get("config"), source.tile)
    long_a = source.large and not all(starmap(large.long_side, (given, new)))
    if unknowns > MOST_UNKNOWNS or long_a:
        raise ValueError(
            f"the a's of one slice would hold {unknowns} numbers, which is too many to solve for "
            "together; transform a part of the data at a time, or use a model fitted with block="
        )
    if source.large or in_chunks(builder.values, ndim, "auto"):
        chunks = da.asarray(builder.values).chunksize[-ndim:]
        result = builder.model(
            _in_chunks(stored, builder, capacity), chunks=chunks, large=source.large, **facts
        )
    else:
        models = _aligned(stored.unpacked(stored.loop_chunks()), stored, builder)
        task = partial(_project_slices, ndim=ndim, capacity=capacity, dtype=builder.dtype)
        if builder.is_lazy or isinstance(models, da.Array):
            arrays = map_slices(task, builder, da.asarray(models, chunks=-1), capacity)
        else:
            found = task(
                builder.values,
                models,
                None if builder.weights is None else np.asarray(builder.weights),
            )
            arrays = dict(zip(VARIABLES, found, strict=True))
        result = builder.model(arrays, **facts)
    return result if source.large else result.assign_coords(term=stored.labels)
