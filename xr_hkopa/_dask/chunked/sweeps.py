"""Reads that change the model: adding terms in order, and a sweep over all of them.

An entry of ``a`` belongs to one tile, so a chunk refits those of its whole tiles by itself, term
after term, as backfitting would. For the tiles that straddle chunks, and for every ``b``, it can
only add to a gradient. All of those then move at once, by the steps that are best together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import als
from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Box, Shape
from ..._model.expand import expand_points
from .chunk import Block, Chunk, View
from .requests import Request, Shapes, Sums, apply_all, collect

#: The longest step, in multiples of the one that is safe whatever the weights.
LONGEST_STEP = 4.0


def add_terms(
    values: Array, weights: Array | None, box: Box, view: View, new: Sequence[Group], *groups: Group
) -> Sums:
    """The normal equations for the ``a`` of each ``new`` term, with those before it taken away.

    Where a tile straddles chunks, the term that is taken away is the best for this piece alone.
    """
    chunk = Chunk(values, weights, box, view, groups, inpaint=False)
    sums: Sums = {}
    squares = [chunk.sum_of_squares()]
    for number, term in enumerate(new):
        for block in chunk.blocks(term.config, term.tile):
            right = block.part(term.right, Side.RIGHT)
            equations = np.empty((len(block.offsets[Side.LEFT]), 2))
            for run, cells in chunk.runs(block):
                if chunk.weights is None:
                    equations[run, :1], equations[run, 1:] = np.vdot(right, right), cells @ right
                else:
                    weight = chunk.weights_of(block, run)
                    equations[run, :1] = weight @ np.square(right)
                    equations[run, 1:] = np.multiply(weight, cells, out=weight) @ right
                chunk.subtract(block, run, cells, solve_term(equations[run]), right)
            gain = equations[:, 1] @ solve_term(equations)
            collect(sums, number, (Side.LEFT, Side.NEITHER), block, (equations, gain))
        chunk.clear()
        squares.append(chunk.sum_of_squares())
    return sums | {(-1, 0, ()): np.array(squares)}


def term_shapes(term: Group) -> Shapes:
    return [(*term.config, 2), (1,)]


def solve_term(equations: Array) -> Array:
    """``a`` (tiles, 1), from the Gram entry and the right-hand side of each tile."""
    left: Array = equations[:, 1:] / (equations[:, :1] + 1e-30)
    return left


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
    sums: Sums = {}
    steps = {}
    for number, group in enumerate(groups):
        for block in chunk.blocks(group.config, group.tile):
            if block.spans(Side.RIGHT):
                steps[number] = refit_tiles(chunk, block, group.right, relaxation)
                chunk.clear()
    for number, group in enumerate(groups):
        for block in chunk.blocks(group.config, group.tile):
            step = steps[number] if block.spans(Side.RIGHT) else None
            left = block.part(group.left, Side.LEFT) + (0 if step is None else step)
            right = block.part(group.right, Side.RIGHT)
            of_right = np.zeros(right.shape[::-1])
            of_left = np.empty(left.shape)
            for run, cells in chunk.runs(block):
                if chunk.weights is not None:
                    cells *= chunk.weights_of(block, run)
                of_right += left[run].T @ cells
                if step is None:
                    of_left[run] = cells @ right
            parts = step, of_left if step is None else None, of_right.T
            collect(sums, number, (Side.LEFT, Side.LEFT, Side.RIGHT), block, parts)
    sums[-1, 0, ()] = np.array([chunk.sum_of_squares()])
    return apply_all(chunk, requests, sums, len(groups))


def sweep_shapes(group: Group) -> Shapes:
    return [(*grid, group.rank) for grid in (group.config, group.config, group.tile)]


def correlations(groups: Sequence[Group], shape: Shape) -> Array:
    """The correlations of the groups as arrays, about zero, from a sample of their cells."""
    rng = np.random.default_rng(0)
    points = [rng.integers(size, size=SAMPLE_CELLS) for size in shape]
    cells = np.array([expand_points([group], points) for group in groups])
    cells /= np.linalg.norm(cells, axis=1, keepdims=True) + 1e-300
    matrix: Array = cells @ cells.T
    np.fill_diagonal(matrix, 1)
    return matrix


class Move(NamedTuple):
    """A change to one factor of a group."""

    side: int
    step: Array


def _direction(
    group: Group, side: int, gradient: Array, weight_sums: Sequence[Array] | None
) -> tuple[Array, float]:
    """The preconditioned gradient of a factor, and its weighted sum of squares as a term."""
    other = (group.right, group.left)[side]
    typical: Array | float = 1.0
    mean: Array | float = 1.0
    if weight_sums is not None:
        own = weight_sums[side]
        across = weight_sums[1 - side][:, :1]
        other = other * np.sqrt(across / across.mean())
        # Dividing by the weight of the cells that count, and not by the mean over all, keeps a
        # row with few of them from overshooting.
        typical = own[:, 1:] / (own[:, :1] + 1e-300) + 1e-300
        mean = own[:, :1] / len(other)
    gram = other.T @ other
    step = als.solve_gram(gram, gradient / typical)
    if side == Side.RIGHT and weight_sums is None:  # the rest is for the left factor to do
        step -= group.right @ (group.right.T @ step)
    return step, float(np.vdot(step * mean, step @ gram))


def best_moves(
    groups: Sequence[Group],
    gradients: Sequence[Sequence[Array]],
    weight_sums: Sequence[Sequence[Array] | None],
    shape: Shape,
) -> list[list[Move]]:
    """For each group, the moves of its factors that together lower the RSS most."""
    changes = []
    found = []
    slopes = []
    norms = []
    for number, group in enumerate(groups):
        for side, gradient in enumerate(gradients[number]):
            step, squares = _direction(group, side, gradient, weight_sums[number])
            if squares > 0:
                changes.append(group.with_factors(*((step, group.right), (group.left, step))[side]))
                found.append((number, Move(side, step)))
                norms.append(np.sqrt(squares))
                slopes.append(np.vdot(step, gradient) / norms[-1])
    moves: list[list[Move]] = [[] for _ in groups]
    if changes:
        matrix = (correlations(changes, shape) + als.DAMPING * np.eye(len(changes))) / (
            1 + als.DAMPING
        )
        lengths = np.clip(np.linalg.solve(matrix, slopes) / norms, -LONGEST_STEP, LONGEST_STEP)
        for (number, move), length in zip(found, lengths, strict=True):
            moves[number].append(Move(move.side, move.step * length))
    return moves


def moved(group: Group, moves: Sequence[Move], share: float) -> Group:
    factors = [group.left, group.right]
    for side, step in moves:
        factors[side] = factors[side] + share * step
    return group.with_factors(*factors)
