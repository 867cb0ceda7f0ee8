"""The greedy search of an array in chunks, led by its samples.

The paper's algorithm runs on the patches, in memory, and one read then fits all the terms that it
proposes. Tiles too large for the patches are decomposed in full only if their probes stand out.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..._arrays.configs import is_nested, sides, tile_of
from ..._arrays.precision import CLOSE, SAMPLE_MARGIN
from ..._arrays.sizes import MOST_PASSES
from ..._arrays.terms import Group
from ..._arrays.types import Config
from ..._dense.backfitting import backfit, limits
from ..._dense.criterion import noise_threshold, record
from ..._dense.greedy import affordable, greedy
from ..._dense.options import DEFAULT_MAX_TERMS, Options, Plan
from ..._dense.outcome import Outcome
from ..._dense.residual.base import Residual
from ..._dense.search import STEP_SCORES
from ..._dense.stopping import SPURIOUS_SHARE, is_done, rejects
from ..._kernels.merit import to_score
from ..._model.history import Step, StopReason
from .residual import ANSWER_SIZE, ChunkedResidual, fitting
from .split_tiles import split_tiles
from .subspace import Subspace
from .survey import Samples
from .sweeps import correlations

#: The tolerance of those decompositions, and their most reads.
DECOMPOSING = (2e-2, 3)
#: How often terms with large tiles may replace others.
EXCHANGES = 2


class SampleLedSearch:
    def __init__(self, residual: ChunkedResidual, samples: Samples, plan: Plan) -> None:
        self.residual = residual
        self._samples = samples
        self._plan = plan
        self._penalty = plan.options.penalty(residual.count)
        self._history: list[Step] = []
        self._found: list[Group] = []
        self._merits: list[float] = []
        self._first: float | None = None
        #: The configurations that were tried in place of their parts, with their ranks till then.
        self._tried: set[tuple[Config, int]] = set()
        #: The large tiles that are being decomposed, and the merit that they must beat.
        self._candidates: list[Subspace] = []
        self._threshold = -math.inf
        self._exchanges_left = EXCHANGES
        self._sweeps: list[float] = []
        self._is_refined = True
        self._stop_reason: StopReason | None = None

    def _merit(self, share: float, n_params: float) -> float:
        return to_score(share) - self._penalty * n_params / self.residual.count

    def _most_params(self) -> float:
        """The most parameters for one more term."""
        allowed = affordable(self.residual, self._plan, len(self._history))
        return float(self.residual.configs.params.max(where=allowed, initial=0))

    def _patch_merit(self, extra: Sequence[Group] = ()) -> float:
        """The merit of the best term with small tiles, after ``extra`` terms are taken too."""
        if not (first := not (extra or self._found)) or self._first is None:
            merit, (terms, sample) = -math.inf, self._propose(extra, count=1)[::2]
            if terms and sample is not None:
                merit = self._merit(1 - sample.rss / sample.total, terms[0].term_params)
            if not first:
                return merit
            self._first = merit
        return self._first

    def _probed(self, extra: Sequence[Group] = ()) -> list[tuple[float, int]]:
        """The merit and number of each configuration that the patches cannot show, best first.

        The best of many rough scores is too high. So the merit counts as nothing unless it clearly
        beats the best of those that the patches do show, which is too high in the same way.
        """
        residual, (patches, probes) = self.residual, self._samples
        shares = probes.estimate(residual.view, [*residual.groups.values(), *extra])
        most = self._most_params() if self._wanted() else self._plan.max_params
        merits = np.array(list(map(self._merit, shares, residual.configs.params)))
        shown = np.array(
            [patches is not None and patches.shows(c) for c in residual.configs.configs]
        )
        rival = SAMPLE_MARGIN * merits.max(where=shown, initial=0)
        hidden = np.flatnonzero(~shown & (residual.configs.params <= most))
        order = hidden[np.argsort(-merits[hidden], kind="stable")].tolist()
        return [(merits[i] if merits[i] > rival else min(merits[i], 0.0), i) for i in order]

    def lead(self) -> tuple[float, float]:
        """The merit of the first term by the patches, and by the probes with a safety factor."""
        return self._patch_merit(), max(self._probed(), default=(-math.inf,))[0] / SAMPLE_MARGIN

    def _wanted(self) -> int:
        return int(min(self._plan.max_terms - len(self._history), DEFAULT_MAX_TERMS))

    def _contenders(self, threshold: float) -> list[Subspace]:
        """Iterations for the configurations whose probes beat a merit."""
        configs = self.residual.configs
        probed = self._probed()
        # So few as these were named as candidates, and are not left to the chance of a probe.
        few = len(probed) <= STEP_SCORES or threshold == -math.inf
        best = [i for merit, i in probed if few or merit > SAMPLE_MARGIN * max(threshold, 0)][
            :STEP_SCORES
        ]
        merits = {i: merit for merit, i in probed}

        def is_part_of(i: int, j: int) -> bool:
            """Half of a term's tile, or two of them, shows half of the term."""
            pair = configs.configs[i], configs.configs[j]
            nested = is_nested(*pair) or is_nested(*pair[::-1])
            return nested and 0 < SAMPLE_MARGIN * merits[i] < merits[j]

        best = [i for i in best if few or not any(is_part_of(i, j) for j in best)]
        return self._subspaces([configs.configs[i] for i in best])

    def _subspaces(self, configs: Sequence[Config]) -> list[Subspace]:
        """Subspace iterations for as many of the configurations as two reads can hold."""
        rank = int(min(self._wanted() or EXCHANGES, self._plan.max_terms))
        sizes = [sum(sides(config, self.residual.shape)) * rank for config in configs]
        return [self.residual.subspace(c, rank) for c in configs[: fitting(sizes, 2 * ANSWER_SIZE)]]

    def _decompose(self, subspaces: list[Subspace], threshold: float) -> list[Subspace]:
        """Finish those that may yet beat a merit."""
        tol, reads = DECOMPOSING

        def may_win(subspace: Subspace) -> bool:
            share = min(subspace.shares[0] + 2 * subspace.rise, 1.0)
            return (
                self._merit(share, sum(map(math.prod, (subspace.config, subspace.tile))))
                > threshold
            )

        while True:
            subspaces = list(filter(may_win, subspaces))
            needed = [
                s
                for s in subspaces
                if not s.has_factors or not (s.is_settled(tol) or s.reads >= reads)
            ]
            if not needed:
                return subspaces
            self.residual.advance(needed, last=needed[0].reads >= 2)

    def _choose(self, subspaces: Sequence[Subspace], floors: Sequence[float]) -> list[Group]:
        """The terms that beat the patches and each floor in turn, by matching pursuit."""
        residual = self.residual
        chosen = list[Group]()
        terms = [s.group(s.rank)[k : k + 1] for s in subspaces for k in range(s.rank)]
        if not terms:
            return []
        scales = np.sqrt([share for s in subspaces for share in s.shares[: s.rank]])
        overlaps = correlations(terms, residual.setting.shape)
        left = 1.0
        last = 0.0
        configs = np.array([term.config for term in terms])
        overlaps[(configs[:, None] == configs).all(axis=-1)] = 0  # those are orthogonal
        np.fill_diagonal(overlaps, 1)
        sizes = np.array([term.term_params for term in terms])
        first = scales + 1e-300
        for floor in floors:
            merits = [self._merit(s**2 / left, n) for s, n in zip(scales, sizes, strict=True)]
            best = int(np.argmax(merits))
            share = scales[best] ** 2
            rss = residual.rss
            noise = noise_threshold(max(left - share, 0) * rss, residual.count, terms[best]) ** 2
            rival = max(floor, self._patch_merit(chosen))
            if merits[best] <= rival or not share or (rival > -math.inf and share * rss <= noise):
                break
            if chosen and (share < SPURIOUS_SHARE * last or self._has_rival(chosen, subspaces)):
                break
            last = share
            chosen.append(terms[best].scaled(scales[best] / first[best]))
            scales = scales - overlaps[best] * scales[best]
            left = max(left - share, 1e-14)
        return chosen

    def _has_rival(self, chosen: Sequence[Group], subspaces: Sequence[Subspace]) -> bool:
        """Whether, with these terms taken away, the probes point to another configuration."""
        merit, number = max(self._probed(chosen), default=(0.0, 0))
        return merit > 0 and all(
            s.config != self.residual.configs.configs[number] for s in subspaces
        )

    def _propose(
        self, extra: Sequence[Group], count: int
    ) -> tuple[list[Group], StopReason | None, Residual | None]:
        """The next terms by the patches, each with no ``a``, and why there are no more."""
        residual = self.residual
        options = self._plan.options
        patches = self._samples.patches
        # Terms that are owed share what is left of max_params evenly.
        remaining = (self._plan.max_params - residual.n_params) / (count if options.n_terms else 1)
        most = min(self._most_params(), remaining)
        groups = [*residual.groups.values(), *extra]
        if patches is None or not (sample := patches.residual(residual.setting, groups, most)):
            return [], None, None
        target: dict[str, object] = {"n_terms": count, "stop": None, "explained": None}
        if count > 1 and isinstance(options.rule, str):
            target |= {"n_terms": None, "stop": options.rule}
        if count > 1 and options.explained is not None:
            # The patches are fitted a little further than the target, so that it holds in full.
            left = (1 - options.explained) * residual.variation / residual.rss * (1 - CLOSE)
            explained = max(1 - left * sample.total / sample.variation, 1e-9)
            target |= {"n_terms": None, "explained": explained}
        own = replace(options, criterion=self._penalty, n_starts=1, max_terms=None, **target)  # type: ignore[arg-type]
        outcome = greedy(sample, Plan(own, sample.shape, (sample.configs,), count, math.inf))
        terms = []
        taken = Counter[tuple[int, ...]]()
        for step in outcome.history:
            k = taken[step.config]
            config = patches.config_of(step.config)
            right = sample.groups[step.config].right[:, k : k + 1]
            left_factor = np.broadcast_to(0.0, (math.prod(config), 1))
            terms.append(Group(config, tile_of(config, residual.shape), left_factor, right))
            taken[step.config] += 1
        return terms, outcome.stop_reason, sample

    def _add(self, terms: Sequence[Group]) -> StopReason | None:
        """Take terms away in order, under the stopping rules."""
        residual = self.residual
        plan = self._plan
        with closing(residual.add_in_order(terms)) as added:
            while True:
                allowed = affordable(residual, plan, len(self._history))
                if (pair := next(added, None)) is None:
                    return None
                term, before = pair
                reason = rejects(plan, residual, term, before)
                if reason or not allowed[residual.configs.index[term.config]]:
                    residual.put_back(term.config, 1)
                    return reason
                self._found.append(term)
                self._history += record(residual, term, before, self._penalty)
                self._merits.append(self._merit(1 - residual.rss / before, term.term_params))
                if reason := is_done(plan, residual, self._history):
                    return reason

    def _refine(self, passengers: list[Subspace]) -> list[float]:
        residual = self.residual
        options = self._plan.options
        if not options.refine or not residual.groups:
            return []
        residual.passengers = passengers
        residual.start_sweeps()
        errors = [residual.rel_error]
        if not residual.is_exact:
            sweeps = (options.max_sweeps or MOST_PASSES) - 1
            errors += backfit(residual, limits(options)[0], sweeps, predict=True)[0]
        residual.passengers = []
        return errors

    def _make_way(self, count: int) -> None:
        """Put back the last terms, so that ``count`` more may be added."""
        while count > self._wanted():
            self._put_back_last()

    def _put_back_last(self) -> Group:
        self.residual.put_back(self._found[-1].config, 1)
        del self._history[-1], self._merits[-1]
        return self._found.pop()

    def _drop_parts(self) -> list[Config]:
        """Put back the terms that are part of one with a larger tile, and name those tiles."""
        residual, (patches, probes) = self.residual, self._samples
        ranks = Counter(term.config for term in self._found)
        untried = [
            number
            for number, config in enumerate(residual.configs.configs)
            if not (patches and patches.shows(config))
            and (config, ranks[config]) not in self._tried
            and residual.configs.params[number] <= self._plan.max_params
        ]

        def is_better(share: float, size: int, own: float, own_size: int) -> bool:
            return share > SAMPLE_MARGIN * own and self._merit(share, size) > self._merit(
                own, own_size
            )

        wholes = dict(split_tiles(residual, probes, self._found, untried, is_better))
        self._tried |= {(config, ranks[config]) for config in wholes}
        parts = {part for each in wholes.values() for part in each}
        kept = list[Group]()
        while not parts.isdisjoint(self._found):
            kept.insert(0, self._put_back_last())
        if kept := [term for term in kept if term not in parts]:
            self._add(kept)
        return list(wholes)[:STEP_SCORES]

    def run(self) -> Outcome:
        """Add terms in rounds. Each round tries the large tiles first, and then the patches."""
        self._threshold = self._patch_merit()
        self._candidates = self._contenders(self._threshold)
        while True:
            terms = self._terms_with_large_tiles()
            if self._stop_reason and not terms:
                ordered = None if self._plan.options.refine else self._found
                return Outcome(self._stop_reason, self._history, self._sweeps, ordered)
            if self._stop_reason:
                self._make_way(len(terms))
                self._exchanges_left -= 1
            n_before = len(self._history)
            self._stop_reason = self._add_large(terms) if terms else self._add_from_patches()
            if len(self._history) > n_before:
                self._is_refined = False
            elif not self._stop_reason:
                self._stop_reason = "precision" if self._most_params() else "max_params"
            if not self._reopened_for_whole_tiles():
                self._end_round()

    @property
    def _is_full(self) -> bool:
        return self._stop_reason in ("n_terms", "max_terms")

    def _terms_with_large_tiles(self) -> list[Group]:
        """A full model takes a term only in place of its last, or else its last but one..."""
        floors = [-math.inf] * self._wanted()
        if self._is_full and not callable(self._plan.options.rule):
            floors = [max(SAMPLE_MARGIN * merit, merit) for merit in reversed(self._merits)]
        return self._choose(self._decompose(self._candidates, self._threshold), floors)

    def _add_large(self, terms: Sequence[Group]) -> StopReason | None:
        """If a rule stops these terms after the first, the patches may still go on."""
        n_before = len(self._history)
        reason = self._add(terms)
        return (
            None
            if reason in ("noise", "criterion", "storage") and len(self._history) > n_before
            else reason
        )

    def _add_from_patches(self) -> StopReason | None:
        terms, ending, _ = self._propose((), self._wanted())
        reason = self._add(terms) if terms else None
        return reason or (ending if ending in ("noise", "criterion", "storage") else None)

    def _reopened_for_whole_tiles(self) -> bool:
        """Before the search ends, terms that are parts of a larger tile give way to that tile."""
        if not self._stop_reason or callable(self._plan.options.rule):
            return False
        if not (wholes := self._drop_parts()):
            return False
        self._stop_reason = None
        self._threshold = self._patch_merit()
        self._candidates = self._subspaces(wholes)
        self._is_refined = False
        return True

    def _end_round(self) -> None:
        """Choose the next round's large tiles, backfit in the same reads, and check the target."""
        reason = self._stop_reason
        was_full = self._is_full
        if was_full:
            self._threshold = self._merits[-1]
        else:
            self._threshold = 0.0 if reason else self._patch_merit()
        is_final = reason in ("explained", "callable", "exact", "max_params")
        self._candidates = []
        if self._exchanges_left and not is_final:
            self._candidates = self._contenders(self._threshold)
        if not self._is_refined:
            self._sweeps = self._refine(self._candidates)
            self._is_refined = True
        if reason in (None, "explained") or (self.residual.is_exact and not was_full):
            plan = replace(self._plan, options=_without_callable(self._plan.options))
            self._stop_reason = is_done(plan, self.residual, self._history)
        if self.residual.is_exact:
            self._candidates = []


def _without_callable(options: Options) -> Options:
    """A user's rule is called once for each term."""
    return replace(options, stop="noise") if callable(options.stop) else options
