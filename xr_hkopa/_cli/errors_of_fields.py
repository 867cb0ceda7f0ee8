"""The errors of an archive's field against its source, measured a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.fills import extremes, familiar_fills
from .._arrays.geometry import box_at, boxes, collapsed, regular_edges, relative
from .._arrays.moments import Moments
from .._arrays.types import Array, Box, Shape
from .._codec.lossy.survey import survey
from .._store import parts
from .._xarray.assessing import Meaning, difference


@dataclass(frozen=True)
class Measured:
    #: For each slice, the moments of the errors and of the source.
    slices: Mapping[Shape, tuple[Moments, Moments]] = field(default_factory=dict)
    #: For each kind of bound on a cell: the largest error, and the largest over its own bound.
    worst: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    missing_changed: int = 0
    cells_changed: int = 0

    @classmethod
    def total(cls, chunks: list[Measured]) -> Measured:
        slices: dict[Shape, tuple[Moments, Moments]] = {}
        worst: dict[str, tuple[float, float]] = {}
        for chunk in chunks:
            for place, (errors, data) in chunk.slices.items():
                before = slices.get(place, (Moments(), Moments()))
                slices[place] = before[0] + errors, before[1] + data
            for kind, pair in chunk.worst.items():
                worst[kind] = tuple(np.maximum(worst.get(kind, pair), pair).tolist())
        missing = sum(chunk.missing_changed for chunk in chunks)
        return cls(slices, worst, missing, sum(chunk.cells_changed for chunk in chunks))


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(values, None, initial=0))


def count_differing(source: Array, held: Array) -> int:
    if source.dtype.kind in "OT" or held.dtype.kind in "OT":
        pairs = zip(source.flat, held.flat, strict=True)
        return sum(not (np.array_equal(a, b) or (a != a and b != b)) for a, b in pairs)
    return int(np.count_nonzero((source != held) & ((source == source) | (held == held))))


@dataclass(frozen=True)
class Comparison:
    """A task. It is given cells of the source, and reads those of the archive itself."""

    held: xr.Variable
    #: Where the source lies in ``held``.
    box: Box
    #: How the source and the archive give their values. Without these, all must be equal.
    meanings: tuple[Meaning, Meaning] | None = None
    #: In the data's units. Each broadcasts against the source.
    bounds: Mapping[str, Array] = field(default_factory=dict)
    #: The axes along which each label has an RMSE of its own.
    apart: tuple[int, ...] = ()
    keep: tuple[float, ...] = ()

    def __call__(self, cells: Array, corner: Shape) -> Measured:
        cells = np.asarray(cells)  # a scalar date comes as a bare object
        box = box_at(corner, cells.shape)
        held = self.held[box].values
        if self.meanings is None:
            return Measured(cells_changed=count_differing(cells, held))
        given, copy = self.meanings[0].values(cells), self.meanings[1].values(held)
        own = relative(box, self.box)
        for value in familiar_fills(given, *extremes(given)):  # nobody declared these
            given, copy = (np.where(side == value, np.nan, side) for side in (given, copy))
        errors = difference(given, copy)
        kept = sum(count_differing(given == value, copy == value) for value in self.keep)
        missing = count_differing(given != given, copy != copy)
        return Measured(
            self._slices(given, errors, own), self._worst(given, errors, own), missing, kept
        )

    def _slices(
        self, given: Array, errors: Array, own: Box
    ) -> dict[Shape, tuple[Moments, Moments]]:
        slices = {}
        sides = collapsed(given.shape, self.apart)
        for box in boxes(regular_edges(given.shape, sides)):
            data = Moments()
            if "rel_error" in self.bounds:
                data = survey(
                    np.where(np.isfinite(given[box]), given[box], np.nan).astype(float, order="C")
                )
            place = tuple(own[axis].start + box[axis].start for axis in self.apart)
            slices[place] = survey(np.ascontiguousarray(errors[box])), data
        return slices

    def _worst(self, given: Array, errors: Array, own: Box) -> dict[str, tuple[float, float]]:
        worst = {}
        for kind, bound in parts.within(self.bounds, own).items():
            if kind in ("max_error", "pointwise_error"):
                # An error where the value is zero is infinitely large.
                with np.errstate(all="ignore"):
                    sizes = np.abs(errors if kind == "max_error" else errors / given)
                    largest = _largest(sizes)
                    worst[kind] = largest, _largest((largest if bound.size == 1 else sizes) / bound)
        return worst

    def judged(self, measured: Measured) -> tuple[dict[str, Any], list[str]]:
        """The figures to print, and what is wrong."""
        figures: dict[str, Any] = {}
        problems = []
        if self.meanings is not None:
            errors = sum((pair[0] for pair in measured.slices.values()), Moments())
            largest = max(errors.largest, 0.0)
            figures = {"rmse": errors.rms, "max_error": largest, "bias": errors.mean}
            figures["missing_changed"] = measured.missing_changed
            if math.isinf(largest):
                problems.append("a cell is infinite on one side only")
            if not self.bounds:
                problems.append("the archive states no bound that holds for all of its writes")
        for kind, bound in self.bounds.items():
            worst, share = measured.worst.get(kind) or self._worst_slice(kind, bound, measured)
            figures |= {f"worst_{kind}": worst, "bound": float(bound.max())}
            # The errors are summed in another order than when written, so may round otherwise.
            if share > 1 and not math.isclose(share, 1):
                problems.append(
                    f"its {kind} is {worst:.6g}, over the bound by a factor of {share:.3g}"
                )
        if self.meanings is None or self.keep:
            figures["cells_changed"] = measured.cells_changed
        if measured.missing_changed:
            problems.append(f"{measured.missing_changed} cells are missing on one side only")
        if measured.cells_changed:
            problems.append(f"{measured.cells_changed} cells that should be exact differ")
        return figures, problems

    def _worst_slice(self, kind: str, bound: Array, measured: Measured) -> tuple[float, float]:
        worst = share = 0.0
        for place, (errors, data) in measured.slices.items():
            if errors.count and errors.rms:
                value = errors.rms if kind == "rmse" else data.relative(errors.rms)
                index = dict(zip(self.apart, place, strict=True))
                own = bound[
                    tuple(index[axis] if n > 1 else 0 for axis, n in enumerate(bound.shape))
                ]
                worst, share = max(worst, value), max(share, value / own)
        return worst, float(share)
