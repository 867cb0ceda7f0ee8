"""The keywords that ``Codec`` and ``Compressor`` share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .targets import KINDS, Target, check_bounds, checked_values


@dataclass(frozen=True, kw_only=True)
class CodecSettings:
    rel_error: float | None = None
    max_error: float | None = None
    pointwise_error: float | None = None
    rmse: float | None = None
    keep_values: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not self._bounds:
            raise ValueError("give one of rel_error, rmse, max_error and pointwise_error")
        check_bounds(self._bounds)
        for kind, value in self._bounds.items():
            object.__setattr__(self, kind, float(value))
        object.__setattr__(self, "keep_values", checked_values(self.keep_values))

    @property
    def _bounds(self) -> dict[str, Any]:
        return {kind: getattr(self, kind) for kind in KINDS if getattr(self, kind) is not None}

    @property
    def _configuration(self) -> dict[str, Any]:
        return self._bounds | ({"keep_values": list(self.keep_values)} if self.keep_values else {})

    def _blind_target(self, dtype: np.dtype[Any]) -> Target:
        """The target for cells of which nothing but the type is known."""
        target = Target(**self._bounds, is_blind=True, is_repeatable=True)
        if dtype.kind not in "iuf":
            return target
        return replace(target, keep=checked_values(self.keep_values, dtype))
