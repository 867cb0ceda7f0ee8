"""The paper's rules for when the greedy search ends: sections 3.2 and 4.2."""

from __future__ import annotations

from collections.abc import Sequence

from .._arrays.terms import Group
from .._model.history import Step, StopReason
from .criterion import information, noise_threshold
from .residual import Residual
from .rules import Rules

#: A term whose gain is below this share of the previous term's gain may be spurious.
SPURIOUS_SHARE = 0.05


def rejects(rules: Rules, residual: Residual, term: Group, before: float) -> StopReason | None:
    """The reason to reject the term just taken, or None to keep it."""
    rule = rules.stop
    count = residual.count
    after = residual.rss
    gain = before - after  # the squared scale, as far as it falls on cells that count
    noise = noise_threshold(after, count, term) ** 2
    if rule == "noise" and gain <= noise:
        return "noise"
    if rule == "criterion":  # equation (6)
        with_term = information(after, 1.0, count, term.term_params, rules.penalty)
        if with_term >= information(before, 1.0, count, 0, 0.0):
            return "criterion"
    # A stored cell of the data carries one variance. A parameter pays if it carries more.
    if rule == "storage" and (gain - noise) / term.term_params <= residual.variation / count:
        return "storage"
    return "precision" if gain <= 0 else None


def is_spurious(rules: Rules, residual: Residual, before: float, last_gain: float) -> bool:
    """Whether the term just taken may only correct the errors of earlier terms.

    Each term is fitted while the later terms are still in the data, and they disturb it. After the
    last strong term, a stopping rule would mistake that disturbance for structure. Backfitting
    removes it.
    """
    if not rules.refine or not isinstance(rules.stop, str) or residual.n_terms < 3:
        return False
    return last_gain > before and before - residual.rss < SPURIOUS_SHARE * last_gain


def is_done(rules: Rules, residual: Residual, history: Sequence[Step]) -> StopReason | None:
    """The reason to end the search, or None to look for another term."""
    if rules.n_terms is not None and len(history) >= rules.n_terms:
        return "n_terms"
    if rules.explained is not None and 1 - residual.rss / residual.variation >= rules.explained:
        return "explained"
    if residual.is_exact:
        return "exact"
    if callable(rules.stop) and history and rules.stop(tuple(history)):
        return "callable"
    if len(history) >= rules.max_terms:
        return "max_terms"
    return None
