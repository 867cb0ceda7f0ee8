"""The last step of a lossy block: quantise what its layers leave, and keep its mean.

The decoder clips each cell to the block's range. That removes the errors that point outwards and
keeps the others, so a field with many cells at a limit, such as rain, would gain in total. A small
shift of the block's offset cancels that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays.precision import MOST_ROUNDS
from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.tiling import sample_boxes
from ..._arrays.types import Array
from ..._kernels.jit import kernel
from .payload import whole_numbers


@kernel
def _quantise(
    data: Array,
    total: Array,
    counted: Array,
    shifts: tuple[float, float],
    step: float,
    limits: tuple[float, float],
    units: tuple[float, float],
    is_logarithmic: bool,
    is_whole: bool,
    steps: Array,
) -> float:
    """Fill ``steps`` with the whole steps from ``total`` to ``data``, if ``step`` is not 0.

    All arrays are (cells,). The ``shifts`` are added before and after the steps are chosen.
    ``units`` are the scale and the offset. It returns the sum of the errors of the ``counted``
    cells, in the data's units.
    """
    low, high = limits
    scale, offset = units
    errors = 0.0
    for i in range(len(data)):
        if not counted[i]:
            continue
        value = total[i] + shifts[0]
        if step:
            steps[i] = 0.0
            if abs(min(max(value, low), high) - data[i]) > step / 2:
                distance = (data[i] - value) / step
                if data[i] == high and distance > 1:  # overshoot, and the decoder clips exactly
                    steps[i] = np.ceil(distance)
                elif data[i] == low and distance < -1:
                    steps[i] = np.floor(distance)
                else:
                    steps[i] = np.rint(distance)
                value += step * steps[i]
        value = min(max(value + shifts[1], low), high)
        if not (is_logarithmic or is_whole):
            errors += (value - data[i]) * scale
            continue
        decoded = value * scale + offset
        given = data[i] * scale + offset
        if is_logarithmic:
            decoded = math.exp(decoded)
            given = math.exp(given)
        errors += (np.rint(decoded) if is_whole else decoded) - given
    return errors


@dataclass(frozen=True)
class Finisher:
    """``data`` is (cells - offset) / scale, or the same of their logarithms."""

    data: Array
    counted: Array
    #: The decoder clips to this range, in the units of ``data``.
    limits: tuple[float, float]
    scale: float
    offset: float
    is_logarithmic: bool
    is_whole: bool
    #: The sum of the errors may be this far from zero, in the cells' units.
    tolerance: float
    #: About the change in that sum for a shift of 1.
    slope: float

    def finish(self, total: Array, step: float, reach: float) -> tuple[float, Array]:
        """The shift within ``reach`` that best keeps the mean, and the steps that go with it."""
        steps = np.zeros(self.data.shape if step else 0)

        def bias(before: float, after: float) -> float:
            return _quantise(
                self.data.reshape(-1),
                total.reshape(-1),
                self.counted.reshape(-1),
                (before, after),
                step,
                self.limits,
                (self.scale, self.offset),
                self.is_logarithmic,
                self.is_whole,
                steps.reshape(-1),
            )

        unshifted = bias(0.0, 0.0)
        if self.is_logarithmic and step and unshifted > 0:
            # A bound on shares allows more error downwards than upwards. So the cells may be
            # lowered a little after they are quantised.
            slack = -math.log1p(-(math.expm1(step / 2 * self.scale) ** 2)) / self.scale
            return self._root(lambda shift: bias(0.0, shift), unshifted, slack), steps
        return self._root(lambda shift: bias(shift, 0.0), unshifted, reach), steps

    def _root(self, bias: Callable[[float], float], unshifted: float, reach: float) -> float:
        """The shift with the least bias. The last call of ``bias`` is for that shift."""
        found = {0.0: unshifted}
        shift = 0.0
        while len(found) < MOST_ROUNDS and abs(found[shift]) > self.tolerance:
            guess = min(max(self._next_shift(found), -reach), reach)
            if guess in found or not math.isfinite(guess):
                break
            shift = guess
            found[shift] = bias(shift)
        best = min(found, key=lambda each: abs(found[each]))
        if best != shift:
            bias(best)
        return best

    def _next_shift(self, found: dict[float, float]) -> float:
        """The next shift to try.

        It is found by false position once the bias has changed its sign, and by growing steps until
        then.
        """
        above = [shift for shift, bias in found.items() if bias > 0]
        below = [shift for shift, bias in found.items() if bias < 0]
        if above and below:
            upper = above[-1]
            lower = below[-1]
            share = found[lower] / (found[lower] - found[upper])
            return lower + (upper - lower) * share
        last = (above or below)[-1]
        return last - 2.0 ** (len(found) - 1) * found[last] / self.slope


def best_differences(block: Finisher, level: float, step: float) -> tuple[tuple[int, ...], float]:
    """Up to three axes along which differences take the fewest bytes, and about those bits."""
    data = block.data
    sides = ((2,) * data.ndim + (9, 17))[-data.ndim :]
    boxes = sample_boxes(data.shape, sides, SAMPLE_CELLS)
    steps = np.rint((data[boxes] - level) / step) * block.counted[boxes]
    # The first cells of a box lack their neighbours, so they are left out.
    inner = (slice(None), *(slice(min(side - 1, 1), None) for side in steps.shape[1:]))

    def bits(axes: tuple[int, ...]) -> float:
        differences = steps
        for axis in axes:
            differences = np.diff(differences, axis=axis + 1, prepend=0)
        kept = differences[inner]
        return 8 * len(whole_numbers(kept)) * data.size / kept.size

    best: tuple[int, ...] = ()
    fewest = bits(best)
    for axis in reversed(range(data.ndim)):
        if data.shape[axis] > 1 and len(best) < 3 and (found := bits((axis, *best))) < fewest:
            best = (axis, *best)
            fewest = found
    return best, fewest
