"""The residual of an array in chunks. Reads are what costs, so each one serves many questions."""

from __future__ import annotations

import itertools
import logging
import math
import operator
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._arrays import als
from ..._arrays.configs import sides, tile_of
from ..._arrays.precision import CANCELLATION
from ..._arrays.sizes import MOST_PASSES
from ..._arrays.terms import Group, Side, join
from ..._arrays.types import Array, Config
from ..._dense.residual.base import Residual, Setting
from ..._dense.residual.search_state import SearchState
from ..._dense.residual.tile_weights import POLISH_TOL
from . import sweeps
from .chunk import View
from .compressed import leading_group
from .moves import LONGEST_STEP, Move, best_moves, moved
from .reader import Reader
from .requests import Request, Shapes, Sums, WeightSums, answer, shapes_of
from .subspace import Subspace

logger = logging.getLogger("xr_hkopa")

#: Numbers in the answers of one read. Several partial answers wait on a worker at a time.
ANSWER_SIZE = 6 * 2**20
#: Vectors beyond the rank asked for, which speed convergence: so many, and this share more.
EXTRA_VECTORS = 7
EXTRA_SHARE = 0.25
#: The tolerance of an exhaustive search, and its most reads for one configuration.
EXHAUSTIVE_TOL = 1e-7
EXHAUSTIVE_READS = 40
#: A spectrum may be estimated from the tiles that lie within one chunk, if this share of them do.
MOST_TILES = 0.77


class ChunkedResidual(Residual):
    def __init__(self, setting: Setting, reader: Reader, compressed: bool = False) -> None:
        """With ``compressed``, ``take`` uses ``svd_compressed``."""
        weighted = reader.weights is not None or setting.moments.count < math.prod(setting.shape)
        super().__init__(setting, weighted)
        self._reader = reader
        self.compressed = compressed
        self.view = View(setting.shape, self.shape, setting.moments, setting.offset, weighted)
        #: The RSS when it was last measured, rather than worked out from gains.
        self._measured = self.total
        #: The sums of squares of the last read, mirrored cells included: with weights, and without.
        self._energy = self.total
        self._unweighted = self.total
        self._weight_sums: dict[Config, list[Array]] = {}
        self._moves: list[list[Move]] | None = None
        #: Iterations on the residual as it is now. ``take`` goes on from them.
        self.running: dict[Config, Subspace] = {}
        #: Iterations that each read of a sweep also advances.
        self._also_advanced: list[Subspace] = []

    @property
    def can_score_all(self) -> bool:
        return False

    def _read(
        self, task: Callable[..., Sums], given: Sequence[Any], shapes: Sequence[Shapes]
    ) -> tuple[Array, list[list[Array]]]:
        """One read: its sums of squares, and the arrays of each answer."""

        def compute() -> list[Array]:
            shared = (self.view, *given, *self.groups.values())
            sums: Sums = self._reader.read(task, operator.add, shared)
            return sums.assembled(shapes)

        squares, *arrays = self.setting.journal.recall((self.shape, task.__name__, shapes), compute)
        self._report()
        parts = iter(arrays)
        return squares, [[next(parts) for _ in each] for each in shapes]

    def _ask(self, requests: Sequence[Request]) -> Iterator[list[Array]]:
        """Answer the requests in as few reads as the size of the answers allows."""
        while True:
            count = count_within([request.size for request in requests])
            batch = requests[:count]
            requests = requests[count:]
            (self._energy, self._unweighted), answers = self._read(
                answer, [batch], list(map(shapes_of, batch))
            )
            if self._rss is None and self.groups:  # or else it includes mirrored cells
                self._rss = self._measured = float(self._energy)
            yield from answers
            if not requests:
                return

    def _measure(self) -> float:
        if not self.groups:
            return self.total
        list(self._ask([]))
        return float(self._energy)

    def _lacking_sums(self, configs: Sequence[Config]) -> list[Request]:
        lacking = [c for c in configs if self.weighted and c not in self._weight_sums]
        return [WeightSums(config, tile_of(config, self.shape)) for config in lacking]

    def _read_weight_sums(self, configs: Sequence[Config]) -> None:
        lacking = self._lacking_sums(configs)
        if lacking:
            for request, sums in zip(lacking, self._ask(lacking), strict=True):
                self._weight_sums[request.config] = sums

    def balance(self, config: Config) -> tuple[Array, Array]:
        self._read_weight_sums(sorted({config, *self.groups}))  # one read serves them all
        rows, columns = self._weight_sums[config]
        return als.balance(rows[:, 0], columns[:, 0])

    def _whole_share(self, config: Config, side: int) -> float:
        """The share of the rows (``RIGHT``) or columns (``LEFT``) that lie within one chunk."""
        share = 1.0
        for edges, count, size in zip(self._reader.edges, config, self.shape, strict=True):
            tile = size // count
            ends = list(itertools.pairwise([*edges[:-1], size]))
            if side == Side.RIGHT:
                share *= sum(max(stop // tile + -start // tile, 0) for start, stop in ends) / count
            elif count > 1 and len(ends) > 1:
                return 0.0
        return share

    def subspace(self, config: Config, rank: int, exact: bool = False) -> Subspace:
        """A fresh iteration. An ``exact`` one takes in every tile, and the weights."""
        sizes = sides(config, self.shape)
        extra = EXTRA_VECTORS + int(EXTRA_SHARE * rank)
        width = min(rank + min(extra, max(ANSWER_SIZE // max(sizes), 2)), *sizes)
        least = 1.0 if exact else MOST_TILES
        spanned = [
            side for side in (Side.RIGHT, Side.LEFT) if self._whole_share(config, side) >= least
        ]
        side = min(spanned or (Side.RIGHT, Side.LEFT), key=sizes.__getitem__)
        start = np.random.default_rng([self.setting.seed, *config]).normal(
            size=(sizes[side], width)
        )
        start[:, 0] += 1  # fields have a mean
        scales = self.balance(config) if exact and self.weighted else None
        tile = tile_of(config, self.shape)
        return Subspace(config, tile, min(rank, width), side, start, bool(spanned), scales)

    def advance(self, subspaces: Sequence[Subspace], last: bool = False) -> None:
        answers = self._ask([subspace.request(last) for subspace in subspaces])
        for subspace, reply in zip(subspaces, answers, strict=True):
            subspace.absorb(reply, self._energy if subspace.is_scaled else self._unweighted)

    def estimate(self) -> Array:
        return np.zeros(len(self.configs))

    def scores(self, chosen: Array, state: SearchState) -> Array:
        """The scores, iterated to convergence, as an exhaustive search wants them."""
        configs = [self.configs.configs[i] for i in chosen]
        shares: list[float] = []
        while configs:
            count = count_within([(1 + EXTRA_VECTORS) * sum(sides(c, self.shape)) for c in configs])
            self._read_weight_sums(configs[:count])
            batch = [self.subspace(config, 1, exact=True) for config in configs[:count]]
            self._converge(batch, EXHAUSTIVE_TOL, EXHAUSTIVE_READS)
            shares += [subspace.share for subspace in batch]
            del configs[:count]
        return np.array(shares)

    def _converge(self, subspaces: Sequence[Subspace], tol: float, most_reads: int) -> None:
        while True:
            subspaces = [s for s in subspaces if s.reads < most_reads and not s.is_settled(tol)]
            if not subspaces:
                return
            self.advance(subspaces)

    def tail(self, config: Config) -> Array:
        """The RSS left by 0, 1, 2... terms, as far as the ``running`` iteration knows it."""
        shares = np.cumsum(np.append(0, self.running[config].shares))
        return np.asarray(np.maximum(1 - shares, 0) * self._unweighted)

    def _leading(self, config: Config, rank: int) -> tuple[Array, Array]:
        solver = "svd_compressed" if self.compressed else "subspace iteration"
        logger.debug("%d terms of %s are found by %s", rank, config, solver)
        if self.compressed:
            return self._by_svd_compressed(config, rank)
        subspace = self.running.get(config)
        if subspace is None:
            subspace = self.subspace(config, rank, exact=True)
            # One read is left for the factors.
            if self.setting.exhaustive:
                self._converge([subspace], EXHAUSTIVE_TOL, EXHAUSTIVE_READS - 1)
            else:
                self._converge([subspace], POLISH_TOL, MOST_PASSES - 1)
        if not (subspace.has_factors and subspace.is_settled(POLISH_TOL)):
            self.advance([subspace], last=True)
        group = subspace.group(rank)
        return group.left, group.right

    def _by_svd_compressed(self, config: Config, rank: int) -> tuple[Array, Array]:
        scales = self.balance(config) if self.weighted else None
        groups = list(self.groups.values())
        seed = self.setting.seed
        left, right = self.setting.journal.recall(
            ("svd_compressed", self.shape, config, rank),
            lambda: leading_group(self._reader, self.view, groups, config, rank, scales, seed),
        )
        return left, right

    def _changed(self, change: Group, gain: float | None) -> None:
        # A known gain saves a read, unless the difference is lost in rounding.
        if gain is not None and self._rss and self._rss - gain > CANCELLATION * self._measured:
            self._rss -= gain
        else:
            self._rss = None
        self.running = {}
        self._moves = None

    def sort(self) -> None:
        super().sort()
        self._moves = None

    def add_in_order(self, new: Sequence[Group]) -> Generator[tuple[Group, float], None, None]:
        """Fit an ``a`` to the ``b`` of each term, in one read, and take them away one at a time.

        It yields each term with the RSS before it. Once it is closed, the RSS is measured afresh.
        """
        if self.compressed:
            for term in new:
                before = self.rss
                yield self.take(term.config), before
            return
        new = [term.with_factors(np.empty((0, 1)), term.orthonormal().right) for term in new]
        squares, answers = self._read(sweeps.add_terms, [new], list(map(sweeps.term_shapes, new)))
        rss = float(squares[0]) if self.groups else self.total
        optimism = 0.0
        try:
            for term, after, (equations, gain) in zip(new, squares[1:], answers, strict=True):
                found = term.with_factors(sweeps.bounded_term(equations), term.right)
                # The pieces of a tile, each fitted alone, gain more than the whole tile does.
                optimism += max(float(gain[0, 0] - equations[:, 1] @ found.left[:, 0]), 0.0)
                old = self.groups.get(term.config)
                self.groups[term.config] = join([old, found])[0] if old else found
                before = rss
                rss = float(after) + optimism
                self._rss = rss
                yield found, before
        finally:
            self._changed(new[0], None)

    def _sweep_once(self, relaxation: float) -> None:
        groups = [group.orthonormal() for group in self.groups.values()]
        self.groups = {group.config: group for group in groups}
        lacking = self._lacking_sums(list(self.groups))
        requests = lacking + [subspace.request(last=True) for subspace in self._also_advanced]
        shapes = [*map(sweeps.sweep_shapes, groups), *map(shapes_of, requests)]
        [rss], answers = self._read(sweeps.sweep, [relaxation, requests], shapes)
        own = answers[: len(groups)]
        others = iter(answers[len(groups) :])
        self._weight_sums |= {request.config: next(others) for request in lacking}
        for subspace in self._also_advanced:
            subspace.absorb(next(others), rss)
        groups = [g.with_factors(g.left + a[0], g.right) for g, a in zip(groups, own, strict=True)]
        self.groups = {group.config: group for group in groups}
        sums = [self._weight_sums.get(group.config) for group in groups]
        self._moves = best_moves(groups, [a[1:] for a in own], sums, self.setting.shape)
        self._rss = self._measured = float(rss)

    @contextmanager
    def also_advancing(self, subspaces: list[Subspace]) -> Iterator[None]:
        """Within this, each read of a sweep also takes a step of these iterations."""
        self._also_advanced = subspaces
        try:
            yield
        finally:
            self._also_advanced = []

    def start_sweeps(self) -> None:
        """Refit the whole tiles, and find the gradient of all else. It also measures the RSS."""
        if self._moves is None:
            self._sweep_once(1.0)

    def sweep(self, relaxation: float = 1.0) -> None:
        """Refit the terms in one read, which follows the gradient from the read before."""
        self.start_sweeps()
        groups = list(self.groups.values())
        rss = self.rss
        moves = self._moves or []
        # Moves that raise the RSS are tried again at a length that is safe.
        for share in (1.0, 1 / LONGEST_STEP):
            pairs = zip(groups, moves, strict=True)
            self.groups = {g.config: moved(g, each, share) for g, each in pairs}
            self._sweep_once(relaxation)
            if self.rss <= rss * (1 + float(np.finfo(np.float32).resolution)):
                return
        self.restore(({group.config: group for group in groups}, rss))

    def snapshot(self) -> Any:
        return dict(self.groups), self.rss

    def restore(self, snapshot: Any) -> None:
        self.groups, self._rss = snapshot
        self.running = {}
        self._moves = None


def count_within(sizes: Sequence[int], most: float = ANSWER_SIZE) -> int:
    """How many of these, and at least one, stay within ``most``."""
    return max(int((np.cumsum(sizes) <= most).sum()), 1)
