"""Plots of a model, on Matplotlib, which is imported only to draw."""

import xarray as xr

from .._core.model.base import Model
from .._xarray.accessor import _ModelAccessor
from .plots import Plots
from .subject import Subject


def _of_dataset(model: xr.Dataset) -> Plots:
    from .labelled import LabelledSubject

    return Plots(LabelledSubject(model))


def register() -> None:
    """Give the layers below their ``plot`` property, without their importing this one."""
    Model._plotter = lambda model: Plots(Subject(model))
    _ModelAccessor._plotter = _of_dataset
