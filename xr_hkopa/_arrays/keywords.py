"""Checks of the numbers and choices that users give as keywords."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_positive(name: str, value: Any, or_zero: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not (0 < float(value) < math.inf or (or_zero and value == 0)):
        wanted = "zero or more" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted} and finite, not {value}")


def check_choice(name: str, value: Any, *choices: str | bool) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        *most, last = map(repr, choices)
        raise ValueError(f"{name} must be {', '.join(most)} or {last}, not {value!r}")
