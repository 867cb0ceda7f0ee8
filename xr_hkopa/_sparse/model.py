"""The sparse model of one block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.geometry import grid_of, outer
from .._arrays.inputs import saturated
from .._arrays.moments import Moments, rounding_error
from .._arrays.terms import Term, sign_of
from .._arrays.thresholds import FEW_CELLS
from .._arrays.types import Array, Box, Shape
from .._model import display
from .._model.base import Fitted, Observed, TermFacts, TermSum, shares_of
from .._model.contraction import contract_constant
from .._model.history import StopReason
from .._model.plain import constant, copied
from . import golomb, transform
from .basis import Basis
from .block import WorkingBlock
from .contraction import contract_entries
from .curves import HEADER_BYTES
from .golomb import Entries
from .rounding import Rounded, Rounder

#: Within this many units of the last place of the data, an error is measured on the cells.
NEAR_ROUNDING = 50


class Stream(NamedTuple):
    data: bytes
    n_entries: int


@dataclass(frozen=True, eq=False, repr=False)
class SparseSum(TermSum):
    """One block of a sparse model: ``offset`` plus terms whose ``a``s are mostly zero.

    It has the attributes of a :class:`KroneckerSum`. It holds its vectors and entries as they are
    stored, and expands ``terms`` when they are asked for.
    """

    shape: Shape
    tile: Shape
    ranks: Shape
    vector_stream: Stream
    entry_stream: Stream
    #: The bytes of ``entry_stream`` that say where the entries are.
    position_bytes: int
    n_terms: int
    #: An entry is a whole number of steps. Smaller entries than the threshold were dropped.
    step: float
    threshold: float
    offset: float
    dtype: DTypeLike
    #: Whether the errors are so small that the cells must be formed in float64.
    is_precise: bool
    rel_error: float = math.nan
    stop_reason: StopReason | None = None
    #: The share of the sum of squares about ``offset`` that the terms explain together.
    total_explained: float = math.nan

    @classmethod
    def of(cls, rounded: Rounded) -> SparseSum:
        block = rounded.block
        basis = rounded.basis
        stream, position_bits = rounded.stream
        return cls(
            shape=block.shape,
            tile=basis.tile,
            ranks=basis.ranks,
            vector_stream=Stream(*basis.encoded),
            entry_stream=Stream(stream, len(rounded.entries.levels)),
            position_bytes=-(-position_bits // 8),
            n_terms=rounded.n_terms,
            step=rounded.step * block.unit,
            threshold=rounded.threshold * block.unit,
            offset=block.offset,
            dtype=block.observed.values.dtype,
            is_precise=block.data.dtype != block.observed.values.dtype,
        )

    @property
    def n_bytes(self) -> int:
        return len(self.vector_stream.data) + len(self.entry_stream.data) + HEADER_BYTES

    @property
    def n_params(self) -> int:
        """The entries that are not zero, those of the vectors, the offset, and the positions.

        Four bytes of positions count as one. The count is never below a quarter of all bytes.
        """
        of_vectors = sum(side * rank for side, rank in zip(self.tile, self.ranks, strict=True))
        of_positions = -(-self.position_bytes // 4)
        count = self.entry_stream.n_entries + of_vectors + (self.offset != 0) + of_positions
        return int(max(count, -(-self.n_bytes // 4)))

    @property
    def _n_terms(self) -> int:
        return self.n_terms

    @property
    def _grid(self) -> Shape:
        return grid_of(self.shape, self.tile)

    @cached_property
    def _basis(self) -> Basis:
        stream, n_entries = self.vector_stream
        return Basis.decoded(stream, self.tile, self.ranks, n_entries)

    def _entries(self) -> Entries:
        stream, n_entries = self.entry_stream
        return golomb.decode(stream, math.prod(self._grid), math.prod(self.ranks), n_entries)

    def _with_entries(self, entries: Entries, **changes: Any) -> SparseSum:
        stream, position_bits = golomb.encode(entries)
        return replace(
            self,
            entry_stream=Stream(stream, len(entries.levels)),
            position_bytes=-(-position_bits // 8),
            **changes,
        )

    def _ranked_places(self, entries: Entries) -> tuple[Array, Array]:
        """The places of the terms in use, strongest first, and their sums of squared levels."""
        energies = np.bincount(entries.places, np.square(entries.levels, dtype=np.float64))
        places = np.argsort(-energies, kind="stable")[: np.count_nonzero(energies)]
        return places, energies[places]

    def _term_facts(self) -> list[TermFacts]:
        """A term's parameters are its entries. The vectors are shared, and count for the block."""
        entries = self._entries()
        places, energies = self._ranked_places(entries)
        counts = np.bincount(entries.places)[places].tolist()
        scales = (np.sqrt(energies) * self.step).tolist()
        pairs = zip(scales, counts, strict=True)
        return [TermFacts(scale, self._grid, self.tile, count) for scale, count in pairs]

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        entries = self._entries()
        places, energies = self._ranked_places(entries)
        row_of = np.zeros(len(self._basis.order), np.intp)
        row_of[places] = np.arange(len(places))
        rows = row_of[entries.places]
        all_a = np.zeros((len(places), math.prod(self._grid)), self.dtype)
        all_a[rows, entries.tiles] = entries.levels / np.sqrt(energies)[rows]
        terms = []
        for a, place, energy in zip(all_a, places, energies, strict=True):
            numbers = np.unravel_index(self._basis.order[place], self.ranks)
            vectors = [each[:, k] for each, k in zip(self._basis.vectors, numbers, strict=True)]
            b = reduce(np.multiply.outer, vectors).astype(self.dtype)
            sign = sign_of(b)
            terms.append(
                Term(math.sqrt(energy) * self.step, sign * a.reshape(self._grid), sign * b)
            )
        return tuple(terms)

    @property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        """The terms, strongest first."""
        return self._terms

    @property
    def explained(self) -> tuple[float, ...]:  # type: ignore[override]
        energies = self._ranked_places(self._entries())[1]
        return tuple(shares_of(energies.tolist(), 1 - self.total_explained))

    def _expand(self, shape: Shape, vectors: Sequence[Array], entries: Entries) -> Array:
        """The cells of all tiles of ``entries``, which make up ``shape``."""
        cells = np.empty(shape, np.float64 if self.is_precise else self.dtype)
        self._expand_into(cells, vectors, entries)
        return saturated(cells, self.dtype)

    def _expand_into(self, cells: Array, vectors: Sequence[Array], entries: Entries) -> None:
        numbers = np.arange(len(entries.starts) - 1)
        scaling = (self.step, self.offset)
        transform.expand(entries, vectors, self._basis.order, scaling, numbers, cells)

    def to_array(self) -> Array:
        """Form the approximation."""
        return self._expand(self.shape, self._basis.vectors, self._entries())

    def _write(self, out: Array) -> None:
        if self.is_precise or out.dtype != self.dtype or out.strides[-1] != out.itemsize:
            out[...] = self.to_array()
        else:
            self._expand_into(out, self._basis.vectors, self._entries())

    def _cells(self, indices: Sequence[Array]) -> Array:
        """Only the tiles under the window are formed, and of a lone tile only the rows wanted."""
        if not all(map(len, indices)):
            return np.empty(tuple(map(len, indices)), self.dtype)
        vectors = list(self._basis.vectors)
        chosen = []
        within = []
        shape = []
        for axis, (index, side) in enumerate(zip(indices, self.tile, strict=True)):
            numbers, tile_of = np.unique(index // side, return_inverse=True)
            chosen.append(numbers)
            rows = index % side
            if len(numbers) == 1 and len(np.unique(rows)) >= self.ranks[axis] * (axis > 0):
                wanted, rows = np.unique(rows, return_inverse=True)
                vectors[axis] = vectors[axis][wanted]
            within.append(tile_of * side + rows)
            shape.append(max(int(within[-1].max()) + 1, len(vectors[axis])))
        entries = self._entries()
        if tuple(map(len, chosen)) != self._grid:
            entries = entries.take(np.ravel_multi_index(np.ix_(*chosen), self._grid).ravel())
        return np.asarray(self._expand(tuple(shape), vectors, entries)[outer(within)])

    def _contract(self, weights: Array, axes: Shape, box: Box) -> Array:
        sums = contract_entries(self._entries(), self._basis, self._grid, weights, axes, box)
        return sums * self.step + contract_constant(self.offset, weights)

    def _transposed(self) -> SparseSum:
        entries = self._entries()
        basis = self._basis.transposed()
        new_tiles = np.arange(math.prod(self._grid)).reshape(self._grid[::-1]).T.ravel()
        new_places = np.argsort(basis.order).reshape(basis.ranks).T.ravel()[self._basis.order]
        tiles = new_tiles[entries.tiles]
        places = new_places[entries.places]
        order = np.lexsort((places, tiles))
        return self._with_entries(
            Entries.of(len(new_tiles), tiles[order], places[order], entries.levels[order]),
            shape=self.shape[::-1],
            tile=basis.tile,
            ranks=basis.ranks,
            vector_stream=Stream(*basis.encoded),
        )

    def _select(self, numbers: Sequence[int]) -> SparseSum:
        entries = self._entries()
        places, energies = self._ranked_places(entries)
        kept = np.isin(entries.places, places[list(numbers)])
        n_tiles = len(entries.starts) - 1
        return self._with_entries(
            Entries.of(n_tiles, entries.tiles[kept], entries.places[kept], entries.levels[kept]),
            n_terms=len(numbers),
            rel_error=math.nan,
            total_explained=self.total_explained * energies[list(numbers)].sum() / energies.sum(),
        )

    def _project(self, data: Sequence[Observed]) -> Iterator[Fitted]:
        """The vectors and the threshold stay. So does the step, unless the data is far larger."""
        for observed in data:
            block = WorkingBlock(observed, np.float64, self.offset)
            if not block.count:
                yield constant(observed, block.moments, "empty")
                continue
            ratio = self.step / self.threshold * math.sqrt(block.typical_weight)
            rounded = Rounder(block, self._basis, ratio).at(self.threshold / block.unit)
            model = SparseSum.of(rounded)
            if model.n_bytes < observed.values.nbytes:
                yield measured(model, rounded, "converged")
            else:
                yield copied(observed, block.moments)

    def __repr__(self) -> str:
        return (
            f"Sparse sum {display.sizes(self.shape)}: {self.n_terms:,} terms with tiles of "
            f"{display.sizes(self.tile)}, {self.entry_stream.n_entries:,} entries, "
            f"{self.n_params:,} parameters"
        )


def true_rmse(model: SparseSum | None, rounded: Rounded) -> float:
    """The weighted RMSE of the model as users get it, with the rounding of its cells."""
    block = rounded.block
    rmse = math.sqrt(rounded.rss / block.count) * block.unit
    values, weights = block.observed
    last_place = float(np.finfo(values.dtype).eps) * block.moments.rms
    if rmse > NEAR_ROUNDING * last_place and values.size > FEW_CELLS:
        return rmse
    cells = (model or SparseSum.of(rounded)).to_array()
    errors = cells / np.float64(block.unit) - values / np.float64(block.unit)
    return Moments.of(errors, weights).rms * block.unit


def measured(model: SparseSum, rounded: Rounded, stop_reason: StopReason) -> Fitted:
    data = rounded.block.moments
    rmse = true_rmse(model, rounded)
    spread = math.hypot(data.std, data.mean - model.offset)
    if stop_reason == "budget" and rmse <= rounding_error(np.dtype(model.dtype)) * data.rms:
        stop_reason = "exact"
    model = replace(
        model,
        rel_error=data.relative(rmse),
        stop_reason=stop_reason,
        total_explained=1 - (rmse / spread) ** 2 if spread else 1.0,
    )
    return Fitted(model, data, rmse)
