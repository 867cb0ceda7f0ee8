"""The state of a step of the search, which lets a residual score with less work."""

from __future__ import annotations

from typing import NamedTuple

from ..._arrays.types import Array


class SearchState(NamedTuple):
    """The arrays have an entry for every configuration. ``kernels.merit`` defines the terms."""

    penalties: Array
    per_parameter: bool
    best_merit: float  # of those scored so far in this step
    estimates: Array  # the expected merits, or -inf where there is none
    prune: bool  # whether a score that cannot reach ``best_merit`` may be left unconverged
