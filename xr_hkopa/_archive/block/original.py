"""A block as it was given: which cells stay exact, and the errors of its decoded cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays.inputs import huge_fill_values
from ..._arrays.moments import Moments
from ..._arrays.sizes import CACHE_CELLS
from ..._arrays.types import Array
from .targets import Errors, Target

#: At most this many values outside the valid range get a mask each. The rest are patched.
MOST_FLAGS = 16


class Original:
    """The values of one block, and their target.

    Attributes
    ----------
    exact : array of bool or None
        The cells that must be decoded exactly. None if there are none.
    kept : list of (value, mask)
        The exact values that are stored as masks.
    observed : array
        The values, with NaN in missing cells. ``moments`` are theirs.
    modelled : array
        The values, with NaN in all exact cells.
    """

    def __init__(self, values: Array, target: Target) -> None:
        self.values = values
        self.target = target
        self.exact: Array | None = None
        self.kept: list[tuple[Array, Array]] = []
        self._patched: Array | None = None

        fills = np.array(self._fills(), values.dtype)
        self._keep_values(fills)
        self._keep_invalid_cells()
        self.observed = self._without_exact_cells()
        self.moments = Moments.of(self.observed)

        keep = list(target.keep)
        if target.kind == "pointwise_error":
            keep.append(0)
        masks_before = len(self.kept)
        self._keep_values(np.array(keep, values.dtype))
        self.modelled = self.observed
        if len(self.kept) > masks_before:
            self.modelled = self._without_exact_cells()
        #: No other cell may be decoded to one of these values.
        self._reserved = np.concatenate([fills[~np.isnan(fills)], np.array(keep, values.dtype)])

    def _fills(self) -> list[float]:
        """The values that mark missing cells."""
        fills = list(self.target.fills)
        low = self.values.min()
        high = self.values.max()
        if np.isnan(low):
            fills.append(np.nan)
            low = np.fmin.reduce(self.values, None)
            high = np.fmax.reduce(self.values, None)
        if self.target.is_lossless:
            fills += [extreme for extreme in (low, high) if np.isinf(extreme)]
        return fills + huge_fill_values(low, high)

    def _keep_values(self, marks: Array) -> None:
        for mark in marks:
            mask = np.isnan(self.values) if np.isnan(mark) else self.values == mark
            if self.exact is not None:
                mask &= ~self.exact
            if mask.any():
                self.kept.append((np.array([mark]), mask))
                self._add_exact(mask)

    def _add_exact(self, mask: Array) -> None:
        self.exact = mask if self.exact is None else mask | self.exact

    def _keep_invalid_cells(self) -> None:
        """Cells outside the valid range are missing by CF, so they stay exact too.

        Valid cells stay valid, since a decoded cell is clipped to the range of the modelled ones.
        """
        if not self.target.valid:
            return
        low, high = np.array(self.target.valid, float)
        if self.values.dtype.kind == "f":
            with np.errstate(over="ignore"):  # readers compare in the variable's own type
                low, high = np.array([low, high]).astype(self.values.dtype)
        counted = np.ones(self.values.shape, bool) if self.exact is None else ~self.exact
        below = counted & (self.values < low)
        above = counted & (self.values > high)
        invalid = below | above
        flags, counts = np.unique(self.values[invalid], return_counts=True)
        is_on_one_side = np.array_equal(below, counted) or np.array_equal(above, counted)
        if is_on_one_side and len(flags) > MOST_FLAGS:
            return  # the range is in other units than the data, which stays outside it anyway
        commonest = np.argsort(-counts, kind="stable")[:MOST_FLAGS]
        self._keep_values(flags[commonest])
        if len(flags) > MOST_FLAGS:
            self._patched = invalid & ~np.isin(self.values, flags[commonest])
            self._add_exact(self._patched)

    def _without_exact_cells(self) -> Array:
        if self.exact is None:
            return self.values
        return np.where(self.exact, np.nan, self.values)

    def _differences(self, cells: Array) -> Iterator[tuple[slice, Array]]:
        """The absolute errors of ``cells``, a run at a time. Exact cells count as no error."""
        decoded = cells.reshape(-1)
        values = self.values.reshape(-1)
        for start in range(0, decoded.size, CACHE_CELLS):
            run = slice(start, start + CACHE_CELLS)
            difference = decoded[run].astype(np.float64)
            with np.errstate(invalid="ignore"):
                difference -= values[run]
            if self.exact is not None:
                np.copyto(difference, 0, where=self.exact.reshape(-1)[run])
            yield run, np.abs(difference, out=difference)

    def _magnitudes(self, run: slice) -> Array:
        return np.abs(self.modelled.reshape(-1)[run].astype(np.float64))

    def errors(self, cells: Array) -> Errors:
        if cells is self.values:
            return Errors(self.moments)
        norm = largest = pointwise = 0.0
        for run, difference in self._differences(cells):
            top = float(difference.max())
            if not top:
                continue
            if self.target.kind == "pointwise_error":
                shares = difference / self._magnitudes(run)
                pointwise = float(np.fmax.reduce(shares, initial=pointwise))
            unit = 1.0
            if not 1e-100 < top < 1e100:  # the squares would overflow or vanish
                unit = top
                difference /= unit
            norm = math.hypot(norm, unit * math.sqrt(difference @ difference))
            largest = max(top, largest)
        return Errors(self.moments, norm, largest, pointwise)

    def measured(self, cells: Array) -> Errors:
        """``errors``, with whether the target also holds once the cells are packed."""
        return replace(self.errors(cells), packable=self._is_packable(cells))

    def _is_packable(self, cells: Array) -> bool:
        if not self.target.packing:
            return True
        scale, offset, low, high, *fills = self.target.packing
        integers = np.rint((np.float64(cells) - offset) / scale)
        fits = (low <= integers) & (integers <= high) & ~np.isin(integers, fills)
        if fills:
            fits |= np.isnan(cells)
        if not fits.all():
            return False
        # xarray unpacks in this type and this order.
        unpacked = integers.astype(cells.dtype) * cells.dtype.type(scale) + cells.dtype.type(offset)
        if self.exact is not None:
            exact = self.exact
            if not np.array_equal(unpacked[exact], cells[exact], equal_nan=True):
                return False
        return self.target.is_met_by(self.errors(unpacked)) and not self._wrong(unpacked).any()

    def _wrong(self, cells: Array) -> Array:
        """Flat marks of the cells that took a reserved value, or are past their own bound."""
        wrong = np.zeros(cells.size, bool)
        if self.target.is_for_each_cell:
            for run, difference in self._differences(cells):
                allowed: Array | float = self.target.value
                if self.target.kind == "pointwise_error":
                    allowed = allowed * self._magnitudes(run)
                wrong[run] = ~(difference <= allowed)
        for mark in self._reserved:
            wrong |= (cells == mark).reshape(-1)
        if self.exact is not None:
            wrong &= ~self.exact.reshape(-1)
        return wrong

    def to_patch(self, cells: Array) -> Array:
        """The flat places of the cells whose own values must be stored beside the model."""
        marks = self._wrong(cells)
        if self._patched is not None:
            marks |= self._patched.reshape(-1)
        return np.flatnonzero(marks)
