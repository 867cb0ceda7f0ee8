"""The class that Zarr calls to encode and decode each chunk."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from zarr.abc.codec import (
    ArrayBytesCodec,
    ArrayBytesCodecPartialDecodeMixin,
    ArrayBytesCodecPartialEncodeMixin,
)
from zarr.buffer import cpu, default_buffer_prototype
from zarr.storage import StorePath

from .._arrays.geometry import extent, whole
from .._arrays.types import Array, Box, Shape
from .._codec import chunks
from .._codec.rewriting import Chunk, same_bits
from .._codec.settings import CodecSettings
from .._codec.targets import Target, checked_values
from .._dask.threads import one_blas_thread
from . import declared
from .errors import DamagedArchiveError, damage
from .manifest import CODEC, has_written
from .record import RECORD, unsealed

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, NDBuffer
    from zarr.abc.store import ByteGetter, ByteSetter


class _Decoded(cpu.NDBuffer):
    """A decoded chunk that remembers its bytes.

    Where Zarr does not let the codec write part of a chunk, it decodes the chunk, changes a copy,
    and asks for that copy to be encoded. The bytes then tell which cells are new.
    """

    stored: bytes | None = None

    def copy(self) -> _Decoded:
        copied = super().copy()
        copied.stored = self.stored
        return copied


def _bounds_of(selection: Any, shape: Shape) -> tuple[Box, tuple[Any, ...]]:
    """The box around one of Zarr's selections, and the same selection within that box."""
    items = selection if isinstance(selection, tuple) else (selection,)
    if len(items) != len(shape) or any(np.asarray(item).dtype == bool for item in items):
        return whole(shape), items
    box, within = [], []
    for item, size in zip(items, shape, strict=True):
        if isinstance(item, slice):
            steps = range(*item.indices(size))
            box.append(slice(steps[0], steps[-1] + 1))
            within.append(slice(None, None, steps.step))
        else:
            box.append(slice(int(np.min(item)), int(np.max(item)) + 1))
            within.append(item - box[-1].start)
    return tuple(box), tuple(within)


def _damaged(place: Any, error: Exception) -> DamagedArchiveError:
    if isinstance(place, StorePath):
        return damage(place.store, f"chunk '{place.path}' cannot be read, as {error}")
    return DamagedArchiveError(f"a chunk of the xr_hkopa codec is damaged: {error}")


async def _check_absence(place: Any, chunk_shape: Shape) -> None:
    """Raise if an archive's record says that this chunk was written. Copies have no record."""
    if not isinstance(place, StorePath):
        return
    names = place.path.split("/")
    ndim = len(chunk_shape)
    if names[-ndim - 1 : -ndim] != ["c"]:
        return
    for depth in range(len(names) - ndim - 2, -1, -1):
        found = await place.store.get(
            "/".join([*names[:depth], RECORD]), default_buffer_prototype()
        )
        if found is not None:
            manifest = unsealed(place.store, RECORD, found.to_bytes())["archive"]
            index = tuple(map(int, names[-ndim:]))
            if manifest and has_written(
                manifest, "/".join(names[depth : -ndim - 1]), index, chunk_shape
            ):
                raise damage(place.store, f"chunk '{place.path}' is missing")
            return


@dataclass(frozen=True, kw_only=True)
class Codec(
    CodecSettings,
    ArrayBytesCodec,
    ArrayBytesCodecPartialDecodeMixin,
    ArrayBytesCodecPartialEncodeMixin,
):
    """A Zarr 3 array-to-bytes codec with a guaranteed error in each chunk.

    Missing cells stay missing, and count in no standard deviation. Saving decoded values through it
    again adds no error. Reading needs ``xr-hkopa`` installed, but not imported. It is quickest with
    ``compressors=None``.

    Parameters
    ----------
    rel_error, rmse, max_error, pointwise_error : float, optional
        One target as for ``compress``, or ``rmse`` and ``max_error`` together.
    keep_values : sequence of float, optional
        These values stay exact, and no other cell takes them.

    Examples
    --------
    >>> import zarr
    >>> cells = np.sin(np.arange(60_000).reshape(200, 300) / 900)
    >>> codec = Codec(max_error=0.01)
    >>> array = zarr.create_array({}, data=cells, serializer=codec, compressors=None)
    >>> bool(abs(array[:] - cells).max() <= 0.01)
    True
    """

    is_fixed_size = False

    def to_dict(self) -> dict[str, Any]:
        return {"name": CODEC, "configuration": self._configuration}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Codec:
        return cls(**data["configuration"])

    def validate(self, *, shape: Shape, dtype: Any, chunk_grid: Any) -> None:
        kinds = "biufcmMSU" if self.max_error == 0 else "biuf"
        if dtype.to_native_dtype().kind not in kinds or not shape:
            raise TypeError(
                f"the xr_hkopa codec takes arrays of real numbers, not {dtype} of shape {shape}"
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a chunk depends on its values")

    def _target(self, chunk: Chunk, attrs: dict[str, Any] | None) -> Target:
        """``attrs`` are the array's attributes, or None if they are unknown."""
        target = self._blind_target(chunk.dtype)
        if chunk.dtype.kind not in "iuf":
            return target
        target = replace(target, fills=checked_values([chunk.fill], chunk.dtype))
        return target if attrs is None else declared.declared_target(target, attrs, chunk.dtype)

    def _decoded(self, data: bytes, spec: Any, box: Box, place: Any = None) -> Array:
        dtype = spec.dtype.to_native_dtype()
        try:
            return chunks.decode(data, spec.shape, dtype, spec.fill_value, box)
        except ValueError as error:
            raise _damaged(place, error) from None

    def _rewritten(
        self,
        stored: bytes | None,
        new: Array,
        selection: Any,
        spec: Any,
        attrs: dict[str, Any] | None,
    ) -> Chunk:
        """The chunk after ``new`` has been put into a selection of it."""
        chunk = Chunk(spec.shape, spec.dtype.to_native_dtype(), spec.fill_value)
        box, within = _bounds_of(selection, spec.shape)
        written = None
        if new.size == np.prod(extent(box)) and all(isinstance(item, slice) for item in within):
            cells = new.reshape(extent(box))
        else:
            written = np.zeros(extent(box), bool)
            written[within] = True
            cells = np.zeros(extent(box), chunk.dtype)
            shape = written[within].shape
            cells[within] = new.reshape(shape) if new.size == np.prod(shape) else new
        target = self._target(chunk, attrs)
        with one_blas_thread():
            try:
                old = chunk.holding(stored)
            except ValueError:
                if box != whole(spec.shape) or not (written is None or written.all()):
                    raise
                old = chunk  # a write of the whole chunk repairs it
            return old.with_changes(box, cells.astype(chunk.dtype, copy=False), target, written)

    # Zarr documents the methods below as those that a codec implements.

    def _decode_sync(self, chunk_data: Buffer, chunk_spec: Any) -> NDBuffer:
        stored = chunk_data.to_bytes()
        cells = self._decoded(stored, chunk_spec, whole(chunk_spec.shape))
        buffer_type: type[NDBuffer] = chunk_spec.prototype.nd_buffer
        if buffer_type is not cpu.NDBuffer:
            return buffer_type.from_numpy_array(cells)
        decoded = _Decoded.from_numpy_array(cells)
        decoded.stored = stored
        return decoded

    def _encode_sync(self, chunk_data: NDBuffer, chunk_spec: Any) -> Buffer:
        cells = chunk_data.as_numpy_array()
        chunk = Chunk(cells.shape, chunk_spec.dtype.to_native_dtype(), chunk_spec.fill_value)
        chunk = chunk.holding(getattr(chunk_data, "stored", None))
        box = whole(cells.shape)
        written = ~same_bits(chunk.cells(box), cells) if chunk.pieces else None
        with one_blas_thread():
            chunk = chunk.with_written(box, cells, self._target(chunk, None), written)
        encoded: Buffer = chunk_spec.prototype.buffer.from_bytes(chunk.to_bytes())
        return encoded

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: Any) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_data, chunk_spec)

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: Any) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_data, chunk_spec)

    async def _decode_partial_single(
        self, byte_getter: ByteGetter, selection: Any, chunk_spec: Any
    ) -> NDBuffer | None:
        found = await byte_getter.get(prototype=chunk_spec.prototype)
        if found is None:
            if self.max_error == 0:
                await _check_absence(byte_getter, chunk_spec.shape)
            return None
        box, within = _bounds_of(selection, chunk_spec.shape)
        cells = await asyncio.to_thread(
            self._decoded, found.to_bytes(), chunk_spec, box, byte_getter
        )
        decoded: NDBuffer = chunk_spec.prototype.nd_buffer.from_numpy_array(cells[(*within, ...)])
        return decoded

    async def _encode_partial_single(
        self, byte_setter: ByteSetter, chunk_array: NDBuffer, selection: Any, chunk_spec: Any
    ) -> None:
        found = await byte_setter.get(prototype=chunk_spec.prototype)
        stored = None if found is None else found.to_bytes()
        attrs = None
        if self.max_error != 0:
            attrs = await declared.array_attributes(byte_setter, len(chunk_spec.shape))
        new = chunk_array.as_numpy_array()

        def encoded() -> bytes | None:
            try:
                chunk = self._rewritten(stored, new, selection, chunk_spec, attrs)
            except ValueError as error:
                raise _damaged(byte_setter, error) from None
            # In an archive, an absent chunk has been lost. So a lossless codec writes them all.
            may_vanish = self.max_error != 0 and not chunk_spec.config.write_empty_chunks
            is_fill = same_bits(np.asarray(new.flat[0]), np.array(chunk.fill, new.dtype))
            return None if may_vanish and is_fill and chunk.is_blank() else chunk.to_bytes()

        data = await asyncio.to_thread(encoded)
        if data is None:
            await byte_setter.delete()
        elif data != stored:
            await byte_setter.set(chunk_spec.prototype.buffer.from_bytes(data))
