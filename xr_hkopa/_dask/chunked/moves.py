"""Moving all factors at once along a sweep's gradients, by the steps that are best together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import als
from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.terms import Group, Side
from ..._arrays.types import Array, Shape
from ..._model.expand import expand_points

#: The longest step, in multiples of the one that is safe whatever the weights.
LONGEST_STEP = 4.0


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
                factors = [group.left, group.right]
                factors[side] = step
                changes.append(group.with_factors(*factors))
                found.append((number, Move(side, step)))
                norms.append(np.sqrt(squares))
                slopes.append(np.vdot(step, gradient) / norms[-1])
    moves: list[list[Move]] = [[] for _ in groups]
    if changes:
        # The sampled correlations are damped, and keep their unit diagonal.
        matrix = correlations(changes, shape) + als.DAMPING * np.eye(len(changes))
        matrix /= 1 + als.DAMPING
        lengths = np.clip(np.linalg.solve(matrix, slopes) / norms, -LONGEST_STEP, LONGEST_STEP)
        for (number, move), length in zip(found, lengths, strict=True):
            moves[number].append(Move(move.side, move.step * length))
    return moves


def moved(group: Group, moves: Sequence[Move], share: float) -> Group:
    factors = [group.left, group.right]
    for side, step in moves:
        factors[side] = factors[side] + share * step
    return group.with_factors(*factors)
