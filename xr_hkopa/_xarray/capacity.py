"""How much room a lazy model sets aside for each slice, before any is fitted.

A search could take terms of half the slice each. Room for that would make a computed model many
times the size of the stack, so the room is what real fields need, and less than the slice.
"""

from __future__ import annotations

import math

from .._core.backfitting import limits
from .._core.budget import TRADES
from .._core.configs import sides
from .._core.options import Plan
from .packing import Capacity

#: Shares of the slice: for a search, and at most. Ten terms of a smooth field take up to 0.4.
USUAL_SHARE = 0.45
MOST_SHARE = 0.85
#: Each term has room for this many times the cheapest one, which matters in small slices.
ROOM_PER_TERM = 3
#: Numbers that any slice may have.
LEAST_ROOM = 1024


def _parameters(plan: Plan) -> int:
    options, size = plan.options, math.prod(plan.shape)
    if options.configs:
        return sum(sum(sides(config, plan.shape)) for config in options.configs) + 1
    if plan.max_params < math.inf:
        return int(plan.max_params)
    cheapest = min(int(grid.params.min()) for grid in plan.grids)
    worst = plan.max_terms * max(int(grid.params.max()) for grid in plan.grids) + 1
    if (
        plan.max_terms < math.inf
        and not options.by_size
        and (options.candidates or options.criterion != "bic")
    ):
        return int(worst)  # the user chose the sizes, or a criterion that favours large terms
    usual = max(
        USUAL_SHARE * size, min(ROOM_PER_TERM * plan.max_terms * cheapest, MOST_SHARE * size)
    )
    return int(min(worst, max(usual, LEAST_ROOM, 1.5 * (options.n_terms or 1) * cheapest)))


def capacity_for(plan: Plan) -> Capacity:
    options, parameters = plan.options, _parameters(plan)
    most = parameters // (2 * math.isqrt(math.prod(plan.shape)))
    terms = (
        len(options.configs)
        if options.configs
        else int(min(plan.max_terms, max(most, options.n_terms or 1)))
    )
    steps = terms + (len(TRADES) + 1) * options.by_size
    return Capacity(terms, parameters, steps, limits(options)[1])
