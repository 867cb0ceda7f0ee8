"""Control when glibc returns freed memory to the kernel. Other C libraries are left alone."""

from __future__ import annotations

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache

#: The initial threshold of glibc for mapping memory.
FIRST = 2**17
#: The limit of glibc's adaptive threshold.
GROWN = 2**25
#: Seconds for which memory is still reused after a task, as the next chunk is loaded for another.
LINGER = 1.0

_restorer: threading.Timer | None = None


class _Parameter(IntEnum):
    """The settings of ``mallopt``, as in ``malloc.h``."""

    M_TRIM_THRESHOLD = -1
    M_MMAP_THRESHOLD = -3


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_memory() -> None:
    """Return freed memory to the kernel. Until then, only the thread that freed it can use it."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@cache
def _raise_adaptive_threshold() -> None:
    """Free a large allocation, as most programs soon do. No page of it is touched.

    Until then, glibc returns the temporary arrays of each block to the kernel, and faults them in
    again for the next block.
    """
    if glibc := _glibc():
        glibc.malloc.restype = ctypes.c_void_p
        glibc.free(ctypes.c_void_p(glibc.malloc(ctypes.c_size_t(GROWN - FIRST))))


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep memory as it would be without the ``MALLOC_TRIM_THRESHOLD_`` of Dask's nanny.

    That also switches off glibc's adaptive threshold, so each array of over 128 KiB is mapped
    afresh, and a worker loses much time to page faults. One thread at a time may be within this.
    """
    global _restorer
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    glibc = _glibc()
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or glibc is None:
        _raise_adaptive_threshold()
        yield
        return

    def set_thresholds(to_map: int, to_trim: int) -> None:
        glibc.mallopt(_Parameter.M_MMAP_THRESHOLD, to_map)
        glibc.mallopt(_Parameter.M_TRIM_THRESHOLD, to_trim)

    if _restorer is not None:
        _restorer.cancel()
    set_thresholds(GROWN, max(2 * GROWN, int(trim)))
    try:
        yield
    finally:
        _restorer = threading.Timer(LINGER, set_thresholds, (FIRST, int(trim)))
        _restorer.daemon = True
        _restorer.start()
