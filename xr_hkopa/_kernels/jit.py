"""Decorators that compile kernels.

No decorator lets the compiler reorder sums, because a kernel's result would then depend on what it
was compiled with. Sums that must be quick are written on ``simd`` lanes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "xr-hkopa cannot run under NUMBA_DISABLE_JIT=1, since its kernels use vector "
        "instructions that exist only when compiled; unset it"
    )

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, and run without the GIL."""
    return cast(Function, cached(numba.njit(nogil=True, **_OPTIONS)(function)))


def brief(function: Function) -> Function:
    """Compile a kernel that keeps the GIL, because it ends before another thread could wake."""
    return cast(Function, cached(numba.njit(**_OPTIONS)(function)))


def internal(function: Function) -> Function:
    """Compile a function for other kernels to call.

    It compiles sooner than a kernel, but a call from Python would crash.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """An ``internal`` function so short that calling it would cost more than running it."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )
