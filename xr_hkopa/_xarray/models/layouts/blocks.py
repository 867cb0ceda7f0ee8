"""A dense model for each block of each slice."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ...._arrays.configs import divisors
from ...._arrays.geometry import (
    block_at,
    boxes,
    extent,
    grid_of,
    outer,
    overlap,
    regular_edges,
    shrink_to,
    whole,
)
from ...._arrays.sizes import CHUNK_CELLS
from ...._arrays.types import Array, Box, Objects, Shape
from ...._blocks.totals import Totals
from ...._dask.blocks.fitting import identities_of
from ...._dask.blocks.regions import region_for
from ...._dask.mapping import along, map_chunks, one_each, outputs_of, per_element, row_at
from ...._dask.progress import Progress, compute_watched
from ...._dask.projecting import project_blocks
from ...._model.block_sum import BlockSum, shares_of_slice
from ...._model.history import STOP_REASONS
from .. import schema
from ..building import Builder
from ..checks import altered, block_key, key_from, stop_reason_of
from ..schema import OF_BLOCK, OF_SLICE, VARIABLES, Origin
from ..stored import Unpacked, runs_in
from .packing import RECORDS, Capacity, Row, blank, pack, unpack
from .terms import TermLayout

#: The factors of a slice are stored in about this many chunks.
STORED_CHUNKS = 1024
#: Each stored chunk covers at least this many cells.
LEAST_STORED_CELLS = 2**14


def _blank(loop: Shape, capacity: Capacity, ndim: int, dtype: np.dtype[Any]) -> dict[str, Array]:
    arrays = blank(loop, capacity, ndim, dtype)
    arrays["rel_error"] = arrays["rel_error"].astype(np.float32)
    return {name: array for name, array in arrays.items() if name not in ("history", "sweeps")}


def _pack_region(
    blocks: Objects, keys: Array, *numbers: Array, block: Shape, capacity: Capacity, dtype: Any
) -> dict[str, Array]:
    """The arrays of its blocks, and the ``Totals`` of each of its slices."""
    ndim = len(block)
    keys = np.asarray(keys)
    arrays = _blank(blocks.shape, capacity, ndim, dtype)
    for index in np.ndindex(blocks.shape):
        place = tuple(int(axis.flat[i]) for axis, i in zip(numbers, index[-ndim:], strict=True))
        key = block_key(int(keys[index[:-ndim]]), block, place)
        pack(blocks[index].model, row_at(arrays, index), key)
    arrays["totals"] = np.empty(keys.shape + (1,) * ndim, object)
    for index in np.ndindex(keys.shape):
        arrays["totals"][index] = Totals.of(list(blocks[index].flat))
    return arrays


def _total(row: Row) -> list[float]:
    totals: Totals = reduce(operator.add, row["totals"].flat)
    reason = STOP_REASONS.index(totals.stop_reason)
    return [totals.n_terms, totals.n_params, totals.rel_error, reason]


def _stored_chunk(region: Shape, grid: Shape, block: Shape) -> Shape:
    """The stored chunk, counted in blocks.

    It divides a region, and is small so that a window reads little else.
    """
    most = max(math.prod(grid) / STORED_CHUNKS, LEAST_STORED_CELLS / math.prod(block), 1)
    chunk = list(region)
    while math.prod(chunk) > most:
        axis = chunk.index(max(chunk))
        free = range(1, chunk[axis] // 2 + 1)
        sizes = free if region[axis] == grid[axis] else divisors(region[axis])
        chunk[axis] = max(size for size in sizes if size < chunk[axis])
    return tuple(chunk)


def block_model(
    builder: Builder,
    blocks: da.Array,
    block: Shape,
    identities: Array,
    capacity: Capacity,
    has_gaps: bool = True,
    progress: Progress = False,
) -> xr.Dataset:
    """Build a model from a ``Fitted`` for each block. It is lazy if the data is."""
    ndim = len(block)
    loop_chunks = blocks.chunks[:-ndim]
    keys = np.asarray(key_from(identities), np.int32)
    inputs = [blocks, da.from_array(keys, loop_chunks)]
    for axis in range(blocks.ndim - ndim, blocks.ndim):
        inputs.append(along(np.arange(blocks.shape[axis]), axis, blocks.chunks[axis]))
    task = partial(_pack_region, block=block, capacity=capacity, dtype=builder.dtype)
    results = map_chunks(task, inputs, blocks.chunks, "pack")
    outputs = outputs_of(results, _blank((), capacity, ndim, builder.dtype), blocks.chunks)
    arrays = {OF_BLOCK.get(name, name): output for name, output in outputs.items()}
    by_region = outputs_of(results, {"totals": np.empty((), object)}, one_each(blocks, ndim))
    totals = per_element(_total, by_region, loop_chunks, float, (len(OF_SLICE),))
    arrays |= {name: totals[..., k].astype(VARIABLES[name][1]) for k, name in enumerate(OF_SLICE)}
    if not builder.is_lazy:
        computed = compute_watched(list(arrays.values()), progress, "fit")
        arrays = dict(zip(arrays, computed, strict=True))
    model = builder.term_model(arrays | {"slice_key": keys}, has_gaps, kind="blocks", block=block)
    stored = _stored_chunk(blocks.chunksize[-ndim:], blocks.shape[-ndim:], block)
    chunks = (*(1 for _ in builder.loop), *stored, capacity.parameter)
    model.variables["factors"].encoding |= {"chunks": chunks, "chunksizes": chunks}
    return model


def _unpack_block(row: Row, shape: Shape, block: Shape, **keywords: Any) -> list[Unpacked]:
    place = tuple(row["place"].tolist())
    if np.isnan(row["key"]) or row["slice_key"] != block_key(int(row["key"]), block, place):
        raise altered(f"block {place} fails its check")
    window = overlap(block_at(place, block), whole(shape))
    return [unpack(row, extent(window), **keywords)._replace(window=window)]


def _shares(row: Row, sizes: Array) -> Array:
    present = row["tile"][..., 0] > 0
    is_fitted = row["stop_reason"] > 0
    shares = np.full(present.shape, np.nan)
    offsets = row["offset"][is_fitted]
    rel_error = float(row["slice_error"])
    shares[present] = shares_of_slice(row["scale"][present], offsets, sizes[is_fitted], rel_error)
    return shares


class BlockLayout(TermLayout):
    def __init__(self, dataset: xr.Dataset, origin: Origin) -> None:
        self.grid = grid_of(origin.shape, origin.block or origin.shape)
        self.block_dims = tuple(map(schema.block_dim, range(len(self.grid))))
        super().__init__(dataset, origin)
        for dim, size in zip(self.block_dims, self.grid, strict=True):
            if dataset.sizes.get(dim, 1) != size:
                raise ValueError(
                    f"the model lacks some of its blocks along {dim!r}; to take a window, "
                    f"select along the data's own dimensions {origin.fitted}"
                )
        most = max(CHUNK_CELLS // math.prod(self.block), 1)
        self._counts = shrink_to(tuple(2 ** n.bit_length() for n in self.grid), most)

    @property
    def names(self) -> dict[str, str]:
        names = [name for name in VARIABLES if name not in ("history", "sweeps")]
        return {name: OF_BLOCK.get(name, name) for name in names}

    @property
    def region(self) -> Shape:
        return tuple(map(min, map(operator.mul, self._counts, self.block), self.origin.shape))

    @property
    def row_capacity(self) -> int:
        return super().row_capacity * math.prod(grid_of(self.region, self.block))

    @property
    def _windows(self) -> list[Box]:
        return list(boxes(regular_edges(self.origin.shape, self.block)))

    def _blocks(
        self, numbers: Sequence[Array], chunks: Any, lazy: bool, records: bool = False
    ) -> Any:
        """A list of one ``Unpacked`` for each slice, and each block with these ``numbers``."""
        where = {dim: outer([n])[0] for dim, n in zip(self.block_dims, numbers, strict=True)}
        variables = self.variables(() if records else RECORDS)
        arrays = {name: variable.isel(where).data for name, variable in variables.items()}
        shape = arrays["n_terms"].shape
        keys = self.keys(tuple(chunks[: len(self.loop)]))
        places = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1)
        arrays["place"] = np.broadcast_to(places, (*shape, self.ndim))
        arrays["key"] = np.broadcast_to(keys[(..., *[None] * self.ndim)], shape)
        one = partial(
            _unpack_block, shape=self.origin.shape, block=self.block, **self.unpack_keywords
        )
        return per_element(one, arrays, chunks, lazy=lazy)

    def unpack(self, indices: Sequence[Array], loop_chunks: Shape, lazy: bool) -> Any:
        numbers = [np.unique(i // side) for i, side in zip(indices, self.block, strict=True)]
        return self._blocks(numbers, (*loop_chunks, *map(runs_in, numbers, self._counts)), lazy)

    def in_memory(self) -> BlockSum:
        masks = [schema.MASK, schema.MASK_CHECK]
        dataset = self.dataset.drop_vars(masks, errors="ignore").compute()
        numbers = list(map(np.arange, self.grid))
        found = BlockLayout(dataset, self.origin)._blocks(numbers, self.grid, False, True)
        parts = [block.model for [block] in found.flat]
        is_complete = sum(len(part.terms) for part in parts) == dataset["n_terms"]
        return BlockSum(
            parts,
            self.origin.shape,
            self.block,
            dtype=self.dtype,
            rel_error=float(dataset["rel_error"]) if is_complete else math.nan,
            stop_reason=stop_reason_of(dataset["stop_reason"].values),
        )

    def block_params(self) -> list[tuple[Box, int]]:
        sizes = self.variable(OF_BLOCK["n_params"], self.block_dims).values.ravel().tolist()
        return list(zip(self._windows, sizes, strict=True))

    def _shares(self) -> xr.Variable:
        variables = self.variables()
        arrays = {name: variables[name].data for name in ("scale", "tile", "offset", "stop_reason")}
        chunks = self.loop_chunks()
        arrays |= {"slice_error": self.variable("rel_error", ()).data, "key": self.keys(chunks)}
        sizes = np.reshape([math.prod(extent(window)) for window in self._windows], self.grid)
        tail = (*self.grid, len(self.labels))
        shares = per_element(partial(_shares, sizes=sizes), arrays, chunks, float, tail)
        return xr.Variable(variables["scale"].dims, shares)

    def project(self, builder: Builder) -> xr.Dataset:
        region = region_for(builder.stack.values, self.block)
        numbers = list(map(np.arange, self.grid))
        chunks = (*self.loop_chunks(), *grid_of(region, self.block))
        regions = self.aligned(self._blocks(numbers, chunks, lazy=True), builder)
        blocks = project_blocks(builder.stack, regions, region, self.block)
        identities = identities_of(builder.stack, regions.name)
        capacity = Capacity(len(self.labels), self.dataset.sizes.get("parameter", 1))
        return block_model(builder, blocks, self.block, identities, capacity)
