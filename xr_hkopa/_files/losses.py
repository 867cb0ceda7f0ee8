"""The one list of what a source holds, but its readers leave out.

``compress`` and ``fit`` warn of each entry, and ``check`` fails on it, unless the user has named
it.
"""

from __future__ import annotations

import fnmatch
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple


class Loss(NamedTuple):
    #: What the user gives to ``--accept-loss``.
    name: str
    text: str

    def is_among(self, accepted: Iterable[str]) -> bool:
        return any(self.name == each or fnmatch.fnmatchcase(self.name, each) for each in accepted)

    def __str__(self) -> str:
        return f"{self.text}; to do without it, pass --accept-loss {self.name!r}"


_found: ContextVar[list[Loss]] = ContextVar("losses")


def leave_out(name: str, text: str) -> None:
    _found.get().append(Loss(name, text))


@contextmanager
def collected() -> Iterator[list[Loss]]:
    """Readers run within this."""
    found: list[Loss] = []
    token = _found.set(found)
    try:
        yield found
    finally:
        _found.reset(token)


class _Errors(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        leave_out(record.name.partition(".")[0], f"its reader says: {record.getMessage()}")


@contextmanager
def logged_errors() -> Iterator[None]:
    """For another library's reader, which may skip what it cannot read and only log an error."""
    handler = _Errors(logging.ERROR)
    logging.getLogger().addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)


def is_stray(path: Path, source: Path, is_on_disk: bool = True) -> bool:
    """Whether a file of a source folder is hidden, or a link out of it. If so, it is left out."""
    name = path.relative_to(source).as_posix()
    if any(part.startswith(".") for part in name.split("/")):
        leave_out(name, f"the hidden file '{name}' is not kept")
    elif is_on_disk and not path.resolve().is_relative_to(source.resolve()):
        leave_out(name, f"'{name}' is a link out of the source, and is not followed")
    else:
        return False
    return True
