"""When glibc hands freed memory back to the kernel. With any other C library, these do nothing."""

from __future__ import annotations

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
#: glibc's first threshold for mapping, and the most that its adaptive one would grow to.
FIRST, GROWN = 2**17, 2**25
#: Seconds for which memory is still reused after a task, as the next chunk is loaded for another.
LINGER = 1.0

_restorer: threading.Timer | None = None


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_memory() -> None:
    """What one thread has freed is of no use to the others until it is handed back."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep memory as it would be without the ``MALLOC_TRIM_THRESHOLD_`` of Dask's nanny.

    That also switches off glibc's adaptive threshold, so each array of over 128 KiB is mapped
    afresh, and a worker loses much time to page faults. One thread at a time may be within this.
    """
    global _restorer
    trim, glibc = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), _glibc()
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or glibc is None:
        yield
        return

    def set_thresholds(to_map: int, to_trim: int) -> None:
        glibc.mallopt(M_MMAP_THRESHOLD, to_map)
        glibc.mallopt(M_TRIM_THRESHOLD, to_trim)

    if _restorer is not None:
        _restorer.cancel()
    set_thresholds(GROWN, max(2 * GROWN, int(trim)))
    try:
        yield
    finally:
        _restorer = threading.Timer(LINGER, set_thresholds, (FIRST, int(trim)))
        _restorer.daemon = True
        _restorer.start()
