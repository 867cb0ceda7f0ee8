"""The paper's Gram-Schmidt process, which makes a sum meet both identifiability conditions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from .configs import is_nested, tile_of
from .model import KroneckerSum
from .terms import Group, Term, group_terms
from .tiling import rearrange
from .turns import out_of_turn
from .types import Array

#: What is left of a factor after projection, below which it lay wholly in the others' span.
ABSORBED = 1e-11


def gram_schmidt(groups: Iterable[Group]) -> list[Group]:
    from .kernels import project_out

    done: list[Group] = []
    changed: set[int] = set()
    for group in sorted(groups, key=lambda group: group.config):
        group = group.canonical()
        nested = [k for k, earlier in enumerate(done) if is_nested(earlier.config, group.config)]
        if nested and group.rank:
            # Least squares: a_j ~ sum over k of kron(a_k, c_k). What is left is the new a_j.
            design = _Design([done[k] for k in nested], group)
            with out_of_turn():
                left, c = project_out(
                    design.values, design.columns, np.array(group.left.T, order="C")
                )
            # The earlier terms take over what a_j gave up: b_k += kron(c_k, b_j).
            for k, c_k in zip(nested, design.split(c), strict=True):
                done[k] = _absorb(done[k], c_k, group)
            kept = np.square(left).sum(axis=1) > ABSORBED**2 * group.energies
            group = group.with_factors(left.T, group.right)[kept].canonical()
            changed.update(nested)
        if group.rank:
            done.append(group)
    # Equal configurations need orthogonal a's and orthogonal b's, which takes an SVD.
    return [group.canonical() if k in changed else group for k, group in enumerate(done)]


class _Design:
    """The sparse matrix that maps the entries of every ``c_k`` to ``sum(kron(a_k, c_k))``."""

    def __init__(self, earlier: Sequence[Group], group: Group) -> None:
        size = len(group.left)
        rank = sum(other.rank for other in earlier)
        self.values = np.empty((rank, size))
        self.columns = np.empty((rank, size), np.uint32)
        self.norms = [np.linalg.norm(other.left, axis=0) for other in earlier]
        self.ends: list[int] = []
        row = end = 0
        for other, norms in zip(earlier, self.norms, strict=True):
            cells = rearrange(np.arange(size).reshape(group.config), other.config)
            for a in (other.left / norms).T:
                self.values[row, cells] = a[:, None]
                self.columns[row, cells] = end + np.arange(cells.shape[1])
                row, end = row + 1, end + cells.shape[1]
            self.ends.append(end)

    def split(self, c: Array) -> list[Array]:
        """Each ``c_k``, as (later term, earlier term, entry), against the unnormalised ``a_k``."""
        parts = np.split(c, self.ends[:-1], axis=1)
        return [
            part.reshape(len(c), len(norms), -1) / norms[:, None]
            for part, norms in zip(parts, self.norms, strict=True)
        ]


def _absorb(earlier: Group, c: Array, group: Group) -> Group:
    cells = np.arange(len(earlier.right)).reshape(earlier.tile)
    order = rearrange(cells, tile_of(earlier.config, group.config))  # (entries of c, cells of b_j)
    right = earlier.right.copy()
    right[order] += np.tensordot(group.right, c, 1).transpose(2, 0, 1)
    return earlier.with_factors(earlier.left, right)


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
    return replace(model, terms=identified_terms(group_terms(model.terms, unit), model.dtype, unit))
