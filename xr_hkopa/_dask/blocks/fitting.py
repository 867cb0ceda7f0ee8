"""The routes by blocks. Each gives a lazy array with the model of each block."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.system import CPU_COUNT

from ..._arrays.geometry import grid_of, windows
from ..._arrays.masks import compact
from ..._arrays.moments import Moments
from ..._arrays.sizes import TASK_CELLS, TASK_NUMBERS
from ..._arrays.thresholds import LARGE_ARRAY
from ..._arrays.types import Array, Shape
from ..._blocks.blocking import Blocking, auto_blocks, check_block
from ..._blocks.dense import DenseSolver
from ..._blocks.search import block_plans, search_each
from ..._blocks.solver import BlockSolver, source_changed
from ..._blocks.sparse import SparseSolver, default_block
from ..._blocks.totals import Totals
from ..._dense.fitting import shortfall
from ..._dense.options import Options
from ..._dense.plan import Plan
from ..._model.base import Fitted, Observed
from ..._model.block_sum import BlockSum
from ..._model.kronecker_sum import KroneckerSum
from ..in_chunks import fit_in_chunks
from ..progress import compute_watched
from ..routes import Route, whole_route
from ..slices import Stack, gather_limit, in_chunks, is_dask
from ..stacks import TASKS_PER_CORE, in_regions
from ..threads import one_blas_thread
from .pricing import choose_blocks, price_slices
from .regions import for_each_block, grid_chunks, region_for, run_of_regions

#: Small sparse blocks are fitted and stored in regions of at least this many cells.
LEAST_REGION_CELLS = 2**18
#: The most blocks in one fit. Their graph takes a few seconds to build.
MOST_TASKS = 2**21


@dataclass(frozen=True)
class BlockFit:
    blocking: Blocking
    #: The blocks, over the looped dimensions and the grid of blocks. Each element is a ``Fitted``.
    #: A single sparse block of data in memory is fitted at once, and comes as a NumPy array.
    blocks: da.Array | Array
    #: The most terms and parameters of any block, where those are known.
    largest: tuple[int, int] | None = None
    #: The plans of blocks that are searched each on its own.
    plans: Sequence[Plan] = ()
    #: For each slice, a number that tells its data from other data, if it has been read.
    identities: Array | None = None
    has_gaps: bool = True

    @property
    def lazy_blocks(self) -> da.Array:
        if isinstance(self.blocks, np.ndarray):
            return da.from_array(self.blocks, 1, name=False)
        return self.blocks


def identities_of(stack: Stack, recipe: Any) -> Array:
    """Numbers for ``BlockFit.identities``, without reading a lazy array."""
    first = int(tokenize(stack.values, stack.weights, recipe)[:8], 16)
    return np.asarray(first + np.arange(math.prod(stack.loop)).reshape(stack.loop))


def with_missing(blocks: Array, region: Observed, block: Shape) -> Array:
    """Give each ``Fitted`` of a region its missing cells."""
    for place, box in windows(region.values.shape, block):
        values = region.values[box]
        if blocks[place].data.count < values.size and (missing := np.isnan(values)).any():
            blocks[place] = blocks[place]._replace(missing=compact(missing).copy())
    return blocks


def _form(
    region: Observed, choices: Array, reason: Array, solver: BlockSolver, has_gaps: bool
) -> Array:
    blocks = solver.form(region, choices, reason.item())
    if not has_gaps and sum(each.data.count for each in blocks.flat) < region.values.size:
        raise source_changed()
    blocking = solver.blocking
    return with_missing(blocks, region, blocking.block) if blocking.options.sparse else blocks


def _fit_priced(stack: Stack, solver: BlockSolver, region: Shape, priced: Any) -> BlockFit:
    """Two reads: ``price_slices`` now, unless that is done, and the second lazily."""
    blocking = solver.blocking
    options = blocking.options
    ndim = len(region)
    if priced is None:
        priced = price_slices(stack, [solver], region)
    allocations = [each.allocations[0] for each in priced.flat]
    for each, allocation in zip(priced.flat, allocations, strict=True):
        if each.rel_error() > (options.relative_to(each.moments.std).rel_error or math.inf):
            reason = allocation.stop_reason
            raise shortfall(options, each.rel_error(), each.moments, reason, stack.dtype)
    choices = np.reshape([a.choices for a in allocations], priced.shape + blocking.grid)
    reasons = np.reshape([a.stop_reason for a in allocations], priced.shape + (1,) * ndim)
    has_gaps = any(each.moments.count < math.prod(blocking.shape) for each in priced.flat)
    stack = in_regions(stack, region)
    chunks = grid_chunks(stack.values, blocking.block)
    given = da.from_array(choices, chunks), da.from_array(reasons, chunks[:-ndim] + (1,) * ndim)
    form = partial(_form, solver=solver, has_gaps=has_gaps)
    facts = [
        f"{each.moments.mean:.6g} {each.moments.std:.6g} {each.allocations[0].error:.6g}".encode()
        for each in priced.flat
    ]
    return BlockFit(
        blocking,
        for_each_block(form, stack, blocking.block, *given),
        largest=(int(choices["rank"].max()), int(choices["params"].max())),
        identities=np.reshape(list(map(zlib.crc32, facts)), priced.shape),
        has_gaps=has_gaps,
    )


def stored_region(shape: Shape, block: Shape) -> Shape:
    """The sparse blocks that are fitted and stored together. It does not depend on the chunks."""
    region = list(block)
    while math.prod(region) < LEAST_REGION_CELLS:
        growing = [axis for axis, size in enumerate(shape) if region[axis] < size]
        if not growing:
            break
        region[min(reversed(growing), key=region.__getitem__)] *= 2
    return tuple(map(min, region, shape))


def _fit_sparse_region(region: Observed, solver: SparseSolver) -> Array:
    return with_missing(solver.fit_region(region), region, solver.blocking.block)


def _sparse_task(values: Any, region: Shape) -> tuple[Shape, int]:
    """The cells of a slice that one task fits, and the cells that it takes from all slices.

    A sparse fit is so quick that cutting chunks up would rival it. So chunks of whole slices or of
    whole maps are kept, unless that would leave cores idle.
    """
    if not is_dask(values):
        return region, TASK_CELLS
    ndim = len(region)
    chunk = values.chunksize
    run = run_of_regions(values.shape[-ndim:], chunk[-ndim:], region)
    most = min(max(math.prod(chunk), math.prod(run)), TASK_NUMBERS)
    if math.prod(run) > min(most, values.size / (TASKS_PER_CORE * CPU_COUNT)):
        return region, TASK_CELLS
    return run, max(most, TASK_CELLS)


def _fit_sparse(stack: Stack, options: Options, block: Shape | None) -> BlockFit:

    values, weights, ndim = stack
    shape = stack.shape
    is_chunked = in_chunks(values, ndim, options.out_of_core)
    block = block or default_block(shape, values.chunksize[-ndim:] if is_chunked else None)
    blocking = Blocking.of(shape, block, options)
    blocking.check_budget()
    region = stored_region(shape, block)
    n_regions = values.size // math.prod(shape) * math.prod(grid_of(shape, region))
    if math.prod(block) > 2**28 or (n_regions > MOST_TASKS and values.size > 2**40):
        raise ValueError(
            f"a sparse fit takes up to {MOST_TASKS} regions and {2**28} cells in a block, but "
            f"this has {n_regions} and {math.prod(block)}; fit a period at a time and use append_to"
        )
    solver = SparseSolver(blocking)
    if not solver.is_local:
        is_large = math.prod(shape) * stack.dtype.itemsize > gather_limit()
        if is_chunked or (is_large and not is_dask(values)):
            return _fit_priced(stack, solver, region, None)
        region = shape
    fit = partial(_fit_sparse_region, solver=solver)
    if isinstance(values, np.ndarray) and values.shape == block:
        with one_blas_thread():  # a graph would take a third of the time
            return BlockFit(blocking, fit(Observed.of(values, weights)))
    # A peer-to-peer shuffle would cost more than the fit.
    stack = in_regions(stack, *_sparse_task(values, region), method="tasks")
    return BlockFit(blocking, for_each_block(fit, stack, block))


def _fit_whole_in_chunks(stack: Stack, blocking: Blocking, plan: Plan) -> BlockFit:
    """Fit one block that is too large for a task."""
    found = fit_in_chunks(stack, plan, is_large=False)
    blocks = np.empty(stack.loop + blocking.grid, object)
    models = [model for model in found.values() if isinstance(model, KroneckerSum)]
    for number, model in enumerate(models):
        # With a single block, any moments of unit spread give the slice its relative error.
        data = Moments() if model.stop_reason == "empty" else Moments(1, 1.0, std=1.0)
        blocks.flat[number] = Fitted(model, data, model.rel_error if data.count else 0.0)
    largest = max(len(model.terms) for model in models), max(model.n_params for model in models)
    return BlockFit(blocking, da.from_array(blocks, 1, name=False), largest)


def _unlimited(plan: Plan) -> float:
    return math.inf


def fit_blocks(
    stack: Stack,
    options: Options,
    route: Route,
    names: Sequence[object] | None = None,
    capacity_of: Callable[[Plan], float] = _unlimited,
) -> BlockFit:
    """Fit each slice. "auto" may give a slice a single block.

    ``capacity_of`` gives the parameters that a lazy model sets aside for a block.
    """
    shape = stack.shape
    is_auto = options.block is None or (isinstance(options.block, str) and options.block == "auto")
    block = None if is_auto else check_block(options.block, shape, names)
    if route.name == "sparse":
        return _fit_sparse(stack, options, block)
    priced = None
    if block is not None:
        blocking = Blocking.of(shape, block, options)
    elif route.name == "priced":
        blocking, priced = choose_blocks(stack, options)
    else:
        offered = auto_blocks(shape, False) if math.prod(shape) > LARGE_ARRAY else []
        blocking = Blocking.of(shape, offered[0] if offered else shape, options)
    blocking.check_budget()
    region = region_for(stack.values, blocking.block)
    if blocking.block == shape:
        whole = whole_route(options, stack, names)
        if whole.name != "memory" and whole.plan is not None:
            return _fit_whole_in_chunks(stack, blocking, whole.plan)
    elif route.name == "priced":
        return _fit_priced(stack, DenseSolver(blocking), region, priced)
    plans = block_plans(blocking, names)
    usable = [plan for plan in plans.values() if plan is not None]
    fit = partial(
        search_each, blocking=blocking, plans=plans, capacity=max(map(capacity_of, usable))
    )
    blocks = for_each_block(fit, in_regions(stack, region), blocking.block)
    return BlockFit(blocking, blocks, plans=usable)


def block_sum(fitted: BlockFit, dtype: np.dtype[Any]) -> BlockSum:
    """Compute the model of a single slice."""
    blocking = fitted.blocking
    blocks: Any = fitted.blocks
    if is_dask(blocks):
        with one_blas_thread():  # once for all tasks, each of which would otherwise start a thread
            [blocks] = compute_watched([blocks], blocking.options.progress, "fit")
    totals = Totals.of(list(blocks.flat))
    return BlockSum(
        [block.model for block in blocks.flat],
        blocking.shape,
        blocking.block,
        dtype=dtype,
        rel_error=totals.rel_error,
        stop_reason=totals.stop_reason,
    )
