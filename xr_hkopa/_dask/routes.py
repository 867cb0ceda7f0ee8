"""Whether a slice of Dask data is gathered or fitted in chunks, and running either route."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from .._core.arrays.inputs import float_dtype
from .._core.arrays.types import Shape
from .._core.fit.fitting import ArraySource, fit_source
from .._core.fit.options import Options, Plan, least_params, make_plan
from .._core.model.kronecker_sum import KroneckerSum
from .._core.residual.base import Report
from .._core.residual.patches import SAMPLE_CELLS, WHOLE_SAMPLE
from .chunked.large_factors import LazyModel, fit_large
from .chunked.lockstep import in_lockstep
from .chunked.reader import Reader, compute_now, readable
from .chunked.source import ChunkedSource
from .chunked.survey import gather
from .in_memory import fit_in_memory
from .progress import fit_progress, progress_bar
from .stacks import slice_at
from .threads import one_blas_thread

#: A fit in memory takes up to five times the slice, which at this size suits a 1 GiB worker.
GATHER_LIMIT = "128 MiB"
#: The default ``max_factor_size`` in chunks: 8 MiB for each vector, and enough for a 721 x 1440
#: map.
FACTOR_SIZE = 2**20
#: Slices that share their reads. Each holds up to 100 MiB of samples in the calling process.
SHARED_SLICES = 8
#: Terms of different configurations are backfitted in memory, so may have this many parameters.
MIXED_PARAMS = 2**25


def gather_limit() -> int:
    """In bytes. Dask's setting ``hkopa.gather-limit`` changes it."""
    return int(parse_bytes(dask.config.get("hkopa.gather-limit", GATHER_LIMIT)))


def in_chunks(array: Any, ndim: int, out_of_core: Literal["auto"] | bool) -> bool:
    """Whether slices over the last ``ndim`` axes are to be handled chunk by chunk."""
    if not isinstance(array, da.Array):
        return False
    if out_of_core != "auto":
        return bool(out_of_core)
    size = math.prod(array.shape[-ndim:]) * float_dtype(array.dtype).itemsize
    return size > gather_limit() and math.prod(array.numblocks[-ndim:]) > 1


class Route(NamedTuple):
    plan: Plan
    chunked: bool
    #: Whether the longer factors are too large for a worker, and so stay lazy.
    large: bool = False


def route_for(
    options: Options, array: Any, ndim: int, names: Sequence[object] | None = None
) -> Route:
    shape, options = array.shape[-ndim:], replace(options, block=None)
    chunked = in_chunks(array, ndim, options.out_of_core)
    may_chunk = isinstance(array, da.Array) and options.out_of_core is not False
    chunked |= may_chunk and options.solver != "auto"
    limit = options.max_factor_size
    if chunked and limit is None:
        # However large the array, the most even splits stay open.
        limit = max(FACTOR_SIZE, 4 * math.isqrt(math.prod(shape)))
    if options.configs and limit and may_chunk and options.solver != "subspace":
        known = make_plan(
            replace(options, max_factor_size=None, solver="svd_compressed"), shape, names
        )
        [grid] = known.grids
        if max(grid.rows.max(), grid.columns.max()) > limit:
            if len(grid) > 1 and least_params(known.options, grid) > MIXED_PARAMS:
                raise ValueError(
                    f"factors of more than max_factor_size={limit} numbers stay lazy only if all "
                    "terms have the same configuration; fit one configuration, and then the next "
                    "to what that leaves"
                )
            return Route(known, True, len(grid) == 1)
    return Route(make_plan(replace(options, max_factor_size=limit), shape, names), chunked)


def for_slice(plan: Plan, index: Shape) -> Plan:
    """Each slice keeps its checkpoint in a folder of its own."""
    if plan.options.checkpoint is None or not index:
        return plan
    folder = Path(plan.options.checkpoint, "slice-" + "-".join(map(str, index)))
    return replace(plan, options=replace(plan.options, checkpoint=folder))


def _fit_in_chunks(reader: Reader, route: Route, report: Report) -> KroneckerSum | LazyModel:
    plan, dtype = route.plan, float_dtype(reader.values.dtype)
    options, cells = plan.options, math.prod(plan.shape)
    # A slice no larger than its sample is gathered. For a size or an error, that gains more.
    most = min(SAMPLE_CELLS if options.by_size else WHOLE_SAMPLE, gather_limit() // dtype.itemsize)
    if options.solver == "auto" and cells <= most and not route.large:
        return fit_in_memory(ArraySource(*gather(reader, plan.shape)), plan, report)
    source = ChunkedSource(reader, plan)
    if route.large and source.moments.std:
        return fit_large(reader, source.moments, dtype, plan)
    with one_blas_thread():
        return fit_source(source, plan, report)


def fit_now(values: Any, weights: Any, route: Route) -> dict[Shape, KroneckerSum | LazyModel]:
    """Fit each slice of a stack, with progress."""
    plan, ndim = route.plan, len(route.plan.shape)
    indices = list(np.ndindex(values.shape[:-ndim]))
    progress, models = plan.options.progress, list[KroneckerSum | LazyModel]()
    if route.chunked:
        values, weights = readable(values, weights, ndim)
    else:
        values, weights = dask.compute(values, weights, traverse=False)

    def fit(index: Shape, report: Report, compute: Any = compute_now) -> KroneckerSum | LazyModel:
        own = route._replace(plan=for_slice(plan, index))
        if route.chunked:
            return _fit_in_chunks(Reader(values, weights, index, compute), own, report)
        return fit_in_memory(ArraySource(values[index], slice_at(weights, index)), own.plan, report)

    if len(indices) == 1:
        with fit_progress(progress) as report:
            return {indices[0]: fit(indices[0], report)}
    step = SHARED_SLICES if route.chunked and plan.options.solver != "svd_compressed" else 1
    with progress_bar(progress, "fit", total=len(indices), unit="slice") as bar:
        for start in range(0, len(indices), step):
            fits = [partial(fit, index, lambda *_: None) for index in indices[start : start + step]]
            models += in_lockstep(fits) if step > 1 else [fits[0]()]
            if bar is not None:
                bar.update(len(fits))
    return dict(zip(indices, models, strict=True))
