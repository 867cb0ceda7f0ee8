"""Leading components by randomized subspace iteration, advanced one read at a time.

This is the method of ``dask.array.linalg.svd_compressed``, from Halko, Martinsson and Tropp,
"Finding structure with randomness" (2011), turned inside out so that many configurations share each
read. Where chunks hold whole tiles, one read makes both halves of a power iteration.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.precision import NEGLIGIBLE
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Config, Shape
from ..._dense.residual.svd import nystrom
from .requests import Product, Request, RoundTrip


class Subspace:
    """The leading subspace of a rearranged residual, with rows and columns times ``scales``.

    ``start`` lies on ``side``. With ``round_trips``, the chunks span that side.
    """

    def __init__(
        self,
        config: Config,
        tile: Shape,
        rank: int,
        side: int,
        start: Array,
        round_trips: bool,
        scales: tuple[Array, Array] | None = None,
    ) -> None:
        self.config = config
        self.tile = tile
        self.rank = rank
        self.reads = 0
        self._side = side
        self._basis = np.linalg.qr(start)[0]
        self.is_scaled = scales is not None
        self._round_trips = round_trips and not self.is_scaled
        self._complete = start.shape[0] == start.shape[1]
        self._scales = [each[:, None] for each in scales or (np.ones(1), np.ones(1))]
        self._factors: list[Array] | None = None
        #: The share of the sum of squares that each component explains, and how much the first
        #: ``rank`` of them rose in the last read.
        self.shares, self.rise = np.zeros(start.shape[1]), math.inf

    @property
    def share(self) -> float:
        return float(self.shares[: self.rank].sum())

    @property
    def has_factors(self) -> bool:
        return self._factors is not None

    @property
    def answer_size(self) -> int:
        """The largest number of values in an answer, apart from the last answer."""
        sizes = math.prod(self.config), math.prod(self.tile)
        return (sizes[self._side] if self._round_trips else max(sizes)) * len(self._basis.T)

    def is_settled(self, tol: float) -> bool:
        """Whether both the explained and the remaining sum of squares have converged."""
        return self.rise <= tol * min(self.share, abs(1 - self.share)) + NEGLIGIBLE

    def request(self, last: bool) -> Request:
        """The request for the next read. Only a ``last`` request gives factors."""
        if self._round_trips and not last:
            return RoundTrip(self.config, self.tile, self._side, self._basis)
        basis = self._basis * self._scales[self._side]
        return Product(self.config, self.tile, 1 - self._side, basis)

    def absorb(self, answer: list[Array], energy: float) -> None:
        before = self.share
        complete = self._complete
        if len(answer) == 2:
            self._basis, singular = nystrom(self._basis, answer[0])
            energy = float(answer[1][0, 0])
        else:
            side = self._side
            self._side = 1 - self._side
            basis, singular, rotation = np.linalg.svd(
                answer[0] * self._scales[self._side], full_matrices=False
            )
            self._factors = [basis * singular, self._basis @ rotation.T]
            if side == Side.LEFT:
                self._factors = [self._factors[1] * singular, basis]
            self._basis = basis
            self._round_trips = False
            self._complete = basis.shape[0] == basis.shape[1]
        self.shares, self.reads = singular**2 / max(energy, 1e-300), self.reads + 1
        self.rise = 0.0 if complete else self.share - before if self.reads > 1 else math.inf

    def group(self, rank: int) -> Group:
        assert self._factors is not None
        left, right = (
            self._factors[s][:, :rank] / self._scales[s] for s in (Side.LEFT, Side.RIGHT)
        )
        return Group(self.config, self.tile, left, right)
