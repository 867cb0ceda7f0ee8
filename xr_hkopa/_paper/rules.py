"""What is asked of the paper's loops, and what they give back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from .._arrays.terms import Group
from .._model.history import Step, StopReason

StopRule: TypeAlias = Literal["noise", "criterion", "storage"] | Callable[[Sequence[Step]], bool]


@dataclass(frozen=True)
class Rules:
    #: ``q`` of the criterion, equation (5): the price of a parameter.
    penalty: float
    #: Backfitting ends when a sweep gains less than this share, or after so many sweeps.
    tol: float
    max_sweeps: int
    #: What ends the search: a rule, a number of terms, or a share of the variance.
    stop: StopRule | None = None
    n_terms: int | None = None
    explained: float | None = None
    max_terms: float = math.inf
    max_params: float = math.inf
    #: When to backfit the terms of a search.
    refine: Literal[False, "end", "each"] = "end"
    #: The cells of the data, if a model that merely copies them is to be passed over.
    copy_size: int | None = None
    n_starts: int = 1
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    stop_reason: StopReason
    history: Sequence[Step]
    #: The relative error after each sweep of the last backfitting.
    sweeps: Sequence[float] = ()
    #: The terms in the order found, if the model must keep that order.
    ordered: Sequence[Group] | None = None
