"""The interface of a solver that fits blocks toward one size or one error for the whole slice.

It prices each block, the slice's target is shared out, and it then forms each block.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._arrays.geometry import grid_of, windows
from .._arrays.moments import Moments, rounding_error
from .._arrays.types import Array
from .._dense.sized.goal import target_rss
from .._model.base import Fitted, Observed
from .._model.history import StopReason
from .allocation import POINT, POINTS, allocate
from .blocking import Blocking

#: The point that a block is given. ``spread`` is the error of its mean alone, as first read.
CHOICE = np.dtype([*POINT.descr, ("spread", "f8")])


class Allocation(NamedTuple):
    """What each block of a slice is given."""

    choices: Array  # a CHOICE for each block
    stop_reason: StopReason
    #: The root of the weighted sum of squared errors, at most.
    error: float

    @property
    def n_params(self) -> int:
        return int(self.choices["params"].sum(dtype=np.int64))


def source_changed() -> ValueError:
    return ValueError(
        "the data changed between the two reads of the fit, so its target would not hold; "
        "fit data that stays the same, or persist() it first"
    )


class BlockSolver(ABC):
    def __init__(self, blocking: Blocking) -> None:
        self.blocking = blocking

    @abstractmethod
    def price(self, region: Observed) -> Array:
        """The points (*grid, POINTS) of the blocks of a region."""

    @abstractmethod
    def form_block(self, block: Observed, choice: Any, reason: StopReason) -> Fitted:
        """The model of one block, given its ``CHOICE``."""

    def share_out(self, points: Array, data: Moments, dtype: np.dtype[Any]) -> Allocation:
        """Choose among the points (*grid, POINTS) of all the blocks of a slice."""
        options = self.blocking.options
        flat = points.reshape(-1, POINTS)
        unit = data.unit
        exact = data.weight * (rounding_error(dtype) * data.rms / unit) ** 2
        variation = data.weight * (data.std / unit) ** 2
        goal = target_rss(options.relative_to(data.std).rel_error, variation, exact)
        most = options.most_params(math.prod(self.blocking.shape))
        rss = np.square(flat["error"] / unit)
        chosen = np.arange(len(flat)), allocate(flat["params"], rss, most, goal)
        reason: StopReason
        if rss[chosen].sum() <= goal:
            reason = options.error_name if options.to_error else "exact"
        elif most < math.inf:
            reason = "max_params" if options.budget is None else "budget"
        else:
            reason = "max_terms" if options.max_terms else "precision"
        choices = np.empty(len(flat), CHOICE)
        for name in POINT.names or ():
            choices[name] = flat[chosen][name]
        choices["spread"] = flat["error"][:, 0]
        error = math.sqrt(rss[chosen].sum()) * unit
        return Allocation(choices.reshape(points.shape[:-1]), reason, error)

    def form(self, region: Observed, choices: Array, reason: StopReason) -> Array:
        """A ``Fitted`` for each block of a region, from its ``choices`` (*grid,)."""
        shape = region.values.shape
        blocks = np.empty(grid_of(shape, self.blocking.block), object)
        for place, box in windows(shape, self.blocking.block):
            blocks[place] = fitted = self.form_block(region.within(box), choices[place], reason)
            root = math.sqrt(fitted.data.weight)
            rounding = 1e-12 * fitted.data.rms * root
            spread = choices[place]["spread"]
            if not math.isclose(fitted.data.std * root, spread, rel_tol=1e-4, abs_tol=rounding):
                raise source_changed()
        return blocks
