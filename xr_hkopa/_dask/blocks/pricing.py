"""The first read of a fit by blocks: pricing them, sharing out the target, and choosing "auto"."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from ..._arrays.inputs import float_dtype
from ..._arrays.moments import Moments
from ..._arrays.sizes import SAMPLE_SLICES
from ..._arrays.thresholds import LARGE_ARRAY, is_large
from ..._arrays.types import Array, Objects, Shape
from ..._blocks.blocking import Blocking, auto_blocks
from ..._blocks.dense import DenseSolver
from ..._blocks.solver import Allocation, BlockSolver
from ..._dense.fitting import best_model
from ..._dense.options import Options, Plan, make_plan
from ..._dense.sources import ArraySource
from ..in_memory import slice_at
from ..mapping import map_chunks, one_each
from ..progress import compute_watched
from ..stacks import checked_slices, in_regions
from ..threads import one_blas_thread
from .regions import region_for

#: A slice taken whole is assumed to cost this share less than in the largest blocks.
WHOLE_GAIN = 0.08


class _PricedRegion(NamedTuple):
    points: list[Array]  # for each solver
    moments: Moments


class PricedSlice(NamedTuple):
    allocations: list[Allocation]  # for each solver
    moments: Moments

    def rel_error(self, number: int = 0) -> float:
        spread = self.moments.std * math.sqrt(self.moments.weight)
        return self.allocations[number].error / (spread or 1)


def _price(values: Array, weights: Array | None, solvers: Sequence[BlockSolver]) -> Array:
    ndim = len(solvers[0].blocking.block)
    out = np.empty(values.shape[:-ndim] + (1,) * ndim, object)
    with one_blas_thread():
        for index, region in checked_slices(values, weights, ndim):
            moments = Moments.of(*region)
            points = [solver.price(region) for solver in solvers]
            out[index + (0,) * ndim] = _PricedRegion(points, moments)
    return out


def _share(priced: Objects, solvers: Sequence[BlockSolver], dtype: np.dtype[Any]) -> Array:
    out = np.empty(priced.shape[: -len(solvers[0].blocking.block)], object)
    for index in np.ndindex(out.shape):
        regions = priced[index]
        moments = reduce(operator.add, (region.moments for region in regions.flat))
        allocations = []
        for number, solver in enumerate(solvers):
            nested = np.empty((*regions.shape, 1), object)
            for place in np.ndindex(regions.shape):
                nested[(*place, 0)] = regions[place].points[number]
            allocations.append(solver.share_out(np.block(nested.tolist()), moments, dtype))
        out[index] = PricedSlice(allocations, moments)
    return out


def price_slices(values: Any, weights: Any, solvers: Sequence[BlockSolver], region: Shape) -> Array:
    """A ``PricedSlice`` for each slice, computed now. Every solver's block divides the region."""
    ndim = len(region)
    values, weights = in_regions(values, weights, region)
    price = partial(_price, solvers=solvers)
    priced = map_chunks(price, [values, weights], one_each(values, ndim), "price")
    share = partial(_share, solvers=solvers, dtype=float_dtype(values.dtype))
    shared = map_chunks(share, [priced], values.chunks[:-ndim], "share")
    # As delayed chunks, since Dask would take a lone tuple for an array of its own.
    progress = solvers[0].blocking.options.progress
    chunks = compute_watched(shared.to_delayed().ravel(), progress, "price")
    out = np.empty(shared.shape, object)
    for where, chunk in zip(da.core.slices_from_chunks(shared.chunks), chunks, strict=True):
        out[(*where, ...)] = chunk
    return out


def _cost(options: Options, n_params: float, error: float, is_met: bool) -> tuple[bool, float]:
    """What blocks are compared by: the size if an error is met, and otherwise the error."""
    return (False, n_params) if is_met and options.to_error else (True, error**2)


def _cost_of_blocks(priced: Array, number: int, options: Options) -> tuple[bool, float]:
    allocations = [each.allocations[number] for each in priced.flat]
    error = math.hypot(*(each.rel_error(number) for each in priced.flat))
    is_met = all(allocation.stop_reason == options.error_name for allocation in allocations)
    return _cost(options, sum(allocation.n_params for allocation in allocations), error, is_met)


def _cost_of_whole(values: Array, weights: Array | None, plan: Plan) -> tuple[bool, float]:
    errors = []
    n_params = 0
    is_met = True
    with one_blas_thread():
        for _, observed in checked_slices(values, weights, len(plan.shape)):
            if (moments := Moments.of(*observed)).count:
                model = best_model(ArraySource(*observed, moments), plan)
                errors.append(model.rel_error)
                n_params += model.n_params
                is_met &= model.rel_error <= (plan.options.relative_to(moments.std).rel_error or 0)
    return _cost(plan.options, n_params, math.hypot(*errors), is_met)


def _trial_slices(values: Any, weights: Any, ndim: int) -> tuple[Any, Any]:
    loop = values.shape[:-ndim]
    picks = np.linspace(0, math.prod(loop) - 1, SAMPLE_SLICES).round().astype(int)
    indices = [tuple(map(int, np.unravel_index(pick, loop))) for pick in picks]
    join = np.ma.stack if isinstance(values, np.ma.MaskedArray) else np.stack
    few = None if weights is None else np.stack([slice_at(weights, index) for index in indices])
    return join([values[index] for index in indices]), few


def choose_blocks(values: Any, weights: Any, ndim: int, options: Options) -> tuple[Blocking, Any]:
    """The blocks of "auto" toward a size or an error, which may be one block for the whole slice.

    The second result is that of ``price_slices``, if every slice was priced on the way.
    """
    shape = values.shape[-ndim:]
    whole = Blocking.of(shape, shape, options)
    most = options.most_params(math.prod(shape))
    blocks = auto_blocks(shape, True)
    offered = [Blocking.of(shape, block, options, len(blocks) - 1) for block in blocks]
    solvers = [DenseSolver(blocking) for blocking in offered if blocking.least_params <= most]
    if not solvers:
        return whole, None
    is_sampled = math.prod(values.shape[:-ndim]) > SAMPLE_SLICES
    if is_sampled:
        values, weights = _trial_slices(values, weights, ndim)
    is_small = not is_large(shape)
    if is_small:
        values, weights = dask.compute(values, weights, traverse=False)
    priced = price_slices(values, weights, solvers, region_for(values, solvers[-1].blocking.block))
    costs = [_cost_of_blocks(priced, number, options) for number in range(len(solvers))]
    best = costs.index(min(costs))
    # A large slice is taken whole unless smaller blocks clearly beat the largest.
    of_whole = (costs[-1][0], costs[-1][1] * (1 - WHOLE_GAIN))
    if is_small:
        try:
            plan = make_plan(replace(options, block=None), shape)
        except ValueError:  # the budget is too small for one term of the whole
            of_whole = (True, math.inf)
        else:
            of_whole = _cost_of_whole(values, weights, plan)
    if of_whole <= costs[best]:
        return whole, None
    if not is_small and math.prod(shape) <= LARGE_ARRAY:
        # The sizes were compared on few tiles, and another read costs little.
        return Blocking.of(shape, solvers[best].blocking.block, options), None
    for each in priced.flat:
        each.allocations[:] = [each.allocations[best]]
    return solvers[best].blocking, None if is_sampled else priced
