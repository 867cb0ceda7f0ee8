"""The fitted model of one array."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.geometry import outer, whole
from .._arrays.inputs import largest_of, saturated
from .._arrays.precision import FLOAT32_ERROR, FLOAT32_RANGE
from .._arrays.sizes import SAMPLE_CELLS
from .._arrays.terms import Group, Term, group_terms
from .._arrays.thresholds import FEW_TERMS, LONG_ROW
from .._arrays.types import Array, Box, Shape
from . import display
from .base import DenseTerms, Fitted, Observed, TermFacts
from .contraction import contract_constant, contract_groups, kron_times
from .expand import expand_box, expand_grid, expand_rows
from .history import Step, StopReason


@dataclass(frozen=True, eq=False, repr=False)
class KroneckerSum(DenseTerms):
    """An array written as ``offset`` plus a sum of Kronecker products.

    ``model[100:200, ::2]`` gives a window at the cost of the window. For a matrix, ``model @ x``
    and ``x @ model`` multiply without forming it.

    Attributes
    ----------
    terms : tuple of Term
        If the fit was padded, every product is larger than ``shape`` by the same cells at the
        far edges, which are cut off.
    shape : tuple of int
    offset : float
        A constant added to every cell.
    dtype : numpy.dtype
        Of the approximation: float32 or float64.
    rel_error : float
        RMSE divided by the standard deviation of the data, over observed cells and under the
        fit's weights.
    stop_reason : str or None
        Why the fit ended.
    history : tuple of Step
        One record for each step of the fit.
    sweeps : tuple of float
        The relative error after each sweep of the last backfitting.
    explained : tuple of float
        The share of the data's sum of squares about ``offset`` that each term explains. Terms of
        different configurations can overlap, so the share that they explain together is divided
        in proportion to their own sums of squares.
    center : numpy.ndarray or None
        The mean that was taken out along the axes in the fit's ``center``, where it has length 1.
        It is added to the sum, and ``explained`` is then of the variance about it.

    Examples
    --------
    >>> a, b = np.array([[0.6, 0.8]]), np.array([[1.0], [0.0]])
    >>> KroneckerSum([Term(5.0, a, b)], shape=(2, 2)).to_array()
    array([[3., 4.],
           [0., 0.]])
    """

    terms: Sequence[Term]
    shape: Shape
    offset: float = 0.0
    _: KW_ONLY
    dtype: DTypeLike = np.float64
    rel_error: float = math.nan
    stop_reason: StopReason | None = None
    history: Sequence[Step] = ()
    sweeps: Sequence[float] = ()
    explained: Sequence[float] = ()
    center: Array | None = None

    def __post_init__(self) -> None:
        for name in ("terms", "shape", "history", "sweeps", "explained"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "dtype", np.dtype(self.dtype))
        covered = {tuple(map(operator.mul, term.config, term.b.shape)) for term in self.terms}
        if len(covered) > 1 or any(
            len(full) != self.ndim or any(map(operator.lt, full, self.shape)) for full in covered
        ):
            raise ValueError(
                f"the terms have shapes {sorted(covered)}, "
                f"but need one shape that covers {self.shape}"
            )

    @classmethod
    def _empty(cls, shape: Shape, dtype: DTypeLike) -> KroneckerSum:
        """The model of an array in which no cell counts."""
        return cls((), shape, dtype=dtype, stop_reason="empty")

    def _with_terms(
        self, terms: Sequence[Term], shape: Shape, dtype: DTypeLike, explained: Sequence[float]
    ) -> KroneckerSum:
        return KroneckerSum(
            terms,
            shape,
            self.offset,
            dtype=dtype,
            stop_reason="converged",
            explained=explained,
            center=self.center,
        )

    def _with_error(self, rel_error: float) -> KroneckerSum:
        return replace(self, rel_error=rel_error)

    @property
    def n_params(self) -> int:
        """``a.size + b.size`` summed over the terms, plus 1 for an offset, plus any ``center``."""
        of_center = 0 if self.center is None else self.center.size
        return sum(term.n_params for term in self.terms) + (self.offset != 0) + of_center

    @property
    def _n_terms(self) -> int:
        return len(self.terms)

    @property
    def _constant(self) -> float:
        """The value of a cell before any term is added."""
        return math.nan if self.stop_reason == "empty" else self.offset

    @cached_property
    def _groups(self) -> list[Group]:
        return group_terms(self.terms)

    @cached_property
    def _work_dtype(self) -> DTypeLike:
        scales = [term.scale for term in self.terms] or [1.0]
        low = min(scales)
        high = max(*scales, abs(self.offset) * math.sqrt(math.prod(self.shape)))
        safe = FLOAT32_ERROR * high < low and FLOAT32_RANGE[0] < low and high < FLOAT32_RANGE[1]
        return self.dtype if safe else np.float64

    def to_array(self) -> Array:
        """Form the approximation."""
        largest = sum(term.scale for term in self.terms) + abs(self.offset)
        if self.center is not None or largest > largest_of(self.dtype):
            return super().to_array()
        groups = self._groups
        has_long_rows = min(math.prod(self.shape[:-1]), self.shape[-1]) >= LONG_ROW
        is_large = has_long_rows and math.prod(self.shape) >= SAMPLE_CELLS
        if is_large and 0 < len(self.terms) <= FEW_TERMS * len(groups):
            return expand_rows(groups, self.shape, self.offset, self.dtype, self._work_dtype)
        return expand_box(groups, whole(self.shape), self._constant, self.dtype, self._work_dtype)

    def _cells(self, indices: Sequence[Array]) -> Array:
        cells = expand_grid(self._groups, indices, self._constant)
        if self.center is not None:
            cells += np.broadcast_to(self.center, self.shape)[outer(indices)]
        return saturated(cells, self.dtype)

    def _contract(self, weights: Array, axes: Shape, box: Box) -> Array:
        groups = self._groups
        if self.center is not None:
            groups = [*groups, Group.of_broadcast(self.center, self.shape)]
        return contract_groups(groups, weights, axes, box) + contract_constant(self.offset, weights)

    def _product(self, columns: Array, axis: int) -> Array:
        if self.center is not None:
            return super()._product(columns, axis)
        rows = columns.T.astype(np.result_type(self.dtype, columns.dtype), copy=False)
        length = self.shape[1 - axis]
        out = np.zeros((len(rows), length))
        for term in self.terms:
            a, b = (term.a, term.b) if axis else (term.a.T, term.b.T)
            out += kron_times(a, b, rows)[:, :length] * np.float64(term.scale)
        if self.offset:
            out += self.offset * rows.sum(axis=1, keepdims=True, dtype=np.float64)
        return out.T

    def _transposed(self) -> KroneckerSum:
        return replace(
            self,
            terms=[Term(term.scale, term.a.T, term.b.T) for term in self.terms],
            shape=self.shape[::-1],
            history=[replace(step, config=step.config[::-1]) for step in self.history],
            center=None if self.center is None else self.center.T,
        )

    def _select(self, numbers: Sequence[int]) -> KroneckerSum:
        return replace(
            self,
            terms=[self.terms[number] for number in numbers],
            explained=[self.explained[number] for number in numbers] if self.explained else (),
            rel_error=math.nan,
        )

    def _project(self, data: Sequence[Observed]) -> Iterator[Fitted]:
        from .slice_projection import project  # SciPy is slow to import

        return project(self, data)

    def _term_facts(self) -> list[TermFacts]:
        return [TermFacts(t.scale, t.config, t.b.shape, t.n_params) for t in self.terms]

    def _title(self) -> str:
        count = len(self.terms)
        facts = [
            f"{count} term{'s' * (count != 1)}",
            f"{self.n_params:,} parameters ({self.n_params / math.prod(self.shape):.1%})",
        ]
        if self.offset:
            facts.append(f"offset {self.offset:.6g}")
        if self.stop_reason:
            facts += [f"rel_error {self.rel_error:.4g}", f"stop_reason {self.stop_reason!r}"]
        return f"KroneckerSum {display.sizes(self.shape)}: {', '.join(facts)}"

    def __repr__(self) -> str:
        return display.as_text(self._title(), self.terms)

    def _repr_html_(self) -> str:
        return display.as_html(self._title(), self.terms)
