"""The class that Zarr calls to encode and decode each chunk."""

from __future__ import annotations

import asyncio
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin
from zarr.buffer import cpu
from zarr.storage import StorePath

from ..._arrays.types import Array, Shape
from ..._dask.threads import one_blas_thread
from ..block.targets import KINDS, Target, checked_values
from . import chunks, fingerprints, missing
from .rewriting import ChunkWriter

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, NDBuffer
    from zarr.abc.store import ByteSetter

NAME = "xr_hkopa"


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


def _is_creating_an_array() -> bool:
    """Zarr calls a codec alike to open, resize and create an array, so only the stack tells."""
    return any(
        frame.f_code.co_name in ("init_array", "_create_v3")
        and frame.f_globals.get("__name__", "").startswith("zarr.")
        for frame, _ in traceback.walk_stack(None)
    )


def _warn_of_second_error(cause: str, way_out: str) -> None:
    warnings.warn(
        f"{cause}, so values that are read and written back get the error again; {way_out}",
        stacklevel=3,
    )


@dataclass(frozen=True, kw_only=True)
class Codec(ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin):
    """A Zarr 3 array-to-bytes codec with a guaranteed error in each chunk.

    Give one target, as for ``compress``, and use the codec with ``compressors=None`` and no
    filters. Missing cells stay missing, and count in no standard deviation. Reading needs
    ``xr-hkopa`` installed, but not imported.

    Writing part of a chunk, or saving a chunk's own values again, adds no error to the other
    cells. Copying to a new array does add the error again, and warns.

    Parameters
    ----------
    rel_error, rmse, max_error, pointwise_error : float, optional
        They apply to the values that Zarr stores. For packed data those are the integers.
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

    rel_error: float | None = None
    max_error: float | None = None
    pointwise_error: float | None = None
    rmse: float | None = None
    keep_values: Sequence[float] = ()
    #: Whether this object was read from the metadata of an existing array.
    _is_from_store: bool = field(default=False, init=False, repr=False, compare=False)
    _has_been_read: bool = field(default=False, init=False, repr=False, compare=False)

    is_fixed_size = False

    def __post_init__(self) -> None:
        if len(self._given()) != 1:
            raise ValueError("give one of rel_error, rmse, max_error and pointwise_error")
        object.__setattr__(self, "keep_values", checked_values(self.keep_values))
        object.__setattr__(self, self._target.kind, float(self._target.value))

    def _given(self) -> dict[str, float]:
        return {kind: getattr(self, kind) for kind in KINDS if getattr(self, kind) is not None}

    @property
    def _target(self) -> Target:
        [(kind, value)] = self._given().items()
        return Target(kind, value, tuple(self.keep_values))

    def to_dict(self) -> dict[str, Any]:
        kept = {"keep_values": list(self.keep_values)} if self.keep_values else {}
        return {"name": NAME, "configuration": self._given() | kept}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Codec:
        codec = cls(**data["configuration"])
        object.__setattr__(codec, "_is_from_store", not _is_creating_an_array())
        return codec

    def evolve_from_array_spec(self, array_spec: Any) -> Codec:
        if self._target.is_lossless or not _is_creating_an_array():
            return self
        fingerprints.forget()  # a copy into the new array replaces no shard
        if not self._is_from_store:
            return self
        warnings.warn(
            "this array takes the xr_hkopa codec of another, so a copy of that one's values gets "
            "the error a second time; copy the store's files, or call drop_encoding() to write "
            "without loss, or give a new Codec to accept a further error",
            stacklevel=2,
        )
        return type(self).from_dict(self.to_dict())

    def validate(self, *, shape: Shape, dtype: Any, chunk_grid: Any) -> None:
        kinds = "biufcmMSU" if self._target.is_lossless else "biuf"
        if dtype.to_native_dtype().kind not in kinds or not shape:
            raise TypeError(
                f"the xr_hkopa codec takes arrays of real numbers, not {dtype} of shape {shape}"
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a chunk depends on its values")

    def _writer(self, spec: Any, attrs: dict[str, Any] | None = None) -> ChunkWriter:
        dtype = spec.dtype.to_native_dtype()
        return ChunkWriter(self._target, spec.shape, dtype, spec.fill_value, attrs)

    def _warn_of_whole_chunks(self, stored: bytes | None) -> None:
        """Zarr hands over whole chunks, so the codec cannot see what they replace."""
        if self._target.is_lossless:
            return
        if "Fused" not in zarr.config.get("codec_pipeline.path"):
            cause = "another codec stands beside the xr_hkopa codec"
            way_out = "pass compressors=None and no filters"
        elif stored is None and (self._is_from_store or self._has_been_read):
            cause = "Zarr's fused pipeline is in use"
            way_out = "use the default pipeline for such writes"
        else:
            return
        _warn_of_second_error(cause, way_out)

    def _warn_of_whole_shards(self, cells: Array) -> None:
        """For a chunk within a shard, of which the codec has been given no old bytes."""
        is_lossy = not self._target.is_lossless
        if is_lossy and self._is_from_store and fingerprints.were_decoded(cells):
            way_out = "write only the cells that changed, or store the array without shards"
            _warn_of_second_error("Zarr replaces a whole shard without reading it", way_out)

    # Zarr documents the methods below as those that a codec implements.

    def _decode_sync(self, chunk_data: Buffer, chunk_spec: Any) -> NDBuffer:
        object.__setattr__(self, "_has_been_read", True)
        stored = chunk_data.to_bytes()
        pieces = chunks.unpack(stored, chunk_spec.shape)
        with one_blas_thread():
            cells = chunks.paint(pieces, self._writer(chunk_spec).blank())
        if not self._target.is_lossless:
            fingerprints.remember(cells)
        buffer_type: type[NDBuffer] = chunk_spec.prototype.nd_buffer
        if buffer_type is not cpu.NDBuffer:
            return buffer_type.from_numpy_array(cells)
        decoded = _Decoded.from_numpy_array(cells)
        decoded.stored = stored
        return decoded

    def _encode_sync(self, chunk_data: NDBuffer, chunk_spec: Any) -> Buffer:
        stored = getattr(chunk_data, "stored", None)
        self._warn_of_whole_chunks(stored)
        writer = self._writer(chunk_spec)
        cells = chunk_data.as_numpy_array()
        with one_blas_thread():
            written = writer.changed(stored, cells) if stored else np.ones(cells.shape, bool)
            data = chunks.pack(writer.rewritten(stored, cells, written))
        encoded: Buffer = chunk_spec.prototype.buffer.from_bytes(data)
        return encoded

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: Any) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_data, chunk_spec)

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: Any) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_data, chunk_spec)

    async def _encode_partial_single(
        self, byte_setter: ByteSetter, chunk_array: NDBuffer, selection: Any, chunk_spec: Any
    ) -> None:
        found, attrs = await asyncio.gather(
            byte_setter.get(prototype=chunk_spec.prototype),
            missing.array_attributes(byte_setter, len(chunk_spec.shape)),
        )
        writer = self._writer(chunk_spec, attrs)

        def encoded() -> bytes | None:
            written = np.zeros(chunk_spec.shape, bool)
            written[selection] = True
            new = chunk_array.as_numpy_array()
            shape = written[selection].shape
            cells = writer.blank()
            cells[selection] = new.reshape(shape) if new.size == np.prod(shape) else new
            stored = None if found is None else found.to_bytes()
            if stored is None and not isinstance(byte_setter, StorePath):
                self._warn_of_whole_shards(cells)
            if not chunk_spec.config.write_empty_chunks and writer.is_emptied(
                stored, cells, written
            ):
                return None
            with one_blas_thread():
                pieces = writer.rewritten(stored, cells, written)
            return chunks.pack(pieces) if pieces else None

        data = await asyncio.to_thread(encoded)
        if data is None:
            await byte_setter.delete()
        else:
            await byte_setter.set(chunk_spec.prototype.buffer.from_bytes(data))
