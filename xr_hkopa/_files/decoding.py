"""Variables are decoded where that loses nothing, and otherwise stay as they are stored."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from .._xarray.encodings import FILLS, PACKING

Opened = TypeVar("Opened")


def with_any_times(opener: Callable[..., Opened]) -> Opened:
    try:
        return opener(decode_timedelta=False)
    except ValueError as error:
        if "decode" not in str(error):
            raise
        return opener(decode_times=False)


def each_group(source: Any, chunks: Any = None, **options: Any) -> dict[str, xr.Dataset]:
    """Open each group on its own.

    With chunks, ``xr.open_groups`` gives variables of one name the same keys in every group.
    """
    groups = xr.open_groups(source, chunks=chunks, **options)
    if chunks is None or len(groups) == 1:
        return groups
    for dataset in groups.values():
        dataset.close()
    return {
        group: xr.open_dataset(source, group=group, chunks=chunks, **options) for group in groups
    }


def _is_mangled(variable: xr.Variable) -> bool:
    """Masking turns characters into objects, and 64-bit integers into floats that round them."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    declared = [variable.encoding[n] for n in (*FILLS, *PACKING[1:3]) if n in variable.encoding]
    if stored.kind in "iuf" and any(isinstance(value, str) for value in declared):
        return True  # text in place of a number
    if not variable.size or variable.encoding.keys() & {"scale_factor", "add_offset"}:
        return False
    if stored.kind in "iu" and stored.itemsize == 8 and variable.dtype.kind == "f":
        return bool(abs(variable.to_base_variable().chunk("auto")).max() >= 2**53)
    is_masked = variable.encoding.keys() & {*FILLS} and "_Encoding" not in variable.encoding
    return bool(stored.kind == "S" and variable.dtype == object and is_masked)


def open_groups(source: Any, **options: Any) -> dict[str, xr.Dataset]:
    groups = each_group(source, **options)

    @cache
    def without(step: str) -> dict[str, xr.Dataset]:
        changed: dict[str, Any] = options | {step: False}
        return each_group(source, **changed)

    for group, dataset in groups.items():
        for name, variable in list(dataset.variables.items()):
            if _is_mangled(variable):
                dataset[name] = without("mask_and_scale")[group].variables[name]
            elif "units" in variable.encoding and name not in dataset.indexes:
                # cftime has no missing date, and xarray gives the reference date for one.
                numbers = without("decode_times")[group].variables[name]
                if (missing := numbers.isnull()).any() and (missing & variable.notnull()).any():
                    dataset[name] = numbers
    return groups
