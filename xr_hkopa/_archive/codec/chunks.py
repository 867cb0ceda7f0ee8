"""The bytes of one chunk of the codec. ``docs/formats.md`` specifies them.

A chunk is a list of pieces. A write to part of a chunk adds a piece with just those cells, and
leaves the bytes of the others as they are. So no cell is encoded twice.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.tiling import extent
from ..._arrays.types import Array, Box, Shape
from ..block.fields import Cursor, number, section
from ..block.payload import NEWEST_VERSION, decode, mask_bytes, read_mask, version_of


class ChunkPiece(NamedTuple):
    box: Box
    #: The cells of the box that the piece holds. None stands for all.
    mask: Array | None
    payload: bytes

    def covers(self) -> Any:
        return True if self.mask is None else self.mask

    def cells(self, dtype: np.dtype[Any]) -> Array:
        return decode(self.payload, extent(self.box), dtype.newbyteorder("="))


def bounding_box(marks: Array) -> Box:
    box = []
    for axis in range(marks.ndim):
        others = tuple(other for other in range(marks.ndim) if other != axis)
        marked = np.flatnonzero(marks.any(others))
        box.append(slice(int(marked[0]), int(marked[-1]) + 1))
    return tuple(box)


def pack(pieces: Sequence[ChunkPiece]) -> bytes:
    version = max(version_of(piece.payload) for piece in pieces)
    parts = [number(version), number(len(pieces))]
    for box, mask, payload in pieces:
        for side in box:
            parts += [number(side.start), number(side.stop)]
        parts.append(number(mask is not None))
        if mask is not None:
            parts.append(mask_bytes(mask))
        parts.append(section(payload))
    body = b"".join(parts)
    return zlib.crc32(body).to_bytes(4, "little") + body


def unpack(data: bytes, shape: Shape) -> list[ChunkPiece]:
    if zlib.crc32(data[4:]).to_bytes(4, "little") != data[:4]:
        raise ValueError("a chunk of the xr_hkopa codec is damaged: it fails its checksum")
    cursor = Cursor(data[4:])
    version = cursor.number()
    if version > NEWEST_VERSION:
        raise ValueError(f"a chunk has format version {version}; upgrade xr-hkopa")
    pieces = []
    for _ in range(cursor.number()):
        box = tuple(slice(*cursor.numbers(2)) for _ in shape)
        if not all(side.start < side.stop <= size for side, size in zip(box, shape, strict=True)):
            raise ValueError(
                f"a chunk of the xr_hkopa codec is damaged: it is not of shape {shape}"
            )
        mask = read_mask(cursor, extent(box)) if cursor.number() else None
        pieces.append(ChunkPiece(box, mask, cursor.section()))
    return pieces


def paint(pieces: Sequence[ChunkPiece], chunk: Array) -> Array:
    """Decode the pieces into ``chunk``, the later over the earlier."""
    for piece in pieces:
        np.copyto(chunk[piece.box], piece.cells(chunk.dtype), where=piece.covers())
    return chunk


def still_seen(pieces: Sequence[ChunkPiece], written: Array) -> list[ChunkPiece]:
    """The pieces that keep any cell once the ``written`` cells are replaced."""
    covered = written.copy()
    seen: list[ChunkPiece] = []
    for piece in reversed(pieces):
        if (piece.covers() & ~covered[piece.box]).any():
            seen.insert(0, piece)
            covered[piece.box] |= piece.covers()
    return seen
