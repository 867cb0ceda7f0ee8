"""Variables are decoded where that loses nothing, and otherwise stay as they are stored.

xarray does the decoding. It rounds large integers that it masks, and gives a missing date of cftime
the reference date, as ``tests/cli/test_libraries.py`` shows. So its result is checked.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from .._xarray.archives.decoding import DECODING
from .._xarray.encodings import FILLS, SCALING

#: Two readings of a time agree if they are within this many seconds.
SAME_INSTANT = 1e-3


def _is_mangled(variable: xr.Variable) -> bool:
    """Masking turns characters into objects, and 64-bit integers into floats that round them."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    declared = [variable.encoding[n] for n in (*FILLS, *SCALING) if n in variable.encoding]
    if stored.kind in "iuf" and any(isinstance(value, str) for value in declared):
        return True  # text in place of a number
    if not variable.size or variable.encoding.keys() & {"scale_factor", "add_offset"}:
        return False
    if stored.kind in "iu" and stored.itemsize == 8 and variable.dtype.kind == "f":
        return bool(abs(variable.to_base_variable().chunk("auto")).max() >= 2**53)
    is_masked = variable.encoding.keys() & {*FILLS} and "_Encoding" not in variable.encoding
    return bool(stored.kind == "S" and variable.dtype == object and is_masked)


def _has_other_times(dates: xr.Variable, numbers: xr.Variable) -> bool:
    """Whether xarray reads these numbers otherwise than netCDF's own library does."""
    import cftime

    values = np.ravel(numbers.values)
    known = np.flatnonzero(values == values)
    decoded = np.ravel(dates.values)
    # cftime has no missing date, and xarray gives the reference date for one.
    if len(known) < len(values) and dates.notnull().sum() > len(known):
        return True
    if dates.dtype.kind != "M" or not len(known):
        return False
    ends = known[[values[known].argmin(), values[known].argmax()]]
    units, calendar = dates.encoding["units"], dates.encoding.get("calendar", "standard")
    try:
        theirs = [date.isoformat() for date in cftime.num2date(values[ends], units, calendar)]
    except (ValueError, TypeError, OverflowError):
        return False  # it cannot read them at all, as with nanoseconds
    apart = np.abs(np.array(theirs, "M8[us]") - decoded[ends]) / np.timedelta64(1, "s")
    return bool((apart > SAME_INSTANT).any())


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """A Dataset that was opened without any decoding, decoded."""

    @cache
    def without(*steps: str) -> xr.Dataset:
        options: dict[str, Any] = dict.fromkeys(["decode_timedelta", *steps], False)
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            return xr.decode_cf(raw.copy(), **options)

    steps: tuple[str, ...] = ()
    try:
        dataset = without().copy()
    except ValueError as error:
        if "decode" not in str(error):
            raise
        dataset, steps = without("decode_times").copy(), ("decode_times",)
    as_numbers: set[Hashable] = set()
    for name, variable in list(dataset.variables.items()):
        if _is_mangled(variable):
            dataset[name] = without(*steps, "mask_and_scale").variables[name]
        elif "units" in variable.encoding and _has_other_times(
            variable, without("decode_times").variables[name]
        ):
            # Bounds take their parent's units.
            as_numbers |= {name, variable.attrs.get("bounds", name)}
    for name in as_numbers & dataset.variables.keys():
        dataset[name] = without("decode_times").variables[name]
    return dataset


def open_groups(source: Any, **options: Any) -> dict[str, xr.Dataset]:
    """The file is opened only once. netCDF's library can crash on one that is open twice."""
    undecoded: dict[str, Any] = {step: False for step in DECODING if step != "use_cftime"}
    groups = xr.open_groups(source, cache=False, **undecoded, **options)
    return {group: decoded(raw) for group, raw in groups.items()}
