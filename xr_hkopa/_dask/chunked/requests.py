"""What one read can compute of a rearranged residual, as sums over the chunks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._arrays.sizes import CACHE_CELLS
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Box, Config, Shape
from .chunk import Block, Chunk, View

#: Partial sums, keyed by request, output, and the ends along each axis.
Sums: TypeAlias = dict[tuple[int, int, tuple[tuple[int, int], ...]], Array]
#: The key of the sums of squares, which belong to no request.
SQUARES = (-1, 0, ())
#: What a block adds to each output, or None where it adds nothing.
Parts: TypeAlias = Sequence[Array | None]


@dataclass(frozen=True, eq=False)
class Request(ABC):
    """Arrays with one row for each row or each column of the matrix, by their ``Side``."""

    config: Config
    tile: Shape

    @property
    @abstractmethod
    def outputs(self) -> list[tuple[int, int]]:
        """The side and the width of each array of the answer."""

    @abstractmethod
    def apply(self, chunk: Chunk, block: Block) -> Parts: ...

    def grid(self, side: int) -> Shape:
        return (self.config, self.tile, ())[side]

    @property
    def size(self) -> int:
        return sum(math.prod(self.grid(side)) * width for side, width in self.outputs)


@dataclass(frozen=True, eq=False)
class Product(Request):
    """``R @ factor`` on the left, or ``R.T @ factor`` on the right."""

    side: int
    factor: Array

    @property
    def outputs(self) -> list[tuple[int, int]]:
        return [(self.side, self.factor.shape[1])]

    def apply(self, chunk: Chunk, block: Block) -> Parts:
        factor = block.part(self.factor, 1 - self.side)
        if self.side == Side.LEFT:
            return [np.vstack([cells @ factor for _, cells in chunk.runs(block)])]
        return [np.transpose(sum(factor[run].T @ cells for run, cells in chunk.runs(block)))]


@dataclass(frozen=True, eq=False)
class RoundTrip(Request):
    """``R.T @ R @ basis`` on the right, or its transpose on the left.

    It is of the rows, or columns, that lie within one chunk. Those that straddle are left out.
    """

    side: int
    basis: Array

    @property
    def outputs(self) -> list[tuple[int, int]]:
        return [(self.side, self.basis.shape[1]), (Side.NEITHER, 1)]

    def apply(self, chunk: Chunk, block: Block) -> Parts:
        if not block.spans(self.side):
            return [None, None]
        product = np.zeros(self.basis.shape[::-1])
        squares = np.zeros(1)
        for _, cells in chunk.runs(block if self.side == Side.RIGHT else block.T):
            _add_product(product, (cells @ self.basis).T, cells)
            squares += np.vdot(cells, cells)
        return [product.T, squares]


def _add_product(total: Array, left: Array, right: Array) -> None:
    """``total += left @ right``, in strips, which need no second array of that size."""
    strip = -(-CACHE_CELLS // len(total))
    for start in range(0, right.shape[1], strip):
        total[:, start : start + strip] += left @ right[:, start : start + strip]


@dataclass(frozen=True, eq=False)
class WeightSums(Request):
    """The sums of the weights, and of their squares, in each row and in each column."""

    @property
    def outputs(self) -> list[tuple[int, int]]:
        return [(Side.LEFT, 2), (Side.RIGHT, 2)]

    def apply(self, chunk: Chunk, block: Block) -> Parts:
        rows, columns = (np.zeros((len(offsets), 2)) for offsets in block.offsets)
        for run, _ in chunk.runs(block):
            weights = chunk.weights_of(block, run)
            for k, power in enumerate((weights, np.square(weights))):
                rows[run, k] = power.sum(axis=1)
                columns[:, k] += power.sum(axis=0)
        return [rows, columns]


def key_of(number: int, output: int, where: Box) -> tuple[int, int, tuple[tuple[int, int], ...]]:
    return number, output, tuple((side.start, side.stop) for side in where)


def collect(sums: Sums, number: int, sides: Sequence[int], block: Block, parts: Parts) -> None:
    for k, (side, part) in enumerate(zip(sides, parts, strict=True)):
        if part is not None:
            key = key_of(number, k, (*block.boxes, ())[side])
            sums[key] = sums[key] + part if key in sums else part


def apply_all(chunk: Chunk, requests: Sequence[Request], sums: Sums, first: int = 0) -> Sums:
    for number, request in enumerate(requests, first):
        for block in chunk.blocks(request.config, request.tile):
            sides = [side for side, _ in request.outputs]
            collect(sums, number, sides, block, request.apply(chunk, block))
    return sums


def answer(
    values: Array,
    weights: Array | None,
    box: Box,
    view: View,
    requests: Sequence[Request],
    *groups: Group,
) -> Sums:
    """What one chunk adds to the answers."""
    chunk = Chunk(values, weights, box, view, groups)
    return apply_all(chunk, requests, {SQUARES: np.array([chunk.sum_of_squares(), chunk.energy()])})


def add_sums(first: Sums, second: Sums) -> Sums:
    return first | {
        key: first[key] + part if key in first else part for key, part in second.items()
    }


#: The shape of each array of one answer: its grid, and then its width.
Shapes: TypeAlias = list[Shape]


def shapes_of(request: Request) -> Shapes:
    return [(*request.grid(side), width) for side, width in request.outputs]


def assemble(sums: Sums, shapes: Sequence[Shapes]) -> list[Array]:
    """The sums of squares, and then the arrays of each answer in turn."""
    arrays = [[np.zeros(shape) for shape in answer] for answer in shapes]
    for (number, k, where), part in sums.items():
        if number >= 0:
            target = arrays[number][k][tuple(slice(*ends) for ends in where)]
            target += part.reshape(target.shape)
    return [sums[SQUARES], *(a.reshape(-1, a.shape[-1]) for group in arrays for a in group)]
