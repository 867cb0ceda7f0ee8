"""The best ``a``s for given ``b``s: linear least squares, from sums over the parts of an array.

Within one configuration each tile is a small problem of its own. Tiles of different
configurations overlap, which couples those problems into one sparse system.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._arrays import als
from .._arrays.configs import tile_of
from .._arrays.geometry import bands, cover, extent, relative
from .._arrays.moments import Moments, rounding_error
from .._arrays.precision import CANCELLATION
from .._arrays.sizes import BAND_CELLS, CHUNK_CELLS
from .._arrays.terms import Term, group_terms
from .._arrays.thresholds import DIRECT_UNKNOWNS
from .._arrays.tiling import Piece, pieces, rearrange
from .._arrays.types import Array, Box, Shape
from .base import DenseTerms, Fitted, TermSum, shares_of
from .expand import expand_box

#: The ridge, as a share of a tile's Gram matrix. It only settles what the data leaves open.
DAMPING = 1e-9
#: The limits of conjugate gradients, which solve a system of over ``DIRECT_UNKNOWNS``.
ITERATIVE = {"rtol": 1e-9, "maxiter": 2000}

#: Rows for the tiles in a box of one group's grid. A single row holds for all of them.
Rows: TypeAlias = list[tuple[int, Box, Array]]
#: The ``b``s of a group under a piece of a box: (cells, rank).
Basis: TypeAlias = Callable[[int, Piece, Box], Array]


class SliceSums(NamedTuple):
    """The moments of a slice, and those of what ``start`` or the constant part leaves of it."""

    data: Moments
    remainder: Moments
    start: DenseTerms | None = None

    def plus(self, other: SliceSums) -> SliceSums:
        return SliceSums(self.data + other.data, self.remainder + other.remainder, self.start)


#: A function from the products of some slices, their sums and a type, to their models.
Solver: TypeAlias = Callable[[Rows, Sequence[SliceSums], Any], list[Fitted]]


@dataclass(frozen=True)
class Grams:
    """The matrix of the normal equations. It depends on the weights and gaps, not the values."""

    own: Rows  # upper triangles
    cross: dict[tuple[int, int], Any]
    is_plain: bool

    def __add__(self, other: Grams) -> Grams:
        cross = {pair: block + other.cross[pair] for pair, block in self.cross.items()}
        return Grams(self.own + other.own, cross, self.is_plain and other.is_plain)


def common_shape(shape: Shape, tiles: Sequence[Shape]) -> Shape:
    """The least shape that holds ``shape`` and that all the tiles divide."""
    return cover(shape, tuple(math.lcm(*(tile[k] for tile in tiles)) for k in range(len(shape))))


def cell_weights(values: Array, weights: Array | None) -> Array | None:
    """0 in missing cells, or None if all cells count the same."""
    missing = np.isnan(values)
    if weights is None and not missing.any():
        return None
    return np.where(missing, 0.0, 1.0 if weights is None else np.float64(weights))


def is_unresolved(model: TermSum) -> bool:
    """Whether what a model leaves may be lost in the rounding of its terms' sum of squares."""
    varying = 1.0
    for term in model.terms[:1]:  # a large mean makes the first term nearly constant
        means = (factor.mean(dtype=float) ** 2 * factor.size for factor in (term.a, term.b))
        varying = abs(1 - math.prod(means))
    return varying * (1 - sum(model.explained)) < CANCELLATION


def _scaled_a(model: DenseTerms, number: int, config: Shape) -> Array:
    """``scale * a`` of a term, without the tiles that only its own padding needs."""
    term = model.terms[number]
    return np.asarray(term.a[tuple(map(slice, config))].ravel() * np.float64(term.scale))


class Projection:
    """Onto the ``b``s of a model, for an array of ``shape``. The offset and any center stay."""

    def __init__(self, model: DenseTerms, shape: Shape, tile: Shape | None = None) -> None:
        """With a ``tile``, each ``b`` is a 1 that stands for a ``b`` of that shape.

        ``basis`` must then be replaced, and the models are reduced ones, of a single cell.
        """
        self._fitted = model
        self._bs = [term.b for term in model.terms]
        self._shape = shape
        self._model_shape = shape if tile is None else (1,) * len(shape)
        self._members: dict[Shape, list[int]] = {}
        for number, b in enumerate(self._bs):
            self._members.setdefault(tile or b.shape, []).append(number)
        self._tiles = list(self._members)
        self._padded = common_shape(shape, self._tiles)
        self._configs = [tile_of(each, self._padded) for each in self._tiles]
        self._stacks = [
            np.stack([self._bs[k] for k in members], axis=-1, dtype=float)
            for members in self._members.values()
        ]
        self._ranks = [stack.shape[-1] for stack in self._stacks]
        self.basis: Basis = lambda group, piece, _: self._stacks[group][piece.b].reshape(
            -1, self._ranks[group]
        )

    def remainder(self, values: Array, box: Box, start: DenseTerms | None = None) -> Array:
        """The cells in a box, less the offset, the center and any terms of ``start``."""
        rest = np.subtract(values, self._fitted.offset, dtype=float)
        if self._fitted.center is not None:
            rest -= np.broadcast_to(self._fitted.center, self._shape)[box]
        if start is not None:
            rest -= expand_box(group_terms(start.terms), box)
        return rest

    def sums(self, values: Array, rest: Array, weights: Array | None) -> SliceSums:
        data = Moments.of(values, weights)
        if self._fitted.center is not None:
            return SliceSums(data, Moments.of(rest, weights))
        return SliceSums(data, data.shifted(-self._fitted.offset))

    def _rows(self, stack: Array | None, box: Box, of: Callable[..., Array]) -> Rows:
        """``of`` each piece of the slices, rearranged and one below another, and of its basis."""
        rows = []
        for band, (group, tile) in itertools.product(
            bands(box, BAND_CELLS), enumerate(self._tiles)
        ):
            for piece in pieces(band, tile):
                matrix = None
                if stack is not None:
                    part = stack[:, *relative(band, box)][:, *piece.cells]
                    matrix = rearrange(part, (len(stack), *extent(piece.a)))
                rows.append((group, piece.a, of(matrix, self.basis(group, piece, band))))
        return rows

    def products(self, rests: Sequence[Array], weights: Array | None, box: Box) -> Rows:
        """The right-hand sides, from the ``remainder`` of slices that share ``cell_weights``."""
        stack = np.stack(rests)
        if weights is not None:
            np.copyto(stack, 0, where=weights == 0)
            stack *= weights

        def side_by_side(matrix: Array, basis: Array) -> Array:
            return np.asarray((matrix @ basis).reshape(len(stack), -1).T).reshape(
                len(matrix) // len(stack), -1
            )

        return self._rows(stack, box, side_by_side)

    def grams(self, weights: Array | None, box: Box) -> Grams:
        def own(matrix: Array | None, basis: Array) -> Array:
            if matrix is None:
                return np.asarray((basis.T @ basis)[np.triu_indices(basis.shape[1])][None])
            step = max(CHUNK_CELLS // basis.shape[1] ** 2, 1)
            runs = [slice(start, start + step) for start in range(0, len(basis), step)]
            return np.asarray(sum(als.row_grams(matrix[:, run], basis[run]) for run in runs))

        cross: dict[tuple[int, int], Any] = {}
        for band in bands(box, BAND_CELLS // 4) if len(self._tiles) > 1 else ():
            roots = 1.0 if weights is None else np.sqrt(weights[relative(band, box)]).reshape(-1, 1)
            designs = [self._design(group, band, roots) for group in range(len(self._tiles))]
            for g, design in enumerate(designs[:-1]):
                transposed = design.T
                for h in range(g + 1, len(designs)):
                    block = transposed @ designs[h]
                    cross[g, h] = cross[g, h] + block if (g, h) in cross else block
        stack = None if weights is None else weights[None]
        return Grams(self._rows(stack, box, own), cross, weights is None)

    def _design(self, group: int, box: Box, roots: Array | float) -> Any:
        """The matrix that takes a group's unknowns to the cells of a box."""
        points = np.ix_(*(np.arange(side.start, side.stop) for side in box))
        tiles, within = zip(*map(np.divmod, points, self._tiles[group]), strict=True)
        rank = self._ranks[group]
        config = self._configs[group]
        data = self._stacks[group][within].reshape(-1, rank) * roots
        columns = np.ravel_multi_index(tiles, config).ravel()
        layout = data[:, None], columns, np.arange(len(data) + 1)
        return scipy.sparse.bsr_array(layout, shape=(len(data), math.prod(config) * rank))

    def _assemble(self, rows: Rows, widths: Sequence[int]) -> list[Array]:
        arrays = [np.zeros((*config, w)) for config, w in zip(self._configs, widths, strict=True)]
        for group, box, part in rows:
            arrays[group][box] += part[0] if len(part) == 1 else part.reshape(*extent(box), -1)
        return [array.reshape(-1, array.shape[-1]) for array in arrays]

    def _tile_grams(self, grams: Grams) -> list[Array]:
        """For each group: (tiles, rank, rank), or (1, rank, rank) if all tiles have the same."""
        widths = [rank * (rank + 1) // 2 for rank in self._ranks]
        if grams.is_plain and self._padded == self._shape:
            first = [(g, p) for g, box, p in grams.own if not any(side.start for side in box)]
            packed: list[Any] = [sum(p for own, p in first if own == g) for g in range(len(widths))]
        else:
            packed = self._assemble(grams.own, widths)
        return [
            np.asarray(p)[:, als.triangle_places(r)]
            for p, r in zip(packed, self._ranks, strict=True)
        ]

    def solver(self, grams: Grams) -> Solver:
        blocks = self._tile_grams(grams)
        traces = [np.einsum("tkk->t", block)[:, None] / block.shape[1] for block in blocks]
        ridges = [np.where(trace > 0, DAMPING * trace, 1.0) for trace in traces]
        damped = [
            b + r[..., None] * np.eye(b.shape[1]) for b, r in zip(blocks, ridges, strict=True)
        ]
        if len(blocks) > 1:
            solve = self._joint_solver(damped, grams.cross)
        else:
            inverses = list(map(np.linalg.inv, damped))

            def solve(sides: list[Array]) -> list[Array]:
                return list(map(np.matmul, inverses, sides))

        def models(products: Rows, sums: Sequence[SliceSums], dtype: Any) -> list[Fitted]:
            count = len(sums)
            units = np.array([each.remainder.unit for each in sums])
            assembled = self._assemble(products, [rank * count for rank in self._ranks])
            sides = [rhs.reshape(len(rhs), -1, count) / units for rhs in assembled]
            gains = np.zeros(count)
            scales, energies = np.empty((2, count, len(self._bs)))
            factors: list[Any] = [None] * len(self._bs)
            groups = self._members.values(), self._configs, solve(sides), sides, blocks, ridges
            for members, config, left, rhs, block, ridge in zip(*groups, strict=True):
                gains += np.einsum("tkn,tkn->n", left, rhs + ridge[..., None] * left)
                for n, each in enumerate(sums):
                    if (start := each.start) is not None:
                        firsts = [_scaled_a(start, number, config) for number in members]
                        left[..., n] += np.transpose(firsts) / units[n]
                squares = np.square(left)
                energies[:, members] = (squares * np.einsum("tkk->tk", block)[..., None]).sum(0).T
                norms = np.sqrt(squares.sum(axis=0))
                scales[:, members] = (norms * units).T
                even = np.full_like(left, len(left) ** -0.5)
                unit_norm = np.divide(left, norms, out=even, where=norms > 0).transpose(1, 2, 0)
                for number, a in zip(members, unit_norm.astype(dtype, order="C"), strict=True):
                    factors[number] = a.reshape(count, *config)
            found = []
            for n, each in enumerate(sums):
                terms = list(map(Term, scales[n].tolist(), [a[n] for a in factors], self._bs))
                found.append(self._model(terms, energies[n].tolist(), gains[n], each, dtype))
            return found

        return models

    def _model(
        self, terms: list[Term], energies: list[float], gain: float, sums: SliceSums, dtype: Any
    ) -> Fitted:
        """``gain`` is the fall in the sum of squares, in squares of the remainder's unit."""
        data, rest, _ = sums
        if not data.count:
            return Fitted(self._fitted._empty(self._model_shape, dtype), data, 0.0)
        if self._fitted.stop_reason == "empty":
            raise ValueError("a slice of the model is empty, but the data has values there")
        before = (rest.rms / rest.unit) ** 2
        rmse = math.sqrt(max(before - gain / rest.weight, 0)) * rest.unit
        about = data.shifted(-self._fitted.offset).rms if sums.start else rest.rms
        if terms:  # The sums resolve nothing below their own rounding, nor below the model's.
            rmse = math.hypot(rmse, 1e-8 * rest.rms, float(np.finfo(dtype).eps) / 4 * about)
        is_centered = self._fitted.offset or self._fitted.center is not None
        spread = (about if is_centered else data.std) or about or 1.0
        shares = shares_of(energies, (rmse / spread) ** 2, (about / spread) ** 2)
        model = self._fitted._with_terms(terms, self._model_shape, dtype, shares)
        return self.measured(model, data, rmse)

    @staticmethod
    def measured(model: DenseTerms, data: Moments, rmse: float) -> Fitted:
        """A model with its error. For a constant slice, an error of rounding counts as none."""
        is_rounding = not data.std and rmse <= 10 * rounding_error(np.dtype(model.dtype)) * data.rms
        rel_error = 0.0 if is_rounding else data.relative(rmse)
        return Fitted(model._with_error(rel_error), data, rmse)

    def _joint_solver(
        self, blocks: list[Array], cross: dict[tuple[int, int], Any]
    ) -> Callable[[list[Array]], list[Array]]:
        counts = [math.prod(config) for config in self._configs]

        def diagonal(parts: Array, count: int) -> Any:
            parts = np.ascontiguousarray(np.broadcast_to(parts, (count, *parts.shape[1:])))
            return scipy.sparse.bsr_array((parts, np.arange(count), np.arange(count + 1)))

        own = list(map(diagonal, blocks, counts))
        numbers = range(len(blocks))
        rows = [
            [
                (own[g] if g == h else cross[g, h] if g < h else cross[h, g].T).tocsr()
                for h in numbers
            ]
            for g in numbers
        ]
        matrix = scipy.sparse.block_array(rows, format="csr")
        if matrix.shape[0] <= DIRECT_UNKNOWNS:
            symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            direct = scipy.sparse.linalg.splu(matrix.T, "MMD_AT_PLUS_A", **symmetric).solve
        else:
            inverses = map(diagonal, map(np.linalg.inv, blocks), counts)
            preconditioner = scipy.sparse.block_diag(list(inverses), format="csr")

            def direct(rhs: Array) -> Any:
                cg = partial(scipy.sparse.linalg.cg, matrix, M=preconditioner, **ITERATIVE)
                return np.stack([cg(column)[0] for column in rhs.T], axis=-1)

        def solve(sides: list[Array]) -> list[Array]:
            stacked = [rhs.reshape(-1, rhs.shape[-1]) for rhs in sides]
            ends = np.cumsum(list(map(len, stacked)))
            parts = np.split(direct(np.concatenate(stacked)), ends[:-1])
            return [part.reshape(rhs.shape) for part, rhs in zip(parts, sides, strict=True)]

        return solve
