"""The paper's iterative algorithm: add the best term of any configuration, one at a time.

Cai, Chen and Xiao (2019), "Iterative Algorithm for hKoPA Estimation".
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.terms import Group
from .._arrays.types import Array
from .._model.history import Step, StopReason
from .backfitting import refine
from .criterion import information, record
from .options import Plan
from .outcome import Outcome
from .residual.base import Residual
from .search import Search
from .stopping import is_done, is_spurious, rejects


class GreedySearch:
    """The algorithm's state, so that two paddings can be compared after their first terms."""

    def __init__(self, residual: Residual, plan: Plan) -> None:
        self.residual = residual
        self._plan = plan
        self._penalty = plan.options.penalty(residual.count)
        self._search = Search(residual, self._penalty)
        self._history: list[Step] = []
        self._found: list[Group] = []
        self._sweeps: list[float] = []
        #: The gain of the last term, until backfitting has followed it.
        self._unrefined = 0.0
        self.stop_reason: StopReason | None = None

    @property
    def criterion(self) -> float:
        residual = self.residual
        return information(residual.rss, 1.0, residual.count, residual.n_params, self._penalty)

    def step(self) -> None:
        """Add the best term, unless the search has ended."""
        residual = self.residual
        plan = self._plan
        self.stop_reason = self.stop_reason or is_done(plan, residual, self._history)
        if self.stop_reason:
            return
        before = residual.rss
        term = _next_term(residual, self._search, plan, len(self._history))
        if not isinstance(term, Group):
            self.stop_reason = term
        elif is_spurious(plan, residual, before, self._unrefined):
            residual.put_back(term.config, 1)
            self._refine()
        else:
            self._found.append(term)
            self._unrefined = before - residual.rss
            if plan.options.refine == "each":
                self._refine()
            self._history += record(residual, term, before, self._penalty)

    def _refine(self) -> None:
        self._sweeps = refine(self.residual, self._plan.options)
        self._unrefined = 0.0

    def finish(self) -> Outcome:
        while not self.stop_reason:
            self.step()
        is_refined = self._plan.options.refine
        if is_refined and self._unrefined:
            self._refine()
        ordered = None if is_refined else self._found
        return Outcome(self.stop_reason, self._history, self._sweeps, ordered)


def greedy(residual: Residual, plan: Plan) -> Outcome:
    return GreedySearch(residual, plan).finish()


def _next_term(residual: Residual, search: Search, plan: Plan, taken: int) -> Group | StopReason:
    """Take the best term away, or say why there should be no further one."""
    allowed = affordable(residual, plan, taken)
    before = residual.rss
    if not np.count_nonzero(allowed):
        return "max_params"
    # A faint term can hide from the fast search, so score everything before giving up.
    thorough = False
    while True:
        term = residual.take(search.best(allowed, thorough))
        if not (reason := rejects(plan, residual, term, before)):
            return term
        residual.put_back(term.config, 1)
        if thorough or reason == "precision" or not residual.can_score_all:
            return reason
        thorough = True


def affordable(residual: Residual, plan: Plan, taken: int) -> Array:
    """The configurations that leave enough of ``max_params`` for the terms still owed."""
    options = plan.options
    configs = residual.configs
    remaining = plan.max_params
    if remaining < math.inf:
        remaining -= ((options.n_terms or taken + 1) - taken - 1) * int(configs.params.min())
    avoid_full_rank = options.search == "fast" and not options.candidates
    if avoid_full_rank and options.rule is not None and taken:  # no rule calls for more than a copy
        remaining = min(remaining, math.prod(plan.shape))
    allowed: Array = configs.params <= remaining - residual.n_params
    # A configuration's last possible term leaves nothing, because the model is then a copy of
    # the data. The criterion would take that for a perfect fit.
    if avoid_full_rank and np.count_nonzero(worthwhile := allowed & (residual.terms_left > 1)):
        return worthwhile
    return allowed
