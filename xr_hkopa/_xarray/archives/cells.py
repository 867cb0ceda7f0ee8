"""Variables as the plain arrays that an archive holds: dates become microseconds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._arrays.types import Array
from ..variables import check_plain

EPOCH = "microseconds since 1970-01-01"


def _to_numbers(dates: Array, calendar: str, has_year_zero: bool) -> Array:
    import cftime

    return np.asarray(cftime.date2num(dates, EPOCH, calendar, has_year_zero), np.int64)


def _check_text(cells: Array, name: str) -> Array:
    if not all(isinstance(cell, str | float | None) for cell in cells.flat):
        raise TypeError(f"cannot archive {name!r}: it holds objects other than text or dates")
    return cells


def _way_out(variable: xr.Variable) -> str | None:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return "has a time zone; make it plain UTC with tz_convert(None)"
    has_objects = variable.dtype == object and variable.size
    first = variable[(0,) * variable.ndim].values[()] if has_objects else None
    if isinstance(variable.dtype, pd.IntervalDtype) or isinstance(first, pd.Interval):
        return "holds intervals; replace it with their midpoints, and keep their ends as bounds"
    return None


def to_cells(name: str, variable: xr.Variable) -> tuple[Any, dict[str, Any] | None]:
    """The data to store, lazy if it can be, and the calendar if it holds cftime dates."""
    check_plain(name, variable)
    if way_out := _way_out(variable):
        raise TypeError(f"cannot archive {name!r}, which {way_out}")
    if not isinstance(variable.dtype, np.dtype):
        variable = variable.copy(data=np.asarray(variable.values, object))
    if variable.dtype.kind not in "biufcmMSUTO":
        raise TypeError(f"cannot archive {name!r}, which has dtype {variable.dtype}")
    if variable.dtype.kind != "O" or not variable.size:
        return variable.data if variable.chunks or not variable.ndim else _Unread(variable), None
    cells = variable.values
    first = cells.flat[0]
    if not hasattr(first, "calendar"):
        return _check_text(cells, name), None
    calendar = {"calendar": first.calendar, "has_year_zero": first.has_year_zero}
    return _to_numbers(cells, **calendar), calendar


class _Unread:
    """Wrap a variable that has no Dask array, so that Dask reads it a block at a time."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape = variable.shape
        self.dtype = variable.dtype
        self.ndim = variable.ndim

    def __getitem__(self, key: Any) -> Array:
        return self._variable[key].values


def from_cells(cells: Array, calendar: dict[str, Any] | None) -> Array:
    if calendar is None:
        return cells
    import cftime

    return np.asarray(
        cftime.num2date(cells, EPOCH, only_use_cftime_datetimes=True, **calendar), object
    )
