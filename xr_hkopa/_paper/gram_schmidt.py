"""The paper's Gram-Schmidt process, which makes a sum meet both identifiability conditions.

Section 2 and figure 1. Assumption 1 asks for factors of unit norm. Assumption 2 asks that where one
configuration is nested in another, the larger ``A`` holds no multiple of the smaller.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from numpy.typing import DTypeLike

from .._arrays.configs import is_nested
from .._arrays.terms import Group, Term, group_terms
from .._model.base import shares_of
from .._model.kronecker_sum import KroneckerSum

#: What is left of a factor after projection, below which it lay wholly in the others' span.
ABSORBED = 1e-11


def gram_schmidt(groups: Iterable[Group]) -> list[Group]:
    """Figure 1: from the coarsest configuration up, project out the earlier terms, as in (3)."""
    done: list[Group] = []
    changed: set[int] = set()
    for group in sorted(groups, key=lambda group: group.config):
        group = group.canonical()
        nested = [k for k, earlier in enumerate(done) if is_nested(earlier.config, group.config)]
        if nested and group.rank:
            *earlier, rest = _project_out([*(done[k] for k in nested), group])
            for k, absorbing in zip(nested, earlier, strict=True):
                done[k] = absorbing
            group = rest[rest.energies > ABSORBED**2 * group.energies].canonical()
            changed.update(nested)
        if group.rank:
            done.append(group)
    # Equal configurations need orthogonal a's and orthogonal b's, which takes an SVD.
    return [group.canonical() if k in changed else group for k, group in enumerate(done)]


def _project_out(groups: Sequence[Group]) -> list[Group]:
    """Move the part of the last group that the others span into their ``b``s."""
    from .._kernels.projection import project_out

    return project_out(groups)


def identified_terms(groups: Iterable[Group], dtype: DTypeLike, unit: float) -> list[Term]:
    terms = [term for group in gram_schmidt(groups) for term in group.terms(dtype, unit)]
    return sorted(terms, key=lambda term: -term.scale)


def orthogonalize(model: KroneckerSum) -> KroneckerSum:
    """Rewrite a model as the same sum that meets both identifiability conditions.

    Factors have unit norm and scales fall. Where one configuration divides another along every
    axis, the larger ``a`` is orthogonal to ``kron(a, c)`` of the smaller for every ``c``. Terms
    of one configuration are orthogonal in ``a`` and also in ``b``. A term that lies wholly in
    the span of the others is dropped. The cost depends on the factors, not on the array.

    Examples
    --------
    >>> import numpy as np
    >>> twice = Term(1.0, np.array([0.6, 0.8]), np.array([1.0, 0.0]))
    >>> orthogonalize(KroneckerSum([twice, twice], shape=(4,))).terms
    (Term(scale=2, config=(2,), tile=(2,)),)
    """
    if not isinstance(model, KroneckerSum):
        raise TypeError(
            f"orthogonalize takes a KroneckerSum, not {type(model).__name__}; "
            "for a stored model, call .hkopa.to_kronecker_sum() first"
        )
    unit = max((math.fabs(term.scale) for term in model.terms), default=1.0) or 1.0
    terms = identified_terms(group_terms(model.terms, unit), model.dtype, unit)
    if not model.explained:
        return replace(model, terms=terms)
    energies = [(term.scale / unit) ** 2 for term in terms]
    left = 1 - sum(model.explained)
    # The first term with a share may hold the mean too. Later ones tell the variance.
    pairs = [pair for pair in zip(model.terms, model.explained, strict=True) if pair[1]][1:]
    later = sum((term.scale / unit) ** 2 for term, _ in pairs)
    start = left + sum(energies) * sum(share for _, share in pairs) / (later or 1)
    return replace(model, terms=terms, explained=shares_of(energies, left, max(start, 1.0)))
