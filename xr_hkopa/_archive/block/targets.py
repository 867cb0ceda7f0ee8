"""The bounds that a block may be given, and the errors measured against them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays.moments import Moments
from ..._dense.options import check_positive

KINDS = ("rel_error", "max_error", "pointwise_error", "rmse")
MAX_KEEP_VALUES = 64


@dataclass(frozen=True)
class Target:
    kind: str
    value: float
    #: Values that stay exact, and that no other cell takes.
    keep: tuple[float, ...] = ()
    #: The same for values that mark missing cells, which count in no statistic.
    fills: tuple[float, ...] = ()
    #: How a file packed the values as integers: the scale, the offset, the lowest and highest
    #: integer, and any that mark missing cells. The bound should survive packing them again.
    packing: tuple[float, ...] = ()
    #: The lowest and the highest valid value, if there is a limit. Other cells are missing.
    valid: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_positive(self.kind, self.value, or_zero=self.kind == "max_error")
        if self.kind == "pointwise_error" and self.value >= 1:
            raise ValueError(f"pointwise_error is a share below 1, not {self.value}")

    @property
    def is_lossless(self) -> bool:
        return self.kind == "max_error" and self.value == 0

    @property
    def is_for_each_cell(self) -> bool:
        return self.kind in ("max_error", "pointwise_error")

    def is_met_by(self, errors: Errors) -> bool:
        return bool(getattr(errors, self.kind) <= self.value)

    def before_packing(self, std: float) -> Target:
        """Tight enough that rounding to the packing's steps does not break this one."""
        if not self.packing or not std:
            return self
        step = abs(self.packing[0])
        value = self.value
        if self.kind == "max_error":
            whole = math.floor(value / step - 1e-3 * (step != 1))
            value = min(value, (max(whole, 0) + 0.499) * step)
        elif not self.is_for_each_cell:
            step /= std if self.kind == "rel_error" else 1
            value = math.sqrt(max(value**2 - 0.11 * step**2, 0.4 * value**2))
        return replace(self, value=value)


def checked_values(values: Any, dtype: np.dtype[Any] | None = None) -> tuple[float, ...]:
    """``keep_values`` as plain numbers: given a ``dtype``, those that it can hold, as it does."""
    listed = list(values) if isinstance(values, Iterable) else [] if values is None else [values]
    if any(np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" for value in listed):
        raise TypeError(f"keep_values takes a list of numbers, not {values!r}")
    if len(listed) > MAX_KEEP_VALUES:
        raise ValueError(f"keep_values takes at most {MAX_KEEP_VALUES} values, not {len(listed)}")
    numbers = [np.asarray(value).item() for value in listed if np.isfinite(value)]
    if dtype is not None:
        with np.errstate(all="ignore"):
            pairs = [(value, np.asarray(value).astype(dtype).item()) for value in numbers]
        numbers = [
            new for old, new in pairs if (math.isfinite(new) if dtype.kind == "f" else new == old)
        ]
    return tuple(dict.fromkeys(numbers))


@dataclass(frozen=True)
class Errors:
    """What was measured of some blocks."""

    data: Moments = Moments()  # noqa: RUF009 (it is immutable)
    norm: float = 0.0  # the root of the sum of squared errors
    max_error: float = 0.0
    #: Measured only where it is the target.
    pointwise_error: float = 0.0
    #: Whether the target also holds once the values are packed.
    packable: bool = True

    def __add__(self, other: Errors) -> Errors:
        return Errors(
            self.data + other.data,
            math.hypot(self.norm, other.norm),
            max(self.max_error, other.max_error),
            max(self.pointwise_error, other.pointwise_error),
            self.packable and other.packable,
        )

    @property
    def rmse(self) -> float:
        return self.norm / math.sqrt(self.data.count) if self.norm else 0.0

    @property
    def rel_error(self) -> float:
        if not self.data.std:
            return math.inf if self.norm else 0.0
        return self.rmse / self.data.std
