"""Plots of a model, on Matplotlib, which is imported only to draw."""

from typing import Any

import xarray as xr

from .._model.base import Model
from .._xarray.accessor import DataArrayAccessor, _ModelAccessor
from .plots import Plots
from .subject import Subject


def _of_dataset(model: xr.Dataset) -> Plots:
    from .labelled import LabelledSubject

    return Plots(LabelledSubject(model))


def _of_data(data: xr.DataArray) -> Any:
    from .assessment import DataPlots

    return DataPlots(data)


def register() -> None:
    """Give the layers below their ``plot`` property, without their importing this one."""
    Model._plotter = lambda model: Plots(Subject(model))
    _ModelAccessor._plotter = _of_dataset
    DataArrayAccessor._plotter = _of_data
