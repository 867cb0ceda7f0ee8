"""The ``.hkopa`` accessors. Each method imports its work when called, to keep ``import`` quick."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar, cast

import xarray as xr

from .._dense.options import Solver
from .._model.block_sum import BlockSum
from .._model.kronecker_sum import KroneckerSum
from .._paper.rules import StopRule
from .fields import Dims
from .models import schema

if TYPE_CHECKING:
    import pandas as pd

    from .._store.report import CompressionReport

Data = TypeVar("Data", xr.DataArray, xr.Dataset, xr.DataTree)
Flat = TypeVar("Flat", xr.DataArray, xr.Dataset)
Configs = Sequence[Sequence[int] | Mapping[Hashable, int]]
Bound = float | xr.DataArray | Mapping[Hashable, float | xr.DataArray] | None
Target = float | Mapping[Hashable, float] | None
Terms = int | Sequence[int] | None
Models = TypeVar("Models", xr.Dataset, xr.DataTree)


class _DataAccessor(Generic[Data, Models]):
    """What a DataArray, a Dataset and a DataTree have in common."""

    def __init__(self, data: Data) -> None:
        self._data: Data = data

    def fit(
        self,
        dims: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        configs: Configs | Mapping[Hashable, Configs] | None = None,
        n_terms: int | Mapping[Hashable, int] | None = None,
        budget: Target = None,
        rel_error: Target = None,
        rmse: Target = None,
        explained: Target = None,
        sparse: bool = False,
        block: Mapping[Hashable, int] | Literal["auto"] | None = None,
        stop: StopRule | None = None,
        max_terms: int | None = None,
        max_params: int | None = None,
        criterion: Literal["bic", "aic", "mse"] | float = "bic",
        search: Literal["fast", "exhaustive"] = "fast",
        candidates: Configs | None = None,
        refine: Literal[False, "end", "each"] = "end",
        center: bool | Hashable | Sequence[Hashable] = False,
        pad: Literal["auto", False] = "auto",
        tol: float | None = None,
        max_sweeps: int | None = None,
        n_starts: int = 1,
        out_of_core: Literal["auto"] | bool = "auto",
        solver: Solver = "auto",
        max_factor_size: int | None = None,
        progress: Literal["auto"] | bool = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        seed: int = 0,
    ) -> Models:
        """Fit each slice over ``dims``. The other keywords are those of :func:`xr_hkopa.fit`.

        On Dask data the result is lazy, with two exceptions. Slices too large to gather
        (``out_of_core``) are fitted in chunks when you call. A dense fit by blocks to a size
        or an error takes one read when you call, to share out the parameters. So does a sparse fit
        with ``budget`` or ``rel_error``, if a slice is too large to gather.

        Parameters
        ----------
        dims : sequence of str, optional
            The last two by default, of the largest variable if there are several. All other
            dimensions are looped over. Configurations are in this order.
        weights : xarray.DataArray, optional
            Weights on the squared error, which broadcast against the data.
        configs, candidates : sequence of tuple or mapping, optional
            A mapping gives the number of tiles by dimension, and 1 for any that it leaves out. So
            ``[{"time": 120}] * 5`` is five EOFs of 120 steps.
        n_terms, budget, rel_error, rmse, explained : number or mapping, optional
            A mapping gives one for each variable. Those that have no target stay as they are.
        block : mapping or "auto", optional
            The length of a block along some of ``dims``, as in ``{"y": 256, "x": 256}``. The others
            are taken whole.
        center : bool, str or sequence of str, default False
            True takes out one number, the mean of the slice. Dimensions take out the mean along
            them, so ``center="time"`` gives the EOFs of anomalies. The model keeps that mean.
        max_params : int, optional
            In a lazy dense model, this also sets the capacity for each slice.

        Returns
        -------
        xarray.Dataset or xarray.DataTree
            The models of a DataArray are one Dataset. A Dataset gives a tree, with such a child for
            each field. Grids, flags and all else stay in its root. In a DataTree, each group gets
            such children.
        """
        arguments = dict(locals())
        from .models.fitting import fit_array
        from .models.targets import Targets
        from .models.trees import fit_fields

        targets = Targets.from_arguments(arguments)
        data: Any = self._data
        models: Any
        if isinstance(data, xr.DataArray):
            models = fit_array(data, dims, weights, targets.of_array(data.name))
        else:
            models = fit_fields(data, dims, weights, targets, targets.named)
        return models  # type: ignore[no-any-return]

    def compress(
        self,
        store: Any,
        dims: Dims = None,
        *,
        rel_error: Bound = None,
        rmse: Bound = None,
        max_error: Bound = None,
        pointwise_error: Bound = None,
        keep_values: Sequence[float] | Mapping[Hashable, Sequence[float]] | None = None,
        block: Mapping[str, int] | None = None,
        mode: Literal["w", "w-", "a", "r+"] | None = None,
        append_dim: str | None = None,
        region: Literal["auto"] | Mapping[Hashable, slice | Literal["auto"]] | None = None,
        storage_options: dict[str, Any] | None = None,
        progress: Literal["auto"] | bool = "auto",
        dry_run: bool = False,
    ) -> CompressionReport:
        """Write an archive with a guaranteed error. It runs when called.

        It is plain Zarr, so ``xr.open_zarr(store)`` opens it. ``engine="hkopa"`` also restores
        packing and the types of attributes. The write is all or nothing.

        Parameters
        ----------
        store : path, URL or zarr store
        dims : sequence of str, optional
            The dimensions fitted together: the last two by default. Include time for far fewer
            bytes.
        rel_error : float or mapping, optional
            The most RMSE / standard deviation in any slice, as decoded. The standard deviation
            includes the contrasts of the mean map, so for climate data prefer ``rmse``.
        rmse : float or mapping, optional
            The most RMSE in any slice, in the data's units.
        max_error : float or mapping, optional
            The most error in any cell, in the data's units. 0 is lossless. It may be given together
            with ``rmse``.
        pointwise_error : float or mapping, optional
            The most error in any cell, as a share of its value. Signs and zeros stay.
            For any target, a mapping gives one for each variable. A variable that it names is
            compressed even if it looks like a grid or a flag, and those named in none are exact.
            A DataArray over some of a variable's dimensions gives a target that varies along them.
        keep_values : sequence of float, or mapping, optional
            Values that stay exact, and that no other cell takes, such as ``[0]`` for rain.
        block : mapping, optional
            The length of a chunk along some dimensions, as in ``{"time": 120}``. The others are cut
            so that a chunk holds about two million cells. Only the first write sets the chunks.
        mode : {"w-", "w", "a"}, optional
            "w" replaces an existing Zarr store, once the archive is complete. "a" adds variables to
            an archive, and refuses any that it has.
        append_dim : str, optional
            Add to an archive along this dimension. The other keywords default to its own.
        region : "auto" or mapping, optional
            Replace cells of an archive: those with the data's labels, or as in
            ``{"time": slice(8, 12)}``. Jobs whose regions lie in different chunks may run at once.
        storage_options : dict, optional
            For fsspec, when ``store`` is a URL, as in ``{"anon": False, "profile": "work"}``.
        progress : {"auto", True, False}, default "auto"
            Show progress in a terminal or notebook: after two seconds, at once, or never.
        dry_run : bool, default False
            Write nothing, and estimate the report from a sample of chunks.

        Returns
        -------
        CompressionReport
        """
        from .archives.compressing import Destination, compress
        from .archives.recipes import Settings

        bounds = {
            "rel_error": rel_error,
            "rmse": rmse,
            "max_error": max_error,
            "pointwise_error": pointwise_error,
        }
        settings = Settings(dims, bounds, block, keep_values)
        where = Destination(store, mode, append_dim, region, storage_options)
        return compress(self._data, where, settings, progress, dry_run=dry_run)


class _FlatAccessor(_DataAccessor[Flat, Models]):
    """What a DataArray and a Dataset have in common."""

    def denoise(
        self,
        dims: Dims = None,
        *,
        sigma: float | None = None,
        out_of_core: Literal["auto"] | bool = "auto",
    ) -> Flat:
        """Remove white noise from each slice over ``dims``, lazily if the data is on Dask.

        ``dims`` defaults to the last two. The keywords are those of :func:`xr_hkopa.denoise`.
        """
        from .restoring import denoise

        clean: Flat = denoise(self._data, dims, sigma, out_of_core)
        return clean

    def fill(
        self,
        dims: Dims = None,
        *,
        time_dim: Hashable = "auto",
        everywhere: bool = False,
        return_error: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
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
            The dimension along which the same places recur, fitted or looped. "auto" goes by names
            and coordinates, and otherwise takes the first of three or more ``dims``.
        everywhere : bool, default False
            Also fill cells that are never observed along ``time_dim``, such as land.
        return_error : bool, default False
            Return a pair: the filled data, and the held-out RMSE of each slice.
        bounds, out_of_core, seed
            As for :func:`xr_hkopa.fill`.
        """
        from .restoring import fill

        filled, error = fill(self._data, dims, time_dim, everywhere, out_of_core, seed, bounds)
        return (filled, error) if return_error else filled


class DataArrayAccessor(_FlatAccessor[xr.DataArray, xr.Dataset]):
    """``DataArray.hkopa``."""

    # The plotting layer sets this, because this layer may not import it.
    _plotter: ClassVar[Callable[[xr.DataArray], Any]]

    def assess(self, decoded: xr.DataArray | xr.Dataset, dim: Hashable = None) -> xr.Dataset:
        """Measure what a lossy copy keeps of this array.

        The result is lazy if either side is on Dask, and computing all of it takes one read of
        each. A cell is missing if it is NaN, a declared fill value, or outside the valid range.
        Errors are measured where both sides have a value.

        Parameters
        ----------
        decoded : xarray.DataArray or xarray.Dataset
            An array on the same grid, or a model of this one.
        dim : str, optional
            The dimension of ``variance_kept``. The default is time, or else the first dimension.

        Returns
        -------
        xarray.Dataset
            ``rmse``, ``max_error`` and ``bias`` are in the data's units. ``missing_changed``
            counts the cells that are missing on one side only. ``variance_kept`` is the copy's
            variance along ``dim`` over the source's, at each place. ``power_kept`` is the same
            ratio for the mean power spectrum along the last dimension, by ``wavenumber``.

        Examples
        --------
        >>> import numpy as np
        >>> data = xr.DataArray(np.arange(12.0).reshape(3, 4), dims=("time", "x"))
        >>> float(data.hkopa.assess(data + 0.5)["bias"])
        0.5
        """
        from .assessing import assess

        return assess(self._data, decoded, dim)

    @property
    def plot(self) -> Any:
        """The plots of data, as in ``air.hkopa.plot.assessment(decoded)``."""
        return type(self)._plotter(self._data)


class _ModelAccessor:
    """What a model offers, whether it is a Dataset or a node of a DataTree."""

    # Set by the plotting layer, which this one may not import.
    _plotter: ClassVar[Callable[[xr.Dataset], Any]]
    _data: Any

    @property
    def _model(self) -> xr.Dataset:
        raise NotImplementedError

    def to_kronecker_sum(self) -> KroneckerSum | BlockSum:
        """The model of a single slice, whole. Select the slice first."""
        from .models.layouts import single_slice

        model = single_slice(self._model).in_memory()
        assert isinstance(model, KroneckerSum | BlockSum)
        return model

    def components(self, term: Terms = None) -> xr.DataArray:
        """The tile ``b`` of each term, of unit norm. With EOF configurations these are the EOFs.

        A dimension that the tile spans whole has the data's coordinates, and one of length 1 is
        dropped. Any other becomes ``lat_in_tile`` and so on. Cells that the data never had are NaN.

        Parameters
        ----------
        term : int or sequence of int, optional
            Numbered from 0. The terms must share one configuration, in every slice.
        """
        from .._arrays.terms import Side
        from .models.components import labelled_factor

        return labelled_factor(self._model, term, Side.RIGHT)

    def scores(self, term: Terms = None) -> xr.DataArray:
        """``scale * a`` of each term, at the centre of each tile, in the data's units.

        With EOF configurations these are the principal components. See ``components``.
        """
        from .._arrays.terms import Side
        from .models.components import labelled_factor

        return labelled_factor(self._model, term, Side.LEFT)

    def explained_variance_ratio(self) -> xr.DataArray:
        """The share of the data's variance that each term adds, under the fit's weights.

        The variance is about ``center``, or else about the mean of the slice. So with
        ``center="time"`` it is the variance in time, as for EOFs. Otherwise the mean map counts as
        variance too, and a term that only holds the mean has no share.
        """
        from .models.layouts import open_model

        return open_model(self._model).explained()

    def _reduce(self, *arguments: Any) -> Any:
        from .models.analysis.reductions import Reduction, reduce_model

        return reduce_model(self._model, Reduction(*arguments))

    def mean(self, dim: Dims = None, *, weights: xr.DataArray | None = None, by: Any = None) -> Any:
        """``reconstruct().weighted(weights).mean(dim)``, computed from the factors.

        It is lazy if the model is, and reads only the blocks that the selection and the weights
        touch. Missing cells are left out. A model gives a DataArray, and a tree a Dataset.

        Parameters
        ----------
        dim : str or sequence of str, optional
            All dimensions by default, or those of ``by``.
        weights : xarray.DataArray, optional
        by : str, xarray.DataArray or mapping, optional
            Group first, as ``groupby`` does: ``by="time.month"`` gives a climatology, and
            ``by={"time": xr.groupers.TimeResampler("YS")}`` gives annual means. xarray does that
            work, on the expanded cells.
        """
        return self._reduce("mean", dim, weights, by)

    def sum(self, dim: Dims = None, *, weights: xr.DataArray | None = None, by: Any = None) -> Any:
        """``reconstruct().weighted(weights).sum(dim)``, computed from the factors. See ``mean``."""
        return self._reduce("sum", dim, weights, by)

    def dot(self, other: xr.DataArray, dim: Dims = None, *, skipna: bool = False) -> Any:
        """``xr.dot(reconstruct(), other, dim=dim)``, computed from the factors.

        It gives trends, regressions, regional means and regridding. By default it sums over the
        dimensions that both have. The result is NaN where a missing cell has a weight that is not
        zero. With ``skipna=True``, a missing cell counts as zero. See ``mean``.
        """
        return self._reduce("dot", dim, other, None, skipna)

    def append_to(
        self,
        store: Any,
        dim: str,
        *,
        storage_options: dict[str, Any] | None = None,
        progress: Literal["auto"] | bool = "auto",
    ) -> None:
        """Join this model to the end of one in a Zarr store, as :func:`xr_hkopa.concat` would.

        Only the new blocks are written, except that a dense store is converted once when it is
        first extended along a fitted dimension. The write is all or nothing, as that of an archive
        is. Of two appends that overlap, one raises ``FileExistsError`` and changes nothing.

        Parameters
        ----------
        store : path, URL or zarr store
        dim : str
            A looped or a fitted dimension.
        storage_options : dict, optional
            For fsspec, when ``store`` is a URL.
        progress : {"auto", True, False}, default "auto"
        """
        from .models.extending.appending import append

        append(self._data, store, dim, storage_options, progress)

    def summary(self) -> pd.DataFrame:
        """A table with a row for each term of each slice."""
        from .models.layouts import open_model

        return open_model(self._model).table()

    @property
    def plot(self) -> Any:
        """The plots of a single slice, as in ``model.hkopa.plot.scree()``."""
        return type(self)._plotter(self._model)


class DatasetAccessor(_FlatAccessor[xr.Dataset, xr.DataTree], _ModelAccessor):
    """``Dataset.hkopa``, on data or on a model."""

    @property
    def _model(self) -> xr.Dataset:
        return self._data

    def transform(self, data: xr.DataArray, *, weights: xr.DataArray | None = None) -> xr.Dataset:
        """A model of other data, in which each ``b`` stays and each ``a`` is fitted anew.

        It takes one read, and is lazy on Dask. Missing cells are left out. The offset stays.

        Parameters
        ----------
        data : xarray.DataArray
            On the same grid and in the same units. It may have any length along a dimension that
            the tiles do not span, and further looped dimensions.
        weights : xarray.DataArray, optional
            By default those of the fit. Give them where those do not suit the new data, as when
            they vary in time.
        """
        from .models.transform import transform

        return transform(self._data, data, weights)

    def reconstruct(
        self, n_terms: int | None = None, *, terms: Sequence[int] | None = None, mask: bool = True
    ) -> xr.DataArray:
        """The approximation, with the name, attributes, coordinates and dimensions of the input.

        It is lazy if the model is, or if a slice is too large to gather. A model may first be
        selected along any dimension, fitted ones too.

        Parameters
        ----------
        n_terms : int, optional
            Use only the first terms of each slice.
        terms : sequence of int, optional
            Use only the terms with these numbers, and any offset.
        mask : bool, default True
            Put the missing cells back. Otherwise they hold whatever the terms give there, which
            is no estimate to rely on: ``fill`` makes one.
        """
        from .models.reconstruct import reconstruct

        return reconstruct(self._data, n_terms, mask, terms)


class DataTreeAccessor(_DataAccessor[xr.DataTree, xr.DataTree], _ModelAccessor):
    """``DataTree.hkopa``, on data in groups, on the models of a Dataset, or on one of those."""

    @property
    def _model(self) -> xr.Dataset:
        if self._data.children and schema.SOURCE_KEY not in self._data.attrs:
            raise ValueError(
                f"choose one of the models {list(self._data.children)}, as in tree[name]"
            )
        return self._data.to_dataset()

    def _reduce(self, *arguments: Any) -> Any:
        from .models.analysis.reductions import Reduction
        from .models.trees import reduce_tree

        if schema.SOURCE_KEY in self._data.attrs:
            return super()._reduce(*arguments)
        return reduce_tree(self._data, Reduction(*arguments))

    def transform(
        self, data: xr.DataArray | xr.Dataset | xr.DataTree, *, weights: xr.DataArray | None = None
    ) -> xr.DataTree | xr.Dataset:
        """Project a Dataset on these models, or a DataArray on a child.

        See :meth:`DatasetAccessor.transform`.
        """
        from .models.transform import transform
        from .models.trees import transform_tree

        if schema.SOURCE_KEY in self._data.attrs:
            return transform(self._model, data, weights)
        return transform_tree(self._data, data, weights)

    def reconstruct(
        self, n_terms: int | None = None, *, terms: Sequence[int] | None = None, mask: bool = True
    ) -> xr.Dataset | xr.DataArray | xr.DataTree:
        """Rebuild the Dataset that was fitted, or a child's DataArray.

        The keywords are those of :meth:`DatasetAccessor.reconstruct`.
        """
        from .models.reconstruct import reconstruct
        from .models.trees import reconstruct_tree

        if schema.SOURCE_KEY in self._data.attrs:
            return reconstruct(self._model, n_terms, mask, terms)
        return reconstruct_tree(self._data, n_terms, mask, terms)


def concat(models: Iterable[Models], dim: str) -> Models:
    """Join models along a looped or a fitted dimension, lazily if they are lazy.

    The models may be of any kinds and capacities, or trees of models. Along a fitted dimension
    the result is a model by blocks. Its ``rel_error`` is then NaN unless all the models are sparse,
    since a dense model does not keep the mean of its data.

    Parameters
    ----------
    models : sequence of xarray.Dataset or of xarray.DataTree
        On the same grid and in the same units, with no label along ``dim`` repeated.
    dim : str
        A name that the models lack becomes a looped dimension.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = xr.DataArray(rng.normal(size=(9, 8, 8)), dims=("time", "y", "x"))
    >>> parts = [part.hkopa.fit(data.dims, n_terms=1) for part in (data[:5], data[5:])]
    >>> concat(parts, "time").hkopa.reconstruct().shape
    (9, 8, 8)
    """
    from .models.extending import joining

    joined: Any = joining.concat(models, dim)
    return cast(Models, joined)


def register() -> None:
    xr.register_dataarray_accessor("hkopa")(DataArrayAccessor)
    xr.register_dataset_accessor("hkopa")(DatasetAccessor)
    xr.register_datatree_accessor("hkopa")(DataTreeAccessor)
