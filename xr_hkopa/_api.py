"""The public functions on plain arrays, NumPy or Dask.

Whatever is slow to import is imported when first called.
"""

from __future__ import annotations

import operator
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import tiling
from ._arrays.configs import check_config, sides
from ._arrays.inputs import check_shape, check_weights_shape, float_dtype
from ._arrays.missing import with_nan
from ._dask.routes import choose_route
from ._dask.slices import Stack, is_dask
from ._dense.options import Options, Solver, center_axes
from ._model.block_sum import BlockSum
from ._model.kronecker_sum import KroneckerSum
from ._paper.rules import StopRule


def _unlabelled(array: Any) -> Any:
    """A NumPy or Dask array, from those or from whatever wraps or resembles them."""
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = array.data
    return array if is_dask(array) else np.asanyarray(array)


def _real(array: Any) -> Any:
    array = _unlabelled(array)
    float_dtype(array.dtype)
    check_shape(array.shape)
    return with_nan(array)


def fit(
    array: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    configs: Sequence[Sequence[int]] | None = None,
    n_terms: int | None = None,
    budget: float | None = None,
    rel_error: float | None = None,
    rmse: float | None = None,
    explained: float | None = None,
    sparse: bool = False,
    block: Sequence[int | None] | Literal["auto"] | None = None,
    stop: StopRule | None = None,
    max_terms: int | None = None,
    max_params: int | None = None,
    criterion: Literal["bic", "aic", "mse"] | float = "bic",
    search: Literal["fast", "exhaustive"] = "fast",
    candidates: Sequence[Sequence[int]] | None = None,
    refine: Literal[False, "end", "each"] = "end",
    center: bool | int | Sequence[int] = False,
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
) -> KroneckerSum | BlockSum:
    """Approximate an array by a short sum of Kronecker products.

    The method is that of Cai, Chen and Xiao, "Hybrid Kronecker Product Decomposition and
    Approximation" (2019). Give at most one target: ``configs``, ``n_terms``, ``budget``,
    ``rel_error``, ``rmse`` or ``explained``. With none, terms are added until the next one looks
    like noise. A keyword that has no effect on the fit gives a warning.

    Parameters
    ----------
    array : array_like or dask.array.Array
        Real numbers, in any number of dimensions. NaN and masked cells are left out, and so is a
        familiar fill value such as -9999 that lies far from the rest. It is never modified. A
        Dask array is fitted when you call, not lazily.
    configs : sequence of tuple of int, optional
        Known configurations, one for each term, repeats allowed. They are fitted by backfitting.
    n_terms : int, optional
        Search for exactly this many terms, or fewer if nothing is left to fit.
    budget : int or float, optional
        The lowest error within this many parameters. Below 1, it is a share of ``array.size``.
    rel_error : float, optional
        The fewest parameters for which RMSE / standard deviation is at most this.
    rmse : float, optional
        The fewest parameters for which the RMSE, in the data's units, is at most this.
    explained : float, optional
        Search until this share of the variance is explained, about ``center`` or else the mean.
    sparse : bool, default False
        Let each tile use only the terms that it needs. The model is far smaller for its error and
        far quicker to fit, but has too many terms to read. It needs ``budget``, ``rel_error`` or
        ``rmse``, and chooses its own blocks unless ``block`` is given.
    block : tuple of int or "auto", optional
        Fit a model to each block of this shape, where None takes an axis whole. It is the mode for
        anything large. ``budget``, ``rel_error`` and ``max_params`` are of the whole array, and are
        shared out among the blocks. Other targets hold for each block, and configurations are of a
        block. "auto" chooses the shape, and takes the array whole where blocks would hurt.
    stop : {"noise", "criterion", "storage"} or callable, optional
        Stop at the first term that noise could have given, that does not lower the criterion, or
        that explains less for each parameter than a cell of the data holds. A callable gets the
        history after each term, and returns True to keep that term and stop.
    max_terms : int, optional
        A ceiling on terms. It is 20 under a ``stop`` rule, and otherwise none.
    max_params : int, optional
        A ceiling on parameters. The search passes over terms that would break it.
    criterion : {"bic", "aic", "mse"} or float, default "bic"
        The penalty for each parameter when the search compares configurations.
    search : {"fast", "exhaustive"}, default "fast"
        "exhaustive" scores every configuration exactly at every step, as the paper does.
    candidates : sequence of tuple of int, optional
        Search these configurations only.
    refine : {"end", "each", False}, default "end"
        When to backfit the terms found. With False they stay in the order found. Otherwise they
        are orthogonalized and sorted by scale.
    center : bool, int or tuple of int, default False
        True takes out one number, the mean of all cells, as ``offset``. Axes take out the mean
        along them, as ``center``: for EOFs, give the axis of time.
    pad : {"auto", False}, default "auto"
        Extend awkward sizes, such as 241, where that gives a better model.
    weights : array_like, optional
        Weights on the squared error, which broadcast to the array.
    tol : float, optional
        Backfitting ends when sweeps lower the squared error by less than this share. The
        default is 1e-6 with ``configs``, 1e-4 for a size or error, otherwise 2e-3.
    max_sweeps : int, optional
        Or after this many sweeps: 100 with ``configs``, 20 for a size or error, otherwise 10.
        A large array gets 5 for a size or error. In chunks, each sweep is a read, so there are
        fewer.
    n_starts : int, default 1
        Backfit from this many starts, in different orders, and keep the best. It has no effect on
        ``budget`` and ``rel_error``, which try exchanges of their own.
    out_of_core : {"auto", True, False}, default "auto"
        For Dask data: fit chunk by chunk, or gather the array. "auto" gathers up to 128 MiB.
    solver : {"auto", "svd_compressed", "subspace"}, default "auto"
        Where the leading components of a Dask array come from: ``dask.array.linalg.svd_compressed``
        or our own subspace iteration. Naming one fits in chunks. "auto" takes the first for known
        configurations with a factor over ``max_factor_size``, and otherwise the second.
    max_factor_size : int, optional
        A search leaves out configurations with a factor of more numbers than this. In chunks, the
        default is 2**20, or four times the square root of the size if that is more.
    progress : {"auto", True, False}, default "auto"
        Show progress in a terminal or notebook: after two seconds, at once, or never.
    checkpoint : path, optional
        A folder in which to keep the work so far. The same call then goes on from there.
    seed : int, default 0
        The same call gives the same model.

    Returns
    -------
    KroneckerSum or BlockSum
        The second if ``block`` or ``sparse`` is given.

    Raises
    ------
    ValueError
        If a target of error cannot be met within a ceiling, or within the data's precision.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> model = fit(np.kron(rng.normal(size=(3, 5)), rng.normal(size=(5, 7))))
    >>> [term.config for term in model.terms], model.stop_reason
    ([(3, 5)], 'exact')
    """
    arguments = dict(locals())
    values = _real(array)
    if not isinstance(center, bool | np.bool_ | str):
        center = np.lib.array_utils.normalize_axis_tuple(center, values.ndim, "center")
    options = Options.from_arguments(
        arguments | {"center": center_axes(center, range(values.ndim))}
    )
    if weights is not None:
        weights = _unlabelled(weights)
        check_weights_shape(weights, values.shape)
    stack = Stack(values, weights, values.ndim)
    route = choose_route(options, stack)
    if route.plan is None:
        from ._dask.blocks.fitting import block_sum, fit_blocks

        return block_sum(fit_blocks(stack, options, route), stack.dtype)
    if route.name == "memory":
        from ._dask.in_memory import fit_in_memory

        model = fit_in_memory(stack, route.plan)[()]
    else:
        from ._dask.in_chunks import fit_in_chunks

        found = fit_in_chunks(stack, route.plan, route.name == "large")[()]
        model = found if isinstance(found, KroneckerSum) else found.compute()
    return model if block is None else BlockSum._of_whole(model)


def rearrange(array: ArrayLike, config: Sequence[int]) -> Any:
    """Lay an array out as a matrix with one row for each tile.

    This turns ``np.kron(a, b)`` into ``np.outer(a, b)``, for ``config = a.shape``. So the best
    terms of one configuration are the SVD of the result.

    Parameters
    ----------
    array : array_like or dask.array.Array
        A Dask array, in any chunks, gives a lazy result.
    config : tuple of int
        The number of tiles along each axis.

    Examples
    --------
    >>> rearrange(np.arange(8).reshape(2, 4), (1, 2))
    array([[0, 1, 4, 5],
           [2, 3, 6, 7]])
    """
    values = _unlabelled(array)
    check_shape(values.shape)
    checked = check_config(config, values.shape)
    if is_dask(values):
        from ._dask import rearrange as lazy

        return lazy.rearrange(values, checked)
    return _own(tiling.rearrange(values, checked), values)


def unrearrange(matrix: ArrayLike, config: Sequence[int], shape: Sequence[int]) -> Any:
    """Undo :func:`rearrange`, giving an array of ``shape``.

    Examples
    --------
    >>> unrearrange(np.array([[0, 1, 4, 5], [2, 3, 6, 7]]), (1, 2), (2, 4))
    array([[0, 1, 2, 3],
           [4, 5, 6, 7]])
    """
    values = _unlabelled(matrix)
    sizes = tuple(map(operator.index, shape))
    check_shape(sizes)
    checked = check_config(config, sizes)
    if values.shape != (expected := sides(checked, sizes)):
        raise ValueError(
            f"configuration {checked} of shape {sizes} rearranges to shape {expected}, "
            f"but the matrix has shape {values.shape}"
        )
    if is_dask(values):
        from ._dask import rearrange as lazy

        return lazy.unrearrange(values, checked, sizes)
    return _own(tiling.unrearrange(values, checked, sizes), values)


def _own(result: Any, source: Any) -> Any:
    """Copy a result that is a view. Otherwise writing to it would change the input."""
    return result.copy() if np.may_share_memory(result, source) else result


def fill(
    array: ArrayLike,
    *,
    time_axis: int | Literal["auto"] | None = "auto",
    everywhere: bool = False,
    return_error: bool = False,
    bounds: tuple[float | None, float | None] | None = None,
    out_of_core: Literal["auto"] | bool = "auto",
    seed: int = 0,
) -> Any:
    """Replace missing cells, and leave observed ones bit for bit.

    Some observed cells are hidden, in patches shaped like the real gaps, to choose the size of the
    model. The gaps are then filled from all observed cells. Time steps that are wholly missing
    are interpolated from those around them, and from any cycle.

    Parameters
    ----------
    array : array_like or dask.array.Array
        NaN and masked cells are missing. A Dask array gives a lazy result.
    time_axis : int or None, default "auto"
        The axis along which the same places recur. "auto" is the first of three or more.
    everywhere : bool, default False
        Also fill cells that are never observed along the time axis, such as land.
    return_error : bool, default False
        Also return the RMSE on the hidden cells, which is NaN if there was nothing to fill.
    bounds : (low, high), optional
        Limits on the filled values, where None is no limit. By default, a field with no negative
        value gets no negative fill.
    out_of_core : {"auto", True, False}, default "auto"
        For Dask data: work in overlapping regions, as "auto" does above 128 MiB.
    seed : int, default 0
        Chooses the hidden cells.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 13), np.arange(1.0, 13))
    >>> table[5, 6] = np.nan
    >>> round(fill(table)[5, 6])
    42
    """
    from ._dask.restoring import Filler, restore

    values = _real(array)
    if time_axis == "auto":
        time_axis = -values.ndim if values.ndim > 2 else None
    elif time_axis is not None:
        time_axis = np.lib.array_utils.normalize_axis_index(time_axis, values.ndim, "time_axis")
        time_axis -= values.ndim
    filled, error = restore(
        values, values.ndim, Filler(time_axis, everywhere, seed, bounds), out_of_core
    )
    return (filled, error if is_dask(error) else float(error)) if return_error else filled


def denoise(
    array: ArrayLike, *, sigma: float | None = None, out_of_core: Literal["auto"] | bool = "auto"
) -> Any:
    """Remove white noise, by shrinking the terms of several tile sizes on shifted grids.

    Parameters
    ----------
    array : array_like or dask.array.Array
        Missing cells stay missing. A Dask array gives a lazy result.
    sigma : float, optional
        The standard deviation of the noise, in the data's units. By default it is estimated.
    out_of_core : {"auto", True, False}, default "auto"
        For Dask data: work in overlapping regions, as "auto" does above 128 MiB.

    Examples
    --------
    >>> clean = np.outer(np.sin(np.arange(96) / 9), np.cos(np.arange(96) / 7))
    >>> noisy = clean + np.random.default_rng(0).normal(scale=0.3, size=clean.shape)
    >>> bool(np.std(denoise(noisy) - clean) < 0.06)
    True
    """
    from ._dask.restoring import Denoiser, restore

    values = _real(array)
    return restore(values, values.ndim, Denoiser(sigma), out_of_core)[0]
