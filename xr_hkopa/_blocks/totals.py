"""The size and the error of a slice, from those of its blocks."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from .._arrays.moments import Moments
from .._model.base import Fitted
from .._model.history import StopReason


@dataclass(frozen=True)
class Totals:
    """The totals of some blocks of a slice."""

    data: Moments
    #: The root of the weighted sum of squared errors.
    error: float
    n_terms: int
    n_params: int
    reasons: Counter[StopReason]

    @classmethod
    def of(cls, blocks: Sequence[Fitted]) -> Totals:
        return cls(
            reduce(operator.add, (block.data for block in blocks)),
            math.hypot(*(block.rmse * math.sqrt(block.data.weight) for block in blocks)),
            sum(block.model._n_terms for block in blocks),
            sum(block.model.n_params for block in blocks),
            Counter(block.model.stop_reason or "empty" for block in blocks),
        )

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.data + other.data,
            math.hypot(self.error, other.error),
            self.n_terms + other.n_terms,
            self.n_params + other.n_params,
            self.reasons + other.reasons,
        )

    @property
    def rel_error(self) -> float:
        if not self.data.std:
            return 0.0 if self.data.count else math.nan
        return self.error / math.sqrt(self.data.weight) / self.data.std

    @property
    def stop_reason(self) -> StopReason:
        """The stop reason of most blocks that have anything to fit.

        A single block that misses its error overrules the others.
        """
        reasons = self.reasons
        if reasons["max_params"] and (reasons["rel_error"] or reasons["rmse"]):
            return "max_params"
        return max(reasons, key=lambda r: (r != "empty", r != "exact", reasons[r]))
