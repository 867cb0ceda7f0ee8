"""The numbers by which a model tells that its parts still belong together.

A model looks like any Dataset, so it gets joined, rolled, averaged and partly lost like one. Each
slice has a key, and its terms, blocks and positions carry checks that depend on it. None is ever 0,
which is what a lost chunk reads as. ``docs/formats.md`` gives the formulas.
"""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np

from ..._arrays.types import Array, Shape
from ..._model.history import STOP_REASONS, StopReason

#: Keys stay below this, so that they survive a conversion to float32.
KEYS = 2**24 - 1
CHECKS = 2**16 - 1
#: The checks of positions nearly repeat after this many, so that those of a long axis compress.
PERIOD = 251
#: The marks of positions, which are bytes, nearly repeat after this many.
MARK_PERIOD = 16

WAY_OUT = (
    "use model.hkopa.mean, model.hkopa.sum, model.hkopa.dot or xr_hkopa.concat, or else "
    "reconstruct() first, and do that to the result"
)


def damaged(problem: str) -> ValueError:
    return ValueError(f"the model is damaged: {problem}")


def altered(problem: str) -> ValueError:
    return ValueError(
        f"the model is damaged, or was changed by arithmetic, a reduction or a join: {problem}; "
        f"{WAY_OUT}"
    )


def _mix(*fields: Any) -> Any:
    """A hash of whole numbers, or of arrays of uint64."""
    state: Any = 0
    for field in fields:
        state = ((state ^ field) * 0x9E3779B97F4A7C15) & (2**64 - 1)
        state ^= state >> 32
    return state


def digest(*arrays: Array) -> int:
    """A digest of the values as float32, so that a model may be stored in either precision."""
    crc = 0
    for array in arrays:
        with np.errstate(over="ignore"):
            crc = zlib.crc32(np.ascontiguousarray(array, "<f4").data, crc)
    return crc


def key_from(identity: Any) -> Any:
    return 1 + identity % KEYS


def term_check(key: int, facts: Shape, a: Array, b: Array) -> int:
    return int(1 + _mix(key, *facts, *a.shape, digest(a, b)) % CHECKS)


def size_check(key: int, scale: float, offset: float) -> int:
    """The high half of a term's check. It covers the scale and the offset, as float32 has them."""
    mantissas, exponents = zip(*map(math.frexp, (scale, offset + 0.0)), strict=True)
    fields = (exponent + 2048 for exponent in exponents)
    return int(1 + _mix(key, digest(np.array(mantissas)), *fields) % (CHECKS // 2)) << 16


def center_check(key: int, center: Array) -> int:
    return int(key_from(_mix(key, digest(center))))


def row_key(row: bytes, number: int) -> int:
    """The key of the row with this number in its segment."""
    return int(key_from(_mix(zlib.crc32(row), number)))


def position_marks(salt: int, positions: Array, axis: int) -> Array:
    within = np.where(positions % MARK_PERIOD, positions % MARK_PERIOD, positions)
    return np.asarray(1 + _mix(salt, axis, within.astype(np.uint64)) % 255, np.uint8)


def block_key(key: int, block: Shape, place: Shape) -> int:
    return int(key_from(_mix(key, *block, *place)))


def position_checks(keys: Array, positions: Array, axis: int, shape: Shape) -> Array:
    """(*keys.shape, positions)"""
    within = np.where(positions % PERIOD, positions % PERIOD, positions).astype(np.uint64)
    mixed = _mix(np.asarray(keys, np.uint64)[..., None], axis, *shape, within)
    return np.asarray(1 + mixed % CHECKS, np.uint16)


def moved(dim: str) -> ValueError:
    return ValueError(
        f"the model no longer matches its positions along the fitted dimension {dim!r}. Either it "
        "is damaged, or it was joined, appended to, interpolated, coarsened, rolled, shifted or "
        f"used in arithmetic by xarray, which cannot follow a model; {WAY_OUT}"
    )


def reduced_along(dim: str) -> ValueError:
    return ValueError(
        f"xarray has reduced the model along {dim!r}, as model.mean({dim!r}) "
        f"does, which averages its stored numbers and not its cells; {WAY_OUT}"
    )


def whole_numbers(values: Array, name: str, low: int, high: float) -> Any:
    """The values as integers, although concatenating models can turn them into floats."""
    if not all(low <= value <= high and value == int(value) for value in values.ravel().tolist()):
        raise altered(f"{name} is not a whole number from {low} to {high}")
    return np.asarray(values, np.int64).tolist()


def stop_reason_of(number: Any) -> StopReason:
    place: int = whole_numbers(np.asarray(number), "stop_reason", 0, len(STOP_REASONS) - 1)
    return STOP_REASONS[place]
