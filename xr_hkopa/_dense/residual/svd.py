"""The SVD of a rearranged array in memory, by the Gram matrix of its short side or a sketch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..._arrays.precision import GRAM_RESOLUTION
from ..._arrays.sizes import CACHE_CELLS, TASK_CELLS
from ..._arrays.thresholds import GRAM_SIDE, ITERATIVE_RANK, SKETCHED_SIDE
from ..._arrays.types import Array
from ..._kernels.layout import gather

#: Passes of a sketch. On real fields, two leave an error within 2% of the least.
POWER_ITERATIONS = 2
_IN_PLACE = {"lower": False, "overwrite_a": True, "check_finite": False}


def nystrom(basis: Array, image: Array) -> tuple[Array, Array]:
    """The singular vectors and values of ``R``, from ``image = R.T @ R @ basis``."""
    values, vectors = np.linalg.eigh(basis.T @ image)
    floor = 1e-14 * values[-1] + 1e-300
    root = (image + floor * basis) @ vectors / np.sqrt(np.abs(values) + floor)
    left, singular, _ = np.linalg.svd(root, full_matrices=False)
    return left, singular


def eigenvalues(gram: Array) -> Array:
    """Falling, from the upper triangle of a Gram matrix or of a stack. It may be overwritten."""
    if gram.shape[-1] <= SKETCHED_SIDE or gram.ndim > 2:
        return np.linalg.eigvalsh(gram, "U")[..., ::-1]
    return np.asarray(scipy.linalg.eigvalsh(gram, driver="ev", **_IN_PLACE)[::-1])


def leading_eigenvectors(gram: Array, rank: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their vectors. ``gram`` is as for ``eigenvalues``."""
    size = len(gram)
    if size <= SKETCHED_SIDE:
        values, vectors = np.linalg.eigh(gram, "U")
    else:
        wanted = (size - rank, size - 1)
        values, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted, **_IN_PLACE)
    return values[: -rank - 1 : -1], vectors[:, : -rank - 1 : -1].copy()


def row_runs(rows: int, columns: int) -> Iterator[slice]:
    """Runs of rows that stay in the cache. Long rows are taken more at a time, for BLAS."""
    step = max(CACHE_CELLS // columns, min(columns // 2, 128, TASK_CELLS // columns), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def _sketch_width(rank: int) -> int:
    return rank + rank // 4 + 10


def is_sketched(short_side: int, rank: int) -> bool:
    """Whether a sketch is quicker than a Gram matrix."""
    return short_side >= max(2 * POWER_ITERATIONS * _sketch_width(rank), SKETCHED_SIDE)


class TallMatrix:
    """``flat[rows[i] + columns[j]]`` with scaled rows and columns, transposed if it is wide."""

    def __init__(
        self,
        flat: Array,
        rows: Array,
        columns: Array,
        scales: tuple[Array, Array] | None,
        rough: bool,
        coarse: bool,
    ) -> None:
        """If it may be ``rough``, a large matrix is sketched.

        If it may be ``coarse``, products are in the array's own type. In float32 they take half the
        time, and each sum of the smallest energies is wrong by about a millionth of the total.
        """
        self._dtype = flat.dtype if coarse else np.dtype(np.float64)
        self._flat = flat
        self._rough = rough
        self._order = -1 if len(rows) < len(columns) else 1
        self._long, self._short = (rows, columns)[:: self._order]
        self._scales = None if scales is None else scales[:: self._order]
        if self._scales is not None:
            self._scales = tuple(each.astype(self._dtype) for each in self._scales)

    def _unscaled(self, long: Array) -> Array:
        buffer = np.empty(len(long) * len(self._short), self._dtype)
        # Either way, read along the cells of a tile, which lie close together.
        rows, columns = (long, self._short)[:: self._order]
        block = gather(self._flat, rows, columns, buffer)
        return block if self._order == 1 else block.T

    def _row_scaled_blocks(self) -> Iterator[Array]:
        """Tiles without weight, as on land, are left out."""
        long = self._long
        scales = None if self._scales is None else self._scales[0]
        if scales is not None and self._order == 1:
            counted = scales > 1e-4 * scales.mean()
            long = long[counted]
            scales = scales[counted]
        for run in row_runs(len(long), len(self._short)):
            block = self._unscaled(long[run])
            if scales is not None:
                block *= scales[run, None]
            yield block

    def _block(self, run: slice) -> Array:
        block = self._unscaled(self._long[run])
        if self._scales is not None:
            block *= self._scales[0][run, None]
            block *= self._scales[1]
        return block

    def _blocks(self) -> Iterator[Array]:
        return map(self._block, row_runs(len(self._long), len(self._short)))

    def _gram(self) -> Array:
        """The Gram matrix, or at least its upper triangle, in Fortran order."""
        gram = np.zeros((len(self._short),) * 2, self._dtype, order="F")
        syrk = scipy.linalg.get_blas_funcs("syrk", dtype=self._dtype)
        for block in self._row_scaled_blocks():
            if len(gram) <= SKETCHED_SIDE:
                gram += (block.T @ block).T  # symmetric, and so in the same order
            else:
                operand, trans = (block.T, 0) if self._order == 1 else (block, 1)
                syrk(1.0, operand, 1.0, gram, trans=trans, overwrite_c=True)
        if self._scales is not None:
            gram *= self._scales[1]
            gram *= self._scales[1][:, None]
        return gram

    def _triangle(self) -> Array:
        """The R of its QR decomposition, which has the same singular values."""
        triangle: Any = np.zeros((0, len(self._short)))
        for run in row_runs(len(self._long), len(self._short) // 4 + 1):
            triangle = np.linalg.qr(np.vstack([triangle, self._block(run)]), mode="r")
        return np.asarray(triangle)

    def energies(self, rank: int) -> Array:
        """Squared singular values, accurate in what the first ``rank`` leave."""
        if sketch := self._sketch(rank):
            return sketch[1]
        values = eigenvalues(self._gram())
        if rank < len(values) and values[rank:].sum() < GRAM_RESOLUTION * values[0]:
            values = np.linalg.svd(self._triangle(), compute_uv=False) ** 2
        return np.maximum(values, 0, dtype=np.float64)

    def _sketch(self, rank: int) -> tuple[Array, Array] | None:
        """About the first short vectors, and their energies followed by the sum of the rest.

        By the randomized subspace iteration of Halko, Martinsson and Tropp (2011), unless that
        would be no quicker than a Gram matrix, or could not resolve the rest.
        """
        size = len(self._short)
        if not (self._rough and is_sketched(size, rank)):
            return None
        width = _sketch_width(rank)
        image = np.random.default_rng(0).normal(size=(size, width))
        scales = np.ones((size, 1)) if self._scales is None else self._scales[1][:, None]
        for _ in range(POWER_ITERATIONS):
            basis = np.linalg.qr(image)[0]
            scaled = (scales * basis).astype(self._dtype)
            image = np.zeros((size, width))
            squares = np.zeros(size)
            for block in self._row_scaled_blocks():
                image += block.T @ (block @ scaled)
                squares += np.einsum("ij,ij->j", block, block)
            image *= scales
        total = float(squares @ np.square(scales[:, 0], dtype=np.float64))
        vectors, singular = nystrom(basis, image)
        energies = np.append(singular[:rank] ** 2, total - singular[:rank] @ singular[:rank])
        return (vectors[:, :rank], energies) if energies[-1] > GRAM_RESOLUTION * total else None

    def _short_vectors(self, rank: int) -> Array:
        size = len(self._short)
        vectors: Array
        if size >= GRAM_SIDE and rank <= ITERATIVE_RANK:
            operator = scipy.sparse.linalg.LinearOperator(
                (size, size), lambda v: sum(b.T @ (b @ v) for b in self._blocks()), dtype=float
            )
            start = np.random.default_rng(0).normal(size=size)
            values, vectors = scipy.sparse.linalg.eigsh(operator, rank, v0=start, tol=1e-10)
        else:
            values, vectors = leading_eigenvectors(self._gram(), rank)
        # LAPACK can come back short of vectors when eigenvalues are equal.
        if len(values) < rank or values.min() < GRAM_RESOLUTION * values.max():
            vectors = np.linalg.svd(self._triangle())[2][:rank].T
            return vectors
        return vectors[:, np.argsort(-values)]

    def leading(self, rank: int) -> tuple[Array, Array]:
        """The left and right factors of the truncated SVD, with the scaling undone."""
        short = sketch[0] if (sketch := self._sketch(rank)) else self._short_vectors(rank)
        long = np.vstack([block @ short for block in self._blocks()])
        if self._scales is not None:
            long = long / self._scales[0][:, None]
            short = short / self._scales[1][:, None]
        return (long, short) if self._order == 1 else (short, long)
