"""The bounds that cells may be given, and the errors measured against them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays.keywords import check_positive
from .._arrays.moments import Moments

KINDS = ("rel_error", "max_error", "pointwise_error", "rmse")
MAX_KEEP_VALUES = 64


def check_bounds(bounds: Mapping[str, float]) -> None:
    """Refuse bounds that make no sense, alone or together."""
    if len(bounds) > 1 and bounds.keys() != {"rmse", "max_error"}:
        raise ValueError(
            f"{' and '.join(bounds)} contradict each other; only rmse and max_error go together"
        )
    for kind, value in bounds.items():
        check_positive(kind, value, or_zero=kind == "max_error")
        if kind == "pointwise_error" and value >= 1:
            raise ValueError(f"pointwise_error is a share below 1, not {value}")


@dataclass(frozen=True)
class Target:
    """What the decoded cells must meet. A bound that is infinite does not apply."""

    rel_error: float = math.inf
    max_error: float = math.inf
    pointwise_error: float = math.inf
    rmse: float = math.inf
    #: Values that stay exact, and that no other cell takes.
    keep: tuple[float, ...] = ()
    #: The same for values that mark missing cells, which count in no statistic.
    fills: tuple[float, ...] = ()
    #: The lowest and the highest valid value, if there is a limit. Other cells are missing.
    valid: tuple[float, ...] = ()
    #: How a file packed the values as integers: the scale, the offset, the lowest and highest
    #: integer, and any that mark missing cells. The bound should survive packing them again.
    packing: tuple[float, ...] = ()
    #: Whether the attributes are unknown, so that fill values must be told from the cells.
    is_blind: bool = False
    #: Whether the decoded cells may come back to be encoded again, which must add no error.
    is_repeatable: bool = False
    #: The user's own RMSE, if ``rmse`` was tightened for one write. Marks and grids go by that.
    asked_rmse: float | None = None

    def __post_init__(self) -> None:
        for kind in KINDS:  # a kernel would be compiled anew for an integer
            object.__setattr__(self, kind, float(getattr(self, kind)))

    @property
    def as_asked(self) -> Target:
        return self if self.asked_rmse is None else replace(self, rmse=self.asked_rmse)

    @property
    def is_lossless(self) -> bool:
        return self.max_error == 0

    @property
    def is_for_each_cell(self) -> bool:
        return math.isinf(self.rmse) and math.isinf(self.rel_error)

    def is_met_by(self, errors: Errors) -> bool:
        return all(getattr(errors, kind) <= getattr(self, kind) for kind in KINDS)

    def rmse_for(self, std: float) -> float:
        """The RMSE that is allowed for cells of this standard deviation."""
        return self.rmse if math.isinf(self.rel_error) else min(self.rmse, self.rel_error * std)

    def before_packing(self, std: float) -> Target:
        """Tight enough that rounding to the packing's steps does not break this one."""
        if not self.packing or not std:
            return self
        step = abs(self.packing[0])
        max_error = self.max_error
        if math.isfinite(max_error):
            whole = math.floor(max_error / step - 1e-3 * (step != 1))
            max_error = min(max_error, (max(whole, 0) + 0.499) * step)
        # Rounding adds a twelfth of a squared step, and a little more is left for chance.
        rmse = self.rmse_for(std)
        rmse *= math.sqrt(max(1 - 0.11 * min(step / rmse, 3) ** 2, 0.4))
        return replace(self, max_error=max_error, rmse=rmse)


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
    """What was measured of some cells."""

    data: Moments = Moments()  # noqa: RUF009 (it is immutable)
    #: The root of the sum of squared errors.
    norm: float = 0.0
    max_error: float = 0.0
    #: Measured only where it is the target.
    pointwise_error: float = 0.0
    #: Whether the target also holds once the values are packed.
    packable: bool = True
    #: Values that nobody declared, but that were taken for marks of missing cells.
    set_aside: frozenset[float] = frozenset()

    def __add__(self, other: Errors) -> Errors:
        return Errors(
            self.data + other.data,
            math.hypot(self.norm, other.norm),
            max(self.max_error, other.max_error),
            max(self.pointwise_error, other.pointwise_error),
            self.packable and other.packable,
            self.set_aside | other.set_aside,
        )

    def repeated(self, times: int) -> Errors:
        data = replace(self.data, count=times * self.data.count, weight=times * self.data.weight)
        return replace(self, data=data, norm=self.norm * math.sqrt(times))

    @property
    def rmse(self) -> float:
        return self.norm / math.sqrt(self.data.count) if self.norm else 0.0

    @property
    def rel_error(self) -> float:
        if not self.data.std:
            return math.inf if self.norm else 0.0
        return self.rmse / self.data.std
