"""A layer: transformed maps, combined by a basis along the other side of a rearrangement.

``docs/old-formats.md`` specifies it. For a stack, the maps are the EOFs and the basis holds their
time series. For another configuration, they are the longer and the shorter factors of its terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays.configs import tile_of
from ..._arrays.tiling import unrearrange
from ..._arrays.types import Array, Config, Shape
from ..fields import Cursor
from . import entropy
from .transforms import LONGEST_PRODUCT, Transform, inverse_cosine, undone


def as_planes(grid: Shape) -> Shape:
    """View an array of any shape as (planes, rows, columns)."""
    sizes = (1, 1, *(size for size in grid if size > 1))
    return math.prod(sizes[:-2]), *sizes[-2:]


@dataclass(frozen=True)
class Split:
    """A configuration, and which side of its rearrangement the maps are."""

    shape: Shape
    config: Config
    maps_are_tiles: bool

    @cached_property
    def grids(self) -> tuple[Shape, Shape]:
        """The shape of a basis vector, and of a map."""
        tile = tile_of(self.config, self.shape)
        return (self.config, tile) if self.maps_are_tiles else (tile, self.config)

    def cells(self, matrix: Array) -> Array:
        return unrearrange(matrix if self.maps_are_tiles else matrix.T, self.config, self.shape)

    def planes(self, matrix: Array) -> Array:
        return matrix.reshape(-1, *as_planes(self.grids[1])[1:])

    def along_basis(self, matrix: Array) -> Array:
        """The inverse DCT of each column, as an array of the basis's shape."""
        axes = tuple(axis for axis, size in enumerate(self.grids[0]) if size > 1)
        if len(axes) < 2:
            return inverse_cosine(matrix, (0,)) if axes else matrix
        return inverse_cosine(matrix.reshape(*self.grids[0], -1), axes).reshape(matrix.shape)

    def basis(self, integers: Array) -> Array:
        """Orthonormal columns from coded rows."""
        q, r = np.linalg.qr(integers.T)
        return self.along_basis(q * np.sign(r.diagonal()))


@dataclass(frozen=True)
class Layer:
    split: Split
    #: Whole numbers (rank, length), or None for the DCT's own basis.
    vectors: Array | None
    kind: Transform
    step: float
    levels: Array  # whole numbers (planes, rows, columns)

    def cells(self) -> Array:
        split = self.split
        size = math.prod(self.split.grids[1])
        basis = None if self.vectors is None else split.basis(self.vectors)
        maps = self.levels.reshape(-1, size)

        def restored(maps: Array) -> Array:
            return undone(split.planes(maps), self.kind).reshape(-1, size)

        if basis is None and 1 < len(maps) <= LONGEST_PRODUCT:
            used = np.flatnonzero(maps.any(axis=1) | (np.arange(len(maps)) == 0))
            basis = split.along_basis(np.eye(len(maps)))[:, used]
            maps = maps[used]
        if basis is None:
            return split.cells(restored(split.along_basis(maps * self.step)))
        return split.cells(basis @ restored(maps * self.step))

    @classmethod
    def read(cls, cursor: Cursor, shape: Shape) -> Layer:
        config, (kind, maps_are_tiles) = cursor.numbers(len(shape)), divmod(cursor.number(), 2)
        rank = cursor.number()
        step = cursor.double()
        split = Split(shape, config, bool(maps_are_tiles))
        if not all(config) or np.mod(shape, config).any() or rank > math.prod(split.grids[0]):
            raise ValueError(f"its terms do not fit a block of shape {shape}")
        length, (planes, *sides) = math.prod(split.grids[0]), as_planes(split.grids[1])
        if rank > planes * math.prod(sides):
            raise ValueError(f"it has more terms than a block of shape {shape} can")
        vectors = None
        if rank:
            vectors = entropy.decode(cursor.section(), (1, rank, length), Transform.COSINE)[0]
        size = ((rank or length) * planes, *sides)
        levels = entropy.decode(cursor.section(), size, Transform(kind), trellis=True)
        return cls(split, vectors, Transform(kind), step, levels)
