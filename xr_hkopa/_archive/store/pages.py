"""A block's payload as checksummed chunks of a Zarr array of bytes.

Chunks are read and written by key, so that an error can name the one at fault. Through the
array, a missing chunk would read as zeros.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import Any

import numcodecs
import numpy as np

from ..._arrays.types import Shape
from ..block.fields import Cursor, section
from .stores import NODE, Keys, node

#: Bytes of a chunk. Most blocks need one, and the zeros that fill it compress to a few bytes.
PAGE = 2**18
MAX_PAGES = 2**14
FINGERPRINT = 8
_ZSTD = numcodecs.Zstd(level=1, checksum=True)


class DamagedArchiveError(ValueError):
    pass


def damage(keys: Keys, problem: str) -> DamagedArchiveError:
    return DamagedArchiveError(f"the archive {keys} is damaged: {problem}")


def create(keys: Keys, path: str, grid: Shape) -> None:
    array = node(
        node_type="array",
        shape=[*grid, PAGE * MAX_PAGES],
        data_type="uint8",
        chunk_grid={"name": "regular", "configuration": {"chunk_shape": [*[1] * len(grid), PAGE]}},
        chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
        fill_value=0,
        codecs=[
            {"name": "bytes"},
            {"name": "zstd", "configuration": {"level": 1, "checksum": True}},
        ],
    )
    keys.put(f"{path}/{NODE}", array)


def key(path: str, index: Shape, page: int = 0) -> str:
    return "/".join([path, "c", *map(str, index), str(page)])


def _checksum(path: str, index: Shape, body: bytes) -> bytes:
    """A chunk's checksum. It covers the key too, so that a chunk in the wrong place is caught."""
    return zlib.crc32(key(path, index).encode() + body).to_bytes(4, "little")


def _compressed_pages(record: bytes) -> Iterator[bytes]:
    for start in range(0, len(record), PAGE):
        yield bytes(_ZSTD.encode(record[start : start + PAGE].ljust(PAGE, b"\0")))


def stored_size(payload: bytes) -> int:
    """An estimate of the bytes that ``write`` would store."""
    return sum(map(len, _compressed_pages(section(payload)))) + 4 + FINGERPRINT


def write(keys: Keys, path: str, index: Shape, fingerprint: bytes, payload: bytes) -> int:
    """Returns the bytes stored."""
    record = _checksum(path, index, fingerprint + payload) + section(fingerprint + payload)
    stored = 0
    for page, chunk in enumerate(_compressed_pages(record)):
        keys.put(key(path, index, page), chunk)
        stored += len(chunk)
    return stored


def read(keys: Keys, path: str, index: Shape) -> tuple[bytes, bytes, int]:
    """The fingerprint of the block's source, its payload, and the bytes stored."""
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
    checksum = first.take(4)
    length = first.number()
    end = first.position + length
    later = map(fetch, range(1, min(-(-end // PAGE), MAX_PAGES)))
    body = b"".join([record[first.position : end], *later])[:length]
    if checksum != _checksum(path, index, body):
        others = f" (or one of the {len(sizes) - 1} after it)" if len(sizes) > 1 else ""
        raise damage(keys, f"chunk '{key(path, index)}' fails its checksum{others}")
    return body[:FINGERPRINT], body[FINGERPRINT:], sum(sizes)
