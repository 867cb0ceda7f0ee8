"""The codec for Zarr format 2."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
from numcodecs.compat import ensure_bytes, ndarray_copy

from .._arrays.geometry import whole
from .._dask.threads import one_blas_thread
from . import chunks
from .fields import Cursor, checksum, numbers, section
from .rewriting import Chunk
from .settings import CodecSettings


@dataclass(frozen=True, kw_only=True)
class Compressor(CodecSettings, numcodecs.abc.Codec):  # type: ignore[misc]
    """A ``numcodecs`` codec with the arguments and guarantees of :class:`Codec`, for Zarr format 2.

    It never sees an array's attributes, so it tells fill values from the cells.

    Examples
    --------
    >>> import zarr
    >>> cells = np.sin(np.arange(60_000).reshape(200, 300) / 900)
    >>> compressor = Compressor(max_error=0.01)
    >>> array = zarr.create_array({}, data=cells, compressors=compressor, zarr_format=2)
    >>> bool(abs(array[:] - cells).max() <= 0.01)
    True
    """

    codec_id = "xr_hkopa"

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **self._configuration}

    def encode(self, buf: Any) -> bytes:
        """Bytes that are no array have no values to approximate, so they are kept exactly."""
        if isinstance(buf, np.ndarray) and buf.dtype.kind in "biufc":
            # The reader lays the bytes out in the order in which they were in memory.
            cells = np.atleast_1d(buf.T if np.isfortran(buf) else buf)
        else:
            cells = np.frombuffer(ensure_bytes(buf), "S1")
        head = section(cells.dtype.str.encode()) + numbers([cells.ndim, *cells.shape])
        chunk = Chunk(cells.shape, cells.dtype, 0)
        if cells.size:
            with one_blas_thread():
                chunk = chunk.with_changes(
                    whole(cells.shape), cells, self._blind_target(cells.dtype)
                )
        return head + checksum(head) + chunk.to_bytes()

    def decode(self, buf: Any, out: Any = None) -> Any:
        data = ensure_bytes(buf)
        try:
            cursor = Cursor(data)
            name = cursor.section()
            shape = cursor.numbers(cursor.count(64))
            if checksum(data[: cursor.position]) != cursor.take(4):
                raise ValueError("it fails its checksum")
            dtype = np.dtype(name.decode())
            if dtype.kind not in "biufc" and dtype != "S1":
                raise ValueError(f"it claims the type {dtype}")
            cells = chunks.decode(data[cursor.position :], shape, dtype, 0)
        except (ValueError, TypeError) as error:
            raise ValueError(f"a chunk of the xr_hkopa compressor is damaged: {error}") from None
        return ndarray_copy(np.ascontiguousarray(cells, dtype).reshape(-1), out)


numcodecs.register_codec(Compressor)
