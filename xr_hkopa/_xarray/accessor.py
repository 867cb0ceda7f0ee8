"""The ``.hkopa`` accessors. Each method imports its work when called, to keep ``import`` quick."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

import xarray as xr

from .._core.model import KroneckerSum
from .._core.options import Options
from . import layout
from .variables import Dims

if TYPE_CHECKING:
    import pandas as pd

    from .._archive.report import CompressionReport

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


class _DataAccessor(Generic[Data]):
    """What a DataArray and a Dataset have in common."""

    def __init__(self, data: Data) -> None:
        self._data: Data = data

    def denoise(
        self,
        dims: Dims = None,
        *,
        sigma: float | None = None,
        out_of_core: Literal["auto"] | bool = "auto",
    ) -> Data:
        """Remove white noise from each slice over ``dims``, lazily if the data is on Dask.

        ``dims`` defaults to the last two. The keywords are those of :func:`xr_hkopa.denoise`.
        """
        from .restoring import denoise

        clean: Data = denoise(self._data, dims, sigma, out_of_core)
        return clean

    def fill(
        self,
        dims: Dims = None,
        *,
        time_dim: Hashable = "auto",
        everywhere: bool = False,
        return_error: bool = False,
        out_of_core: Literal["auto"] | bool = "auto",
        seed: int = 0,
    ) -> Any:
        """Replace the missing cells of each slice over ``dims``, lazily if the data is on Dask.

        For data in memory, the attribute ``hkopa_holdout_rmse`` gives the RMSE on held-out cells.
        An attribute cannot be lazy, so on Dask ask for ``return_error``.

        Parameters
        ----------
        dims : sequence of str, optional
            The last two by default. Include time if there is any: it helps a great deal.
        time_dim : str or None, default "auto"
            The one of ``dims`` along which the same places recur. "auto" goes by names and
            coordinates, and otherwise takes the first of three or more.
        everywhere : bool, default False
            Also fill cells that are never observed along ``time_dim``, such as land.
        return_error : bool, default False
            Return a pair: the filled data, and the held-out RMSE of each slice.
        out_of_core, seed
            As for :func:`xr_hkopa.fill`.
        """
        from .restoring import fill

        filled, error = fill(self._data, dims, time_dim, everywhere, out_of_core, seed)
        return (filled, error) if return_error else filled

    def compress(
        self,
        store: Any,
        dims: Dims = None,
        *,
        rel_error: float | Mapping[Hashable, float] | None = None,
        max_error: float | Mapping[Hashable, float] | None = None,
        block: Mapping[str, int] | None = None,
        mode: Literal["w", "w-", "a"] | None = None,
        append_dim: str | None = None,
        storage_options: dict[str, Any] | None = None,
        progress: Literal["auto"] | bool = "auto",
    ) -> CompressionReport:
        """Write an archive with a guaranteed error. It runs when called.

        Open it with ``xr.open_dataset(store, engine="hkopa")``. A call that was cut short goes on
        from its finished blocks when made again.

        Parameters
        ----------
        store : path, URL or zarr store
        dims : sequence of str, optional
            The dimensions fitted together: the last two by default. Include time for far fewer
            bytes.
        rel_error : float or mapping, optional
            The most RMSE / standard deviation in any slice, as decoded.
        max_error : float or mapping, optional
            The most error in any cell, in the data's units. For either target, a mapping gives one
            for each variable, and variables named in neither are kept exactly.
        block : mapping, optional
            The length of a block along some of ``dims``, as in ``{"time": 120}``. The others are
            cut so that a block holds about two million cells. A looped dimension is always cut
            into single slices.
        mode : {"w-", "w", "a"}, optional
            "w" replaces an existing Zarr store, unless it is the source of the data.
        append_dim : str, optional
            Add to an archive along this dimension. ``dims`` and the targets default to its own.
        storage_options : dict, optional
            For fsspec, when ``store`` is a URL.
        progress : {"auto", True, False}, default "auto"
            Show progress in a terminal or notebook: after two seconds, at once, or never.

        Returns
        -------
        CompressionReport
        """
        from .compressing import compress

        bounds = {"rel_error": rel_error, "max_error": max_error}
        return compress(
            self._data, store, dims, bounds, block, mode, append_dim, storage_options, progress
        )


class DataArrayAccessor(_DataAccessor[xr.DataArray]):
    """``DataArray.hkopa``."""

    def fit(
        self, dims: Dims = None, *, weights: xr.DataArray | None = None, **options: Any
    ) -> xr.Dataset:
        """Fit each slice over ``dims``, and return the models as one Dataset.

        On Dask data the result is lazy, unless a slice is too large to gather (``out_of_core``).
        Such slices are fitted in chunks, one after another, when you call.

        Parameters
        ----------
        dims : sequence of str, optional
            The last two by default. All other dimensions are looped over. Configurations are in
            this order.
        weights : xarray.DataArray, optional
            Weights on the squared error, which broadcast against the data.
        **options
            As for :func:`xr_hkopa.fit`. In a lazy model, ``max_params`` also sets the room for
            each slice.
        """
        from .fitting import fit_array

        return fit_array(self._data, dims, weights, Options.from_keywords(options))


class _ModelAccessor:
    """What a model offers, whether it is a Dataset or a node of a DataTree."""

    # Set by the plotting layer, which this one may not import.
    _plotter: ClassVar[Callable[[xr.Dataset], Any]]

    @property
    def _model(self) -> xr.Dataset:
        raise NotImplementedError

    def to_kronecker_sum(self) -> KroneckerSum:
        """The model of a single slice, whole. Select the slice first."""
        return layout.to_kronecker_sum(self._model)

    def summary(self) -> pd.DataFrame:
        """A table with a row for each term of each slice."""
        from .summary import summary

        return summary(self._model)

    @property
    def plot(self) -> Any:
        """The plots of a single slice, as in ``model.hkopa.plot.scree()``."""
        return type(self)._plotter(self._model)


class DatasetAccessor(_DataAccessor[xr.Dataset], _ModelAccessor):
    """``Dataset.hkopa``, on data or on a model."""

    @property
    def _model(self) -> xr.Dataset:
        return self._data

    def fit(
        self, dims: Dims = None, *, weights: xr.DataArray | None = None, **options: Any
    ) -> xr.DataTree:
        """Fit each variable that has ``dims``, as ``DataArray.hkopa.fit`` does.

        Each model is a child of the tree. Bounds, grid mappings and all other variables stay in
        its root. ``dims`` defaults to the last two of the largest variable.
        """
        from .trees import fit_dataset

        return fit_dataset(self._data, dims, weights, Options.from_keywords(options))

    def reconstruct(self, n_terms: int | None = None, *, mask: bool = True) -> xr.DataArray:
        """The approximation, with the name, attributes, coordinates and dimensions of the input.

        It is lazy if the model is, or if a slice is too large to gather. A model may first be
        selected along any dimension, fitted ones too.

        Parameters
        ----------
        n_terms : int, optional
            Use only the first terms of each slice.
        mask : bool, default True
            Put the missing cells back. Otherwise they hold whatever the terms give there, which
            is no estimate to rely on: ``fill`` makes one.
        """
        from .reconstruct import reconstruct

        return reconstruct(self._data, n_terms, mask)


class DataTreeAccessor(_ModelAccessor):
    """``DataTree.hkopa``, on the models of a Dataset or on one of them."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    @property
    def _model(self) -> xr.Dataset:
        if self._tree.children:
            raise ValueError(
                f"choose one of the models {list(self._tree.children)}, as in tree[name]"
            )
        return self._tree.to_dataset()

    def reconstruct(
        self, n_terms: int | None = None, *, mask: bool = True
    ) -> xr.Dataset | xr.DataArray:
        """The Dataset that was fitted, or for a child its DataArray. The keywords are a model's."""
        from .reconstruct import reconstruct
        from .trees import reconstruct_tree

        if layout.SOURCE_KEY in self._tree.attrs:
            return reconstruct(self._model, n_terms, mask)
        return reconstruct_tree(self._tree, n_terms, mask)


def register() -> None:
    xr.register_dataarray_accessor("hkopa")(DataArrayAccessor)
    xr.register_dataset_accessor("hkopa")(DatasetAccessor)
    xr.register_datatree_accessor("hkopa")(DataTreeAccessor)
