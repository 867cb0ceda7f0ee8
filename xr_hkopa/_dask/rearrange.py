"""The rearrangement of a Dask array and its inverse, lazily and for any chunking."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from .._arrays import tiling
from .._arrays.configs import tile_of
from .._arrays.geometry import bands, boxes, chunks_of, extent, placed_boxes, regular_edges, whole
from .._arrays.types import Array, Config, Shape
from .mapping import from_tasks

#: Blocks are not cut smaller than this many cells, or the graph would outweigh them.
LEAST_BLOCK = 2**12


class Rearrangement:
    """The rearranged matrix in blocks. Side 0 is its rows, and side 1 its columns.

    A block holds a box of ``tiles``, and a box of ``cells`` within each. Along each axis it holds
    whole tiles or part of one, so it is one chunk of the array. Rows and columns come box by box.
    """

    def __init__(self, shape: Shape, config: Config, tiles: Shape, cells: Shape) -> None:
        tile = tile_of(config, shape)
        self._grids = config, tile
        self._edges = regular_edges(config, tiles), regular_edges(tile, cells)
        self._array_chunks = tuple(
            tuple(int(count * side) for count in np.diff(rows) for side in np.diff(columns))
            for rows, columns in zip(*self._edges, strict=True)
        )

    @classmethod
    def in_c_order(cls, shape: Shape, config: Config, block_cells: int) -> Rearrangement:
        """Use boxes that are runs, so that the rows and the columns are the paper's."""
        tile = tile_of(config, shape)
        block_cells = max(block_cells, LEAST_BLOCK)
        tiles = next(bands(whole(config), block_cells // math.prod(tile)))
        cells = next(bands(whole(tile), block_cells))
        return cls(shape, config, extent(tiles), extent(cells))

    def _blocks(self) -> Iterator[tuple[Shape, Shape, Config]]:
        """Each block's index in the matrix and in the array, and its own configuration."""
        runs = [len(edges) - 1 for edges in self._edges[1]]
        rows, columns = (enumerate(placed_boxes(edges)) for edges in self._edges)
        for (i, (row, tiles)), (j, (column, _)) in itertools.product(rows, columns):
            index = np.multiply(row, runs) + column
            yield (i, j), tuple(index.tolist()), extent(tiles)

    def matrix(self, array: da.Array) -> da.Array:
        # Peer-to-peer rechunking would take buffers that small workers do not have.
        source = array.rechunk(self._array_chunks, threshold=2**30, method="tasks")
        name = f"rearrange-{tokenize(source, self._grids)}"
        tasks = {
            (name, *place): (partial(tiling.rearrange, config=config), (source.name, *index))
            for place, index, config in self._blocks()
        }
        return from_tasks(name, tasks, [source], (self._sizes(0), self._sizes(1)), array.dtype)

    def array(self, matrix: da.Array) -> da.Array:
        """The inverse of ``matrix``."""
        source = matrix.rechunk((self._sizes(0), self._sizes(1)))
        name = f"unrearrange-{tokenize(source, self._grids)}"
        tasks = {}
        for place, index, config in self._blocks():
            shape = tuple(sizes[k] for sizes, k in zip(self._array_chunks, index, strict=True))
            task = partial(tiling.unrearrange, config=config, shape=shape)
            tasks[name, *index] = (task, (source.name, *place))
        return from_tasks(name, tasks, [source], self._array_chunks, matrix.dtype)

    def _sizes(self, side: int) -> Shape:
        return tuple(math.prod(extent(box)) for box in boxes(self._edges[side]))

    def order(self, side: int) -> Array:
        """The number, in C order, of each row or column of ``matrix``."""
        numbers = np.arange(math.prod(self._grids[side])).reshape(self._grids[side])
        return np.concatenate([numbers[box].ravel() for box in boxes(self._edges[side])])

    def on_grid(self, factor: da.Array, side: int) -> da.Array:
        """Vectors (rows or columns of ``matrix``, rank), as factors (*grid, rank)."""
        factor = factor.rechunk((self._sizes(side), -1))
        name = f"factor-{tokenize(factor, self._edges[side])}"
        rank = factor.shape[1]
        tasks = {
            (name, *place, 0): (np.reshape, (factor.name, i, 0), (*extent(box), rank))
            for i, (place, box) in enumerate(placed_boxes(self._edges[side]))
        }
        chunks = (*chunks_of(self._edges[side]), (rank,))
        return from_tasks(name, tasks, [factor], chunks, factor.dtype)


def rearrange(array: da.Array, config: Config) -> da.Array:
    return Rearrangement.in_c_order(array.shape, config, math.prod(array.chunksize)).matrix(array)


def unrearrange(matrix: da.Array, config: Config, shape: Shape) -> da.Array:
    return Rearrangement.in_c_order(shape, config, math.prod(matrix.chunksize)).array(matrix)
