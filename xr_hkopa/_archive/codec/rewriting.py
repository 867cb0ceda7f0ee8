"""Writing cells into a chunk without adding error to the cells that it already holds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays.inputs import suspect_fill_values
from ..._arrays.moments import Moments
from ..._arrays.types import Array, Shape
from ..block.encode import encode
from ..block.original import Original
from ..block.targets import Target, checked_values
from . import chunks, missing
from .chunks import ChunkPiece

#: A write counts as saving a chunk again if this share of its cells is what the chunk decodes to.
SAVED_AGAIN = 0.02
#: A row is wild if its variance is this many times that of nine rows in ten.
WILD = 100


def _same_bits(one: Array, other: Array) -> Array:
    if one.dtype.kind not in "fc":
        return np.asarray((one == other) | ((one != one) & (other != other)))
    if one.dtype.kind == "c":
        return np.asarray(_same_bits(one.real, other.real) & _same_bits(one.imag, other.imag))
    same = (one == other) & (np.signbit(one) == np.signbit(other))
    return np.asarray(same | (np.isnan(one) & np.isnan(other)))


def _tame_spread(observed: Array) -> float:
    """The standard deviation that the cells would keep if their wild rows were corrected.

    A row is one step along any axis. Missing cells are NaN.
    """
    whole = Moments.of(observed)
    if not whole.std:
        return 0.0
    deviations = np.subtract(observed, whole.mean, dtype=np.float64) / whole.std
    deviations -= np.median(deviations[~np.isnan(deviations)][:: max(whole.count // 4096, 1)])
    squares = np.nan_to_num(deviations) ** 2
    tame = observed.astype(np.float64)
    for axis in range(observed.ndim):
        sums = np.moveaxis(squares, axis, 0).reshape(observed.shape[axis], -1).sum(axis=1)
        usual = np.quantile(sums, 0.9, method="lower")
        if usual:
            np.moveaxis(tame, axis, 0)[sums > WILD * usual] = np.nan
    rest = Moments.of(tame)
    return rest.std * math.sqrt(rest.count / whole.count) if rest.std else whole.std


@dataclass(frozen=True)
class ChunkWriter:
    """``attrs`` are the array's attributes, or None if they are unknown."""

    target: Target
    shape: Shape
    dtype: np.dtype[Any]
    fill: Any
    attrs: Mapping[str, Any] | None

    def blank(self) -> Array:
        return np.full(self.shape, self.fill, self.dtype)

    def is_emptied(self, stored: bytes | None, cells: Array, written: Array) -> bool:
        """Whether this write leaves nothing but the array's fill value."""
        if not _same_bits(cells, self.blank()).all():
            return False
        if stored is None or written.all():
            return True
        return not chunks.still_seen(chunks.unpack(stored, self.shape), written)

    def _target_for(self, cells: Array) -> Target:
        """The codec's target, with the marks of missing cells."""
        if cells.dtype.kind not in "biuf":
            return self.target
        fills = [self.fill, *missing.declared_fills(self.attrs or {})]
        if self.attrs is None and not self.target.is_lossless:
            fills += missing.likely_fills(cells)
        elif not self.target.is_lossless:  # attributes may be written after the cells
            finite = cells[np.isfinite(cells)]
            fills += sorted(suspect_fill_values(finite, Moments.of(finite)))
        marks = checked_values(fills, cells.dtype)
        if cells.dtype.kind == "f":
            marks += (math.inf, -math.inf)
        keep = checked_values(self.target.keep, cells.dtype)
        valid = missing.declared_range(self.attrs or {}, cells.dtype)
        return replace(self.target, keep=keep, fills=marks, valid=valid)

    def _observed(self, cells: Array) -> Array:
        return Original(cells, self._target_for(cells)).observed

    def _piece(self, cells: Array, written: Array) -> ChunkPiece:
        box = chunks.bounding_box(written)
        mask = None if written[box].all() else written[box]
        cells = np.where(written[box], cells[box], self.blank()[box])
        cells = np.ascontiguousarray(cells, cells.dtype.newbyteorder("="))
        target = self._target_for(cells)
        if target.kind == "rel_error" and (
            spread := _tame_spread(Original(cells, target).observed)
        ):
            target = replace(target, kind="rmse", value=target.value * spread)
        return ChunkPiece(box, mask, encode(cells, target)[0])

    def _is_saved_again(self, old: Array, same: Array, written: Array) -> bool:
        """Whether the cells written were read from this chunk, and are not equal by chance."""
        observed = self._observed(old)
        moments = Moments.of(observed)
        telling = written & (observed > moments.low) & (observed < moments.high)
        equal = same[telling]
        if old.dtype.kind != "f":  # integers often agree by chance, but not 16 in a row
            runs = equal[: len(equal) // 16 * 16].reshape(-1, 16)
            equal = np.asarray(runs.all(axis=1))
        return not len(equal) or bool(equal.mean() > SAVED_AGAIN)

    def _warn_if_spread_fell(self, seen: Sequence[ChunkPiece], new: Array, written: Array) -> None:
        """The error of old pieces was set by their own spread, and cannot be lowered now."""
        allowed = np.zeros(self.shape)
        for piece in seen:
            spread = _tame_spread(self._observed(piece.cells(self.dtype)))
            np.copyto(allowed[piece.box], spread, where=piece.covers())
        observed = self._observed(new)
        now = Moments.of(observed)
        old = Moments.of(allowed[~written & ~np.isnan(observed)])
        if old.rms * math.sqrt(old.count) > 1.05 * now.std * math.sqrt(now.count):
            warnings.warn(
                "this write lowers the spread of a chunk, so the cells that it leaves no longer "
                "meet rel_error; write the whole chunk from its source, or use rmse or max_error",
                stacklevel=2,
            )

    def rewritten(self, stored: bytes | None, cells: Array, written: Array) -> list[ChunkPiece]:
        """The pieces of a chunk after the ``written`` ones of its ``cells`` are put into it."""
        try:
            pieces = chunks.unpack(stored, self.shape) if stored else []
            old = chunks.paint(pieces, self.blank())
        except ValueError:
            if not written.all():
                raise
            pieces = []  # a write of the whole chunk repairs it
        if pieces and not self.target.is_lossless:
            same = _same_bits(old, cells)
            if self._is_saved_again(old, same, written):
                written = written & ~same
        if not written.any():
            return pieces
        seen = chunks.still_seen(pieces, written)
        if seen and self.target.kind == "rel_error":
            self._warn_if_spread_fell(seen, np.where(written, cells, old), written)
        return [*seen, self._piece(cells, written)]

    def changed(self, stored: bytes, cells: Array) -> Array:
        """The cells that differ from those of a stored chunk."""
        old = chunks.paint(chunks.unpack(stored, self.shape), self.blank())
        return ~_same_bits(old, cells)
