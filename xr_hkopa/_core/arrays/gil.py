"""A coarse lock that keeps threads from contending for the GIL while they fit small arrays.

NumPy lets go of the GIL even for a microsecond's work. With a second thread waiting, each time
costs a wake-up far longer than the work, and two threads end up slower than one. A thread that
holds this lock keeps the others asleep until it starts on something long.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_holder: int | None = None


def _reset() -> None:
    global _lock, _holder
    _lock = threading.Lock()
    _holder = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def _acquire() -> None:
    global _holder
    _lock.acquire()
    _holder = threading.get_ident()


def _release() -> bool:
    """Release the lock, and say whether this thread had it."""
    global _holder
    if _holder != threading.get_ident():
        return False
    _holder = None
    _lock.release()
    return True


@contextmanager
def serialised() -> Iterator[None]:
    _acquire()
    try:
        yield
    finally:
        _release()


class concurrently:
    """Around long work without the GIL. It does nothing in a thread that is not serialised."""

    def __enter__(self) -> None:
        self._had = _release()

    def __exit__(self, *_: object) -> None:
        if self._had:
            _acquire()
