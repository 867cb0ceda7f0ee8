"""The paper's information criterion and noise threshold, and the records made from them."""

from __future__ import annotations

import math
from collections.abc import Iterator

from .._arrays.terms import Group
from .._model.history import Step
from .residual import Residual

#: The last summand of equation (7). With this value, noise passes the threshold less than once in a
#: hundred times.
MARGIN = math.sqrt(2 * math.log(100))
#: The paper estimates the noise variance as RSS / cells. A term with more parameters than this
#: share of the cells has absorbed much of the noise, so the excess costs degrees of freedom.
FREE_SHARE = 0.05


def information(rss: float, unit: float, count: int, n_params: int, penalty: float) -> float:
    """Equation (5), ``N ln(RSS / N) + q p``, for an RSS in multiples of ``unit`` squared."""
    return count * (math.log(max(rss / count, 1e-300)) + 2 * math.log(unit)) + penalty * n_params


def noise_threshold(rss: float, count: int, group: Group) -> float:
    """Equation (7): the largest scale that white noise with this RSS gives such a term."""
    freedom = count - max(group.term_params - FREE_SHARE * count, 0)
    sigma = math.sqrt(rss / max(freedom, 1))
    return sigma * (math.sqrt(len(group.left)) + math.sqrt(len(group.right)) + MARGIN)


def record(residual: Residual, group: Group, before: float, penalty: float) -> Iterator[Step]:
    """A row of table 1 for each term of a group that lowered the RSS from ``before``."""
    energies = group.energies.tolist()
    unit = residual.unit
    count = residual.count
    total = max(sum(energies), 1e-300)
    all_params = residual.n_params
    for k, energy in enumerate(energies):
        rss = residual.rss + sum(energies[k + 1 :]) / total * (before - residual.rss)
        n_params = all_params - (group.rank - 1 - k) * group.term_params
        yield Step(
            config=group.config,
            scale=math.sqrt(energy) * unit,
            explained=max(1 - rss / residual.variation, 0.0),
            criterion=information(rss, unit, count, n_params, penalty),
            n_params=n_params,
            rel_error=math.sqrt(rss / residual.variation),
            threshold=noise_threshold(rss, count, group) * unit,
        )
