"""What a local disk needs beyond Zarr's ``LocalStore``."""

from __future__ import annotations

import errno
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

#: File systems without hard links, such as exFAT and many FUSE mounts, answer with one of these.
NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK}


def create_in_place(path: Path, data: bytes) -> None:
    """Create a file unless it exists. A reader may see the file before it is whole."""
    with suppress(FileExistsError), path.open("xb") as file:
        file.write(data)


def write(path: Path, data: bytes, exclusive: bool = False) -> None:
    """Put a whole file in place in one step. If ``exclusive``, one that exists raises an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        part.write_bytes(data)
        if exclusive:
            os.link(part, path)
        else:
            part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Move a file, unless another process has moved it first."""
    try:
        source.replace(target)
    except FileNotFoundError:
        target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            source.replace(target)


def flush_files(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(FileNotFoundError), path.open("r+b", buffering=0) as file:
            os.fsync(file.fileno())


def flush_folders(folders: Iterable[Path]) -> None:
    for folder in folders:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
        except OSError:  # Windows opens no folder, and one above the store may be closed to us
            continue
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno in (errno.EIO, errno.ENOSPC):  # any other means that it is not offered
                raise
        finally:
            os.close(descriptor)
