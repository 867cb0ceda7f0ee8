"""The layouts of a stored model. A further kind of model adds a class here."""

from __future__ import annotations

import xarray as xr

from ..schema import read_origin
from ..stored import Layout
from .blocks import BlockLayout
from .dense import DenseLayout
from .large import LargeLayout
from .packed import PackedLayout

LAYOUTS: dict[str, type[Layout]] = {
    "dense": DenseLayout,
    "large": LargeLayout,
    "blocks": BlockLayout,
    "sparse": PackedLayout,
    "joined": PackedLayout,
}


def open_model(dataset: xr.Dataset) -> Layout:
    origin = read_origin(dataset.attrs)
    return LAYOUTS[origin.kind](dataset, origin)


def single_slice(dataset: xr.Dataset) -> Layout:
    model = open_model(dataset)
    if many := [dim for dim in model.loop if dataset.sizes[dim] != 1]:
        raise ValueError(
            f"the model holds a slice for each {' and '.join(map(repr, many))}; "
            f"select one first, as in model.isel({many[0]}=0)"
        )
    return open_model(dataset.squeeze(model.loop))
