"""The bytes of one chunk.

A chunk is a list of pieces. A write to part of a chunk adds a piece with just those cells, and
leaves the bytes of the others as they are. So no cell is encoded twice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays.geometry import extent, intersects, overlap, relative, whole
from .._arrays.types import Array, Box, Shape
from . import masks, payload
from .fields import Cursor, checksum, number, real, section

VERSION = 4


class Piece(NamedTuple):
    box: Box
    #: The cells of the box that the piece holds. None stands for all.
    mask: Array | None
    payload: bytes
    #: No less than the root of the sum of squared errors, and than the largest error.
    norm: float = 0.0
    max_error: float = 0.0

    def covers(self) -> Any:
        return True if self.mask is None else self.mask


def pack(pieces: Sequence[Piece]) -> bytes:
    parts = [number(VERSION), number(len(pieces))]
    for piece in pieces:
        for side in piece.box:
            parts += [number(side.start), number(side.stop)]
        parts += [real(piece.norm), real(piece.max_error), number(piece.mask is not None)]
        if piece.mask is not None:
            parts.append(masks.encode(piece.mask))
        parts.append(section(piece.payload))
    body = b"".join(parts)
    return checksum(body) + body


def read_box(cursor: Cursor, shape: Shape) -> Box:
    box = tuple(slice(*cursor.numbers(2)) for _ in shape)
    if not all(side.start < side.stop <= size for side, size in zip(box, shape, strict=True)):
        raise ValueError(f"it is not of shape {shape}")
    return box


def unpack(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> list[Piece]:
    """Any damage gives a ``ValueError``, whose text completes "the chunk is damaged:"."""
    body = data[4:]
    if checksum(body) != data[:4]:
        raise ValueError("it fails its checksum")
    cursor = Cursor(body)
    version = cursor.number()
    if version > VERSION:
        raise ValueError(f"it has format version {version}, or else upgrade xr-hkopa")
    pieces = []
    for _ in range(cursor.number()):
        box = read_box(cursor, shape)
        if version < VERSION:
            from .legacy.pieces import read_piece

            pieces.append(Piece(box, *read_piece(cursor, extent(box), dtype)))
            continue
        errors = cursor.real(), cursor.real()
        mask = None
        if cursor.count(1):
            mask = np.broadcast_to(masks.decode(cursor, extent(box)), extent(box))
        pieces.append(Piece(box, mask, cursor.section(), *errors))
    return pieces


def paint(pieces: Sequence[Piece], box: Box, dtype: np.dtype[Any], fill: Any) -> Array:
    """The cells in a box, in the machine's byte order. Later pieces lie over earlier ones."""
    dtype = dtype.newbyteorder("=")
    cells = None
    for piece in pieces:
        if not intersects(piece.box, box):
            continue
        shared = overlap(piece.box, box)
        within = relative(shared, piece.box)
        own = payload.decode(piece.payload, extent(piece.box), dtype, within)
        if piece.mask is None and own.shape == extent(box):
            cells = own
            continue
        if cells is None:
            cells = np.full(extent(box), fill, dtype)
        covered = True if piece.mask is None else piece.mask[within]
        np.copyto(cells[relative(shared, box)], own, where=covered)
    return np.full(extent(box), fill, dtype) if cells is None else cells


def decode(
    data: bytes, shape: Shape, dtype: np.dtype[Any], fill: Any, box: Box | None = None
) -> Array:
    if math.prod(shape) > payload.MOST_CELLS:
        raise ValueError(f"it has more than {payload.MOST_CELLS} cells")
    return paint(unpack(data, shape, dtype), box or whole(shape), dtype, fill)
