"""Where a step of the search stands, as far as it helps a residual to score with less work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .kernels import merit
from .types import Array


class Contest(NamedTuple):
    """The arrays have an entry for every configuration. See ``kernels.merit`` for the scale."""

    handicaps: Array
    by_yield: bool
    lead: float  # the highest merit so far
    promises: Array  # the likely merits of those that could win, and -inf for the others
    racing: bool  # whether a score that cannot lead may be left unfinished

    def bars(self, chosen: Array, reached: Array) -> Array:
        """The shares that the ``chosen`` need to lead, given those they are known to reach."""
        return merit.bars(reached, self.lead, self.handicaps[chosen], self.by_yield) * self.racing

    def hopefuls(self) -> Array:
        """Those that may be asked for in this step, the most promising first."""
        order = np.argsort(-self.promises, kind="stable")
        return order[: np.count_nonzero(self.promises > -np.inf)]
