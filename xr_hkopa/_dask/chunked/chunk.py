"""The residual within one chunk, as blocks of any rearranged matrix.

A chunk falls into pieces that are each a block of the rearranged matrix, so nothing is shuffled.
The residual is never stored: the terms are subtracted from each chunk as it is read.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays.geometry import extent
from ..._arrays.moments import Moments
from ..._arrays.terms import Group, Side
from ..._arrays.thresholds import FEW_TERMS
from ..._arrays.tiling import clear_padding, pieces
from ..._arrays.types import Array, Box, Config, Shape
from ..._dense.residual.svd import row_runs
from ..._dense.residual.working_copy import working_copy
from ..._kernels import layout, vectors


@dataclass(frozen=True)
class View:
    """What a worker needs, beside the terms, to turn a chunk of data into residual."""

    shape: Shape
    padded: Shape
    moments: Moments
    offset: float
    weighted: bool

    def padded_box(self, box: Box) -> Box:
        """A chunk at the far edges takes in the padding."""
        return tuple(
            slice(side.start, padded if side.stop == size else side.stop)
            for side, size, padded in zip(box, self.shape, self.padded, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Block:
    """One piece of a chunk, as a block of the rearranged matrix. Pairs are (left, right)."""

    grids: tuple[Shape, Shape]  # the shapes of a and b
    boxes: tuple[Box, Box]  # the parts of them under the piece
    offsets: tuple[Array, Array]  # in the chunk, of the rows and the columns

    def spans(self, side: int) -> bool:
        """Whether it holds whole tiles (``Side.RIGHT``), or cells of every tile (``Side.LEFT``)."""
        return extent(self.boxes[side]) == self.grids[side]

    def part(self, factor: Array, side: int) -> Array:
        """This block's rows of a factor."""
        rank = factor.shape[1]
        return factor.reshape(*self.grids[side], rank)[self.boxes[side]].reshape(-1, rank)

    @property
    def T(self) -> Block:
        return Block(self.grids[::-1], self.boxes[::-1], self.offsets[::-1])


class Chunk:
    def __init__(
        self,
        values: Array,
        weights: Array | None,
        box: Box,
        view: View,
        groups: Sequence[Group],
        inpaint: bool = True,
    ) -> None:
        self.box = view.padded_box(box)
        self._shape = values.shape
        start = view.moments, view.offset, extent(self.box), view.weighted
        self.data, self.weights = working_copy(values, weights, *start, inpaint and not groups)
        self._flat = self.data.reshape(-1)
        self._buffers = [np.empty(0), np.empty(0)]
        for group in groups:
            for block in self.blocks(group.config, group.tile):
                left = block.part(group.left, Side.LEFT)
                right = block.part(group.right, Side.RIGHT)
                for run, cells in self.runs(block):
                    self.subtract(block, run, cells, left[run], right)
        if groups:
            self.clear()

    def blocks(self, config: Config, tile: Shape) -> Iterator[Block]:
        strides = np.array(self.data.strides) // self.data.itemsize
        for piece in pieces(self.box, tile):
            corner = np.uint64(np.dot([side.start for side in piece.cells], strides))
            rows = layout.lattice(np.array(extent(piece.a)), strides * tile) + corner
            columns = layout.lattice(np.array(extent(piece.b)), strides)
            yield Block((config, tile), (piece.a, piece.b), (rows, columns))

    def _gather(self, which: int, flat: Array, block: Block, run: slice) -> Array:
        rows = block.offsets[Side.LEFT][run]
        columns = block.offsets[Side.RIGHT]
        if self._buffers[which].size < (size := len(rows) * len(columns)):
            self._buffers[which] = np.empty(size)
        return layout.gather(flat, rows, columns, self._buffers[which])

    def runs(self, block: Block) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, in float64. Each lasts until the next is asked for."""
        for run in row_runs(*map(len, block.offsets)):
            yield run, self._gather(0, self._flat, block, run)

    def weights_of(self, block: Block, run: slice) -> Array:
        assert self.weights is not None
        return self._gather(1, self.weights.reshape(-1), block, run)

    def subtract(self, block: Block, run: slice, cells: Array, left: Array, right: Array) -> None:
        """Take ``left @ right.T`` from the ``cells`` of a run, and from the chunk."""
        subtract_product(cells, left, right)
        layout.scatter(self._flat, block.offsets[Side.LEFT][run], block.offsets[Side.RIGHT], cells)

    def clear(self) -> None:
        """Zero the cells that do not count."""
        clear_padding(self.data, self._shape)
        if self.weights is not None:
            self.data *= self.weights > 0

    def energy(self) -> float:
        """Unweighted, and with any cells that are inpainted."""
        return vectors.dot(self._flat, self._flat)

    def sum_of_squares(self) -> float:
        if self.weights is None:
            return self.energy()
        return vectors.weighted_dot(self._flat, self._flat, self.weights.reshape(-1))


def subtract_product(cells: Array, left: Array, right: Array) -> None:
    """``cells -= left @ right.T``. A few terms take no temporary array."""
    if left.shape[1] > FEW_TERMS:
        cells -= left @ right.T
    else:
        shape = np.array(cells.shape)
        config = np.array([len(cells), 1])
        factors = np.ascontiguousarray(left.T), np.ascontiguousarray(right.T)
        layout.subtract_terms(cells.reshape(-1), shape, config, *factors)
