"""Projecting slices that lie in many chunks: sums from each chunk, and a solve for each slice."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np

from .._core.arrays.inputs import float_dtype
from .._core.arrays.moments import Moments
from .._core.arrays.tiling import Piece, extent
from .._core.arrays.types import Array, Box, Shape
from .._core.model.kronecker_sum import KroneckerSum
from .._core.residual.projection import Projection, cell_weights, offset_for
from .stacks import checked_slices, chunked_like, slice_at
from .threads import one_blas_thread


def _projection(model: KroneckerSum, shape: Shape, tile: Shape | None, dtype: Any) -> Projection:
    return Projection([term.b.astype(dtype) for term in model.terms], shape, tile)


def _basis_at_cells(group: int, piece: Piece, band: Box, bs: Array, box: Box) -> Array:
    """From the ``b``s (term, *cells) at the cells of a box, where an axis of 1 is broadcast."""
    where = []
    for cells, size, inner, outer, given in zip(
        piece.cells, extent(piece.b), band, box, bs.shape[1:], strict=True
    ):
        start = cells.start + inner.start - outer.start if given > 1 else 0
        where.append(slice(start, start + size))
    return np.asarray(bs[(slice(None), *where)].reshape(len(bs), -1).T, float)


def _sums(
    values: Array,
    weights: Array | None,
    models: Array,
    bs: Array | None,
    *starts: Array,
    shape: Shape,
    tile: Shape | None,
) -> Array:
    ndim = len(shape)
    box = tuple(
        slice(int(s[0]), int(s[0]) + n) for s, n in zip(starts, values.shape[-ndim:], strict=True)
    )
    out = np.empty(values.shape[:-ndim] + (1,) * ndim, object)
    with one_blas_thread():
        for index, cells, weight in checked_slices(values, weights, ndim):
            model, places = slice_at(np.asarray(models), index)
            projection = _projection(model, shape, tile, cells.dtype)
            if bs is not None:
                projection.basis = partial(_basis_at_cells, bs=slice_at(bs, index)[places], box=box)
            moments, weight = Moments.of(cells, weight), cell_weights(cells, weight)
            products = projection.products([cells], weight, box, [model.offset])
            out[index + (0,) * ndim] = moments, projection.grams(weight, box), products
    return out


def _solve(sums: Array, models: Array, shape: Shape, tile: Shape | None, dtype: Any) -> Array:
    out = np.empty(sums.shape[: -len(shape)], object)
    with one_blas_thread():
        for index in np.ndindex(out.shape):
            model = slice_at(np.asarray(models), index).model
            moments, grams, products = (
                reduce(operator.add, each) for each in zip(*sums[index].flat, strict=True)
            )
            offset = offset_for(model, moments)
            solve = _projection(model, shape, tile, dtype).solver(grams)
            [out[index]] = solve(products, [moments], [offset], dtype)
    return out


def project_in_chunks(
    values: da.Array,
    weights: Any,
    models: da.Array,
    ndim: int,
    bs: da.Array | None,
    tile: Shape | None,
) -> da.Array:
    """The new model of each slice, given the unpacked ``models``, which broadcast to the slices.

    ``b``s that are too large for them come as ``bs`` (..., term, *cells), of one ``tile``.
    """
    axes = tuple(range(values.ndim))
    loop, cells, tile = axes[:-ndim], axes[-ndim:], None if bs is None else tile

    def like_slices(array: da.Array) -> da.Array:
        return array.rechunk({k: values.chunks[k] for k in loop if array.shape[k] > 1})

    models = like_slices(models)
    inputs: list[Any] = [values, axes]
    inputs += [None, None] if weights is None else [chunked_like(weights, values), axes]
    inputs += [
        models,
        loop,
        *([None, None] if bs is None else [like_slices(bs), (*loop, -1, *cells)]),
    ]
    for axis in cells:
        inputs += [da.from_array(np.cumsum([0, *values.chunks[axis][:-1]]), 1), (axis,)]
    given: dict[str, Any] = {"shape": values.shape[-ndim:], "tile": tile}

    def blockwise(task: Any, out: Sequence[int], arrays: Sequence[Any], name: str) -> da.Array:
        chunks = {k: values.chunks[k] if k in loop else (1,) * values.numblocks[k] for k in out}
        meta = np.empty((0,) * len(out), object)
        options = {"align_arrays": False, "concatenate": True, "adjust_chunks": chunks}
        return da.blockwise(task, out, *arrays, meta=meta, token=f"hkopa-{name}", **options)

    sums = blockwise(partial(_sums, **given), axes, inputs, "project")
    solve = partial(_solve, dtype=float_dtype(values.dtype), **given)
    return blockwise(solve, loop, [sums, axes, models, loop], "solve")
