"""The capacity that a lazy model sets aside for each slice, before any is fitted.

A search could take terms of half the slice each. Allowing for that would make a computed model many
times the size of the stack, so the capacity is what real fields need, and no more than the slice.
"""

from __future__ import annotations

import math

from ...._arrays.configs import sides
from ...._dense.plan import Plan
from ...._dense.sized.budget import LATER_STEPS
from .packing import Capacity

#: Shares of the slice: for a search, and at most. Ten terms of a smooth field take up to 0.4.
USUAL_SHARE = 0.45
MOST_SHARE = 0.85
#: Each term is allowed this many times the cheapest one, which matters in small slices.
CAPACITY_PER_TERM = 3
#: Numbers that any slice may have.
LEAST_CAPACITY = 1024
#: A model has room for the error after each sweep, up to so many.
MOST_SWEEPS = 10**6


def _most_of_use(size: int) -> int:
    """Far more parameters than any model of so many cells has use for."""
    return 16 * size + 2**20


def _check_sizes(plan: Plan) -> None:
    cheapest = min(int(grid.params.min()) for grid in plan.grids)
    most = {"n_terms": _most_of_use(math.prod(plan.shape)) // cheapest, "max_sweeps": MOST_SWEEPS}
    for name, limit in most.items():
        if (getattr(plan.options, name) or 0) > limit:
            raise ValueError(
                f"{name}={getattr(plan.options, name)} is more than a slice of shape {plan.shape} "
                f"could need, and a model sets room aside for it; give at most {limit}"
            )


def parameter_capacity(plan: Plan) -> int:
    _check_sizes(plan)
    options = plan.options
    size = math.prod(plan.shape)
    if options.configs:
        return sum(sum(sides(config, plan.shape)) for config in options.configs) + 1
    if plan.max_params < math.inf:
        return int(min(plan.max_params, _most_of_use(size)))
    if options.to_error or options.explained is not None:
        return max(size + 1, LEAST_CAPACITY)  # a copy of the cells meets any target
    cheapest = min(int(grid.params.min()) for grid in plan.grids)
    worst = plan.max_terms * max(int(grid.params.max()) for grid in plan.grids) + 1
    # The user may have chosen the sizes, or a criterion that favours large terms.
    may_be_large = options.candidates or options.criterion != "bic"
    if may_be_large and plan.max_terms < math.inf and not options.by_size:
        return int(min(worst, _most_of_use(size)))
    usual = max(
        USUAL_SHARE * size, min(CAPACITY_PER_TERM * plan.max_terms * cheapest, MOST_SHARE * size)
    )
    return int(min(worst, max(usual, LEAST_CAPACITY, 1.5 * (options.n_terms or 1) * cheapest)))


def capacity_for(plan: Plan) -> Capacity:
    options = plan.options
    parameters = parameter_capacity(plan)
    most = parameters // (2 * math.isqrt(math.prod(plan.shape)))
    terms = len(options.configs or ()) or int(min(plan.max_terms, max(most, options.n_terms or 1)))
    steps = terms + LATER_STEPS * options.by_size
    # One sweep more than format 1 had. xarray then refuses to append to a store of that format,
    # which it would otherwise leave with variables of different lengths.
    sweeps = options.limits[1] + 1
    center = options.center_size(plan.shape) if options.center_axes else 0
    return Capacity(terms, parameters, steps, sweeps, center)
