"""Keep BLAS to one thread where Dask's threads share out the cores, or the work is small.

threadpoolctl sets the limit. By itself it lifts that when the first task ends, under those that
still run, as ``tests/dask/test_threads.py`` shows. So the tasks are counted here.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

_lock = threading.Lock()
_users = 0
#: The settings that hold while any task runs.
_held = ExitStack()


def _reset() -> None:
    """Reset the state in a forked child, which has none of its parent's threads."""
    global _lock, _users
    _lock = threading.Lock()
    _users = 0
    _held.pop_all()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _keep_limit(holding: threading.Event, done: threading.Event) -> None:
    try:
        with _controller().limit(limits=1, user_api="blas"):
            holding.set()
            done.wait()
    finally:
        holding.set()


@contextmanager
def _limit_in_own_thread() -> Iterator[None]:
    """threadpoolctl lets only the thread that set a limit lift it, and tasks end in any order."""
    holding = threading.Event()
    done = threading.Event()
    keeper = threading.Thread(None, _keep_limit, "hkopa-blas-limit", (holding, done), daemon=True)
    keeper.start()
    holding.wait()
    try:
        yield
    finally:
        done.set()
        keeper.join()


def _has_threads() -> bool:
    libraries = _controller().lib_controllers
    return any(each.user_api == "blas" and each.num_threads != 1 for each in libraries)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The limit holds for the whole process, so the last task to leave lifts it.
    """
    global _users
    with _lock:
        if _users == 0 and _has_threads():
            _held.enter_context(_limit_in_own_thread())
        _users += 1
    try:
        # Some BLAS libraries count their threads for each calling thread.
        with _controller().limit(limits=1, user_api="blas") if _has_threads() else nullcontext():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _held.close()
