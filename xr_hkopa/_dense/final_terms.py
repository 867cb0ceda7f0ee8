"""The final form of the terms that a fit has found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.terms import Group, Term
from .._paper.gram_schmidt import identified_terms
from .residual.base import Residual


def final_terms(
    residual: Residual, ordered: Sequence[Group] | None, dtype: DTypeLike
) -> tuple[list[Term], list[float]]:
    """The terms as users get them, and the sum of squares of each over the cells that count."""
    groups = list(residual.groups.values())
    unit = residual.unit
    if ordered is None and residual.weighted and len(residual.configs) == len(groups) == 1:
        # The terms are made orthogonal under the weights, as area-weighted EOFs are.
        rows, columns = (scales[:, None] for scales in residual.balance(groups[0].config))
        svd = groups[0].with_factors(groups[0].left * rows, groups[0].right * columns).canonical()
        ordered = [svd.with_factors(svd.left / rows, svd.right / columns)]
    if ordered is None:
        terms = identified_terms(groups, dtype, unit)
    else:
        terms = [term for group in ordered for term in group.terms(dtype, unit)]
    energies = [(term.scale / unit) ** 2 for term in terms]
    if residual.weighted:
        scales = {config: residual.balance(config) for config in {term.config for term in terms}}
        for k, term in enumerate(terms):
            for factor, scale in zip((term.a, term.b), scales[term.config], strict=True):
                energies[k] *= float(np.square(factor.ravel() * scale).sum())
    return terms, energies
