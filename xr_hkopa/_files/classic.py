"""The length that a classic netCDF file must have. Its library reads a cut file in silence."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, BinaryIO

#: The bytes of a value of each type, by the type's number.
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class _Header:
    """Versions 1, 2 and 5 differ only in the widths of counts and offsets."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def items(self) -> range:
        self.number(4)  # a tag for the kind of list
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip(self.number())
            size = SIZES[self.number(4)]
            self.skip(size * self.number())


def _needed_length(file: BinaryIO) -> int:
    header = _Header(file)
    records = header.number()
    if records == 256**header.count_bytes - 1:  # it was streamed, and has as many as it holds
        records = 0
    lengths = []
    for _ in header.items():
        header.skip(header.number())
        lengths.append(header.number())
    header.skip_attributes()
    fixed: list[Any] = []
    in_records: list[Any] = []
    for _ in header.items():
        header.skip(header.number())
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = SIZES[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # the same size, which overflows for a large variable
        start = header.number(header.offset_bytes)
        (in_records if shape[:1] == [0] else fixed).append((start, size))
    # The variables of a record are padded to four bytes, unless there is only one.
    record = sum(size + (-size % 4 if len(in_records) > 1 else 0) for _, size in in_records)
    ends = [start + size for start, size in fixed]
    ends += [start + (records - 1) * record + size for start, size in in_records if records]
    return max(ends, default=0)


def check_length(path: Path) -> None:
    try:
        with path.open("rb") as file:
            needed = _needed_length(file)
    except (EOFError, LookupError, OverflowError, OSError):
        raise ValueError(f"'{path}' is cut short or damaged: its header cannot be read") from None
    if path.stat().st_size < needed:
        raise ValueError(
            f"'{path}' is cut short: it has {path.stat().st_size:,} bytes, "
            f"and its header calls for {needed:,}"
        )
