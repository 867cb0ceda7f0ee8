"""Keep BLAS to one thread where Dask's threads share out the cores, or the work is small."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .allocator import reusing_memory

_lock = threading.Lock()
_users = 0
_keeper: _Keeper | None = None


def _reset() -> None:
    """Reset the state in a forked child, which has none of its parent's threads."""
    global _lock, _users, _keeper
    _lock = threading.Lock()
    _users = 0
    _keeper = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Keeper(threading.Thread):
    """A thread that holds the BLAS limit and the allocator's settings.

    threadpoolctl lets only the thread that set a limit lift it, and tasks end in any order.
    """

    def __init__(self) -> None:
        super().__init__(name="hkopa-blas-limit", daemon=True)
        self._controller = _controller()
        self.holding = threading.Event()
        self.done = threading.Event()

    def run(self) -> None:
        try:
            with self._controller.limit(limits=1, user_api="blas"), reusing_memory():
                self.holding.set()
                self.done.wait()
        finally:
            self.holding.set()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The limit holds for the whole process, so the last task to leave lifts it.
    """
    global _users, _keeper
    with _lock:
        if _keeper is None:
            _keeper = _Keeper()
            _keeper.start()
            _keeper.holding.wait()
        _users += 1
    try:
        with _controller().limit(limits=1, user_api="blas"):  # some BLAS count by the thread
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _keeper.done.set()
                _keeper.join()
                _keeper = None
