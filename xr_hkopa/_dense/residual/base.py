"""What the algorithms ask of the data: the interface of a residual.

It is implemented for an array in memory, plain or weighted, and for one in chunks. Missing cells,
weights and padding are their business, so the loops that use them never mention any.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._arrays.configs import ConfigSet, tile_of
from ..._arrays.moments import Moments
from ..._arrays.terms import Group, count_params, join
from ..._arrays.thresholds import LARGE_ARRAY
from ..._arrays.types import Array, Config, Shape
from .checkpoint import Journal
from .search_state import SearchState

#: Called after each piece of work, with the number of terms and the relative error if known.
Report = Callable[[int, float | None], None]


@dataclass(frozen=True)
class Setting:
    """How one run of the algorithms sees a slice."""

    shape: Shape
    configs: ConfigSet  # whose shape is the padded one
    moments: Moments
    offset: float
    rounding: float  # an error this small, against the data's RMS, is none
    exhaustive: bool  # score every configuration to rounding error, as the paper does
    searched: bool  # or else the configurations are given, and worth an exact SVD
    seed: int
    journal: Journal
    report: Report


class Residual(ABC):
    """The data, less the offset and the terms in ``groups``, in multiples of ``unit``.

    Weights are scaled to a mean of one over the cells that count. Cells that do not count hold a
    smooth guess while there are no terms, and zero from then on.
    """

    #: The sampling stages: for each, how many configurations to ``sample``, and with what side.
    stages: Sequence[tuple[int, int]] = ()

    def __init__(self, setting: Setting, weighted: bool) -> None:
        self.setting = setting
        self.configs = setting.configs
        self.shape = setting.configs.shape
        self.weighted = weighted
        self.groups: dict[Config, Group] = {}
        moments = setting.moments
        self.unit = moments.unit
        self.count = moments.count
        #: The sums of squares about the mean, and about the offset.
        self.variation = self.count * (moments.std / self.unit) ** 2
        self.total = (
            self.variation + self.count * ((moments.mean - setting.offset) / self.unit) ** 2
        )
        self._rss: float | None = self.total
        #: A sum of squares this small is the rounding error of the data.
        self.exact_rss = self.count * (setting.rounding * moments.rms / self.unit) ** 2

    @property
    def is_plain(self) -> bool:
        """Whether every cell counts the same, so that an SVD is the best fit."""
        return not self.weighted and self.shape == self.setting.shape

    @property
    def is_large(self) -> bool:
        return math.prod(self.setting.shape) > LARGE_ARRAY and not self.setting.exhaustive

    @property
    def is_exact(self) -> bool:
        return self.rss <= self.exact_rss

    @property
    def can_score_all(self) -> bool:
        """Whether scoring every configuration would be affordable, and would be news."""
        return not self.setting.exhaustive

    @property
    def n_terms(self) -> int:
        return sum(group.rank for group in self.groups.values())

    @property
    def terms_left(self) -> Array:
        """How many more terms of each of ``configs`` it takes to reproduce any array."""
        left = self.configs.max_rank.copy()
        for config, group in self.groups.items():
            left[self.configs.index[config]] -= group.rank
        return left

    @property
    def n_params(self) -> int:
        return count_params(self.groups.values()) + (self.setting.offset != 0)

    @property
    def rel_error(self) -> float:
        return math.sqrt(self.rss / self.variation)

    @property
    def rss(self) -> float:
        """The weighted sum of squares over the cells that count."""
        if self._rss is None:
            self._rss = self._measure()
        return self._rss

    def _report(self) -> None:
        """Tell of progress, without reading the data just for that."""
        self.setting.report(self.n_terms, None if self._rss is None else self.rel_error)

    @abstractmethod
    def _measure(self) -> float:
        """The RSS, from the data."""

    @abstractmethod
    def estimate(self) -> Array:
        """Rough scores for all of ``configs``, at next to no cost."""

    def sample(self, chosen: Array, side: int) -> Array:
        """Rough scores of the ``chosen``, from fresh samples of this side if there can be any."""
        return self.estimate()[chosen]

    @abstractmethod
    def scores(self, chosen: Array, state: SearchState) -> Array:
        """The share of ``rss`` that the best term explains, for the ``chosen`` of ``configs``.

        The best estimates come first. One that cannot win may be left unconverged.
        """

    def balance(self, config: Config) -> tuple[Array, Array]:
        """``als.balance`` of the rearranged weights. Only a ``weighted`` residual has any."""
        raise NotImplementedError

    @abstractmethod
    def snapshot(self) -> Any:
        """The state, for ``restore``."""

    @abstractmethod
    def restore(self, snapshot: Any) -> None:
        """Go back to a snapshot, which is used up."""

    @abstractmethod
    def _leading(self, config: Config, rank: int) -> tuple[Array, Array]:
        """The factors of the truncated SVD, under ``als.balance`` where there are weights."""

    @abstractmethod
    def _changed(self, change: Group, gain: float | None) -> None:
        """``groups`` has just grown by ``change``, which lowers the RSS by ``gain`` if known."""

    @abstractmethod
    def sweep(self, relaxation: float = 1.0) -> None:
        """Refit every configuration once.

        Each factor goes ``relaxation`` times the way to its best. Below 2, the error cannot rise.
        """

    def _polish(self, config: Config, first: int, before: float) -> None:  # noqa: B027
        """Fit the terms from ``first`` on to the weights, if that is cheap. They began at RSS
        ``before``."""

    def take(self, config: Config, rank: int = 1) -> Group:
        """Find the leading terms of a configuration, and take them away."""
        found = Group(config, tile_of(config, self.shape), *self._leading(config, rank))
        old = self.groups.get(config)
        before = self.rss
        kept = old.rank if old else 0
        self.groups[config] = join([old, found])[0] if old else found
        self._changed(found, float(found.energies.sum()) if self.is_plain else None)
        if self.weighted:
            self._polish(config, kept, before)
        self._report()
        return self.groups[config][kept:]

    def put_back(self, config: Config, count: int, loss: float | None = None) -> None:
        """Put back the last terms of a configuration, which raises the RSS by ``loss`` if known."""
        group = self.groups[config]
        if count < group.rank:
            self.groups[config] = group[: group.rank - count]
        else:
            del self.groups[config]
        self._changed(group[group.rank - count :].scaled(-1), loss and -loss)

    def sort(self) -> None:
        """Rewrite each group as an SVD, so that its weakest terms come last."""
        groups = [group.canonical() for group in self.groups.values()]
        self.groups = {group.config: group for group in groups if group.rank}
