"""Shifted grids of tiles. Averaging over them takes the edges out of a tiled estimate.

This is the cycle spinning of Coifman and Donoho, "Translation-Invariant De-Noising" (1995).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._arrays.geometry import extent
from .._arrays.tiling import rearrange, unrearrange
from .._arrays.types import Array, Box, Config, Shape
from .._kernels.tiles import multiply_tiles

#: The cells of a tile whose covariance is learnt, to fill gaps or to measure noise.
TILE_CELLS = 81


def even_tile(shape: Shape, cells: int, axes: Sequence[int] | None = None) -> Shape:
    """A tile of up to ``cells`` cells, as near a cube over ``axes`` as the shape allows."""
    tile = [1] * len(shape)
    growing = sorted(range(len(shape)) if axes is None else axes, key=shape.__getitem__)
    for done, axis in enumerate(growing):
        side = int((cells / math.prod(tile)) ** (1 / (len(growing) - done)) + 1e-9)
        # A long axis keeps a few tiles. A short axis, such as colour, is taken whole.
        tile[axis] = max(min(side, shape[axis] if shape[axis] <= 4 else shape[axis] // 2), 1)
    return tuple(tile)


class Grids:
    """Some shifts of one tiling, over an array with a margin so that each shift covers it."""

    def __init__(self, shape: Shape, tile: Shape, count: int) -> None:
        self.tile = tile
        shifted = [1 < side < size for side, size in zip(tile, shape, strict=True)]
        before = [(side - 1) * moves for side, moves in zip(tile, shifted, strict=True)]
        self.config: Config = tuple(
            -(-(n + b) // t) for n, b, t in zip(shape, before, tile, strict=True)
        )
        self._cover = tuple(c * t for c, t in zip(self.config, tile, strict=True))
        self.margins = [
            (b, cover - n) for b, cover, n in zip(before, self._cover, shape, strict=True)
        ]
        self.inside: Box = tuple(slice(b, b + n) for b, n in zip(before, shape, strict=True))
        # A lattice: along each axis alone, the shifts are spread evenly.
        step = next(k for k in range(round(0.38 * count), count + 2) if math.gcd(k, count) == 1)
        multipliers = [step ** sum(shifted[:axis]) for axis in range(len(shape))]
        shifts = (
            tuple(
                k * m % count * (b + 1) // count for m, b in zip(multipliers, before, strict=True)
            )
            for k in range(count)
        )
        self.boxes: list[Box] = [
            tuple(slice(s, s + n) for s, n in zip(shift, self._cover, strict=True))
            for shift in dict.fromkeys(shifts)
        ]

    def extend(self, array: Array) -> Array:
        return np.pad(array, self.margins, mode="symmetric")

    def matrices(self, extended: Array) -> Iterator[Array]:
        return (rearrange(extended[box], self.config) for box in self.boxes)

    def add(self, extended: Array, box: Box, matrix: Array) -> None:
        extended[box] += unrearrange(matrix, self.config, self._cover)

    @cached_property
    def _sources(self) -> list[Array]:
        """For each shift, the cells of a map (tiles, cells of a tile) that lie under each tile.

        A map is the last axes, from the first that the tile cuts.
        """
        first = next((axis for axis, side in enumerate(self.tile) if side > 1), 0)
        shape = extent(self.inside)
        cells = np.arange(math.prod(shape[first:])).reshape(shape[first:])
        extended = np.pad(cells, self.margins[first:], mode="symmetric")
        return [
            np.ascontiguousarray(rearrange(extended[box[first:]], self.config[first:]), np.uint32)
            for box in self.boxes
        ]

    def averaged(self, array: Array, matrix: Array, shifts: int) -> Array:
        """Multiply each tile of the first shifts by ``matrix``, and add up the results."""
        maps = array.reshape(-1, self._sources[0].max() + 1)
        out = np.zeros_like(maps)
        for sources in self._sources[:shifts]:
            multiply_tiles(maps, sources, matrix, out)
        return out.reshape(array.shape)

    def spectrum(self, extended: Array) -> tuple[Array, Array]:
        """The variance of a tile along each ``b``, falling, and the ``b``s as columns."""
        gram = sum((m.T @ m).astype(np.float64) for m in self.matrices(extended))
        values, vectors = np.linalg.eigh(gram / (math.prod(self.config) * len(self.boxes)))
        return np.maximum(values[::-1], 0), np.array(vectors[:, ::-1], extended.dtype)
