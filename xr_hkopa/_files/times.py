"""Times are decoded where that loses nothing, and otherwise stay numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import xarray as xr

Opened = TypeVar("Opened")


def with_any(opener: Callable[..., Opened]) -> Opened:
    try:
        return opener(decode_timedelta=False)
    except ValueError as error:
        if "decode" not in str(error):
            raise
        return opener(decode_times=False)


def open_groups(source: Any, **options: Any) -> dict[str, xr.Dataset]:
    """cftime has no missing date, and xarray would give the reference date for one."""
    groups = xr.open_groups(source, **options)
    decoded = [
        (group, name)
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
        if "units" in variable.encoding and name not in dataset.indexes
    ]
    options["decode_times"] = False
    numbers = xr.open_groups(source, **options) if decoded else {}
    for group, name in decoded:
        raw = numbers[group].variables[name]
        if (missing := raw.isnull()).any() and (
            missing & groups[group].variables[name].notnull()
        ).any():
            groups[group][name] = raw
    return groups
