"""A slice in memory as the source of a fit: which algorithm runs, and on which padding."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._arrays.configs import ConfigSet, has_small_tiles
from .._arrays.moments import Moments, rms_difference
from .._arrays.thresholds import MEDIUM_ARRAY, SMALL_ARRAY
from .._arrays.types import Array
from .._model.base import Observed
from .._model.kronecker_sum import KroneckerSum
from .._model.plain import copied
from .._paper.backfitting import fit_known
from .._paper.greedy import GreedySearch
from .._paper.rules import Outcome
from .fitting import Run, near_rounding
from .plan import Plan
from .residual.base import Setting
from .residual.checkpoint import digest
from .residual.dense import DenseResidual
from .residual.weighted import residual_of
from .search import greedy_search
from .sized.budget import fit_to_size
from .sized.goal import Goal
from .sized.start import starts

#: Where only padding gives small tiles, later terms gain from it. So it may be behind by this much
#: of the criterion for each cell.
PADDING_CREDIT = 0.04


class ArraySource:
    def __init__(
        self, values: Array, weights: Array | None, moments: Moments | None = None
    ) -> None:
        """The values and the weights are those of an ``Observed``."""
        self._values = values
        self._weights = weights
        self.dtype = values.dtype
        self.moments = moments or Moments.of(values, weights)

    def fingerprint(self) -> str:
        return digest(self._values, self._weights)

    def copy(self) -> KroneckerSum:
        """The cells as one term, which meets any target of error."""
        model = copied(Observed(self._values, self._weights), self.moments).model
        assert isinstance(model, KroneckerSum)
        return model

    def residual(self, setting: Setting) -> DenseResidual:
        return residual_of(setting, self._values, self._weights)

    def runs(self, plan: Plan, setting: Callable[[ConfigSet], Setting]) -> Iterator[Run]:
        options = plan.options
        first = self.residual(setting(plan.grids[0]))
        if options.configs:
            return iter([(first, fit_known(first, options.configs, plan.rules(first.count)))])
        if options.by_size:
            if first.rss <= Goal.of(plan, first).rss:
                return iter([(first, Outcome("rel_error", ()))])
            return ((residual, fit_to_size(residual, plan)) for residual in starts(first, plan))
        is_once = self._values.size > MEDIUM_ARRAY and options.search == "fast"
        return _greedy_runs(first, plan, is_once)

    def rms_error(self, model: KroneckerSum, expected: float) -> float:
        if self._values.size > SMALL_ARRAY and not near_rounding(self, expected):
            return expected
        cells = model.to_array()
        return rms_difference(cells, self._values, self._weights)


def _greedy_runs(first: DenseResidual, plan: Plan, is_once: bool) -> Iterator[Run]:
    residuals = [first, *map(first.reshaped, plan.grids[1:])]
    if not is_once or len(residuals) == 1:
        for residual in residuals:
            yield residual, greedy_search(residual, plan).finish()
        return
    plain, padded = (greedy_search(residual, plan) for residual in residuals)
    is_padded = _padding_pays(plain, padded, plan)
    residual, search = residuals[is_padded], padded if is_padded else plain
    del first, residuals, plain, padded  # the other's copies of the slice are not needed
    yield residual, search.finish()


def _padding_pays(plain: GreedySearch, padded: GreedySearch, plan: Plan) -> bool:
    """Take the first terms of both searches, and compare their criteria."""
    grid = padded.residual.configs
    cuts_padding = grid.worth_padding(plan.shape)
    is_used = False
    # Until a term cuts a padded axis, the two searches take the same terms.
    while not padded.stop_reason and not (is_used and padded.residual.n_terms > 1):
        before = plain.criterion
        plain.step()
        padded.step()
        is_used = any(cuts_padding[grid.index[config]] for config in padded.residual.groups)
    if not is_used:
        return False

    lead = plain.criterion - padded.criterion
    if all(map(has_small_tiles, set(plan.shape) - set(grid.shape))):
        # Mirrored edges have a kink, which costs a smooth field more than the further tiles gain.
        # The terms of such a field gain much, so padding must be ahead by more than the last term.
        return lead > max(before - plain.criterion, 0)
    return lead > -PADDING_CREDIT * plain.residual.count
