"""How a term's score and its parameters trade off.

Scores are in nats, ``-ln(1 - share)``, which is what a term takes off the log of the RSS. A term's
merit is its score less a handicap for its size. By yield, it is the log of its share less that.
"""

import math

import numpy as np

from ..types import Array
from .jit import brief

#: Shares closer to 1 than this differ by rounding alone, so the fewest parameters win.
RESOLUTION = 1e-13


@brief
def to_nats(share: float) -> float:
    return -math.log(max(1 - share, RESOLUTION))


@brief
def merit(nats: float, handicap: float, by_yield: bool) -> float:
    return (math.log(max(-math.expm1(-nats), 1e-300)) if by_yield else nats) - handicap


@brief
def bar(lead: float, handicap: float, by_yield: bool) -> float:
    """The share that would match the merit ``lead``."""
    return math.exp(lead + handicap) if by_yield else -math.expm1(-max(lead + handicap, 0.0))


@brief
def bars(reached: Array, lead: float, handicaps: Array, by_yield: bool) -> Array:
    """The share that each needs to lead, given the shares that they are known to reach."""
    for i in range(len(reached)):
        lead = max(lead, merit(to_nats(reached[i]), handicaps[i], by_yield))
    out = np.empty(len(reached))
    for i in range(len(reached)):
        out[i] = bar(lead, handicaps[i], by_yield)
    return out
