"""The entry point: run one command, and end with its result or with one line on what was wrong."""

from __future__ import annotations

import json
import logging
import math
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from .._dense.options import check_whole
from .parser import make_parser

#: The extra that brings each optional module.
EXTRAS = {
    "distributed": "cluster",
    "netCDF4": "io",
    "cftime": "io",
    "h5py": "io",
    "rasterio": "geo",
    "imagecodecs": "io",
    "tifffile": "io",
    "PIL": "io",
}
CONNECT_SECONDS = 10


@contextmanager
def _cluster(args: Namespace) -> Iterator[None]:
    if args.scheduler is None and args.workers is None:
        yield
        return
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address = args.scheduler
        if address is None:
            check_whole("--workers", args.workers, least=1)
            local = LocalCluster(
                n_workers=args.workers,
                threads_per_worker=1,
                # Even with no dashboard, the default is port 8787, and a warning if that is taken.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        try:
            client = Client(address, timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach the scheduler at {args.scheduler}: {error}") from None
        with client:
            yield


def _plain(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + ")"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return f"({', '.join(value)})"
    return (
        f"{value:,}"
        if isinstance(value, int)
        else f"{value:.4g}"
        if isinstance(value, float)
        else str(value)
    )


def _line(facts: dict[str, Any]) -> str:
    shown = {
        key: value
        for key, value in facts.items()
        if key not in ("kind", "variables", "output", "kept", "notes")
    }
    return ", ".join(f"{key} {_text(value)}" for key, value in shown.items() if value is not None)


def _show(facts: dict[str, Any]) -> None:
    for name, variable in facts.get("variables", {}).items():
        print(f"  {name}: {_line(variable)}")
    if facts.get("kept"):
        print(f"  kept exactly: {', '.join(facts['kept'])}")
    for note in facts.get("notes", ()):
        print(note)
    print(f"{'wrote ' + facts['output'] if 'output' in facts else facts['kind']}: {_line(facts)}")


def _cause(error: BaseException) -> str:
    if isinstance(error, ImportError) and error.name in EXTRAS:
        return f"this needs {error.name}: pip install 'xr-hkopa[{EXTRAS[error.name]}]'"
    text = " ".join(str(error).split())
    return (
        text
        if text and isinstance(error, ValueError | TypeError | OSError)
        else f"{type(error).__name__}: {text}"
    )


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    with warnings.catch_warnings(record=True) as caught, _terminable(args.command):
        warnings.simplefilter("always")
        try:
            from . import commands

            with _cluster(args):
                facts = commands.run(args)
        except KeyboardInterrupt:
            print("xr-hkopa: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            print(f"xr-hkopa: error: {_cause(error)}", file=sys.stderr)
            return 1
    # The warnings of other libraries are addressed to programmers.
    ours = (w for w in caught if w.category is UserWarning and "distributed" not in w.filename)
    for message in dict.fromkeys(str(w.message) for w in ours):
        print(f"xr-hkopa: warning: {message}", file=sys.stderr)
    if args.json:
        print(json.dumps(_plain(facts)))
    else:
        _show(facts)
    return 0 if facts.get("passed", True) else 1


def _exit_at_once(*_: object) -> None:
    """An exception raised within the compiler's callbacks is lost, and it has nothing to tidy."""
    print("xr-hkopa: interrupted", file=sys.stderr, flush=True)
    os._exit(130)


@contextmanager
def _terminable(command: str) -> Iterator[None]:
    """Treat a batch system's SIGTERM like Ctrl-C, so that temporary output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers: dict[int, Any] = {signal.SIGTERM: signal.default_int_handler}
    if command == "warm":
        handlers = dict.fromkeys([signal.SIGTERM, signal.SIGINT], _exit_at_once)
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
