"""Leading components from ``dask.array.linalg.svd_compressed``, on a lazy rearrangement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..._arrays.configs import sides, tile_of
from ..._arrays.geometry import shrink_to
from ..._arrays.precision import FLOAT32_RESOLUTION
from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.terms import Group, Side
from ..._arrays.thresholds import EXACT_SIDE
from ..._arrays.types import Array, Box, Config, Shape
from ..._dense.residual.svd import POWER_ITERATIONS
from ..rearrange import Rearrangement
from .chunk import Chunk, View
from .reader import Reader


def width_for(rank: int, short: int) -> int:
    """The number of vectors that ``svd_compressed`` takes."""
    return short if short <= EXACT_SIDE else int(da.linalg.compression_level(short, rank))


def without_shuffle(shape: Shape, config: Config, chunks: Shape, width: int) -> Rearrangement:
    """A rearrangement whose blocks follow the chunks, and suit vectors of this ``width``."""
    tile = tile_of(config, shape)
    most = max(CHUNK_CELLS // width, 1)
    cells = shrink_to(tuple(map(min, tile, chunks)), most)
    counts = [max(c // t, 1) if n == t else 1 for c, t, n in zip(chunks, tile, cells, strict=True)]
    # With fewer rows than the width, a block would be smaller than its product.
    for axis, count in enumerate(config):
        if cells[axis] == tile[axis]:
            counts[axis] = min(counts[axis] * -(-width // math.prod(counts)), count)
    tiles = shrink_to(tuple(counts), min(most, CHUNK_CELLS // math.prod(cells)) or 1)
    return Rearrangement(shape, config, tiles, cells)


def svd(matrix: da.Array, rank: int, seed: int) -> tuple[da.Array, da.Array, da.Array]:
    """The truncated SVD of a wide matrix.

    Each pass is a graph of its own, or Dask would keep the whole matrix.
    """
    exact = len(matrix) <= EXACT_SIDE
    u, s, vt = da.linalg.svd_compressed(
        matrix,
        rank,
        iterator="QR",  # the other does not normalise, and can overflow
        n_power_iter=0 if exact else POWER_ITERATIONS,
        n_oversamples=width_for(rank, len(matrix)) - rank,
        seed=seed,
        compute=True,
        coerce_signs=False,
    )
    return u, s, vt


def work_dtype(dtype: np.dtype[Any], view: View) -> np.dtype[Any]:
    """Data in float32 is decomposed in float32, unless its mean dwarfs its spread."""
    lifted = view.moments.std < math.sqrt(FLOAT32_RESOLUTION) * abs(view.moments.mean - view.offset)
    return np.dtype(np.float32 if dtype == np.float32 and not lifted else np.float64)


def _residual(
    values: Array, weights: Array | None, box: Box, view: View, *groups: Group, dtype: Any
) -> Array:
    return Chunk(values, weights, box, view, groups).data.astype(dtype, copy=False)


def leading_group(
    reader: Reader,
    view: View,
    groups: Sequence[Group],
    config: Config,
    rank: int,
    scales: tuple[Array, Array] | None,
    seed: int,
) -> list[Array]:
    """The factors of the truncated SVD of the residual, with rows and columns scaled."""
    dtype = work_dtype(reader.values.dtype, view)
    sizes = sides(config, view.padded)
    array = reader.lazy(partial(_residual, dtype=dtype), (view, *groups), view.padded, dtype)
    layout = without_shuffle(view.padded, config, array.chunksize, width_for(rank, min(sizes)))
    matrix = layout.matrix(array)
    orders = [layout.order(side) for side in (Side.LEFT, Side.RIGHT)]
    if scales is not None:
        rows, columns = (s[order].astype(dtype) for s, order in zip(scales, orders, strict=True))
        matrix = matrix * rows[:, None] * columns
    tall = sizes[Side.LEFT] > sizes[Side.RIGHT]
    u, s, vt = dask.compute(*svd(matrix.T if tall else matrix, rank, seed))
    factors = []
    for side, found in enumerate((vt.T * s, u) if tall else (u * s, vt.T)):
        factor = np.empty(found.shape)
        factor[orders[side]] = found
        factors.append(factor if scales is None else factor / scales[side][:, None])
    return factors
