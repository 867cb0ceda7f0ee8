"""What the paper's loops ask of the data. The paper calls it the residual matrix ``E``."""

from __future__ import annotations

from typing import Any, Protocol

from .._arrays.configs import ConfigSet
from .._arrays.terms import Group
from .._arrays.types import Array, Config


class Residual(Protocol):
    """The data less the terms in ``groups``. Gaps, weights and padding are its own business."""

    #: The configurations that a term may have.
    configs: ConfigSet
    #: The terms so far, by configuration.
    groups: dict[Config, Group]
    #: The number of observed cells.
    count: int
    #: Terms and sums of squares are in multiples of this.
    unit: float
    #: The data's sum of squares about its mean.
    variation: float

    @property
    def rss(self) -> float:
        """The residual sum of squares."""

    @property
    def rel_error(self) -> float: ...

    @property
    def n_terms(self) -> int: ...

    @property
    def n_params(self) -> int: ...

    @property
    def terms_left(self) -> Array:
        """How many more terms of each of ``configs`` it takes to reproduce any array."""

    @property
    def is_exact(self) -> bool:
        """Whether only the data's rounding is left."""

    @property
    def is_plain(self) -> bool:
        """Whether every cell counts the same, so that an SVD is the best fit."""

    @property
    def can_score_all(self) -> bool:
        """Whether scoring every configuration would be affordable, and would be news."""

    def take(self, config: Config, rank: int = 1) -> Group:
        """Find ``rearrangement.leading_terms``, by any solver, and subtract them."""

    def put_back(self, config: Config, count: int) -> None:
        """Undo ``take`` for the last terms of a configuration."""

    def sweep(self, relaxation: float = 1.0) -> None:
        """Refit each configuration in turn to what the others leave: the inner loop of figure 2."""

    def snapshot(self) -> Any: ...

    def restore(self, snapshot: Any) -> None: ...
