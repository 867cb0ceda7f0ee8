"""The greedy search of an array in chunks: one loop of propose, add and backfit.

A read is dear, so each round adds all the terms that the samples propose, in one read.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from ..._arrays.sizes import MOST_PASSES
from ..._arrays.terms import Group
from ..._arrays.types import Config
from ..._dense.plan import Plan
from ..._model.history import Step, StopReason
from ..._paper.backfitting import backfit
from ..._paper.criterion import record
from ..._paper.greedy import affordable
from ..._paper.rules import Outcome
from ..._paper.stopping import is_done, rejects
from .proposals import MOST_CONTENDERS, Proposer
from .residual import ChunkedResidual
from .split_tiles import split_tiles
from .subspace import Subspace
from .survey import Samples

#: How often terms with large tiles may replace others, once the search has ended.
EXCHANGES = 2
#: In a full model, a term replaces another only with this many times its merit.
REPLACING_LEAD = 1.3
#: A larger tile replaces its parts only if the probes give it this many times their share.
WHOLE_LEAD = 1.3

_BY_RULE = ("noise", "criterion", "storage")
_FULL = ("n_terms", "max_terms")
_FINAL = ("explained", "callable", "exact", "max_params")


class _Taken(NamedTuple):
    term: Group
    step: Step
    merit: float


class _Contest(NamedTuple):
    """The large tiles that are being decomposed, and the merit that they must beat."""

    contenders: list[Subspace]
    threshold: float


class SampleLedSearch:
    def __init__(self, residual: ChunkedResidual, samples: Samples, plan: Plan) -> None:
        self.residual = residual
        self.first = Proposer(residual, samples, plan)
        self._rules = plan.rules(residual.count)
        self._taken: list[_Taken] = []
        #: The configurations that were tried in place of their parts, with their ranks till then.
        self._tried: set[tuple[Config, int]] = set()

    @property
    def _proposer(self) -> Proposer:
        return replace(self.first, taken=len(self._taken)) if self._taken else self.first

    @property
    def _history(self) -> list[Step]:
        return [each.step for each in self._taken]

    @property
    def _terms(self) -> list[Group]:
        return [each.term for each in self._taken]

    def run(self) -> Outcome:
        """Add terms in rounds. Each round tries the large tiles first, and then the patches."""
        threshold = self.first.patch_merit
        contest = _Contest(self.first.contenders(threshold), threshold)
        reason: StopReason | None = None
        exchanges_left = EXCHANGES
        sweeps: list[float] = []
        is_refined = True
        while True:
            # Propose. A search that has ended goes on only for better terms with large tiles.
            large = self._proposer.from_large_tiles(*contest, self._floors(reason))
            if reason and not large:
                ordered = None if self._rules.refine else self._terms
                return Outcome(reason, self._history, sweeps, ordered)
            if reason:
                exchanges_left -= 1
                while len(large) > self._proposer.n_wanted:
                    self._put_back_last()

            # Add.
            n_before = len(self._taken)
            reason = self._add_large(large) if large else self._add_from_patches()
            if len(self._taken) > n_before:
                is_refined = False
            elif not reason:
                reason = "precision" if self._proposer.most_params else "max_params"

            # Before it ends, terms that are parts of a larger tile give way to that tile.
            wholes = self._drop_parts() if reason and not callable(self._rules.stop) else []
            if wholes:
                proposer = self._proposer
                contest = _Contest(proposer.subspaces(wholes), proposer.patch_merit)
                reason = None
                is_refined = False
                continue

            # Backfit. The same reads start to decompose the next round's large tiles.
            contest = self._next_contest(reason, may_exchange=exchanges_left > 0)
            if not is_refined:
                sweeps = self._backfit(contest.contenders)
                is_refined = True
            reason = self._after_backfitting(reason)
            if self.residual.is_exact:
                contest = contest._replace(contenders=[])

    def _floors(self, reason: StopReason | None) -> list[float]:
        """The merits to beat. A full model gives up its last term first."""
        if reason in _FULL and not callable(self._rules.stop):
            return [max(REPLACING_LEAD * each.merit, each.merit) for each in reversed(self._taken)]
        return [-math.inf] * self._proposer.n_wanted

    def _next_contest(self, reason: StopReason | None, may_exchange: bool) -> _Contest:
        proposer = self._proposer
        if reason in _FULL:
            threshold = self._taken[-1].merit
        else:
            threshold = 0.0 if reason else proposer.patch_merit
        is_open = may_exchange and reason not in _FINAL
        return _Contest(proposer.contenders(threshold) if is_open else [], threshold)

    def _after_backfitting(self, reason: StopReason | None) -> StopReason | None:
        """Backfitting changes the error, so a target of error is checked again."""
        if reason in (None, "explained") or (self.residual.is_exact and reason not in _FULL):
            # A user's rule has already been called for each term.
            return is_done(replace(self._rules, stop=None), self.residual, self._history)
        return reason

    def _add(self, terms: Sequence[Group]) -> StopReason | None:
        """Take terms away in order, under the stopping rules."""
        residual = self.residual
        rules = self._rules
        allowed = affordable(residual, rules, len(self._taken))
        with closing(residual.add_in_order(terms)) as added:
            for term, before in added:
                reason = rejects(rules, residual, term, before)
                if reason or not allowed[residual.configs.index[term.config]]:
                    residual.put_back(term.config, 1)
                    return reason
                [step] = record(residual, term, before, rules.penalty)
                merit = self.first.merit(1 - residual.rss / before, term.term_params)
                self._taken.append(_Taken(term, step, merit))
                reason = is_done(rules, residual, self._history)
                if reason:
                    return reason
                allowed = affordable(residual, rules, len(self._taken))
        return None

    def _add_large(self, terms: Sequence[Group]) -> StopReason | None:
        """If a rule stops these terms after the first, the patches may still go on."""
        n_before = len(self._taken)
        reason = self._add(terms)
        return None if reason in _BY_RULE and len(self._taken) > n_before else reason

    def _add_from_patches(self) -> StopReason | None:
        proposer = self._proposer
        proposal = proposer.from_patches(proposer.n_wanted)
        reason = self._add(proposal.terms) if proposal.terms else None
        if reason is None and proposal.ending in _BY_RULE:
            return proposal.ending
        return reason

    def _backfit(self, contenders: list[Subspace]) -> list[float]:
        residual = self.residual
        if not self._rules.refine or not residual.groups:
            return []
        with residual.also_advancing(contenders):
            residual.start_sweeps()
            errors = [residual.rel_error]
            if not residual.is_exact:
                n_sweeps = (self.first.plan.options.max_sweeps or MOST_PASSES) - 1
                errors += backfit(residual, self._rules.tol, n_sweeps, predict=True)[0]
        return errors

    def _put_back_last(self) -> Group:
        term = self._taken.pop().term
        self.residual.put_back(term.config, 1)
        return term

    def _is_better_whole(self, share: float, size: int, own_share: float, own_size: int) -> bool:
        merit = self.first.merit
        return share > WHOLE_LEAD * own_share and merit(share, size) > merit(own_share, own_size)

    def _drop_parts(self) -> list[Config]:
        """Put back the terms that are part of one with a larger tile, and name those tiles."""
        configs = self.residual.configs
        patches, probes = self.first.samples
        ranks = Counter(term.config for term in self._terms)
        untried = [
            number
            for number, config in enumerate(configs.configs)
            if not (patches and patches.shows(config))
            and (config, ranks[config]) not in self._tried
            and configs.params[number] <= self._rules.max_params
        ]
        wholes = dict(
            split_tiles(self.residual, probes, self._terms, untried, self._is_better_whole)
        )
        self._tried |= {(config, ranks[config]) for config in wholes}

        parts = {part for each in wholes.values() for part in each}
        put_back: list[Group] = []
        while not parts.isdisjoint(self._terms):
            put_back.insert(0, self._put_back_last())
        kept = [term for term in put_back if term not in parts]
        if kept:
            self._add(kept)
        return list(wholes)[:MOST_CONTENDERS]
