"""The paper's backfitting: refit each configuration to what the others leave, until it settles.

Section 3.1 and figure 2. It solves the least squares of equation (4).
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._arrays.types import Config
from .._model.history import Step, StopReason
from .criterion import record
from .residual import Residual
from .rules import Outcome, Rules


def is_optimal(residual: Residual) -> bool:
    """Whether the terms that ``take`` left are already optimal: an SVD, or an exact fit."""
    return residual.is_exact or (len(residual.groups) <= 1 and residual.is_plain)


def backfit(
    residual: Residual,
    tol: float,
    max_sweeps: int,
    relaxation: float = 1.0,
    predict: bool = False,
    to_beat: float = math.inf,
) -> tuple[list[float], bool]:
    """Figure 2's outer loop: the relative error after each sweep, and whether it converged.

    It has converged if another sweep would gain less than ``tol``. The paper orthogonalizes after
    each sweep. That changes neither the sum nor the final error, so here it is done once, when the
    model is built.

    The sweeps end early if they are too slow to bring the RSS under ``to_beat``. With ``predict``,
    the next gain is extrapolated from the last two gains, which saves a sweep. See
    ``Residual.sweep`` for ``relaxation``.
    """
    errors: list[float] = []
    converged = False
    gain = 0.0
    while not converged and len(errors) < max_sweeps:
        before = residual.rss
        # The first sweep has no relaxation, since terms that hardly interact need only one sweep.
        residual.sweep(relaxation if errors else 1.0)
        errors.append(residual.rel_error)
        last = gain
        gain = before - residual.rss
        ahead = gain * min(gain / last, 1) if predict and last > 0 else gain
        converged = ahead <= tol * residual.rss or residual.is_exact
        if len(errors) > 3 and residual.rss - gain * (max_sweeps - len(errors)) > to_beat:
            break
    return errors, converged


def refine(residual: Residual, rules: Rules) -> list[float]:
    """Backfit the terms that a search has found, from there and from any further starts."""
    if not residual.groups or (residual.n_terms == 1 and is_optimal(residual)):
        return []
    errors, converged = backfit(residual, rules.tol, rules.max_sweeps, predict=True)
    ranks = [(config, group.rank) for config, group in residual.groups.items()]
    reason: StopReason = "converged" if converged else "max_sweeps"
    return list(_restart(residual, ranks, rules, Outcome(reason, (), errors)).sweeps)


def fit_known(residual: Residual, configs: Sequence[Config], rules: Rules) -> Outcome:
    """Figure 2, from zero terms. Terms of equal configuration are updated together."""
    ranks = list(Counter(configs).items())
    return _restart(residual, ranks, rules, _from_zero(residual, ranks, rules))


def _from_zero(residual: Residual, ranks: Sequence[tuple[Config, int]], rules: Rules) -> Outcome:
    history: list[Step] = []
    for config, rank in ranks:  # the first sweep
        if not residual.is_exact:
            before = residual.rss
            group = residual.take(config, rank)
            history += record(residual, group, before, rules.penalty)
    errors = [residual.rel_error]
    converged = True
    if not is_optimal(residual):
        later, converged = backfit(residual, rules.tol, rules.max_sweeps - 1)
        errors += later
    return Outcome("converged" if converged else "max_sweeps", history, errors)


def _restart(
    residual: Residual, ranks: Sequence[tuple[Config, int]], rules: Rules, best: Outcome
) -> Outcome:
    """Start again in other orders, and keep the lowest error."""
    if rules.n_starts == 1 or len(ranks) == 1:
        return best
    rng = np.random.default_rng(rules.seed)
    for start in range(1, rules.n_starts):
        order = rng.permutation(len(ranks)) if start > 1 else range(len(ranks))[::-1]
        saved = residual.snapshot()
        lowest = residual.rss
        for config, group in list(residual.groups.items()):
            residual.put_back(config, group.rank)
        outcome = _from_zero(residual, [ranks[i] for i in order], rules)
        if residual.rss < lowest:
            best = outcome
        else:
            residual.restore(saved)
    return best
