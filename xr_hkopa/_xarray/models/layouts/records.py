"""The model of one block as a record of bytes, and back. ``docs/formats.md`` specifies it."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from ...._arrays.geometry import extent
from ...._arrays.sizes import LONGEST_RUN
from ...._arrays.terms import Term
from ...._arrays.types import Array, Box, Shape
from ...._codec.fields import Cursor, axes_of, cells_of, inflated_mask, number, numbers, section
from ...._model.base import TermSum
from ...._model.history import STOP_REASONS
from ...._model.kronecker_sum import KroneckerSum
from ...._sparse.model import SparseSum, Stream
from ...._sparse.sampling import TILE_CELLS
from ..checks import damaged
from ..stored import Unpacked

#: A record takes at most this many bytes beside its numbers and its mask.
OVERHEAD = 256


class _Kind(IntEnum):
    """The first number of a record."""

    DENSE = 0
    SPARSE = 1
    #: A sparse model that is expanded in float64.
    PRECISE = 2


def mask_capacity(cells: int) -> int:
    return cells // 8 + cells // 1024 + 1


def _float32(value: float) -> bytes:
    with np.errstate(over="ignore"):
        return np.array(value, "<f4").tobytes()


def _repeats(array: Array | None) -> bytes:
    """0 for no array. Otherwise 1, plus a bit for each axis along which it does not repeat."""
    if array is None:
        return number(0)
    return number(1 + axes_of(array.shape))


def _dense(model: KroneckerSum) -> bytes:
    fields = [_repeats(model.center), b"" if model.center is None else cells_of(model.center)]
    for term, share in zip(
        model.terms, model.explained or [math.nan] * len(model.terms), strict=True
    ):
        fields += [struct.pack("<d", term.scale), _float32(share)]
        fields += [numbers(term.a.shape + term.b.shape)]
        fields += [cells_of(np.asarray(factor, model.dtype)) for factor in (term.a, term.b)]
    return b"".join(fields)


def _sparse(model: SparseSum) -> bytes:
    fields = [struct.pack("<dff", model.step, model.threshold / model.step, model.total_explained)]
    fields.append(numbers([*model.tile, *model.ranks, model.position_bytes]))
    for stream in (model.vector_stream, model.entry_stream):
        fields += [number(stream.n_entries), section(stream.data)]
    return b"".join(fields)


def record_of(model: TermSum, missing: Array | None) -> bytes:
    if isinstance(model, SparseSum):
        kind = _Kind.PRECISE if model.is_precise else _Kind.SPARSE
        body = _sparse(model)
    else:
        assert isinstance(model, KroneckerSum)
        kind = _Kind.DENSE
        body = _dense(model)
    reason = STOP_REASONS.index(model.stop_reason or "empty")
    fields = [numbers([kind, np.dtype(model.dtype).itemsize, reason, model._n_terms])]
    fields += [struct.pack("<d", model.offset), _float32(model.rel_error), _repeats(missing)]
    if missing is not None:
        fields.append(section(zlib.compress(np.packbits(missing).tobytes(), 3)))
    return b"".join([*fields, body])


def _read_repeats(cursor: Cursor, shape: Shape) -> Shape | None:
    if not (bits := cursor.number()):
        return None
    return tuple(size if (bits - 1) >> axis & 1 else 1 for axis, size in enumerate(shape))


def _read_dense(cursor: Cursor, n_terms: int, **facts: Any) -> KroneckerSum:
    shape = facts["shape"]
    dtype = facts["dtype"]
    center = None
    if (center_shape := _read_repeats(cursor, shape)) is not None:
        center = cursor.cells(math.prod(center_shape), dtype).reshape(center_shape)
    terms = []
    shares = []
    for _ in range(n_terms):
        scale, share = struct.unpack("<df", cursor.take(12))
        grids = [cursor.numbers(len(shape)) for _ in "ab"]
        terms.append(Term(scale, *(cursor.cells(math.prod(g), dtype).reshape(g) for g in grids)))
        shares.append(share)
    return KroneckerSum(terms, explained=shares, center=center, **facts)


def _read_sparse(cursor: Cursor, n_terms: int, is_precise: bool, **facts: Any) -> SparseSum:
    shape = facts["shape"]
    step, ratio, explained = struct.unpack("<dff", cursor.take(16))
    tile = cursor.numbers(len(shape))
    ranks = cursor.numbers(len(shape))
    # The kernels rely on these bounds.
    sides = zip(ranks, tile, shape, strict=True)
    is_sound = all(0 < rank <= side <= min(size, LONGEST_RUN) for rank, side, size in sides)
    if not is_sound or math.prod(tile) > TILE_CELLS:
        raise ValueError(f"a block of shape {shape} cannot have tile {tile} with ranks {ranks}")
    position_bytes = cursor.number()
    streams = []
    for _ in range(2):
        n_entries = cursor.number()
        streams.append(Stream(cursor.section(), n_entries))
    return SparseSum(
        tile=tile,
        ranks=ranks,
        vector_stream=streams[0],
        entry_stream=streams[1],
        position_bytes=position_bytes,
        n_terms=n_terms,
        step=step,
        threshold=step * ratio,
        is_precise=is_precise,
        total_explained=explained,
        **facts,
    )


def _read_record(cursor: Cursor, window: Box) -> Unpacked:
    shape = extent(window)
    kind, itemsize, reason, n_terms = cursor.numbers(4)
    offset, rel_error = struct.unpack("<df", cursor.take(12))
    missing = None
    if (mask_shape := _read_repeats(cursor, shape)) is not None:
        missing = inflated_mask(cursor.section(), mask_shape)
    facts = {
        "shape": shape,
        "offset": offset,
        "dtype": np.dtype({4: np.float32, 8: np.float64}[itemsize]),
        "rel_error": rel_error,
        "stop_reason": STOP_REASONS[reason],
    }
    if kind == _Kind.DENSE:
        return Unpacked(_read_dense(cursor, n_terms, **facts), window, None, missing)
    return Unpacked(
        _read_sparse(cursor, n_terms, kind == _Kind.PRECISE, **facts), window, None, missing
    )


def read_records(row: bytes, windows: Iterable[Box]) -> Iterator[Unpacked]:
    cursor = Cursor(row)
    try:
        for window in windows:
            yield _read_record(cursor, window)
    except (ValueError, LookupError, zlib.error) as error:
        raise damaged(f"the record of a block cannot be read: {error}") from None
