"""The paper's iterative algorithm: add the best term of any configuration, one at a time."""

from __future__ import annotations

import math

from .backfitting import refine
from .criterion import record
from .history import Step, StopReason
from .options import Plan
from .outcome import Outcome
from .residual import Residual
from .search import Search
from .stopping import is_done, rejects
from .terms import Group
from .types import Array

#: A term with less than this share of the gain before it may be the mere echo of that one.
ECHO = 0.05


def greedy(residual: Residual, plan: Plan) -> Outcome:
    options = plan.options
    penalty = options.penalty(residual.count)
    search = Search(residual, penalty)
    history: list[Step] = []
    found: list[Group] = []
    sweeps: list[float] = []
    thorough, refined, gain = False, True, 0.0
    reason: StopReason | None
    while not (reason := is_done(plan, residual, history)):
        allowed = _affordable(residual, plan, len(history))
        if not allowed.any():
            reason = "max_params"
            break
        config = search.best(allowed, thorough)
        before = residual.rss
        term = residual.take(config)
        if reason := rejects(plan, residual, term, before):
            residual.put_back(config, 1)
            if thorough or not residual.can_score_all:
                break
            thorough = True  # a faint term can hide from the fast search, so look once more
        elif residual.rss >= before:
            residual.put_back(config, 1)
            reason = "precision"
            break
        elif not refined and _is_echo(residual, plan, before, gain):
            residual.put_back(config, 1)
            sweeps, refined = refine(residual, options), True
        else:
            found.append(term)
            thorough, refined, gain = False, options.refine == "each", before - residual.rss
            if refined:
                sweeps = refine(residual, options)
            history += record(residual, term, before, penalty)
    if options.refine and not refined:
        sweeps = refine(residual, options)
    return Outcome(reason, history, sweeps, None if options.refine else found)


def _is_echo(residual: Residual, plan: Plan, before: float, last_gain: float) -> bool:
    """Whether the term just taken may only mend the errors of earlier ones.

    Each term is fitted with the later ones still in the data, and they disturb it. After the last
    strong term, a stopping rule would take that disturbance for structure. Backfitting removes it.
    """
    if not plan.options.refine or not isinstance(plan.options.rule, str) or residual.n_terms < 3:
        return False
    return last_gain > before and before - residual.rss < ECHO * last_gain


def _affordable(residual: Residual, plan: Plan, taken: int) -> Array:
    """The configurations that leave room, under ``max_params``, for the terms still owed."""
    params = residual.configs.params
    owed = (plan.options.n_terms or taken + 1) - taken - 1
    allowed: Array = residual.n_params + params + owed * params.min() <= plan.max_params
    if plan.options.search == "fast" and not plan.options.candidates:
        # A configuration's last possible term leaves nothing, because the model is then a copy of
        # the data. The criterion would take that for a perfect fit.
        if plan.options.rule is not None and taken:  # nor does a rule call for more than a copy
            allowed &= residual.n_params + params <= math.prod(plan.shape)
        worthwhile = allowed & (residual.terms_left > 1)
        return worthwhile if worthwhile.any() else allowed
    return allowed
