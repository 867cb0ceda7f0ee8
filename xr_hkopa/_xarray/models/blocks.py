"""A model by blocks as a Dataset: packing its regions, and unpacking those under a window."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..._core.arrays.configs import divisors
from ..._core.arrays.tiling import outer, shrink_to
from ..._core.arrays.types import Array, Objects, Shape
from ..._core.fit.blocks import Totals
from ..._core.model.block_sum import by_block
from ..._core.model.history import STOP_REASONS
from ..._dask.progress import compute_watched
from .building import Builder
from .checks import altered, block_key, key_from
from .layout import OF_BLOCK, Source
from .packing import RECORDS, VARIABLES, Capacity, Row, Unpacked, blank, pack, row_at, unpack
from .stored import Stored, map_rows

#: The factors of a slice are stored in about this many chunks, each for at least so many cells.
STORED_CHUNKS, LEAST_STORED_CELLS = 1024, 2**14
TOTALS = ("n_terms", "n_params", "rel_error", "stop_reason")


def _blank(loop: Shape, capacity: Capacity, ndim: int, dtype: np.dtype[Any]) -> dict[str, Array]:
    arrays = blank(loop, capacity, ndim, dtype)
    arrays["rel_error"] = arrays["rel_error"].astype(np.float32)
    return {name: array for name, array in arrays.items() if name not in ("history", "sweeps")}


def _pack_region(
    parts: Objects, keys: Array, *numbers: Array, block: Shape, capacity: Capacity, dtype: Any
) -> dict[str, Array]:
    """The arrays of its blocks, and the ``Totals`` of each of its slices."""
    ndim, keys = len(block), np.asarray(keys)
    arrays = _blank(parts.shape, capacity, ndim, dtype)
    for index in np.ndindex(parts.shape):
        place = tuple(int(axis[i]) for axis, i in zip(numbers, index[-ndim:], strict=True))
        key = block_key(int(keys[index[:-ndim]]), block, place)
        pack(parts[index].model, row_at(arrays, index), key)
    arrays["totals"] = np.empty(keys.shape + (1,) * ndim, object)
    for index in np.ndindex(keys.shape):
        arrays["totals"][index] = Totals.of(list(parts[index].flat))
    return arrays


def _total(row: Row) -> list[float]:
    totals: Totals = reduce(operator.add, row["totals"].flat)
    reason = STOP_REASONS.index(totals.stop_reason)
    return [totals.n_terms, totals.n_params, totals.rel_error, reason]


def _stored_chunk(region: Shape, grid: Shape, block: Shape) -> Shape:
    """In blocks. It divides a region, and is small so that a window reads little else."""
    most = max(math.prod(grid) / STORED_CHUNKS, LEAST_STORED_CELLS / math.prod(block), 1)
    chunk = list(region)
    while math.prod(chunk) > most:
        axis = chunk.index(max(chunk))
        free = range(1, chunk[axis] // 2 + 1)
        sizes = free if region[axis] == grid[axis] else divisors(region[axis])
        chunk[axis] = max(size for size in sizes if size < chunk[axis])
    return tuple(chunk)


def as_model(
    builder: Builder,
    parts: da.Array,
    block: Shape,
    identities: Array,
    capacity: Capacity,
    has_gaps: bool = True,
    progress: Any = False,
) -> xr.Dataset:
    """From a ``Part`` for each block. It is lazy if the data is."""
    ndim, axes = len(block), tuple(range(parts.ndim))
    keys = np.asarray(key_from(identities), np.int32)
    inputs = [parts, axes, da.from_array(keys, parts.chunks[:-ndim]), axes[:-ndim]]
    for axis in axes[-ndim:]:
        inputs += [da.arange(parts.shape[axis], chunks=(parts.chunks[axis],)), (axis,)]
    task = partial(_pack_region, block=block, capacity=capacity, dtype=builder.dtype)
    packed = da.blockwise(task, axes, *inputs, meta=np.empty((0,) * len(axes)), token="hkopa-pack")

    def output(name: str, like: Array, chunks: Any = parts.chunks) -> da.Array:
        return packed.map_blocks(
            operator.itemgetter(name),
            new_axis=range(len(axes), len(axes) + like.ndim),
            chunks=(*chunks, *((size,) for size in like.shape)),
            meta=np.empty((0,) * (len(axes) + like.ndim), like.dtype),
        )

    likes = _blank((), capacity, ndim, builder.dtype)
    arrays = {OF_BLOCK.get(name, name): output(name, like) for name, like in likes.items()}
    one_each = (*parts.chunks[:-ndim], *((1,) * count for count in parts.numblocks[-ndim:]))
    by_region = {"totals": output("totals", np.empty((), object), one_each)}
    totals = map_rows(_total, by_region, parts.chunks[:-ndim], float, (len(TOTALS),))
    arrays |= {name: totals[..., k].astype(VARIABLES[name][1]) for k, name in enumerate(TOTALS)}
    if not builder.is_lazy:
        computed = compute_watched(list(arrays.values()), progress, "fit")
        arrays = dict(zip(arrays, computed, strict=True))
    model = builder.model(arrays | {"slice_key": keys}, has_gaps, block=block)
    stored = _stored_chunk(parts.chunksize[-ndim:], parts.shape[-ndim:], block)
    chunks = (*(1 for _ in builder.loop), *stored, capacity.parameter)
    model.variables["factors"].encoding |= {"chunks": chunks, "chunksizes": chunks}
    return model


def _unpack_block(row: Row, source: Source, labels: Array) -> Unpacked:
    assert source.block is not None
    place, key = tuple(row["place"].tolist()), row["key"]
    if np.isnan(key) or row["slice_key"] != block_key(int(key), source.block, place):
        raise altered(f"block {place} fails its check")
    sides = zip(source.shape, source.block, place, strict=True)
    shape = tuple(min(side, size - number * side) for size, side, number in sides)
    return unpack(row, shape, np.dtype(source.dtype), labels)


def unpacked(
    stored: Stored, numbers: Sequence[Array], chunks: Any, records: bool = False, lazy: bool = False
) -> Any:
    """An ``Unpacked`` for each slice and each block with these ``numbers`` along each axis."""
    source, loop = stored.source, len(stored.loop)
    where = {d: outer([n])[0] for d, n in zip(source.block_dims, numbers, strict=True)}
    variables = stored.variables(() if records else RECORDS)
    arrays = {name: variable.isel(where).data for name, variable in variables.items()}
    shape, keys = arrays["n_terms"].shape, stored.keys(tuple(chunks[:loop]))
    places = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1)
    arrays["place"] = np.broadcast_to(places, (*shape, stored.ndim))
    arrays["key"] = np.broadcast_to(keys[(..., *[None] * stored.ndim)], shape)
    one = partial(_unpack_block, source=source, labels=stored.labels)
    return map_rows(one, arrays, chunks, lazy=lazy)


def split_window(
    source: Source, indices: Sequence[Array], cells: int
) -> tuple[list[Array], list[Shape], list[Shape]]:
    """For rising indices along each axis: their blocks, and regions in blocks and in cells."""
    assert source.block is not None
    region = shrink_to(
        tuple(2 ** n.bit_length() for n in source.grid), max(cells // math.prod(source.block), 1)
    )
    numbers, in_blocks, in_cells = [], [], []
    for index, side, count in zip(indices, source.block, region, strict=True):
        numbers.append(np.unique(index // side))
        in_blocks.append(tuple(len(run) for _, run, _ in by_block(numbers[-1], count)))
        in_cells.append(tuple(len(run) for _, run, _ in by_block(index, side * count)))
    return numbers, in_blocks, in_cells
