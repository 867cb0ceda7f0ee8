"""What one read can compute of a rearranged residual, as sums over the chunks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays.sizes import CACHE_CELLS
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Box, Config, Shape
from .chunk import Block, Chunk, View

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


#: The shape of each array of one answer: its grid, and then its width.
Shapes: TypeAlias = list[Shape]


def shapes_of(request: Request) -> Shapes:
    return [(*request.grid(side), width) for side, width in request.outputs]


class _Place(NamedTuple):
    """Part of one array of one answer."""

    answer: int
    output: int
    #: Its start and stop along each axis of that array's grid.
    ends: tuple[tuple[int, int], ...]


@dataclass
class Sums:
    """What some chunks add to the answers of one read."""

    #: Sums of squares of the residual, which belong to no answer.
    squares: Array = field(default_factory=lambda: np.empty(0))
    parts: dict[_Place, Array] = field(default_factory=dict)

    def _add(self, place: _Place, part: Array) -> None:
        self.parts[place] = self.parts[place] + part if place in self.parts else part

    def collect(self, answer: int, sides: Sequence[int], block: Block, parts: Parts) -> None:
        for output, (side, part) in enumerate(zip(sides, parts, strict=True)):
            if part is not None:
                box = (*block.boxes, ())[side]
                self._add(_Place(answer, output, tuple((s.start, s.stop) for s in box)), part)

    def apply(self, chunk: Chunk, requests: Sequence[Request], first: int = 0) -> None:
        """Add a chunk to the answers of these requests, which are numbered from ``first``."""
        for answer, request in enumerate(requests, first):
            sides = [side for side, _ in request.outputs]
            for block in chunk.blocks(request.config, request.tile):
                self.collect(answer, sides, block, request.apply(chunk, block))

    def __add__(self, other: Sums) -> Sums:
        total = Sums(self.squares + other.squares, dict(self.parts))
        for place, part in other.parts.items():
            total._add(place, part)
        return total

    def assembled(self, shapes: Sequence[Shapes]) -> list[Array]:
        """The sums of squares, and then the arrays of each answer in turn."""
        arrays = [[np.zeros(shape) for shape in answer] for answer in shapes]
        for place, part in self.parts.items():
            target = arrays[place.answer][place.output][tuple(slice(*e) for e in place.ends)]
            target += part.reshape(target.shape)
        return [self.squares, *(a.reshape(-1, a.shape[-1]) for answer in arrays for a in answer)]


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
    sums = Sums(np.array([chunk.sum_of_squares(), chunk.energy()]))
    sums.apply(chunk, requests)
    return sums
