"""The paper's iterative algorithm: add the best term of any configuration, one at a time.

Section 3.2 and figure 3.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._arrays.terms import Group
from .._arrays.types import Array, Config
from .._model.history import Step, StopReason
from .backfitting import refine
from .criterion import information, record
from .residual import Residual
from .rules import Outcome, Rules
from .stopping import is_done, is_spurious, rejects

#: Gives the configuration whose leading term has the lowest criterion, equation (5), among those
#: that a mask allows. It may guess, unless it is told to be thorough.
Chooser = Callable[[Array, bool], Config]


class GreedySearch:
    """The algorithm's state, so that two paddings can be compared after their first terms."""

    def __init__(self, residual: Residual, rules: Rules, choose: Chooser) -> None:
        self.residual = residual
        self._rules = rules
        self._choose = choose
        self._history: list[Step] = []
        self._found: list[Group] = []
        self._sweeps: list[float] = []
        #: The gain of the last term, until backfitting has followed it.
        self._unrefined = 0.0
        self.stop_reason: StopReason | None = None

    @property
    def criterion(self) -> float:
        residual = self.residual
        return information(
            residual.rss, 1.0, residual.count, residual.n_params, self._rules.penalty
        )

    def step(self) -> None:
        """One round of figure 3: add the best term, unless the search has ended."""
        residual = self.residual
        rules = self._rules
        self.stop_reason = self.stop_reason or is_done(rules, residual, self._history)
        if self.stop_reason:
            return
        before = residual.rss
        term = _next_term(residual, self._choose, rules, len(self._history))
        if not isinstance(term, Group):
            self.stop_reason = term
        elif is_spurious(rules, residual, before, self._unrefined):
            residual.put_back(term.config, 1)
            self._refine()
        else:
            self._found.append(term)
            self._unrefined = before - residual.rss
            if rules.refine == "each":
                self._refine()
            self._history += record(residual, term, before, self._rules.penalty)

    def _refine(self) -> None:
        self._sweeps = refine(self.residual, self._rules)
        self._unrefined = 0.0

    def finish(self) -> Outcome:
        while not self.stop_reason:
            self.step()
        is_refined = self._rules.refine
        if is_refined and self._unrefined:
            self._refine()
        ordered = None if is_refined else self._found
        return Outcome(self.stop_reason, self._history, self._sweeps, ordered)


def _next_term(residual: Residual, choose: Chooser, rules: Rules, taken: int) -> Group | StopReason:
    """Take the best term away, or say why there should be no further one."""
    allowed = affordable(residual, rules, taken)
    before = residual.rss
    if not np.count_nonzero(allowed):
        return "max_params"
    # A faint term can hide from the fast search, so score everything before giving up.
    thorough = False
    while True:
        term = residual.take(choose(allowed, thorough))
        reason = rejects(rules, residual, term, before)
        if not reason:
            return term
        residual.put_back(term.config, 1)
        if thorough or reason == "precision" or not residual.can_score_all:
            return reason
        thorough = True


def affordable(residual: Residual, rules: Rules, taken: int) -> Array:
    """The configurations that leave enough of ``max_params`` for the terms still owed."""
    configs = residual.configs
    remaining = rules.max_params
    if remaining < math.inf:
        remaining -= ((rules.n_terms or taken + 1) - taken - 1) * int(configs.params.min())
    if rules.copy_size and rules.stop is not None and taken:  # no rule calls for more than a copy
        remaining = min(remaining, rules.copy_size)
    allowed: Array = configs.params <= remaining - residual.n_params
    # A configuration's last possible term leaves nothing, because the model is then a copy of
    # the data. The criterion would take that for a perfect fit.
    worthwhile = allowed & (residual.terms_left > 1) if rules.copy_size else allowed
    return worthwhile if np.count_nonzero(worthwhile) else allowed
