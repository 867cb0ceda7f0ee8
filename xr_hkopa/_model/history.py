"""What a fit records about itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from .._arrays.types import Config

# A stored model holds a reason by its position here, so new ones go at the end.
StopReason: TypeAlias = Literal[
    "empty",
    "exact",
    "n_terms",
    "explained",
    "budget",
    "rel_error",
    "noise",
    "criterion",
    "storage",
    "callable",
    "converged",
    "max_sweeps",
    "max_terms",
    "max_params",
    "precision",
    "rmse",
]
STOP_REASONS: tuple[StopReason, ...] = get_args(StopReason)


@dataclass(frozen=True)
class Step:
    """One record of ``model.history``: a term was added, and this is where the fit then stood.

    Attributes
    ----------
    config : tuple of int
        The configuration of the term.
    scale : float
        Its scale when it was found. Refinement changes the scales in ``model.terms``.
    explained : float
        The share of the sum of squares that the model explains so far.
    criterion : float
        The information criterion of the model so far.
    n_params : int
        The parameters of the model so far.
    rel_error : float
        The relative error of the model so far.
    threshold : float
        The largest scale that noise alone would give a term of this configuration.
    """

    config: Config
    scale: float
    explained: float
    criterion: float
    n_params: int
    rel_error: float
    threshold: float
