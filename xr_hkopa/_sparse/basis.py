"""The learnt vectors of a block. Their outer products, one vector for each axis, are its ``b``s."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from .._arrays.types import Array, Shape
from . import golomb
from .golomb import Entries

#: A rounded vector keeps at least this share of its norm outside the span of those before it.
#: Every reader then finds the same orthonormal vectors, whatever its own rounding.
INDEPENDENCE = 0.1


@lru_cache(maxsize=32)
def cosines(side: int) -> Array:
    """The orthonormal DCT-II matrix, with a row for each frequency."""
    angles = np.outer(np.arange(side), np.arange(side) + 0.5) * (np.pi / side)
    matrix: Array = np.cos(angles) * math.sqrt(2 / side)
    matrix[0] /= math.sqrt(2)
    return matrix


def _orthonormal(spectra: Array) -> tuple[Array, float]:
    """Gram-Schmidt of the vectors (side, rank) with these spectra, and their independence."""
    spectra = spectra / np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1)
    q, r = np.linalg.qr(spectra.T)
    return cosines(len(q)).T @ (q * np.sign(r.diagonal())), float(abs(r.diagonal()).min())


@dataclass(frozen=True, eq=False)
class Basis:
    """For each axis, some orthonormal vectors. They are stored as rounded cosine spectra.

    Smooth vectors have few cosines, and so take few bytes. They are made orthonormal after the
    rounding, so the rounding never changes a block's error unseen.
    """

    spectra: tuple[Array, ...]  # integers (rank, side)
    #: Terms are stored in falling order of the sum of their vectors' priorities.
    priorities: tuple[Array, ...]  # integers (rank,)
    vectors: tuple[Array, ...]  # (side, rank)

    @classmethod
    def rounded(
        cls, vectors: Sequence[Array], scales: Sequence[Array], priorities: Sequence[Array]
    ) -> Basis:
        """Round the spectrum of each vector, after multiplying it by its scale."""
        all_spectra = []
        all_vectors = []
        for exact, scale in zip(vectors, scales, strict=True):
            spectra = (cosines(len(exact)) @ exact).T
            scale = np.clip(scale, math.sqrt(len(exact)), 2.0 ** (golomb.LEVEL_BITS - 8))
            independence = 0.0
            while independence < INDEPENDENCE:
                integers = np.rint(spectra * scale[:, None]).astype(np.int64)
                orthonormal, independence = _orthonormal(integers)
                scale = 2 * scale
            all_spectra.append(integers)
            all_vectors.append(orthonormal)
        return cls(tuple(all_spectra), tuple(priorities), tuple(all_vectors))

    @classmethod
    def decoded(cls, stream: bytes, tile: Shape, ranks: Shape, n_entries: int) -> Basis:
        entries = golomb.decode(stream, sum(ranks), max(tile) + 1, n_entries)
        table = np.zeros((sum(ranks), max(tile) + 1), np.int64)
        table[entries.tiles, entries.places] = entries.levels
        of_axes = np.split(table, np.cumsum(ranks)[:-1])
        spectra = tuple(rows[:, 1 : side + 1] for rows, side in zip(of_axes, tile, strict=True))
        priorities = tuple(rows[:, 0] for rows in of_axes)
        return cls(spectra, priorities, tuple(_orthonormal(rows)[0] for rows in spectra))

    @cached_property
    def encoded(self) -> tuple[bytes, int]:
        """The stream and its number of entries. A vector is stored as a tile of entries is."""
        table = np.zeros((sum(self.ranks), max(self.tile) + 1), np.int64)
        table[:, 0] = np.concatenate(self.priorities)
        of_axes = np.split(table, np.cumsum(self.ranks)[:-1])
        for rows, spectra in zip(of_axes, self.spectra, strict=True):
            rows[:, 1 : spectra.shape[1] + 1] = spectra
        tiles, places = np.nonzero(table)
        entries = Entries.of(len(table), tiles, places, table[tiles, places])
        return golomb.encode(entries)[0], len(places)

    @property
    def tile(self) -> Shape:
        return tuple(len(vectors) for vectors in self.vectors)

    @property
    def ranks(self) -> Shape:
        return tuple(vectors.shape[1] for vectors in self.vectors)

    @cached_property
    def order(self) -> Array:
        """The term at each place of storage, as its number in C order over ``ranks``."""
        sums = reduce(np.add.outer, self.priorities).ravel()
        small: Any = np.int16 if abs(sums).max() < 2**15 else np.int64  # sorts by radix
        return np.argsort(-sums.astype(small), kind="stable").astype(np.uint32)

    def truncated(self, ranks: Shape) -> Basis:
        """The first vectors along each axis."""
        return Basis(
            tuple(spectra[:rank] for spectra, rank in zip(self.spectra, ranks, strict=True)),
            tuple(each[:rank] for each, rank in zip(self.priorities, ranks, strict=True)),
            tuple(vectors[:, :rank] for vectors, rank in zip(self.vectors, ranks, strict=True)),
        )

    def transposed(self) -> Basis:
        return Basis(self.spectra[::-1], self.priorities[::-1], self.vectors[::-1])
