"""The border: whatever users pass becomes a float array with NaN in its missing cells."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .notices import HkopaWarning
from .types import Array, Shape


def float_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The type of a model of such data: float32 for float16 and float32, or else float64."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        raise TypeError(f"cannot fit complex data ({dtype}); fit its two parts separately")
    if dtype.kind not in "biuf":
        kind = {"U": "text", "S": "text", "T": "text", "O": "object"}.get(dtype.kind, "such")
        raise TypeError(f"cannot fit {kind} data (dtype {dtype}); give real numbers")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def check_shape(shape: Shape) -> None:
    if not shape:
        raise ValueError("cannot fit a scalar; give an array of one or more dimensions")
    if 0 in shape:
        raise ValueError(f"cannot fit an empty array (shape {shape})")
    if not all(isinstance(size, int | np.integer) for size in shape):
        raise ValueError("the array's chunk sizes are unknown; call compute_chunk_sizes() first")


def _warn_of_lost_digits(integers: Array) -> None:
    if integers.max() > 2**53 or integers.min() < -(2**53):
        warnings.warn(
            "the data holds integers beyond 2**53, which float64 rounds; errors are measured "
            "against the rounded values, so subtract a common offset first to keep every digit",
            HkopaWarning,
            stacklevel=5,
        )


def as_float(array: ArrayLike) -> Array:
    """Native floats with masked cells as NaN. The result may be the input, so do not write it."""
    values = np.asanyarray(array)
    dtype = float_dtype(values.dtype)
    check_shape(values.shape)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        _warn_of_lost_digits(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(dtype), np.nan))
    return np.asarray(values, dtype)


def largest_of(dtype: Any) -> float:
    return float(np.finfo(dtype).max)


def saturated(cells: Array, dtype: DTypeLike) -> Array:
    """Cast to ``dtype``. A cell beyond its range gets the nearest finite value, not an infinity."""
    try:
        with np.errstate(over="raise"):
            return cells.astype(dtype, copy=False)
    except FloatingPointError:
        limit = largest_of(dtype)
        return np.asarray(np.clip(cells, -limit, limit), dtype)


def check_weights_shape(weights: Any, shape: Shape) -> None:
    if np.dtype(weights.dtype).kind not in "biuf":
        raise TypeError(f"weights must be real numbers, not {weights.dtype}")
    ends: Sequence[tuple[int, int]] = list(zip(weights.shape[::-1], shape[::-1], strict=False))
    if weights.ndim > len(shape) or any(mine not in (1, size) for mine, size in ends):
        raise ValueError(f"weights of shape {weights.shape} do not broadcast to shape {shape}")


def check_weight_values(weights: Array) -> None:
    if np.isinf(weights).any():
        raise ValueError("weights must be finite, but they hold an infinity")
    if (weights < 0).any():
        # cos(90°) in float32 is -4e-8, which is nobody's mistake.
        lowest = float(np.nanmin(weights))
        if lowest < -1e-6 * float(np.nanmax(weights)):
            raise ValueError(f"weights must not be negative, but the lowest is {lowest:g}")


def as_weights(weights: ArrayLike, values: Array) -> Array:
    """Checked weights in the shape of ``values``. They may be NaN only where the data is."""
    array = np.asanyarray(weights)
    check_weights_shape(array, values.shape)
    array = as_float(np.atleast_1d(array))
    check_weight_values(array)
    if np.isnan(array).any() and (np.isnan(array) & ~np.isnan(values)).any():
        raise ValueError("weights are NaN at observed cells; give those a weight, such as 0")
    return np.broadcast_to(np.fmax(array, 0), values.shape)
