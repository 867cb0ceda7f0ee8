"""Lossy blocks that should meet a target, the most promising first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays.inpaint import smooth_fill
from ..._arrays.moments import Moments
from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.types import Array
from .choosing import Coefficients, along_leading_axes, kronecker_terms, largest_step
from .leftover import Finisher, best_differences
from .original import Original
from .payload import LossyBlock
from .range_coder import MAX_BITS

#: A step is good enough when it uses this share of the squared error allowed. The second share is
#: for a large block, where another trial takes time.
TIGHT = (0.993, 0.97)
#: Under a bound on each cell, the layers start at an RMSE of this share of the bound.
RMSE_SHARE = 0.38
#: The step is then moved until the cells that miss the bound number this share of the layer's
#: nonzero values. That share grows as this power of the step.
MISSES = 0.4
MISS_POWER = 4.5
#: Layers are no finer than this share of the spread, so that their whole numbers can be coded.
FINEST = 1e-7
#: A block's mean is kept to this share of its cells' typical size, and of their spread.
BIAS = 2e-4
#: Transforms ring at the edges of flat regions. So a block with this share of its cells at its
#: lowest or highest value may be smaller without layers.
MANY_AT_LIMITS = 0.1

#: A lossy block, and the cells that it decodes to.
Candidate = tuple[LossyBlock, Array]


class Modeller:
    """The encoder of one lossy block.

    It works on the data less its mean, in units near its spread, with its gaps inpainted.
    """

    def __init__(self, original: Original) -> None:
        self._original = original
        self._target = original.target.before_packing(original.moments.std)
        data = original.modelled
        moments = original.moments if data is original.observed else Moments.of(data)
        limits = [moments.low, moments.high] if moments.count else [0, 0]
        blank = LossyBlock(0.0, 1.0, np.array(limits).astype(original.values.dtype))
        blank.kept = original.kept
        has_both_signs = moments.low < 0 < moments.high
        size = moments.rms if has_both_signs else min(abs(moments.mean), moments.std)
        tolerance = BIAS * size * moments.count
        slope = float(moments.count)

        if original.target.kind == "pointwise_error" and moments.count:
            blank.logarithmic = True
            blank.negative = data < 0 if moments.low < 0 else None
            data = np.abs(data.astype(np.float64))
            slope *= Moments.of(data).mean
            data = np.log(data)
            moments = Moments.of(data)
        blank.offset = moments.mean
        blank.scale = math.ldexp(0.5, max(math.frexp(moments.std)[1], -1000))
        self._blank = blank
        self._moments = moments

        self._data = np.subtract(data, blank.offset, dtype=np.float64)
        self._data /= blank.scale
        counted = np.ones(data.shape, bool)
        if original.exact is not None:
            self._data = smooth_fill(self._data)
            counted = ~original.exact
        self._is_large = data.size > 8 * SAMPLE_CELLS
        low = (moments.low - blank.offset) / blank.scale
        high = (moments.high - blank.offset) / blank.scale
        if blank.logarithmic and has_both_signs:  # the limits then say nothing of the magnitudes
            low = -math.inf
            high = math.inf
        self._finisher = Finisher(
            self._data,
            counted,
            (low, high),
            blank.scale,
            blank.offset,
            blank.logarithmic,
            original.values.dtype.kind != "f",
            tolerance,
            slope * blank.scale,
        )
        at_low = np.count_nonzero(counted & (self._data == low))
        at_high = np.count_nonzero(counted & (self._data == high))
        self._share_at_limits = (at_low + at_high) / max(moments.count, 1)
        at_low += original.moments.count - moments.count  # such as the zeros of keep_values=[0]
        self._has_flat_regions = at_low + at_high > MANY_AT_LIMITS * original.moments.count
        #: Without layers, the steps count from this level, so that its cells are zeros.
        self._level = 0.0
        if self._has_flat_regions and math.isfinite(low):
            self._level = low if at_low >= at_high else high

    def candidates(self) -> Iterator[Candidate]:
        target = self._target
        observed = self._original.moments
        if not self._moments.std:
            yield self._blank, self._blank.finish(self._zeros())
        elif not target.is_for_each_cell:
            rmse = target.value * (1 - 1e-4) / self._blank.scale
            if target.kind == "rel_error":
                rmse *= observed.std
            # Cells that are kept exactly leave their share of the error to the others.
            yield from self._within_rmse(rmse * math.sqrt(observed.count / self._moments.count))
        elif (half := self._half_step()) > 0:
            yield from self._within_bound(half)

    def _zeros(self) -> Array:
        return np.zeros(self._data.shape)

    def _start(self, mse: float) -> tuple[LossyBlock, Array | float, Coefficients | None]:
        """A block with any Kronecker terms, their sum, and the coefficients of what they leave."""
        data = self._data
        mse = max(mse, FINEST**2)
        rest = along_leading_axes(data, mse)
        terms = kronecker_terms(data, mse, rest.bits)
        if terms is None:
            return self._blank, 0.0, rest
        total = terms.cells()
        left = data - total
        bits = 8.0 * len(terms.to_bytes())
        after = None
        if np.vdot(left, left) > mse * left.size:
            after = along_leading_axes(left, mse)
            bits += after.bits
        if bits > rest.bits:
            return self._blank, 0.0, rest
        return replace(self._blank, layers=[terms]), total, after

    def _with_layer(
        self, block: LossyBlock, total: Array | float, rest: Coefficients, step: float
    ) -> tuple[LossyBlock, Array]:
        """The block with ``rest`` quantised as a further layer, and the sum of all layers."""
        layer = rest.layer(max(step, FINEST))[0]
        cells = layer.cells(basis=rest.basis)
        if block.layers:
            cells = cells + total
        return replace(block, layers=[*block.layers, layer]), cells

    def _finished(self, block: LossyBlock, total: Array, step: float, reach: float) -> Candidate:
        """The block with a leftover of this ``step``, unless it is 0. It overwrites ``total``."""
        total = np.ascontiguousarray(total)
        shift, steps = self._finisher.finish(total, step, reach)
        leftover = (step, steps) if steps.any() else None
        block = replace(block, offset=block.offset + shift * block.scale, leftover=leftover)
        return block, block.finish(total)

    def _differences(self, step: float) -> tuple[tuple[int, ...], float]:
        """The axes to difference along in a block without layers, and about its bits."""
        return best_differences(self._finisher, self._level, step)

    def _is_smaller_without_layers(self, step: float, bits: float) -> bool:
        if not self._has_flat_regions or not self._is_codable(step):
            return False
        return self._differences(step)[1] < bits

    def _without_layers(self, step: float, reach: float, axes: tuple[int, ...]) -> Candidate:
        shift, steps = self._finisher.finish(np.full(self._data.shape, self._level), step, reach)
        block = replace(
            self._blank, offset=self._blank.offset + (self._level + shift) * self._blank.scale
        )
        if steps.any():
            block = replace(block, leftover=(step, steps), differenced=axes)
        return block, block.finish(self._zeros())

    def _is_codable(self, step: float) -> bool:
        span = (self._moments.high - self._moments.low) / self._blank.scale
        return span < math.ldexp(step, MAX_BITS - 4)

    def _within_rmse(self, rmse: float) -> Iterator[Candidate]:
        allowed = rmse * self._blank.scale * math.sqrt(self._moments.count)
        tight = TIGHT[self._is_large]
        # Cells at a limit take next to no error without layers, which leaves more for the others.
        plain_step = rmse * math.sqrt(12 / max(1 - self._share_at_limits, 0.1))

        def judged(candidate: Candidate) -> tuple[Candidate, float]:
            """The candidate, and its squared error over the one allowed."""
            share = self._original.errors(candidate[1]).norm / allowed
            return candidate, min(share, 1e3) ** 2

        def with_layer(step: float) -> tuple[Candidate, float]:
            assert rest is not None
            return judged(self._finished(*self._with_layer(start, terms, rest, step), 0.0, rmse))

        def without_layers(step: float) -> tuple[Candidate, float]:
            return judged(self._without_layers(max(step, rmse), rmse, axes))

        if rmse * self._blank.scale > self._moments.std:
            yield self._blank, self._blank.finish(self._zeros())
        elif rmse > FINEST:
            start, terms, rest = self._start(rmse**2)
            if rest is None:
                yield self._finished(start, terms + self._zeros(), 0.0, rmse)
            elif not self._is_smaller_without_layers(plain_step, rest.bits):
                step = rest.tuned_step(rmse**2 * self._data.size, tight)
                if found := largest_step(step, with_layer, tight)[1]:
                    yield found
        if self._is_codable(rmse):
            axes = self._differences(plain_step)[0]
            if found := largest_step(plain_step, without_layers, tight)[1]:
                yield found

    def _half_step(self) -> float:
        """The bound, less what rounding to the output's type and another machine may add."""
        bound = self._target.value
        moments = self._moments
        dtype = self._blank.limits.dtype
        largest = max(-moments.low, moments.high)
        if self._blank.logarithmic:
            share = bound - float(np.finfo(dtype).eps) if dtype.kind == "f" else bound / 2
            half = math.log1p(max(share, 0.0))
        elif dtype.kind == "f":
            last_place = math.ldexp(float(np.finfo(dtype).eps), math.frexp(largest)[1] - 1)
            half = bound - 0.51 * last_place
        else:
            half = math.floor(bound) + 0.5 - 1e-6
        slack = 1e-12 * moments.std * math.sqrt(self._data.size) + 8 * float(np.spacing(largest))
        half = min(half - slack, 2 * (moments.high - moments.low)) / self._blank.scale
        return half if self._is_codable(half) else 0.0

    def _layers_for(self, half: float) -> tuple[LossyBlock, Array] | None:
        """The layers that take about the fewest bytes together with their leftover, and their sum.

        It returns None if the block is smaller without layers.
        """
        rmse = RMSE_SHARE * half
        change = 0.0
        rounds, close_enough = (2, 0.2) if self._is_large else (4, 0.1)
        for attempt in range(rounds):
            if change < 0.7:  # the basis and the transform must suit the step
                start, terms, rest = self._start(rmse**2)
                step = rest.step if rest else 0.0
            if rest is None:
                return start, terms + self._zeros()
            # The leftover adds about three tenths to the bits of the layers.
            if not attempt and self._is_smaller_without_layers(2 * half, 1.3 * rest.bits):
                return None
            block, total = self._with_layer(start, terms, rest, step)
            misses = np.count_nonzero(np.abs(total - self._data) > half)
            wanted = MISSES * np.count_nonzero(block.layers[-1].levels)
            change = min(max(((wanted + 1) / (misses + 1)) ** (1 / MISS_POWER), 0.4), 1.4)
            if abs(change - 1) < close_enough:
                break
            step *= change
            rmse *= change
        return block, total

    def _within_bound(self, half: float) -> Iterator[Candidate]:
        needs_layers = half < max(-self._data.min(), self._data.max())
        if needs_layers and (layers := self._layers_for(half)):
            yield self._finished(*layers, 2 * half, half)
        yield self._without_layers(2 * half, half, self._differences(2 * half)[0])
