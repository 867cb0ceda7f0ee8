"""What a local disk needs beyond Zarr's ``LocalStore``."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

#: File systems without hard links, such as exFAT and many FUSE mounts, answer with one of these.
NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK}


def create_in_place(path: Path, data: bytes) -> None:
    """Create a file unless it exists. A reader may see the file before it is whole."""
    with suppress(FileExistsError), path.open("xb") as file:
        file.write(data)


def flush(paths: Iterable[Path]) -> None:
    """Make files, and their names in every folder above them, outlast a loss of power."""
    folders: set[Path] = set()
    for path in paths:
        with suppress(FileNotFoundError), path.open("r+b") as file:
            os.fsync(file.fileno())
            folders.update(path.parents)
    for folder in sorted(folders, reverse=True):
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
