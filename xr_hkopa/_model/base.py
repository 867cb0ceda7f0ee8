"""The interface of a model in memory, which dense, sparse and blocked models all meet."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays.geometry import whole
from .._arrays.inputs import as_float, as_weights
from .._arrays.moments import Moments
from .._arrays.terms import Term
from .._arrays.types import Array, Box, Shape
from .history import StopReason
from .indexing import indices_of

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Model(ABC):
    """A stand-in for the array that it approximates."""

    # The plotting layer sets this, because the core may not import it.
    _plotter: ClassVar[Callable[[Any], Any]]
    # This makes ``array @ model`` call __rmatmul__.
    __array_ufunc__: ClassVar[None] = None

    shape: Shape
    dtype: DTypeLike
    rel_error: float
    stop_reason: StopReason | None

    @property
    @abstractmethod
    def n_params(self) -> int:
        """The size of the model."""

    @property
    @abstractmethod
    def _n_terms(self) -> int:
        """The number of terms, counted without expanding them."""

    @abstractmethod
    def _cells(self, indices: Sequence[Array]) -> Array:
        """The approximation at ``np.ix_(*indices)``. It is NaN where nothing was fitted."""

    @abstractmethod
    def _contract(self, weights: Array, axes: Shape, box: Box) -> Array:
        """Multiply the cells in ``box`` by ``weights``, and sum over the rising ``axes``.

        ``weights`` has the box's lengths along ``axes``, and then one axis of any length. The
        result has the box's other lengths, and then that axis. Cells that were not fitted are 0.
        """

    @abstractmethod
    def _transposed(self) -> Self:
        """The model with its axes in reverse order."""

    def to_array(self) -> Array:
        """Form the approximation."""
        return self._cells([np.arange(size) for size in self.shape])

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def plot(self) -> Any:
        """The plots of this model, as in ``model.plot.compare(original)``."""
        return type(self)._plotter(self)

    @property
    def T(self) -> Self:
        """The transpose of a matrix."""
        self._need_matrix("the transpose")
        return self._transposed()

    def as_linear_operator(self) -> LinearOperator:
        """Wrap a matrix for SciPy's iterative solvers, without forming it."""
        from scipy.sparse.linalg import LinearOperator

        def transpose_times(other: Array) -> Array:
            return self._times(other, axis=0)

        self._need_matrix("a linear operator")
        return LinearOperator(
            self.shape,
            matvec=self.__matmul__,
            matmat=self.__matmul__,
            rmatvec=transpose_times,
            rmatmat=transpose_times,
            dtype=self.dtype,
        )

    def __matmul__(self, other: ArrayLike) -> Array:
        return self._times(np.asarray(other), axis=1)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self._times(np.asarray(other).T, axis=0).T

    def _times(self, other: Array, axis: int) -> Array:
        """The product of a vector or matrix with this matrix (axis 1) or its transpose (0)."""
        self._need_matrix("a product")
        if other.ndim not in (1, 2) or len(other) != self.shape[axis]:
            raise ValueError(
                f"cannot multiply a model of shape {self.shape} by an array of shape "
                f"{other.shape}; give a vector or matrix with {self.shape[axis]} rows"
            )
        if other.dtype.kind == "c":
            return self._times(other.real, axis) + 1j * self._times(other.imag, axis)
        product = self._product(other.reshape(len(other), -1), axis)
        product = product.astype(np.result_type(self.dtype, other.dtype), copy=False)
        return product if other.ndim == 2 else product[:, 0]

    def _product(self, columns: Array, axis: int) -> Array:
        return self._contract(columns, (axis,), whole(self.shape))

    def _need_matrix(self, what: str) -> None:
        if self.ndim != 2:
            raise ValueError(f"{what} needs a matrix, but this model has shape {self.shape}")

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError(
                f"a {type(self).__name__} holds no array, so it cannot give one without a copy"
            )
        return np.asarray(self.to_array(), dtype)

    def __getitem__(self, key: Any) -> Any:
        """A window, by integers, slices, an ellipsis, or a list of indices along one axis."""
        indices = indices_of(key, self.shape)
        window = self._cells([np.atleast_1d(index) for index in indices])
        return window.reshape([len(index) for index in indices if index.ndim])[()]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


class Observed(NamedTuple):
    """The data of one slice or block: floats with NaN in the gaps, and weights of their shape."""

    values: Array
    weights: Array | None

    @classmethod
    def of(cls, array: ArrayLike, weights: ArrayLike | None) -> Observed:
        """Check and convert an array and weights as users pass them."""
        values = as_float(array)
        return cls(values, None if weights is None else as_weights(weights, values))

    def within(self, box: Box) -> Observed:
        return Observed(self.values[box], None if self.weights is None else self.weights[box])


class Fitted(NamedTuple):
    """A model of one slice or block, with the moments of its data and its weighted RMSE."""

    model: TermSum
    data: Moments
    rmse: float
    #: The missing cells, with length 1 along each axis where they repeat, if a solver keeps them.
    missing: Array | None = None


class TermFacts(NamedTuple):
    scale: float
    config: Shape
    tile: Shape
    n_params: int


class TermSum(Model):
    """A model that is one sum of terms, dense or sparse. A model by blocks is made of these."""

    offset: float
    terms: Sequence[Term]
    explained: Sequence[float]

    @abstractmethod
    def _select(self, numbers: Sequence[int]) -> Self:
        """The model with only these of its terms, and its offset."""

    @abstractmethod
    def _project(self, data: Sequence[Observed]) -> Iterator[Fitted]:
        """For each array, the model with the same ``b``s and offset that fits it best."""

    @abstractmethod
    def _term_facts(self) -> list[TermFacts]:
        """A line for each term, found without expanding it."""

    def _write(self, out: Array) -> None:
        """Form the approximation in ``out``, which may be a window of a larger array."""
        out[...] = self._cells([np.arange(size) for size in self.shape])


class DenseTerms(TermSum):
    """What the projection of new data needs of a ``KroneckerSum``, which calls that projection."""

    center: Array | None

    @classmethod
    @abstractmethod
    def _empty(cls, shape: Shape, dtype: DTypeLike) -> DenseTerms:
        """The model of an array in which no cell counts."""

    @abstractmethod
    def _with_terms(
        self, terms: Sequence[Term], shape: Shape, dtype: DTypeLike, explained: Sequence[float]
    ) -> DenseTerms:
        """A model of other terms, with the same offset and center."""

    @abstractmethod
    def _with_error(self, rel_error: float) -> DenseTerms:
        """The same model, with its error as measured."""


def shares_of(energies: Sequence[float], left: float, start: float = 1.0) -> list[float]:
    """How far each term raises the explained share of the variance, ``max(1 - RSS / TSS, 0)``.

    RSS / TSS is ``start`` without any term, and ``left`` with all. It starts above 1 where the
    terms must also hold the mean. The fall is divided among the terms by their sums of squares.
    """
    later = np.append(np.cumsum(energies[::-1])[::-1], 0.0)
    explained = np.maximum(1 - left - (start - left) * later / (later[0] or 1.0), 0)
    explained[0] = 0
    return [float(share) for share in np.diff(explained)]
