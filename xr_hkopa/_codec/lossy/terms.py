"""A stack of maps as Kronecker terms: a basis along the stack, and a transformed map for each."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..._arrays.types import Array, Shape
from ..._kernels.jit import kernel
from ..._kernels.memory import read, store
from ..._kernels.simd import RUN, run_of, total
from .. import integers
from ..fields import Cursor, number, real
from . import transforms
from .product import product
from .transforms import Transform, cosine_matrix

#: The most maps that share one basis. Its time for each cell grows with their number.
LONGEST_STACK = 256


class BasisKind(IntEnum):
    #: Each map stands for itself.
    NONE = 0
    COSINES = 1
    EOFS = 2


@kernel
def _orthonormalise(rows: Array, width: int) -> None:
    """Gram-Schmidt in place on ``rows`` (k * width,), in order. ``width`` is whole runs."""
    for row in range(0, len(rows), width):
        for other in range(0, row + 1, width):
            products = run_of(np.float64(0))
            for j in range(0, width, RUN):
                products = products + read(rows, row + j) * read(rows, other + j)
            overlap = total(products)
            # Against itself, the row is shortened to length 1. One that has vanished is dropped.
            if other == row:
                overlap = 1 - 1 / np.sqrt(overlap) if overlap > 1e-6 else 1.0
            for j in range(0, width, RUN):
                store(rows, row + j, RUN, read(rows, row + j) - overlap * read(rows, other + j))


@dataclass(frozen=True)
class Basis:
    kind: BasisKind
    #: For EOFs, the rounded DCT (rank, length) of each.
    spectra: Array | None
    #: Orthonormal columns (length, rank), unless the kind is ``NONE``.
    columns: Array | None

    @classmethod
    def plain(cls, kind: BasisKind, length: int) -> Basis:
        return cls(kind, None, cosine_matrix(length).T if kind == BasisKind.COSINES else None)

    @classmethod
    def of_spectra(cls, spectra: Array) -> Basis:
        rank, length = spectra.shape
        rows = np.zeros((rank, length + -length % int(RUN)))
        rows[:, :length] = spectra
        _orthonormalise(rows.reshape(-1), rows.shape[1])
        columns = product(rows[:, :length], cosine_matrix(length)).T
        return cls(BasisKind.EOFS, spectra, columns)

    def project(self, stack: Array) -> Array:
        """A new array with a map for each vector of the basis."""
        if self.columns is None:
            return stack.copy()
        maps = self.columns.T @ stack.reshape(len(stack), -1)
        return np.asarray(maps.reshape(-1, *stack.shape[1:]))


@dataclass(frozen=True)
class Terms:
    basis: Basis
    transform: Transform
    step: float
    #: Whole numbers of steps (rank, rows, columns).
    levels: Array

    def maps(self, wanted: slice = slice(None)) -> Array:
        """The ``wanted`` maps of the stack, in float32. Their bits do not depend on the choice.

        The terms are summed first, so that one map takes one transform.
        """
        if self.basis.columns is None:
            summed = self.levels[wanted].astype(np.float32)
            summed *= np.float32(self.step)
        else:
            weights = self.basis.columns[wanted] * np.float32(self.step)
            summed = product(weights, self.levels.reshape(len(self.levels), -1))
        return transforms.inverse(summed.reshape(-1, *self.levels.shape[1:]), self.transform)

    def to_bytes(self) -> bytes:
        parts = [number(self.transform), number(self.basis.kind)]
        if self.basis.spectra is not None:
            parts += [number(len(self.levels)), integers.encode(self.basis.spectra)]
        return b"".join([*parts, real(self.step), integers.encode(self.levels, trellis=True)])

    @classmethod
    def read(cls, cursor: Cursor, shape: Shape) -> Terms:
        length, height, width = shape
        transform = Transform(cursor.number())
        if not transform.suits(height, width):
            raise ValueError(f"its transform does not suit maps of {height} by {width}")
        kind = BasisKind(cursor.number())
        rank = length
        if kind == BasisKind.EOFS:
            rank = max(cursor.count(length), 1)
            basis = Basis.of_spectra(integers.decode(cursor, (rank, length)))
        else:
            basis = Basis.plain(kind, length)
        step = cursor.real()
        return cls(basis, transform, step, integers.decode(cursor, (rank, height, width), True))


def stacks(length: int) -> list[slice]:
    """The maps that share each basis, in stretches of nearly equal length."""
    count = -(-length // LONGEST_STACK)
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
