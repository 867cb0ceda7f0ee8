"""The paper's iterative algorithm: add the best term of any configuration, one at a time."""

from __future__ import annotations

from .backfitting import refine
from .criterion import record
from .history import Step, StopReason
from .options import Plan
from .outcome import Outcome
from .residual import Residual
from .search import Criterion, Search
from .stopping import is_done, rejects
from .terms import Group
from .types import Array


def greedy(residual: Residual, plan: Plan) -> Outcome:
    options = plan.options
    penalty = options.penalty(residual.count)
    search = Search(residual, Criterion(penalty / residual.count))
    history: list[Step] = []
    found: list[Group] = []
    sweeps: list[float] = []
    thorough = False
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
            continue
        thorough = False
        found.append(term)
        if options.refine == "each":
            sweeps = refine(residual, options)
        history += record(residual, term, before, penalty)
    if options.refine == "end":
        sweeps = refine(residual, options)
    return Outcome(reason, history, sweeps, None if options.refine else found)


def _affordable(residual: Residual, plan: Plan, taken: int) -> Array:
    """The configurations that leave room, under ``max_params``, for the terms still owed."""
    params = residual.configs.params
    owed = (plan.options.n_terms or taken + 1) - taken - 1
    allowed: Array = residual.n_params + params + owed * params.min() <= plan.max_params
    return allowed
