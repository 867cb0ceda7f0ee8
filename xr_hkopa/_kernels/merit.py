"""The one scale on which the search compares terms of different sizes.

A term's *share* is the fraction of the residual sum of squares (RSS) that it removes. Its *score*
is ``-ln(1 - share)``, the fall in the log of the RSS. Its *merit* is the score less a penalty for
its parameters, which is the fall in the information criterion for each cell. Under
``per_parameter`` the merit is instead the log of the share less the log of the parameters.
"""

import math

from .._arrays.precision import GRAM_RESOLUTION
from .jit import brief


@brief
def to_score(share: float) -> float:
    """Shares that are 1 but for rounding score the same, so that the smallest term wins."""
    return -math.log(max(1 - share, GRAM_RESOLUTION))


@brief
def merit(score: float, penalty: float, per_parameter: bool) -> float:
    return (math.log(max(-math.expm1(-score), 1e-300)) if per_parameter else score) - penalty


@brief
def share_for(wanted: float, penalty: float, per_parameter: bool) -> float:
    """The share at which a term with this penalty has the merit ``wanted``."""
    if per_parameter:
        return math.exp(wanted + penalty)
    return -math.expm1(-max(wanted + penalty, 0.0))
