"""xarray's decoding keywords, for an archive, whose variables are stored as they were given."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from ..._arrays.conventions import numbers_in
from ..encodings import FILLS, RECODING
from ..fields import grid_variables

DECODING = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
    "use_cftime",
    "concat_characters",
)


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "O" or not variable.size:
        return bool(variable.dtype.kind == "M")
    return hasattr(variable[(0,) * variable.ndim].values[()], "calendar")


def _decoded(variable: xr.Variable, is_lossy: bool, options: Mapping[str, Any]) -> xr.Variable:
    times = options["decode_times"]
    deltas = options["decode_timedelta"]
    if options["use_cftime"] is not None and times in (None, True):
        times = xr.coders.CFDatetimeCoder(use_cftime=options["use_cftime"])
    if (times not in (None, True) and _holds_dates(variable)) or (
        deltas is False and variable.dtype.kind == "m"
    ):
        variable = xr.conventions.encode_cf_variable(variable.to_base_variable())
    names = variable.attrs.keys() & {*FILLS, *RECODING}
    # Text in place of a number is carried along, and xarray must not apply it.
    texts = {n: variable.attrs[n] for n in names & {*FILLS} if not numbers_in(variable.attrs[n])}
    unpack = is_lossy and options["mask_and_scale"] is not False and names - texts.keys()
    if not (unpack or times or deltas):
        return variable
    raw = variable.to_base_variable()
    raw.attrs = {key: value for key, value in raw.attrs.items() if key not in texts}
    raw.encoding = {k: v for k, v in raw.encoding.items() if k not in raw.attrs}
    steps: dict[str, Any] = {
        "mask_and_scale": bool(unpack),
        "decode_times": times or False,
        "decode_timedelta": deltas or False,
    }
    dataset = xr.decode_cf(
        xr.Dataset({"cells": raw}), decode_coords=False, concat_characters=False, **steps
    )
    dataset.variables["cells"].attrs |= texts
    return dataset.variables["cells"]


def unindexed(
    variables: Mapping[Any, xr.Variable], coords: Collection[Any], attrs: Any, encoding: Any
) -> xr.Dataset:
    """A Dataset for a backend to return. xarray makes its indexes, if the user wants them."""
    data_vars = {name: each for name, each in variables.items() if name not in coords}
    own = {name: each for name, each in variables.items() if name in coords}
    dataset = xr.Dataset(data_vars, xr.Coordinates(own, indexes={}), attrs)
    dataset.encoding = encoding
    return dataset


def decoded(dataset: xr.Dataset, lossy: Collection[str], options: Mapping[str, Any]) -> xr.Dataset:
    """Decode a Dataset.

    Only packed or filled ``lossy`` variables change, unless an option asks for more.
    """
    grid = grid_variables(dataset) if options["decode_coords"] == "all" else ()
    variables = {}
    for name, variable in dataset.variables.items():
        own = {key: v.get(name) if isinstance(v, Mapping) else v for key, v in options.items()}
        variables[name] = _decoded(variable, name in lossy, own)
    return unindexed(variables, {*dataset.coords, *grid}, dataset.attrs, dataset.encoding)
