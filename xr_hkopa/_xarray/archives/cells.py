"""Variables as the plain arrays that Zarr holds, and back.

Times become whole seconds since 1970, or a finer unit if they need it. What is needed to undo this
is a *form*, which is kept among a variable's labels.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._arrays.types import Array
from ..encodings import is_unsigned
from ..variables import check_plain

#: NumPy's units from coarse to fine, with their names in CF.
UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: A larger array of times keeps its own unit, since finding a coarser one would read it twice.
MOST_SURVEYED = 2**20
#: Among text, any other value is its JSON after this character, which Unicode leaves unassigned.
NOT_TEXT = "\uffff"
#: The calendars of cftime's dates.
CALENDARS = (
    "standard",
    "gregorian",
    "proleptic_gregorian",
    "julian",
    "noleap",
    "all_leap",
    "360_day",
    "tai",
)
#: The keys of a form.
FORM = ("calendar", "times", "unit", "signed", "objects")

Form = dict[str, Any]


def cf_units(form: Mapping[str, Any]) -> str:
    """The attribute ``units`` of times. Formats 1 to 3 kept dates on a calendar in microseconds."""
    is_duration = np.dtype(form.get("times") or "M8").kind == "m"
    return UNITS[form.get("unit", "us")] + ("" if is_duration else " since 1970-01-01")


def _way_out(variable: xr.Variable) -> str | None:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return "has a time zone; make it plain UTC with tz_convert(None)"
    has_objects = variable.dtype == object and variable.size
    first = variable[(0,) * variable.ndim].values[()] if has_objects else None
    if isinstance(variable.dtype, pd.IntervalDtype) or isinstance(first, pd.Interval):
        return "holds intervals; replace it with their midpoints, and keep their ends as bounds"
    return None


def _in_coarsest_unit(times: Array, least: str) -> tuple[Array, str]:
    """Whole numbers of the coarsest unit that holds the times and is no coarser than ``least``."""
    names = list(UNITS)
    for unit in names[names.index(least) :]:
        rounded = times.astype(f"{times.dtype.kind}8[{unit}]")
        if np.array_equal(rounded.astype(times.dtype), times, equal_nan=True):
            return rounded.view(np.int64), unit
    raise ValueError(f"the times cannot be held exactly in {UNITS[least]} or a finer unit")


def _text(cells: Array, name: str) -> tuple[Array, Form]:
    if not all(isinstance(cell, str | float | None) for cell in cells.flat):
        raise TypeError(f"cannot archive {name!r}: it holds objects other than text or dates")
    texts = [
        cell
        if isinstance(cell, str) and not cell.startswith(NOT_TEXT)
        else NOT_TEXT + json.dumps(cell)
        for cell in cells.flat
    ]
    blank = next((text for text in texts if text in (f"{NOT_TEXT}NaN", f"{NOT_TEXT}null")), True)
    return np.array(texts, "T").reshape(cells.shape), {"objects": blank}


def to_cells(name: str, variable: xr.Variable, least_unit: str = "s") -> tuple[Any, Form]:
    """The data to store, lazy if it can be, and its form."""
    check_plain(name, variable)
    if way_out := _way_out(variable):
        raise TypeError(f"cannot archive {name!r}, which {way_out}")
    if not isinstance(variable.dtype, np.dtype):
        variable = variable.copy(data=np.asarray(variable.values, object))
    dtype = variable.dtype
    if dtype.kind not in "biufcmMSUTO" or (dtype.kind in "fc" and dtype.char in "gG"):
        raise TypeError(f"cannot archive {name!r}, which has dtype {dtype}")
    lazy: Any = variable.data if variable.chunks or not variable.ndim else Unread(variable)
    if dtype.kind in "mM":
        form = {"times": dtype.newbyteorder("=").str}
        own = np.datetime_data(dtype)[0]
        if variable.chunks and variable.size > MOST_SURVEYED and own in UNITS:
            unit = max(own, least_unit, key=list(UNITS).index)
            return lazy.astype(f"{dtype.kind}8[{unit}]").astype(np.int64), form | {"unit": unit}
        cells, unit = _in_coarsest_unit(variable.values, least_unit)
        return cells, form | {"unit": unit}
    if dtype.kind != "O":
        return lazy, {"signed": dtype.newbyteorder("=").str} if is_unsigned(variable) else {}
    cells = variable.values
    first: Any = cells.flat[0] if cells.size else None
    if not hasattr(first, "calendar"):
        return _text(cells, name)
    import cftime

    calendar = {"calendar": first.calendar, "has_year_zero": first.has_year_zero}
    numbers = np.asarray(cftime.date2num(cells, cf_units({}), **calendar), np.int64)
    cells, unit = _in_coarsest_unit(numbers.view("m8[us]"), least_unit)
    return cells, {"calendar": calendar, "unit": unit}


def stored_dtype(cells: Any, form: Form) -> str:
    if cells.dtype.kind == "T":
        return "T"
    dtype = cells.dtype.newbyteorder("=")
    if dtype.kind in "SU" and not dtype.itemsize:
        dtype = np.dtype(f"{dtype.kind}1")
    return str(dtype.str.replace("i", "u") if "signed" in form else dtype.str)


class Unread:
    """Wrap a variable that has no Dask array, so that Dask reads it a chunk at a time."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape = variable.shape
        self.dtype = variable.dtype
        self.ndim = variable.ndim

    def __getitem__(self, key: Any) -> Array:
        return self._variable[key].values


def given_dtype(stored: str, form: Mapping[str, Any]) -> np.dtype[Any]:
    calendar = form.get("calendar")
    known = ({"calendar": name, "has_year_zero": b} for name in CALENDARS for b in (False, True))
    if calendar and calendar not in known:
        raise ValueError(f"the archive is damaged: {calendar!r} is no calendar")
    if calendar or form.get("objects"):
        return np.dtype(object)
    return np.dtype(form.get("times") or form.get("signed") or stored)


def from_cells(cells: Array, form: Mapping[str, Any]) -> Array:
    if form.get("calendar"):
        import cftime

        dates = cftime.num2date(
            cells, cf_units(form), only_use_cftime_datetimes=True, **form["calendar"]
        )
        return np.asarray(dates, object)
    if form.get("times"):
        dtype = np.dtype(form["times"])
        return cells.view(f"{dtype.kind}8[{form['unit']}]").astype(dtype)
    if form.get("objects"):
        objects = np.empty(cells.size, object)
        texts = cells.ravel().tolist()
        objects[:] = [json.loads(text[1:]) if text.startswith(NOT_TEXT) else text for text in texts]
        return objects.reshape(cells.shape)
    return cells.astype(form["signed"]) if form.get("signed") else cells
