"""Projecting data on a model: by slices, by blocks, or by sums from each chunk of a slice."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np

from .._arrays.geometry import box_at, corner_of, extent, grid_of, windows
from .._arrays.moments import Moments
from .._arrays.tiling import Piece
from .._arrays.types import Array, Box, Shape
from .._model.base import Fitted, Observed, TermSum
from .._model.kronecker_sum import KroneckerSum
from .._model.projection import Grams, Projection, Rows, SliceSums, cell_weights, is_unresolved
from .blocks.fitting import with_missing
from .blocks.regions import for_each_block, grid_chunks
from .mapping import along, map_chunks
from .slices import Stack, slice_at
from .stacks import chunked_like, in_regions
from .threads import one_blas_thread


def _basis_at_cells(group: int, piece: Piece, band: Box, bs: Array, box: Box) -> Array:
    """A ``Basis`` from the ``b``s (term, *cells) in a box, where an axis of 1 is broadcast."""
    where = []
    for cells, size, inner, outer, given in zip(
        piece.cells, extent(piece.b), band, box, bs.shape[1:], strict=True
    ):
        start = cells.start + inner.start - outer.start if given > 1 else 0
        where.append(slice(start, start + size))
    return np.asarray(bs[(slice(None), *where)].reshape(len(bs), -1).T, float)


def _start(model: KroneckerSum, shape: Shape) -> KroneckerSum | None:
    """The model itself, where its mean is too large for one solve to resolve what it leaves."""
    return model if model.shape == shape and is_unresolved(model) else None


@dataclass(frozen=True)
class _ChunkSums:
    """What some chunks of a slice add to its normal equations."""

    sums: SliceSums
    grams: Grams
    products: Rows

    def __add__(self, other: _ChunkSums) -> _ChunkSums:
        sums = self.sums.plus(other.sums)
        return _ChunkSums(sums, self.grams + other.grams, self.products + other.products)


def _sums(
    observed: Observed,
    unpacked: Any,
    bs: Array | None,
    *starts: Array,
    shape: Shape,
    tile: Shape | None,
) -> _ChunkSums:
    box = box_at([start.item() for start in starts], observed.values.shape)
    projection = Projection(unpacked.model, shape, tile)
    if bs is not None:
        own = np.moveaxis(bs, -1, 0)[unpacked.places]
        projection.basis = partial(_basis_at_cells, bs=own, box=box)
    weight = cell_weights(*observed)
    start = _start(unpacked.model, shape)
    rest = projection.remainder(observed.values, box, start)
    sums = SliceSums(Moments.of(*observed), Moments.of(rest, weight), start)
    return _ChunkSums(sums, projection.grams(weight, box), projection.products([rest], weight, box))


def _solve(found: Array, models: Array, shape: Shape, tile: Shape | None, dtype: Any) -> Array:
    out = np.empty(found.shape[: -len(shape)], object)
    with one_blas_thread():
        for index in np.ndindex(out.shape):
            total = reduce(operator.add, found[index].flat)
            projection = Projection(slice_at(np.asarray(models), index).model, shape, tile)
            [fitted] = projection.solver(total.grams)(total.products, [total.sums], dtype)
            out[index] = fitted.model
    return out


def _starts(values: da.Array, corner: Shape) -> list[da.Array]:
    """For each fitted axis, where each chunk starts."""
    axes = enumerate(corner, values.ndim - len(corner))
    return [along(np.cumsum([at, *values.chunks[axis][:-1]]), axis, 1) for axis, at in axes]


def like_slices(array: da.Array, values: da.Array, ndim: int) -> da.Array:
    """The array in the chunks of ``values`` along the looped axes that it is not broadcast over."""
    loop = range(values.ndim - ndim)
    return array.rechunk({axis: values.chunks[axis] for axis in loop if array.shape[axis] > 1})


def project_in_chunks(
    stack: Stack, models: da.Array, bs: da.Array | None = None, tile: Shape | None = None
) -> da.Array:
    """The new model of each slice, given the unpacked ``models``, which broadcast to the slices.

    ``b``s that are too large for those come as ``bs`` (..., *cells, term), of one ``tile``.
    """
    values, weights, ndim = stack
    models = like_slices(models, values, ndim)
    sums = for_each_block(
        partial(_sums, shape=stack.shape, tile=tile),
        Stack(values, chunked_like(weights, values), ndim),
        values.chunksize[-ndim:],
        models,
        None if bs is None else like_slices(bs, values, ndim),
        *_starts(values, (0,) * ndim),
        name="project",
    )
    solve = partial(_solve, shape=stack.shape, tile=tile, dtype=stack.dtype)
    return map_chunks(solve, [sums, models], values.chunks[:-ndim], "solve")


def _project_alike(models: list[TermSum], data: list[Observed]) -> Iterator[Fitted]:
    """Neighbours that have the same model are projected together."""
    for model, pairs in itertools.groupby(zip(models, data, strict=True), operator.itemgetter(0)):
        yield from model._project([observed for _, observed in pairs])


def project_slices(values: Array, weights: Array | None, unpacked: Array, ndim: int) -> Array:
    """The new model of each slice of a chunk. The ``unpacked`` models broadcast to the slices."""
    out = np.empty(values.shape[:-ndim], object)
    indices = list(np.ndindex(out.shape))
    models = [slice_at(np.asarray(unpacked), index).model for index in indices]
    data = list(map(Stack(values, weights, ndim).at, indices))
    with one_blas_thread():
        for index, fitted in zip(indices, _project_alike(models, data), strict=True):
            out[index] = fitted.model
    return out


def _project_blocks(
    values: Array, weights: Array | None, regions: Array, *starts: Array, block: Shape
) -> Array:
    ndim = len(block)
    shape = values.shape[-ndim:]
    out = np.empty(values.shape[:-ndim] + grid_of(shape, block), object)
    slices = dict(Stack(values, weights, ndim).slices())
    by_corner = np.empty(regions.shape[:-ndim], object)
    for index in np.ndindex(by_corner.shape):
        blocks = itertools.chain.from_iterable(regions[index].flat)
        by_corner[index] = {corner_of(b.window): b.model for b in blocks}
    with one_blas_thread():
        for place, box in windows(shape, block):
            corner = tuple(start.item() + s.start for start, s in zip(starts, box, strict=True))
            models = [slice_at(by_corner, index)[corner] for index in slices]
            data = [observed.within(box) for observed in slices.values()]
            # An empty block has no terms to offer, so new data there gets its mean.
            models = [_or_mean(*pair) for pair in zip(models, data, strict=True)]
            for index, fitted in zip(slices, _project_alike(models, data), strict=True):
                out[index + place] = fitted
    for index, observed in slices.items():
        with_missing(out[index], observed, block)
    return out


def _or_mean(model: TermSum, observed: Observed) -> TermSum:
    if model.stop_reason != "empty":
        return model
    return KroneckerSum((), model.shape, Moments.of(*observed).mean, dtype=model.dtype)


def project_blocks(
    stack: Stack, regions: da.Array, region: Shape, block: Shape, corner: Shape = ()
) -> da.Array:
    """A ``Fitted`` for each block, from unpacked ``regions`` that broadcast to the slices.

    The values are a window of the slices, which starts at ``corner``.
    """
    values, weights, ndim = in_regions(stack, region)
    starts = _starts(values, corner or (0,) * ndim)
    inputs = [values, weights, like_slices(regions, values, ndim), *starts]
    task = partial(_project_blocks, block=block)
    return map_chunks(task, inputs, grid_chunks(values, block), "transform")
