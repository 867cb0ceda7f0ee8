"""The entry point: run one command, and end with its result or with one line on what was wrong."""

from __future__ import annotations

import logging
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from .._arrays.keywords import check_whole
from .._arrays.notices import HkopaWarning
from .parser import make_parser
from .printing import Printer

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


def _cause(error: BaseException) -> str:
    if isinstance(error, ImportError) and error.name in EXTRAS:
        return f"this needs {error.name}: pip install 'xr-hkopa[{EXTRAS[error.name]}]'"
    text = " ".join(str(error).split())
    is_plain = text and isinstance(error, ValueError | TypeError | OSError)
    return text if is_plain else f"{type(error).__name__}: {text}"


class _Ours(logging.Handler):
    """With a handler in place, Python prints no library's records. This one keeps ours."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "xr_hkopa":
            warnings.warn(record.getMessage(), HkopaWarning, stacklevel=1)


@contextmanager
def _our_warnings(printer: Printer) -> Iterator[None]:
    """Print our own warnings at the end. Those of other libraries are addressed to programmers."""
    handler = _Ours(logging.WARNING)
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        logging.getLogger().removeHandler(handler)
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is HkopaWarning):
        printer.complain(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    options = args.storage_options, args.input_options, args.output_options
    printer = Printer([args.input, args.output], options)
    try:
        with _our_warnings(printer), _terminable(args.command):
            from . import commands

            with _cluster(args):
                facts = commands.run(args)
    except KeyboardInterrupt:
        printer.complain("interrupted")
        return 130
    except Exception as error:
        printer.complain(f"error: {_cause(error)}")
        return 1
    if args.json:
        printer.as_json(facts)
    else:
        printer.as_text(facts)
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
