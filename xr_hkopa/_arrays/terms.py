"""One term, and a group of terms that share a configuration."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import DTypeLike

from .precision import NEGLIGIBLE
from .types import Array, Config, Shape


def orthonormalised(factor: Array) -> tuple[Array, Array]:
    """The QR decomposition of a tall matrix.

    A sweep leaves a factor nearly orthonormal. The Cholesky factor of its Gram matrix is then as
    accurate as Householder's reflections, and several times quicker.
    """
    gram = factor.T @ factor
    if np.linalg.norm(gram - np.eye(len(gram))) > 0.9:
        return np.linalg.qr(factor)
    triangle = np.linalg.cholesky(gram).T
    return factor @ np.linalg.inv(triangle), triangle


def sign_of(b: Array) -> float:
    """The sign that fixes a term's: that of the first entry of at least half the largest size.

    It is not the largest entry's own, since in a symmetric tile rounding would pick that.
    """
    sizes = np.abs(b)
    return math.copysign(1.0, b.flat[np.argmax(sizes >= sizes.max() / 2)])


class Side(IntEnum):
    """A side of a rearranged matrix, and the place of its factor in a pair."""

    #: The rows, and the factor ``a``.
    LEFT = 0
    #: The columns, and the factor ``b``.
    RIGHT = 1
    #: The side of an answer that is a single row.
    NEITHER = 2


@dataclass(frozen=True, eq=False)
class Term:
    """One Kronecker product, ``scale * np.kron(a, b)``.

    Attributes
    ----------
    scale : float
        The term's norm, which is positive.
    a : numpy.ndarray
        One weight for each tile, of unit norm.
    b : numpy.ndarray
        One tile, of unit norm. In a fitted model, its first entry of at least half the largest
        magnitude is positive. That fixes the signs.
    """

    scale: float
    a: Array
    b: Array

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            factor = np.asarray(getattr(self, name)).view()
            factor.flags.writeable = False
            object.__setattr__(self, name, factor)
        if self.a.ndim != self.b.ndim:
            raise ValueError(
                f"a has shape {self.a.shape} and b has shape {self.b.shape}; "
                "they need the same number of dimensions"
            )

    @property
    def config(self) -> Config:
        """The configuration: the shape of ``a``."""
        return self.a.shape

    @property
    def n_params(self) -> int:
        """``a.size + b.size``."""
        return self.a.size + self.b.size

    def __repr__(self) -> str:
        return f"Term(scale={self.scale:.6g}, config={self.config}, tile={self.b.shape})"


@dataclass(frozen=True, eq=False)
class Group:
    """Terms of one configuration, whose rearranged sum is ``left @ right.T``."""

    config: Config
    tile: Shape
    left: Array  # (tiles, rank), carrying the scales
    right: Array  # (cells of a tile, rank)

    @classmethod
    def of_broadcast(cls, array: Array, shape: Shape) -> Group:
        """One term that repeats ``array`` along its axes of length 1, to make up ``shape``."""
        config = tuple(size // side for size, side in zip(shape, array.shape, strict=True))
        ones = np.ones((math.prod(config), 1))
        return cls(config, array.shape, ones, array.reshape(-1, 1).astype(np.float64))

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    @property
    def term_params(self) -> int:
        return len(self.left) + len(self.right)

    @property
    def energies(self) -> Array:
        """The squared scale of each term."""
        a = self.left.T
        b = self.right.T
        energies: Array = np.vecdot(a, a) * np.vecdot(b, b)
        return energies

    def with_factors(self, left: Array, right: Array) -> Group:
        return Group(self.config, self.tile, left, right)

    def __getitem__(self, terms: slice | Array) -> Group:
        return self.with_factors(self.left[:, terms], self.right[:, terms])

    def scaled(self, by: float) -> Group:
        return replace(self, left=self.left * by)

    def orthonormal(self) -> Group:
        """The same sum with orthonormal ``b``s."""
        if self.rank == 1:
            norm = math.sqrt(np.vdot(self.right, self.right))
            return self.with_factors(self.left * norm, self.right / (norm or 1.0))
        basis, triangle = orthonormalised(self.right)
        return self.with_factors(self.left @ triangle.T, basis)

    def canonical(self) -> Group:
        """The same sum as an SVD: orthogonal ``a``s, orthonormal ``b``s, strongest first."""
        group = self.orthonormal()
        if group.rank <= 1:
            return group if group.left.any() else group[:0]
        u, s, vt = np.linalg.svd(group.left, full_matrices=False)
        return self.with_factors(u * s, group.right @ vt.T)[s > NEGLIGIBLE * s.max(initial=0)]

    def terms(self, dtype: DTypeLike, unit: float = 1.0) -> list[Term]:
        """Split into terms of unit factors and fixed signs, with their scales times ``unit``."""
        terms = []
        for a, b in zip(self.left.T, self.right.T, strict=True):
            norm_a = math.sqrt(a @ a)
            norm_b = math.sqrt(b @ b)
            if norm_a * norm_b > 0:
                sign = sign_of(b)
                terms.append(
                    Term(
                        norm_a * norm_b * unit,
                        (a * (sign / norm_a)).astype(dtype).reshape(self.config),
                        (b * (sign / norm_b)).astype(dtype).reshape(self.tile),
                    )
                )
        return terms


def join(groups: Iterable[Group]) -> list[Group]:
    """Put groups of equal configuration together, in order of first appearance."""
    alike: dict[tuple[Config, Shape], list[Group]] = {}
    for group in groups:
        alike.setdefault((group.config, group.tile), []).append(group)
    return [
        same[0].with_factors(np.hstack([g.left for g in same]), np.hstack([g.right for g in same]))
        if len(same) > 1
        else same[0]
        for same in alike.values()
    ]


def group_terms(terms: Iterable[Term], unit: float = 1.0) -> list[Group]:
    """Gather terms by configuration in float64, with their scales divided by ``unit``."""
    return join(
        Group(
            term.config,
            term.b.shape,
            term.a.reshape(-1, 1).astype(np.float64) * (term.scale / unit),
            term.b.reshape(-1, 1).astype(np.float64),
        )
        for term in terms
    )


def count_params(groups: Iterable[Group]) -> int:
    return sum(group.rank * group.term_params for group in groups)
