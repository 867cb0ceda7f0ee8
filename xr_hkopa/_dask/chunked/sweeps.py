"""Reads that change the model: adding terms in order, and a sweep over all of them.

An entry of ``a`` belongs to one tile, so a chunk refits those of its whole tiles by itself, term
after term, as backfitting would. For the tiles that straddle chunks, and for every ``b``, it can
only add to a gradient. ``moves.py`` then follows those.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import als
from ..._arrays.als import POOR_SHARE
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Box
from .chunk import Block, Chunk, View
from .requests import Request, Shapes, Sums


def add_terms(
    values: Array, weights: Array | None, box: Box, view: View, new: Sequence[Group], *groups: Group
) -> Sums:
    """The normal equations for the ``a`` of each ``new`` term, with those before it taken away.

    Where a tile straddles chunks, the term that is taken away is the best for this piece alone.
    """
    chunk = Chunk(values, weights, box, view, groups, inpaint=False)
    sums = Sums()
    squares = [chunk.sum_of_squares()]
    for number, term in enumerate(new):
        for block in chunk.blocks(term.config, term.tile):
            right = block.part(term.right, Side.RIGHT)
            equations = np.empty((len(block.offsets[Side.LEFT]), 2))
            for run, cells in chunk.runs(block):
                if chunk.weights is None:
                    equations[run, :1] = np.vdot(right, right)
                    equations[run, 1:] = cells @ right
                else:
                    weight = chunk.weights_of(block, run)
                    equations[run, :1] = weight @ np.square(right)
                    equations[run, 1:] = np.multiply(weight, cells, out=weight) @ right
                chunk.subtract(block, run, cells, solve_term(equations[run]), right)
            gain = equations[:, 1] @ solve_term(equations)
            sums.collect(number, (Side.LEFT, Side.NEITHER), block, (equations, gain))
        chunk.clear()
        squares.append(chunk.sum_of_squares())
    return Sums(np.array(squares), sums.parts)


def term_shapes(term: Group) -> Shapes:
    return [(*term.config, 2), (1,)]


def solve_term(equations: Array) -> Array:
    """``a`` (tiles, 1), from the Gram entry and the right-hand side of each tile."""
    left: Array = equations[:, 1:] / (equations[:, :1] + 1e-30)
    return left


def bounded_term(equations: Array) -> Array:
    """``solve_term``, with no poorly observed tile larger than every other."""
    is_poor = equations[:, :1] < POOR_SHARE * equations[:, 0].mean()
    return als.bounded(solve_term(equations), is_poor)


def refit_tiles(chunk: Chunk, block: Block, right: Array, relaxation: float = 1.0) -> Array:
    """Take the best multiples of the orthonormal ``right`` from whole tiles, and return them."""
    step = np.empty((len(block.offsets[Side.LEFT]), right.shape[1]))
    weighted = chunk.weights is not None
    for terms in als.batches(right.shape[1], len(right)) if weighted else [slice(None)]:
        basis = right[:, terms]
        pairs = als.pairs(basis) if weighted else basis
        for run, cells in chunk.runs(block):
            if weighted:
                weight = chunk.weights_of(block, run)
                best = als.solve_rows(
                    weight @ pairs, np.multiply(weight, cells, out=weight) @ basis
                )
            else:
                best = cells @ basis
            step[run, terms] = relaxation * best
            chunk.subtract(block, run, cells, step[run, terms], basis)
    return step


def sweep(
    values: Array,
    weights: Array | None,
    box: Box,
    view: View,
    relaxation: float,
    requests: Sequence[Request],
    *groups: Group,
) -> Sums:
    """For each group: the change to whole tiles, and then the gradients that are left."""
    chunk = Chunk(values, weights, box, view, groups)
    sums = Sums()
    steps = {}
    for number, group in enumerate(groups):
        for block in chunk.blocks(group.config, group.tile):
            if block.spans(Side.RIGHT):
                steps[number] = refit_tiles(chunk, block, group.right, relaxation)
                chunk.clear()
    for number, group in enumerate(groups):
        for block in chunk.blocks(group.config, group.tile):
            step = steps[number] if block.spans(Side.RIGHT) else None
            parts = step, *_gradients(chunk, block, group, step)
            sums.collect(number, (Side.LEFT, Side.LEFT, Side.RIGHT), block, parts)
    sums.squares = np.array([chunk.sum_of_squares()])
    sums.apply(chunk, requests, len(groups))
    return sums


def _gradients(
    chunk: Chunk, block: Block, group: Group, step: Array | None
) -> tuple[Array | None, Array]:
    """A block's part of the gradient of each factor. Tiles that took a ``step`` need none."""
    left = block.part(group.left, Side.LEFT)
    right = block.part(group.right, Side.RIGHT)
    of_left = None
    if step is None:
        of_left = np.empty(left.shape)
    else:
        left = left + step
    of_right = np.zeros(right.shape[::-1])
    for run, cells in chunk.runs(block):
        if chunk.weights is not None:
            cells *= chunk.weights_of(block, run)
        of_right += left[run].T @ cells
        if of_left is not None:
            of_left[run] = cells @ right
    return of_left, of_right.T


def sweep_shapes(group: Group) -> Shapes:
    return [(*grid, group.rank) for grid in (group.config, group.config, group.tile)]
