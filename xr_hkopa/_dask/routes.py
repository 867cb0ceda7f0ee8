"""The choice of a route for a fit, for arrays and accessors alike."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from .._arrays.notices import HkopaWarning
from .._arrays.sizes import TASK_NUMBERS
from .._dense.options import TARGETS, Options
from .._dense.plan import Plan, least_params, make_plan
from .slices import Stack, in_chunks, is_dask

logger = logging.getLogger("xr_hkopa")

#: The default ``max_factor_size`` in chunks: 8 MiB for each vector, enough for a 721 x 1440 map.
FACTOR_SIZE = 2**20

RouteName: TypeAlias = Literal["memory", "chunks", "large", "blocks", "priced", "sparse"]
_ALWAYS = {*TARGETS, "sparse", "block", "center", "max_params", "progress", "seed"}
_TILES = {"max_terms", "search", "candidates", "pad", "max_factor_size"}
_SEARCH = _TILES | {"stop", "criterion", "refine", "tol", "max_sweeps", "n_starts"}

_CHUNKS = {"checkpoint", "out_of_core", "solver"}
#: For each route: how a warning names it, and the keywords that it honours beside ``_ALWAYS``.
ROUTES: dict[RouteName, tuple[str, set[str]]] = {
    "memory": ("in memory", _SEARCH | {"checkpoint"}),
    "chunks": ("in chunks", _SEARCH | _CHUNKS),
    "large": (
        "whose factors stay lazy",
        _CHUNKS | {"max_factor_size", "max_terms", "tol", "max_sweeps"},
    ),
    "blocks": ("by blocks", _SEARCH | {"out_of_core"}),
    "priced": ("by blocks to a size or an error", _TILES | {"out_of_core"}),
    "sparse": ("that is sparse", {"out_of_core"}),
}


@dataclass(frozen=True)
class Route:
    name: RouteName
    #: The plan of the whole slice. A route by blocks has none.
    plan: Plan | None = None


def whole_route(options: Options, stack: Stack, names: Sequence[object] | None) -> Route:
    """The route for one dense model of each slice."""
    array = stack.values
    shape = stack.shape
    options = replace(options, block=None)
    may_chunk = is_dask(array) and options.out_of_core is not False
    chunked = in_chunks(array, stack.ndim, options.out_of_core)
    chunked |= may_chunk and options.solver != "auto"
    limit = options.max_factor_size
    if chunked and limit is None:
        # However large the array, the most even splits stay open.
        limit = max(FACTOR_SIZE, 4 * math.isqrt(math.prod(shape)))
    if options.configs and limit and may_chunk and options.solver != "subspace":
        known = make_plan(replace(options, max_factor_size=None), shape, names)
        [grid] = known.grids
        if max(grid.rows.max(), grid.columns.max()) > limit:
            if len(grid) > 1 and least_params(known.options, grid) > TASK_NUMBERS:
                raise ValueError(
                    f"factors of more than max_factor_size={limit} numbers stay lazy only if all "
                    "terms have the same configuration; fit one configuration, and then the next "
                    "to what that leaves"
                )
            known = replace(known, options=replace(known.options, solver="svd_compressed"))
            return Route("large" if len(grid) == 1 else "chunks", known)
    plan = make_plan(replace(options, max_factor_size=limit), shape, names)
    return Route("chunks" if chunked else "memory", plan)


def _warn_of_ignored(route: Route, options: Options) -> None:
    where, honoured = ROUTES[route.name]
    ignored = [name for name in options.given() if name not in _ALWAYS | honoured]
    if options.out_of_core is False and "out_of_core" in ignored:
        ignored.remove("out_of_core")
    if options.by_size and options.n_starts > 1 and "n_starts" not in ignored:
        ignored.append("n_starts")
        where += " to a size or an error"
    if ignored:
        verb = "has" if len(ignored) == 1 else "have"
        way_out = ""
        if "solver" in ignored or "out_of_core" in ignored:
            way_out = "; chunk the data to fit it in chunks"
        warnings.warn(
            f"{' and '.join(ignored)} {verb} no effect on a fit {where}{way_out}",
            HkopaWarning,
            stacklevel=5,
        )


def choose_route(options: Options, stack: Stack, names: Sequence[object] | None = None) -> Route:
    """The route for a stack. It reads no data.

    It warns of any keyword that the route does not honour.
    """
    is_auto = isinstance(options.block, str) and options.block == "auto"
    if options.sparse:
        route = Route("sparse")
    elif options.block is None or (is_auto and (options.configs or options.candidates)):
        route = whole_route(options, stack, names)  # named configurations are of the slice
    elif options.by_size:
        route = Route("priced")
    else:
        route = Route("blocks")
    _warn_of_ignored(route, options)
    logger.debug("slices of shape %s get a fit %s", stack.shape, ROUTES[route.name][0])
    return route
