"""Compiled kernels on disk, where any trouble costs a compile and nothing more.

This is our one use of Numba's private API. Its own cache raises when the disk is full or a file is
cut short, ignores a folder that it cannot write to, and offers no public way to replace it.
"""

from __future__ import annotations

import gc
import hashlib
import inspect
import logging
import os
import pickle
import sys
import uuid
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from .._arrays.notices import HkopaWarning

KERNELS = Path(__file__).parent
#: Why the first kernel that could not be saved was not.
failures: list[str] = []


@cache
def _stamp(folder: Path) -> int:
    """A kernel holds the code and the constants that it uses, so a change to any makes it stale."""
    precision = KERNELS.parent / "_arrays" / "precision.py"
    files = sorted({*folder.glob("*.py"), *KERNELS.glob("*.py"), precision})
    return zlib.crc32(b"".join(map(Path.read_bytes, files)))


def folders() -> list[Path]:
    """Kernels are looked for in all of these, and saved in the first that takes them."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    usual = [KERNELS / "__pycache__", Path(os.path.expanduser(home), "xr-hkopa")]  # noqa: PTH111
    if not numba.config.CACHE_DIR:
        return usual
    chosen = Path(numba.config.CACHE_DIR, "xr-hkopa")
    with suppress(OSError):
        chosen.mkdir(parents=True, exist_ok=True)
    return [chosen] if os.access(chosen, os.W_OK) else [chosen, *usual]


def _write(path: Path, data: bytes) -> None:
    part = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        part.write_bytes(hashlib.sha256(data).digest() + data)
        part.replace(path)
    finally:
        with suppress(OSError):
            part.unlink()


class KernelCache:
    """A file for each signature, with a checksum, so processes share no index to race for."""

    cache_path = None

    def __init__(self, function: Any) -> None:
        self._name = function.__name__
        self._folder = Path(inspect.getfile(function)).parent
        self._module = function.__module__

    def _file(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, codegen.magic_tuple()
        options = numba.config.BOUNDSCHECK
        key = repr((self._module, signature, versions, options, _stamp(self._folder)))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in folders():
            with suppress(Exception):
                data = (folder / self._file(signature, context.codegen())).read_bytes()
                if hashlib.sha256(data[32:]).digest() == data[:32]:
                    return CompileResult._rebuild(context, *pickle.loads(data[32:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        problem = "it refers to addresses in this process"
        for folder in () if result.library.has_dynamic_globals else folders():
            try:
                return _write(
                    folder / self._file(signature, result.codegen), dumps(result._reduce())
                )
            except Exception as error:
                problem = str(error)
        if not failures:
            failures.append(problem)
            message = (
                f"xr-hkopa cannot save its compiled kernels ({problem}), so each process compiles "
                "them anew; set NUMBA_CACHE_DIR to a folder with space that it can write to"
            )
            try:
                warnings.warn(message, HkopaWarning, stacklevel=2)
            except UserWarning:  # even where warnings are errors, this must not cost the fit
                logging.getLogger("xr_hkopa").warning(message)

    def flush(self) -> None:
        pass


def cached(dispatcher: Any) -> Any:
    compile_for = dispatcher.compile

    def compile_without_collecting(signature: Any) -> Any:
        """The compiler makes so many objects that collecting them takes much of its time."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_for(signature)
        finally:
            if was_enabled:
                gc.enable()

    dispatcher._cache = KernelCache(dispatcher.py_func)
    dispatcher.compile = compile_without_collecting
    return dispatcher
