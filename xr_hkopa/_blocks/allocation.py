"""Sharing one budget, or one error, among blocks by a Lagrange multiplier.

Each block offers some models, as points of parameters and error. At a given price for a parameter,
each takes the point with the least ``squared error + price * parameters``. No other choice of that
total size has less error, and bisection finds the price that meets the goal.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.types import Array

#: One model of one block. ``error`` is the root of its sum of squares, which cannot overflow.
POINT = np.dtype([("error", "f8"), ("params", "i4"), ("rank", "i2"), ("tile", "i2")])
#: Points kept for a block, at sizes that rise by a constant factor: 8% for a block of 256 x 256.
POINTS = 64
#: Single upgrades that spend what the price leaves of a budget, at most.
UPGRADES = 200


def thin(errors: Array, offers: Array) -> Array:
    """The best ``POINTS`` (blocks, POINTS) among ``offers`` (n,) with these ``errors`` (blocks, n).

    The first offer is the mean alone. It also fills the places that no other takes.
    """
    sizes = np.log(offers["params"][1:])
    steps = (sizes - sizes.min(initial=np.inf)) / max(np.ptp(sizes) if len(sizes) else 0, 1e-9)
    slots = np.append(0, 1 + np.round(steps * (POINTS - 2)))
    best = np.zeros((len(errors), POINTS), np.intp)
    order = np.argsort(offers["params"], kind="stable")  # so that the smallest wins a tie
    for run in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
        best[:, int(slots[run[0]])] = run[errors[:, run].argmin(axis=1)]
    points = offers[best]
    points["error"] = np.take_along_axis(errors, best, axis=1)
    return points


def allocate(params: Array, rss: Array, max_params: float, goal: float) -> Array:
    """A point for each block: the fewest parameters that reach ``goal``, or else the least RSS.

    ``params`` and ``rss`` are (blocks, points). The first point of each block is its smallest.
    """
    blocks = np.arange(len(rss))

    def at(price: float) -> Array:
        return np.asarray((rss + price * params).argmin(axis=1))

    def is_enough(chosen: Array) -> bool:
        return bool(params[blocks, chosen].sum() > max_params or rss[blocks, chosen].sum() <= goal)

    high = float(rss[:, 0].max()) + 1e-250
    low = high * 1e-40
    chosen = np.zeros(len(rss), np.intp)
    if rss[:, 0].sum() <= goal:
        return chosen
    while not math.isclose(low, high):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if is_enough(at(middle)) else (low, middle)
    # Blocks that are alike change at the same price, so take as many of those as still fall short.
    chosen = at(high)
    larger = at(low)
    total_params, total_rss = (
        values[blocks, chosen].sum() + np.cumsum(values[blocks, larger] - values[blocks, chosen])
        for values in (params.astype(np.int64), rss)
    )
    chosen = np.where((total_params <= max_params) & (total_rss > goal), larger, chosen)
    return _upgrade(params, rss, chosen, max_params, goal)


def _upgrade(params: Array, rss: Array, chosen: Array, max_params: float, goal: float) -> Array:
    """Move one block at a time: the cheapest way to the goal, or else the best for its size."""
    blocks = np.arange(len(rss))
    for _ in range(UPGRADES):
        now_params = params[blocks, chosen]
        now_rss = rss[blocks, chosen]
        costs = params - now_params[:, None]
        gains = now_rss[:, None] - rss
        usable = (gains > 0) & (costs <= max_params - now_params.sum())
        if now_rss.sum() <= goal or not usable.any():
            break
        enough = usable & (gains >= now_rss.sum() - goal)
        if enough.any():
            best = np.where(enough, costs, np.inf).argmin()
        else:
            best = np.where(usable, gains / np.maximum(costs, 0.5), 0).argmax()
        block, chosen[block] = np.unravel_index(best, rss.shape)
    return chosen
