"""From approximate maps to cells: add the corrections, round to a grid, and clip to the limits.

The encoder runs the same arithmetic as the decoder, so the errors that it measures are the true
ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays.types import Array
from ..._kernels.jit import inlined, kernel
from ..._kernels.memory import read, read_some, store
from ..._kernels.simd import (
    RUN,
    as_bits,
    cast,
    floor,
    greater,
    highest,
    magnitude,
    run_of,
    total,
    where,
)
from .survey import LANE_NUMBERS

#: A share of the grid for each lane, in an order without a trend, and twice over.
DITHER = np.tile((np.arange(RUN) * 7 % RUN + 0.5) / RUN - 0.5, 2)


class Finish(NamedTuple):
    """A cell is ``offset + scale * approximation + step * correction``, and then as follows."""

    offset: float
    scale: float
    step: float
    #: It is rounded to ``(k + phase) * grid``. ``grid`` is a power of two.
    grid: float
    phase: float
    #: 1 if ``DITHER`` moves it first. Rounding then keeps the mean of cells that are all equal.
    dither: float
    #: Below ``low_edge`` it becomes ``low``, and above ``high_edge`` it becomes ``high``.
    low_edge: float
    low: float
    high_edge: float
    high: float


class Rule(NamedTuple):
    """Which cells the encoder corrects."""

    #: A cell that is off by more than this takes the nearest whole number of steps.
    trigger: float
    #: A cell is wrong if it is off by more than this.
    bound: float
    #: It is also wrong if it had one of these values, and has lost it. NaN stands for none.
    low: float
    high: float
    #: This much of the offset is left out when the steps are chosen.
    shift: float


class Outcome(NamedTuple):
    """The sums of the errors and of their squares are in units of the finish's ``scale``."""

    bias: float
    squares: float
    largest: float
    #: The cells that are not at a limit, which a shift of the offset moves.
    movable: float
    #: Whether any cell is still wrong.
    has_misses: bool


@inlined
def _cells(sums: Any, finish: Finish, rounding: Any, like: Array) -> Any:
    """The cells in float64, as they are once stored in the type of ``like``."""
    cells = (floor(sums * (1 / finish.grid) + rounding) + finish.phase) * finish.grid
    cells = where(cells < finish.low_edge, finish.low, cells)
    cells = where(cells > finish.high_edge, finish.high, cells)
    return cast(cast(cells, like.dtype), np.float64)


@inlined
def _sums(approximation: Array, at: int, finish: Finish) -> Any:
    """An empty ``approximation`` counts as zeros."""
    if not len(approximation):
        return run_of(finish.offset)
    run = read_some(approximation, at, len(approximation) - at)
    return cast(run, np.float64) * finish.scale + finish.offset


@inlined
def _is_wrong(cells: Any, given: Any, rule: Rule) -> Any:
    is_at_limit = (given == rule.low) | (given == rule.high)
    return magnitude(cells - given) > where(is_at_limit, 0, run_of(rule.bound))


@kernel
def _correct(
    data: Array, approximation: Array, finish: Finish, rule: Rule, steps: Array, decoded: Array
) -> tuple[float, float, float, float, bool]:
    """Fill ``steps`` and ``decoded``. All are (n,), and NaN in ``data`` counts for nothing."""
    rounding = read(DITHER, 0) * finish.dither + (0.5 - finish.phase)
    bias = squares = largest = movable = run_of(0.0)
    misses = 0
    for at in range(0, len(data), RUN):
        count = len(data) - at
        given = cast(read_some(data, at, count), np.float64)
        if count < RUN:
            given = where(read(LANE_NUMBERS, 0) < count, given, np.nan)
        sums = _sums(approximation, at, finish)
        cells = _cells(sums, finish, rounding, decoded)
        whole = run_of(0.0)
        is_off = (magnitude(cells - given) > rule.trigger) | _is_wrong(cells, given, rule)
        if as_bits(is_off):
            nearest = floor((given - sums + rule.shift) * (1 / finish.step) + 0.5)
            whole = where(is_off, nearest, 0)
            cells = _cells(sums + whole * finish.step, finish, rounding, decoded)
            # Near a limit, the nearest step may fall on the wrong side of the edge.
            is_wrong = _is_wrong(cells, given, rule)
            if as_bits(is_wrong):
                whole = where(is_wrong, where(cells < given, whole + 1, whole - 1), whole)
                cells = _cells(sums + whole * finish.step, finish, rounding, decoded)
                misses |= as_bits(_is_wrong(cells, given, rule))
        store(steps, at, count, whole)
        store(decoded, at, count, cells)
        error = where(given == given, cells - given, 0)
        largest = greater(largest, magnitude(error))
        error = error * (1 / finish.scale)
        bias = bias + error
        squares = squares + error * error
        is_movable = (given == given) & (cells != finish.low) & (cells != finish.high)
        movable = where(is_movable, movable + 1, movable)
    return total(bias), total(squares), highest(largest), total(movable), misses != 0


@kernel
def _finish(approximation: Array, steps: Array, finish: Finish, first: int, cells: Array) -> None:
    """Fill ``cells`` (n,), of which the first is number ``first`` of its payload."""
    rounding = read(DITHER, first % RUN) * finish.dither + (0.5 - finish.phase)
    for at in range(0, len(cells), RUN):
        whole = cast(read_some(steps, at, len(cells) - at), np.float64)
        sums = _sums(approximation, at, finish) + whole * finish.step
        store(cells, at, len(cells) - at, _cells(sums, finish, rounding, cells))


def _flat(approximation: Array | None) -> Array:
    return np.empty(0, np.float32) if approximation is None else approximation.reshape(-1)


def correct(
    data: Array,
    approximation: Array | None,
    finish: Finish,
    rule: Rule,
    steps: Array,
    decoded: Array,
) -> Outcome:
    """Fill ``steps`` (int32) with the corrections, and ``decoded`` with the resulting cells."""
    flat = data.reshape(-1), _flat(approximation)
    return Outcome(*_correct(*flat, finish, rule, steps.reshape(-1), decoded.reshape(-1)))


def finished(
    approximation: Array | None, steps: Array, finish: Finish, first: int, dtype: np.dtype[Any]
) -> Array:
    cells = np.empty(steps.shape, dtype)
    _finish(_flat(approximation), steps.reshape(-1), finish, first, cells.reshape(-1))
    return cells
