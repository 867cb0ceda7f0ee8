"""Cutting the cells that go into one chunk into parts, each of which meets one target."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .._arrays.geometry import boxes, collapsed, extent, part_of, regular_edges, whole
from .._arrays.moments import Moments
from .._arrays.types import Array, Box
from .._codec.lossy.special import Special
from .._codec.targets import Errors, Target

#: A slice of fewer cells than this is too small for a payload of its own.
FEWEST_CELLS = 256
#: A part takes the tightest of its cells' bounds. It is halved while they differ by over this
#: factor, down to one slice, or to about so many cells of one.
BOUND_SPREAD = 1.25
SMALLEST_PART = 2**12

#: For each kind of bound, an array that broadcasts against the cells.
Bounds = Mapping[str, Array]


def within(bounds: Bounds, box: Box) -> dict[str, Array]:
    return {kind: part_of(bound, box) for kind, bound in bounds.items()}


def tightest(target: Target, bounds: Bounds) -> Target:
    values = {kind: float(bound.min()) for kind, bound in bounds.items()}
    return replace(target, **values)  # type: ignore[arg-type]


def _halves(box: Box, bounds: Bounds, looped: list[int]) -> Iterator[Box]:
    own = within(bounds, box)
    uneven = [bound for bound in own.values() if bound.max() > BOUND_SPREAD * bound.min()]
    axis = int(np.argmax(uneven[0].shape)) if uneven else -1
    smallest = FEWEST_CELLS if axis in looped else SMALLEST_PART
    if not uneven or math.prod(extent(box)) < 2 * smallest:
        yield box
        return
    middle = (box[axis].start + box[axis].stop) // 2
    for side in slice(box[axis].start, middle), slice(middle, box[axis].stop):
        yield from _halves((*box[:axis], side, *box[axis + 1 :]), bounds, looped)


def _counted(cells: Array, target: Target) -> Array:
    """The cells in float64, with NaN in those that are missing."""
    return Special(np.ascontiguousarray(cells), replace(target, keep=())).data.astype(float)


def _variances(values: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The count and the variance of the cells of each slice that are not NaN."""
    counts = np.maximum((~np.isnan(values)).sum(axes, keepdims=True), 1)
    means = np.nansum(values, axes, keepdims=True) / counts
    return counts, np.nansum((values - means) ** 2, axes, keepdims=True) / counts


def parts(
    cells: Array, target: Target, bounds: Bounds, looped: list[int]
) -> Iterator[tuple[Box, Target]]:
    """An RMSE holds for each slice, and for each label of a dimension along which it varies."""
    kind = next((kind for kind in ("rmse", "rel_error") if kind in bounds), None)
    sides = cells.shape
    if kind is not None and cells.dtype.kind in "iuf":
        apart = {*looped, *(axis for axis, size in enumerate(bounds[kind].shape) if size > 1)}
        sides = collapsed(cells.shape, apart)
        if math.prod(sides) < min(FEWEST_CELLS, cells.size):
            # Tiny slices share a payload. A bound on each cell then bounds the RMSE of each.
            bound = bounds[kind]
            if kind == "rel_error":
                axes = tuple(axis for axis in range(cells.ndim) if axis not in apart)
                counted = _counted(cells, target)
                deviations = np.sqrt(_variances(counted, axes)[1])
                is_empty = np.isnan(counted).all(axes, keepdims=True)
                bound = bound * np.where(is_empty, deviations.max(), deviations) * (1 - 1e-6)
            bounds = {"max_error": np.minimum(bound, bounds.get("max_error", np.inf))}
            sides = cells.shape
    for piece in boxes(regular_edges(cells.shape, sides)) if cells.size else [whole(cells.shape)]:
        for box in _halves(piece, bounds, looped):
            yield box, tightest(target, within(bounds, box))


def worst_slices(cells: Array, decoded: Array, target: Target, looped: list[int]) -> list[Errors]:
    """Of slices that share a payload, the errors of the worst by RMSE and by ``rel_error``."""
    counted = _counted(cells, target)
    axes = tuple(axis for axis in range(cells.ndim) if axis not in looped)
    counts, variances = _variances(counted, axes)
    with np.errstate(all="ignore"):
        squares = np.nansum((decoded - counted) ** 2, axes, keepdims=True)
        shares = np.nan_to_num(squares / counts / variances)
    worst = {int((squares / counts).argmax()), int(shares.argmax())}
    return [
        Errors(
            Moments(int(counts.flat[k]), float(counts.flat[k]), 0.0, math.sqrt(variances.flat[k])),
            math.sqrt(squares.flat[k]),
        )
        for k in worst
    ]
