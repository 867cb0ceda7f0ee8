"""tqdm's bars for people who are watching, and silence for pipes and logs.

tqdm draws only when it is updated, so it would show nothing during a first step that takes minutes.
``tests/dask/test_progress.py`` shows that, and ``progress_bar`` therefore keeps it drawing.
"""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import numpy as np

from .._arrays.types import Shape
from .._dense.fitting import ignore_progress
from .._dense.residual.base import Report
from .client import active_client

Model = TypeVar("Model")

#: Whether to show progress: after a while, at once, or never.
Progress = Literal["auto"] | bool

#: With ``progress="auto"``, nothing shows until this many seconds have passed.
PATIENCE = 2.0


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(progress: Progress, label: str, **style: Any) -> Iterator[Any]:
    """A tqdm bar, or None where nobody would see it."""
    if not progress or not _is_watched():
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    delay = PATIENCE if progress == "auto" else 0
    with tqdm(desc=label, delay=delay, leave=progress is True, miniters=0, **style) as bar:
        ended = threading.Event()

        def keep_drawing() -> None:
            while not ended.wait(PATIENCE / 4):
                bar.update(0)

        clock = threading.Thread(target=keep_drawing, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            ended.set()
            clock.join()


@contextmanager
def _counting_terms(progress: Progress) -> Iterator[Report]:
    with progress_bar(progress, "fit", bar_format="{desc} [{elapsed}] step {n}{postfix}") as bar:
        error = ""

        def report(n_terms: int, rel_error: float | None) -> None:
            nonlocal error
            if bar is not None:
                error = error if rel_error is None else f", rel_error {rel_error:.4g}"
                bar.set_postfix_str(f"{n_terms} terms{error}", refresh=False)
                bar.update()

        yield report


def fit_in_batches(
    fit: Callable[[list[Shape], Report], list[Model]], loop: Shape, size: int, progress: Progress
) -> dict[Shape, Model]:
    """The model of each slice, by its index. The bar counts them, or the terms of an only one."""
    indices = list(np.ndindex(loop))
    models = []
    if len(indices) == 1:
        with _counting_terms(progress) as report:
            models += fit(indices, report)
    else:
        with progress_bar(progress, "fit", total=len(indices), unit="slice") as bar:
            for start in range(0, len(indices), size):
                models += fit(indices[start : start + size], ignore_progress)
                if bar is not None:
                    bar.update(len(models) - start)
    return dict(zip(indices, models, strict=True))


@contextmanager
def _live_threads() -> Iterator[dict[str, Any]]:
    """A pool for ``dask.compute``, since Dask's own has lost its threads in a forked child."""
    import dask
    from dask.system import CPU_COUNT

    threaded = dask.config.get("scheduler", None) in (None, "threads", "threading")
    if not threaded or active_client() or dask.config.get("pool", None):
        yield {}
        return
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        yield {"pool": pool}
    except Exception:
        pool.shutdown(cancel_futures=True)  # so that no task outlives a call that failed
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def compute_watched(collections: Sequence[Any], progress: Progress, label: str) -> Any:
    """``dask.compute``, with a bar that counts its tasks on threads or on a cluster."""
    import dask
    from dask.callbacks import Callback

    with progress_bar(progress, label, unit="task") as bar, _live_threads() as pool:
        if bar is None:
            return dask.compute(*collections, **pool)
        if active_client() is None:

            def begin(_: Any, state: dict[str, Any]) -> None:
                bar.total = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))

            with Callback(start_state=begin, posttask=lambda *_: bar.update()):
                return dask.compute(*collections, **pool)
        from distributed import as_completed, futures_of

        running = dask.persist(*collections)
        bar.total = len(futures := futures_of(running))
        for future in as_completed(futures):
            if future.status == "error":
                future.result()
            bar.update()
        return dask.compute(*running)
