"""The fits of several slices, run side by side so that their reads share one graph.

A cluster then works on all of them at once, and a chunk that holds several is fetched once.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed

Result = TypeVar("Result")
#: A fit. Its argument is the function that computes its reads.
Fit = Callable[[Callable[[Delayed], Any]], Result]


class _Abandoned(Exception):
    """Another fit has failed, or the user has interrupted."""


class _Lockstep:
    def __init__(self, count: int) -> None:
        self._lock = threading.Lock()
        self._running = count
        self._waiting: list[tuple[Delayed, Future[Any]]] = []
        self.abandoned = False

    def compute(self, graph: Delayed) -> Any:
        """Wait until every running fit asks for a read. The last fit to ask computes them all."""
        result: Future[Any] = Future()
        with self._lock:
            self._waiting.append((graph, result))
            self._compute_if_all_wait()
        return result.result()

    def _compute_if_all_wait(self) -> None:
        if not self._waiting or len(self._waiting) < self._running:
            return
        (graphs, results), self._waiting = zip(*self._waiting, strict=True), []
        try:
            if self.abandoned:
                raise _Abandoned
            values = dask.compute(*graphs, optimize_graph=False)
        except BaseException as error:
            for result in results:
                result.set_exception(error)
        else:
            for result, value in zip(results, values, strict=True):
                result.set_result(value)

    def run(self, fit: Fit[Result]) -> Result:
        try:
            return fit(self.compute)
        except BaseException:
            self.abandoned = True
            raise
        finally:
            with self._lock:
                self._running -= 1
                self._compute_if_all_wait()


def in_lockstep(fits: Sequence[Fit[Result]]) -> list[Result]:
    lockstep = _Lockstep(len(fits))
    with ThreadPoolExecutor(len(fits), "hkopa-fit") as pool:
        # The context holds the current client.
        runs = [partial(contextvars.copy_context().run, lockstep.run, fit) for fit in fits]
        futures = list(map(pool.submit, runs))
        try:
            errors = [future.exception() for future in futures]
        finally:
            lockstep.abandoned = True
    for error in errors:
        if error is not None and not isinstance(error, _Abandoned):
            raise error
    return [future.result() for future in futures]
