"""Writing cells into a chunk without adding error to the cells that it already holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays.geometry import (
    bounding_box,
    corner_of,
    extent,
    intersects,
    moved_by,
    other_axes,
    overlap,
    relative,
    whole,
)
from .._arrays.types import Array, Box, Shape
from . import chunks, payload
from .chunks import Piece
from .fields import rounded_down
from .targets import Errors, Target

#: A write counts as saving a chunk again if this share of its cells is what the chunk decodes to.
SAVED_AGAIN = 0.02
#: A write that is left less than this share of the squared error is stored exactly.
LEAST_SHARE = 0.05
#: A piece's errors are stored with so many bits.
ERROR_BITS = 13


def same_bits(one: Array, other: Array) -> Array:
    """Where two arrays hold the same value. NaN equals NaN, and the sign of zero counts."""
    if one.dtype.kind not in "fc":
        return np.asarray((one == other) | ((one != one) & (other != other)))
    if one.dtype.kind == "c":
        return np.asarray(same_bits(one.real, other.real) & same_bits(one.imag, other.imag))
    same = (one == other) & (np.signbit(one) == np.signbit(other))
    return np.asarray(same | (np.isnan(one) & np.isnan(other)))


def _box_around(marks: Array) -> Box:
    axes = range(marks.ndim)
    return bounding_box([np.flatnonzero(marks.any(other_axes((k,), marks.ndim))) for k in axes])


def _rounded_up(error: float) -> float:
    return -rounded_down(-min(error, 1e308), ERROR_BITS)


@dataclass(frozen=True)
class Chunk:
    """The pieces of a chunk. Cells that none holds have the value ``fill``."""

    shape: Shape
    dtype: np.dtype[Any]
    fill: Any
    pieces: Sequence[Piece] = ()

    def holding(self, data: bytes | None) -> Chunk:
        """With the pieces of these bytes, or with none."""
        pieces = () if data is None else chunks.unpack(data, self.shape, self.dtype)
        return replace(self, pieces=pieces)

    def to_bytes(self) -> bytes:
        return chunks.pack(self.pieces)

    def cells(self, box: Box) -> Array:
        return chunks.paint(self.pieces, box, self.dtype, self.fill)

    def overlaps(self, box: Box) -> bool:
        return any(intersects(piece.box, box) for piece in self.pieces)

    def _visible(self, box: Box, written: Array | None) -> list[tuple[Piece, Array]]:
        """The pieces that keep any cell after a write, each with a mask of those cells."""
        covered = np.zeros(self.shape, bool)
        covered[box] = True if written is None else written
        seen: list[tuple[Piece, Array]] = []
        for piece in reversed(self.pieces):
            shown = piece.covers() & ~covered[piece.box]
            if shown.any():
                seen.insert(0, (piece, shown))
                covered[piece.box] |= piece.covers()
        return seen

    def _squares_owed(self, seen: list[tuple[Piece, Array]], rmse: float) -> float:
        """What the cells that stay may have over their share of the error, in squares of ``rmse``.

        A piece met its RMSE as a whole. Its error may all lie in the part that is not overwritten.
        """
        owed = 0.0
        for piece, shown in seen:
            if piece.norm:
                cells = payload.decode(
                    piece.payload, extent(piece.box), self.dtype.newbyteorder("=")
                )
                counted = (cells == cells) & (cells != self.fill)
                squares = (piece.norm / rmse) ** 2
                # A piece that was written with a looser target keeps that one.
                allowed = max(squares / max(int((counted & piece.covers()).sum()), 1), 1)
                count = np.count_nonzero(counted & shown)
                owed += min(squares, count * (piece.max_error / rmse) ** 2) - count * allowed
        return max(owed, 0.0)

    def with_cells(
        self, box: Box, cells: Array, target: Target, written: Array | None = None
    ) -> tuple[Chunk, Errors]:
        """The chunk after the cells of a box are put into it: all, or the ``written`` ones."""
        kept = list(self.pieces)
        if self.overlaps(box):
            seen = self._visible(box, written)
            kept = [piece for piece, _ in seen]
            if math.isfinite(target.rmse) and not target.is_lossless:
                counted = (cells == cells) & (True if written is None else written)
                count = max(int(counted.sum()), 1)
                share = 1 - self._squares_owed(seen, target.rmse) / count
                if share > LEAST_SHARE:
                    tighter = target.rmse * math.sqrt(share)
                    target = replace(target, rmse=tighter, asked_rmse=target.rmse)
                else:
                    target = replace(target, max_error=0)
        if written is not None:
            # The other cells of the box are never shown, so they take what costs least.
            filler = np.nan if cells.dtype.kind == "f" else cells[written][0]
            cells = np.where(written, cells, np.array(filler, cells.dtype))
        data, errors = payload.encode(cells, target)
        piece = Piece(box, written, data, _rounded_up(errors.norm), _rounded_up(errors.max_error))
        return replace(self, pieces=[*kept, piece]), errors

    def _unchanged(self, box: Box, cells: Array, written: Array) -> Array | None:
        """The cells that were read from this chunk and are saved again, unless that is chance."""
        held = np.zeros(cells.shape, bool)
        for piece in self.pieces:
            if intersects(piece.box, box):
                shared = overlap(piece.box, box)
                own = True if piece.mask is None else piece.mask[relative(shared, piece.box)]
                held[relative(shared, box)] |= own
        old = self.cells(box)
        same = same_bits(old, cells) & written
        if not (written & ~same).any():
            return same
        same &= held
        if old.dtype.kind not in "iuf":
            return None
        # Limits and fill values agree by chance. So do integers, but those that we write now lie on
        # a fixed grid, and only older ones need their bytes kept.
        if old.dtype.kind != "f" and not any(payload.is_old(p.payload) for p in self.pieces):
            return None
        is_telling = (
            written & held & (old > np.fmin.reduce(old, None)) & (old < np.fmax.reduce(old, None))
        )
        count = np.count_nonzero(same & is_telling)
        return same if count > SAVED_AGAIN * np.count_nonzero(is_telling) else None

    def with_changes(
        self, box: Box, cells: Array, target: Target, written: Array | None = None
    ) -> Chunk:
        """As ``with_cells``, but cells that are saved again keep their bytes."""
        if self.overlaps(box):
            given = np.ones(cells.shape, bool) if written is None else written
            same = self._unchanged(box, cells, given)
            written = written if same is None else given & ~same
        return self.with_written(box, cells, target, written)

    def with_written(self, box: Box, cells: Array, target: Target, written: Array | None) -> Chunk:
        """As ``with_cells``, in a piece that is no larger than the ``written`` cells need."""
        if written is not None:
            if not written.any():
                return self
            inner = _box_around(written)
            box = moved_by(inner, corner_of(box))
            cells = cells[inner]
            written = None if written[inner].all() else written[inner]
        return self.with_cells(box, cells, target, written)[0]

    def is_blank(self) -> bool:
        """Whether all cells have the fill value."""
        return bool(same_bits(self.cells(whole(self.shape)), np.array(self.fill, self.dtype)).all())
