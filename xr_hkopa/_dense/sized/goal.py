"""A target of size or error, in the units of a residual."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays.types import Array
from ..plan import Plan
from ..residual.base import Residual

#: Whether the error is missed. Then the RSS and the size, with the size first if the error is met.
Badness: TypeAlias = tuple[bool, float, float]


class Rating(NamedTuple):
    """How near one configuration comes to a goal. Lower is better."""

    badness: Badness
    #: The same if part of a term could be taken, since other terms will use what is left over.
    estimate: tuple[bool, float]
    rank: int


@dataclass(frozen=True)
class Goal:
    """Reach ``rss`` in the fewest parameters, or else come closest to it within the limits."""

    rss: float
    max_params: float
    max_terms: float

    @classmethod
    def of(cls, plan: Plan, residual: Residual) -> Goal:
        rss = target_rss(plan.options.rel_error, residual.variation, residual.exact_rss)
        return cls(rss, plan.max_params, plan.max_terms)

    def badness(self, n_params: float, rss: float) -> Badness:
        return (False, n_params, rss) if rss <= self.rss else (True, rss, n_params)

    def rate(self, tail: Array, params: int, rank: int, allowance: float) -> Rating:
        """Rate up to ``rank`` terms of ``params`` each, given the RSS that each count leaves."""
        if len(enough := np.flatnonzero(tail[1 : rank + 1] <= self.rss)):
            rank = int(enough[0]) + 1
            spare = (self.rss - tail[rank]) / max(tail[rank - 1] - tail[rank], 1e-300)
            estimate = (False, (rank - min(spare, 1)) * params)
        else:
            part = min(allowance / params - rank, 1) if rank < self.max_terms else 0
            # A quarter, because other terms will gain far less than one more of these would.
            estimate = (True, tail[rank] * min(tail[rank] / tail[rank - 1], 1) ** (part / 4))
        return Rating(self.badness(rank * params, float(tail[rank])), estimate, rank)


def target_rss(rel_error: float | None, variation: float, exact_rss: float) -> float:
    if rel_error is None:
        return exact_rss
    # Leave a margin for rounding the factors and the result, so that it holds as measured.
    return max(rel_error**2 * variation * (1 - 1e-5) - 4 * exact_rss, exact_rss)
