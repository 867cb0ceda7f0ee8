"""A block's payload as checksummed chunks of a Zarr array of bytes.

Chunks are read and written by key, so that an error can name the one at fault. Through the
array, a missing chunk would read as zeros.
"""

from __future__ import annotations

from typing import Any

import numcodecs
import numpy as np

from ..._arrays.types import Shape
from ..._codec.fields import Cursor, checksum
from ..errors import damage
from ..keys import Keys

#: Bytes of a chunk. Most blocks need one, and the zeros that fill it compress to a few bytes.
PAGE = 2**18
MAX_PAGES = 2**14
#: The bytes before a payload, by which a write that was resumed knew its source.
FINGERPRINT = 8
_ZSTD = numcodecs.Zstd(level=1, checksum=True)


def key(path: str, index: Shape, page: int = 0) -> str:
    return "/".join([path, "c", *map(str, index), str(page)])


def read(keys: Keys, path: str, index: Shape) -> bytes:
    """The payload of a block."""
    sizes = []

    def fetch(page: int) -> Any:
        if (chunk := keys.get(key(path, index, page))) is None:
            raise damage(keys, f"chunk '{key(path, index, page)}' is missing")
        sizes.append(len(chunk))
        try:
            return memoryview(_ZSTD.decode(chunk, np.empty(PAGE, np.uint8))).cast("B")
        except (RuntimeError, ValueError):
            raise damage(
                keys, f"chunk '{key(path, index, page)}' is corrupt or truncated"
            ) from None

    first = Cursor(record := fetch(0))
    stated = first.take(4)
    length = first.number()
    end = first.position + length
    later = map(fetch, range(1, min(-(-end // PAGE), MAX_PAGES)))
    body = b"".join([record[first.position : end], *later])[:length]
    # The checksum covers the key too, so that a chunk in the wrong place is caught.
    if stated != checksum(key(path, index).encode() + body):
        others = f" (or one of the {len(sizes) - 1} after it)" if len(sizes) > 1 else ""
        raise damage(keys, f"chunk '{key(path, index)}' fails its checksum{others}")
    return body[FINGERPRINT:]
