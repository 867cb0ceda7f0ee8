"""Letting threads that fit small arrays take turns at Python, and overlap in compiled code.

NumPy lets go of the GIL even for a microsecond's work. With a second thread waiting, each time
costs a wake-up far longer than the work, and two threads end up slower than one. A thread that
holds the turn keeps the others asleep until it starts on something long.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.Lock()
_holder: int | None = None


def _reset() -> None:
    global _turn, _holder
    _turn, _holder = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def _take() -> None:
    global _holder
    _turn.acquire()
    _holder = threading.get_ident()


def _give() -> bool:
    """Give up the turn, and say whether this thread had it."""
    global _holder
    if _holder != threading.get_ident():
        return False
    _holder = None
    _turn.release()
    return True


@contextmanager
def in_turn() -> Iterator[None]:
    _take()
    try:
        yield
    finally:
        _give()


class out_of_turn:
    """Around long work without the GIL. It does nothing in a thread that is not taking turns."""

    def __enter__(self) -> None:
        self._had = _give()

    def __exit__(self, *_: object) -> None:
        if self._had:
            _take()
