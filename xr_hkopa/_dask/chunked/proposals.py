"""Which terms to try next in an array in chunks, going by its samples. Nothing here keeps state.

The paper's algorithm runs on the patches, in memory, and proposes terms with small tiles. Tiles too
large for a patch show in scattered cells, the probes, and are decomposed only if those stand out.

A term's *merit* is its drop in the criterion, for each observed cell.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays.configs import is_nested, sides, tile_of
from ..._arrays.terms import Group
from ..._arrays.types import Config
from ..._dense.options import DEFAULT_MAX_TERMS, Options
from ..._dense.plan import Plan
from ..._dense.residual.base import Residual
from ..._dense.search import greedy_search
from ..._kernels.merit import to_score
from ..._model.history import StopReason
from ..._paper.criterion import noise_threshold
from ..._paper.greedy import affordable
from ..._paper.rules import Rules
from ..._paper.stopping import SPURIOUS_SHARE
from .moves import correlations
from .residual import ANSWER_SIZE, ChunkedResidual, count_within
from .subspace import Subspace
from .survey import Samples

#: A merit from the probes may be too high by this factor, so it must lead by that much to count.
PROBE_LEAD = 1.3
#: The patches are fitted to leave this share less than the target does, so that it holds in full.
OVERSHOOT = 0.08
#: The most large tiles that are decomposed side by side.
MOST_CONTENDERS = 4
#: The terms of each that are found for a model that is already full.
SPARE_TERMS = 2
#: A decomposition ends at this tolerance, or after so many reads.
DECOMPOSING_TOL = 2e-2
DECOMPOSING_READS = 3


class Proposal(NamedTuple):
    #: Each has its ``b``, and no ``a`` yet.
    terms: list[Group]
    #: Why the patches have no more.
    ending: StopReason | None = None
    #: The share of the patches' sum of squares that the terms explain.
    explained: float = 0.0


class Probed(NamedTuple):
    merit: float
    #: Its place among the residual's configurations.
    number: int


@dataclass(frozen=True)
class Proposer:
    """The proposals for a residual as it now is, after ``taken`` terms."""

    residual: ChunkedResidual
    samples: Samples
    plan: Plan
    taken: int = 0

    @property
    def rules(self) -> Rules:
        return self.plan.rules(self.residual.count)

    @property
    def n_wanted(self) -> int:
        return int(min(self.plan.max_terms - self.taken, DEFAULT_MAX_TERMS))

    @property
    def most_params(self) -> float:
        """The most parameters for one more term."""
        allowed = affordable(self.residual, self.rules, self.taken)
        return float(self.residual.configs.params.max(where=allowed, initial=0))

    def merit(self, share: float, n_params: float) -> float:
        count = self.residual.count
        return to_score(share) - self.plan.options.penalty(count) * n_params / count

    def _options_for(self, sample: Residual, count: int) -> Options:
        """The user's target, as one for ``count`` more terms on the patches."""
        options = self.plan.options
        n_terms: int | None = count
        stop = explained = None
        if count > 1 and isinstance(options.rule, str):
            n_terms = None
            stop = options.rule
        if count > 1 and options.explained is not None:
            left = (1 - options.explained) * self.residual.variation / self.residual.rss
            n_terms = None
            explained = max(1 - (1 - OVERSHOOT) * left * sample.total / sample.variation, 1e-9)
        return replace(
            options,
            n_terms=n_terms,
            stop=stop,
            explained=explained,
            criterion=self.rules.penalty,
            n_starts=1,
            max_terms=None,
        )

    def from_patches(self, count: int, extra: Sequence[Group] = ()) -> Proposal:
        """Up to ``count`` terms with small tiles, after ``extra`` terms are taken too."""
        residual = self.residual
        patches = self.samples.patches
        if patches is None:
            return Proposal([])
        remaining = self.plan.max_params - residual.n_params
        if self.plan.options.n_terms:  # the terms that are owed share it evenly
            remaining /= count
        groups = [*residual.groups.values(), *extra]
        sample = patches.residual(residual.setting, groups, min(self.most_params, remaining))
        if sample is None:
            return Proposal([])
        plan = Plan(
            self._options_for(sample, count), sample.shape, (sample.configs,), count, math.inf
        )
        outcome = greedy_search(sample, plan).finish()

        terms = []
        used = Counter[Config]()
        for step in outcome.history:
            config = patches.config_of(step.config)
            right = sample.groups[step.config].right[:, [used[step.config]]]
            left = np.broadcast_to(0.0, (math.prod(config), 1))
            terms.append(Group(config, tile_of(config, residual.shape), left, right))
            used[step.config] += 1
        return Proposal(terms, outcome.stop_reason, 1 - sample.rss / sample.total)

    @cached_property
    def patch_merit(self) -> float:
        """The merit of the best term with small tiles."""
        return self._patch_merit_after(())

    def _patch_merit_after(self, extra: Sequence[Group]) -> float:
        proposal = self.from_patches(1, extra)
        if not proposal.terms:
            return -math.inf
        return self.merit(proposal.explained, proposal.terms[0].term_params)

    def probed(self, extra: Sequence[Group] = ()) -> list[Probed]:
        """The configurations that the patches cannot show, best first.

        The best of many rough scores is too high. So a merit counts as nothing unless it clearly
        beats the best of those that the patches do show, which is too high in the same way.
        """
        residual = self.residual
        configs = residual.configs
        patches, probes = self.samples
        shares = probes.estimate(residual.view, [*residual.groups.values(), *extra])
        merits = np.array(list(map(self.merit, shares, configs.params)))
        is_shown = np.array([patches is not None and patches.shows(c) for c in configs.configs])
        rival = PROBE_LEAD * merits.max(where=is_shown, initial=0)
        counted = np.where(merits > rival, merits, np.minimum(merits, 0))

        most = self.most_params if self.n_wanted else self.plan.max_params
        hidden = np.flatnonzero(~is_shown & (configs.params <= most))
        order = hidden[np.argsort(-merits[hidden], kind="stable")]
        return [Probed(counted[number], number) for number in order.tolist()]

    def contenders(self, threshold: float) -> list[Subspace]:
        """Fresh iterations for the configurations whose probes beat a merit."""
        configs = self.residual.configs.configs
        probed = self.probed()
        # So few were named as candidates, and are not left to the chance of a probe.
        if len(probed) <= MOST_CONTENDERS or threshold == -math.inf:
            return self.subspaces([configs[each.number] for each in probed[:MOST_CONTENDERS]])
        best = [each for each in probed if each.merit > PROBE_LEAD * max(threshold, 0)]
        best = best[:MOST_CONTENDERS]

        def is_part_of(part: Probed, whole: Probed) -> bool:
            """Half of a term's tile, or two of them, shows half of the term."""
            pair = configs[part.number], configs[whole.number]
            are_nested = is_nested(*pair) or is_nested(*pair[::-1])
            return are_nested and 0 < PROBE_LEAD * part.merit < whole.merit

        wholes = [each for each in best if not any(is_part_of(each, other) for other in best)]
        return self.subspaces([configs[each.number] for each in wholes])

    def subspaces(self, configs: Sequence[Config]) -> list[Subspace]:
        """Subspace iterations for as many of the configurations as two reads can hold."""
        rank = int(min(self.n_wanted or SPARE_TERMS, self.plan.max_terms))
        sizes = [sum(sides(config, self.residual.shape)) * rank for config in configs]
        count = count_within(sizes, 2 * ANSWER_SIZE)
        return [self.residual.subspace(config, rank) for config in configs[:count]]

    def _decomposed(self, subspaces: list[Subspace], threshold: float) -> list[Subspace]:
        """Finish the iterations that may yet beat a merit, and drop the others."""

        def may_win(subspace: Subspace) -> bool:
            share = min(subspace.shares[0] + 2 * subspace.rise, 1.0)
            n_params = math.prod(subspace.config) + math.prod(subspace.tile)
            return self.merit(share, n_params) > threshold

        def is_finished(subspace: Subspace) -> bool:
            is_done = subspace.is_settled(DECOMPOSING_TOL) or subspace.reads >= DECOMPOSING_READS
            return subspace.has_factors and is_done

        while True:
            subspaces = list(filter(may_win, subspaces))
            unfinished = [subspace for subspace in subspaces if not is_finished(subspace)]
            if not unfinished:
                return subspaces
            self.residual.advance(unfinished, last=unfinished[0].reads + 1 >= DECOMPOSING_READS)

    def _has_rival(self, chosen: Sequence[Group], subspaces: Sequence[Subspace]) -> bool:
        """Whether, with these terms taken away, the probes point to another configuration."""
        best = max(self.probed(chosen), default=Probed(0.0, 0))
        config = self.residual.configs.configs[best.number]
        return best.merit > 0 and all(subspace.config != config for subspace in subspaces)

    def from_large_tiles(
        self, contenders: list[Subspace], threshold: float, floors: Sequence[float]
    ) -> list[Group]:
        """The terms that beat the patches and each floor in turn, by matching pursuit."""
        residual = self.residual
        subspaces = self._decomposed(contenders, threshold)
        terms = [each.group(each.rank)[k : k + 1] for each in subspaces for k in range(each.rank)]
        if not terms:
            return []
        overlaps = correlations(terms, residual.setting.shape)
        configs = np.array([term.config for term in terms])
        overlaps[(configs[:, None] == configs).all(axis=-1)] = 0  # those are orthogonal
        np.fill_diagonal(overlaps, 1)

        # Scales and shares are in units of the residual as it is now.
        scales = np.sqrt([share for each in subspaces for share in each.shares[: each.rank]])
        own_scales = scales + 1e-300
        left = 1.0
        last_share = 0.0
        chosen: list[Group] = []
        for floor in floors:
            merits = [
                self.merit(scale**2 / left, term.term_params)
                for scale, term in zip(scales, terms, strict=True)
            ]
            best = int(np.argmax(merits))
            share = scales[best] ** 2
            rival = max(floor, self._patch_merit_after(chosen) if chosen else self.patch_merit)
            noise = noise_threshold(
                max(left - share, 0) * residual.rss, residual.count, terms[best]
            )
            is_noise = rival > -math.inf and share * residual.rss <= noise**2
            if merits[best] <= rival or not share or is_noise:
                break
            if share < SPURIOUS_SHARE * last_share or (
                chosen and self._has_rival(chosen, subspaces)
            ):
                break
            chosen.append(terms[best].scaled(scales[best] / own_scales[best]))
            scales = scales - overlaps[best] * scales[best]
            left = max(left - share, 1e-14)
            last_share = share
        return chosen

    def lead(self) -> tuple[float, float]:
        """The merit of the next term by the patches, and by the probes with a safety factor."""
        by_probes = max((each.merit for each in self.probed()), default=-math.inf)
        return self.patch_merit, by_probes / PROBE_LEAD
