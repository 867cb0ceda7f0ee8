"""The first read of a fit by blocks: pricing them, sharing out the target, and choosing "auto"."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.geometry import boxes, edges_of
from ..._arrays.moments import Moments
from ..._arrays.sizes import SAMPLE_SLICES
from ..._arrays.thresholds import LARGE_ARRAY, is_large
from ..._arrays.types import Array, Objects, Shape
from ..._blocks.blocking import Blocking, auto_blocks
from ..._blocks.dense import DenseSolver
from ..._blocks.solver import Allocation, BlockSolver
from ..._dense.fitting import best_model
from ..._dense.options import Options
from ..._dense.plan import Plan, make_plan
from ..._dense.sources import ArraySource
from ..._model.base import Observed
from ..mapping import map_chunks
from ..progress import compute_watched
from ..slices import Stack, slice_at
from ..stacks import in_regions
from ..threads import one_blas_thread
from .regions import for_each_block, region_for

#: A slice taken whole is assumed to cost this share less than in the largest blocks.
WHOLE_GAIN = 0.08


@dataclass(frozen=True)
class _PricedRegion:
    points: list[Array]  # for each solver
    moments: Moments


class PricedSlice(NamedTuple):
    allocations: list[Allocation]  # for each solver
    moments: Moments

    def rel_error(self, number: int = 0) -> float:
        spread = self.moments.std * math.sqrt(self.moments.weight)
        return self.allocations[number].error / (spread or 1)


def _price(region: Observed, solvers: Sequence[BlockSolver]) -> _PricedRegion:
    moments = Moments.of(*region)
    return _PricedRegion([solver.price(region) for solver in solvers], moments)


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


def price_slices(stack: Stack, solvers: Sequence[BlockSolver], region: Shape) -> Array:
    """A ``PricedSlice`` for each slice, computed now. Every solver's block divides the region."""
    price = partial(_price, solvers=solvers)
    priced = for_each_block(price, in_regions(stack, region), region, name="price")
    share = partial(_share, solvers=solvers, dtype=stack.dtype)
    shared = map_chunks(share, [priced], priced.chunks[: -stack.ndim], "share")
    # As delayed chunks, since Dask would take a lone tuple for an array of its own.
    progress = solvers[0].blocking.options.progress
    chunks = compute_watched(shared.to_delayed().ravel(), progress, "price")
    out = np.empty(shared.shape, object)
    for box, chunk in zip(boxes(edges_of(shared.chunks)), chunks, strict=True):
        where: Any = (*box, ...)
        out[where] = chunk
    return out


def _cost(options: Options, n_params: float, error: float, is_met: bool) -> tuple[bool, float]:
    """What blocks are compared by: the size if an error is met, and otherwise the error."""
    return (False, n_params) if is_met and options.to_error else (True, error**2)


def _cost_of_blocks(priced: Array, number: int, options: Options) -> tuple[bool, float]:
    allocations = [each.allocations[number] for each in priced.flat]
    error = math.hypot(*(each.rel_error(number) for each in priced.flat))
    is_met = all(allocation.stop_reason == options.error_name for allocation in allocations)
    return _cost(options, sum(allocation.n_params for allocation in allocations), error, is_met)


def _cost_of_whole(stack: Stack, plan: Plan) -> tuple[bool, float]:
    errors = []
    n_params = 0
    is_met = True
    with one_blas_thread():
        for _, observed in stack.slices():
            if (moments := Moments.of(*observed)).count:
                model = best_model(ArraySource(*observed, moments), plan)
                errors.append(model.rel_error)
                n_params += model.n_params
                is_met &= model.rel_error <= (plan.options.relative_to(moments.std).rel_error or 0)
    return _cost(plan.options, n_params, math.hypot(*errors), is_met)


def _trial_slices(stack: Stack) -> Stack:
    values, weights, ndim = stack
    loop = stack.loop
    picks = np.linspace(0, math.prod(loop) - 1, SAMPLE_SLICES).round().astype(int)
    indices = [tuple(map(int, np.unravel_index(pick, loop))) for pick in picks]
    join = np.ma.stack if isinstance(values, np.ma.MaskedArray) else np.stack
    few = None if weights is None else np.stack([slice_at(weights, index) for index in indices])
    return Stack(join([values[index] for index in indices]), few, ndim)


def choose_blocks(stack: Stack, options: Options) -> tuple[Blocking, Any]:
    """The blocks of "auto" toward a size or an error, which may be one block for the whole slice.

    The second result is that of ``price_slices``, if every slice was priced on the way.
    """
    shape = stack.shape
    whole = Blocking.of(shape, shape, options)
    most = options.most_params(math.prod(shape))
    blocks = auto_blocks(shape, True)
    offered = [Blocking.of(shape, block, options, len(blocks) - 1) for block in blocks]
    solvers = [DenseSolver(blocking) for blocking in offered if blocking.least_params <= most]
    if not solvers:
        return whole, None
    is_sampled = math.prod(stack.loop) > SAMPLE_SLICES
    if is_sampled:
        stack = _trial_slices(stack)
    is_small = not is_large(shape)
    if is_small:
        stack = stack.gathered()
    priced = price_slices(stack, solvers, region_for(stack.values, solvers[-1].blocking.block))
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
            of_whole = _cost_of_whole(stack, plan)
    if of_whole <= costs[best]:
        return whole, None
    if not is_small and math.prod(shape) <= LARGE_ARRAY:
        # The sizes were compared on few tiles, and another read costs little.
        return Blocking.of(shape, solvers[best].blocking.block, options), None
    for each in priced.flat:
        each.allocations[:] = [each.allocations[best]]
    return solvers[best].blocking, None if is_sampled else priced
