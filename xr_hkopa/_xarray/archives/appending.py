"""Checking new data against an archive, before anything is written."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from ..variables import check_plain

#: Attributes that say what the stored numbers mean.
MEANING = (
    "units",
    "calendar",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "_Unsigned",
)


def conform(
    new: dict[str, xr.Dataset], old: dict[str, xr.Dataset], dim: str
) -> dict[str, xr.Dataset]:
    """Give the variables of each ``new`` group along ``dim`` the layout and types of ``old``."""
    for holder, groups in (("archive", old), ("new data", new)):
        if not any(dim in dataset.dims for dataset in groups.values()):
            raise ValueError(f"append_dim={dim!r} is not a dimension of the {holder}")
    if extra := new.keys() - old.keys():
        raise ValueError(f"cannot append: the archive has no group {min(extra)!r}")
    return {path: _conform(new.get(path, xr.Dataset()), group, dim) for path, group in old.items()}


def _conform(new: xr.Dataset, old: xr.Dataset, dim: str) -> xr.Dataset:
    if extra := [name for name in new.variables if name not in old.variables]:
        raise ValueError(f"cannot append: the archive has no variable {extra[0]!r}")
    if lacking := [n for n, v in old.variables.items() if dim in v.dims and n not in new.variables]:
        raise ValueError(f"cannot append: the new data lacks {lacking[0]!r}")
    for name, size in new.sizes.items():
        if name != dim and old.sizes.get(name) != size:
            raise ValueError(
                f"cannot append a different grid: {name!r} has size {size}, "
                f"but {old.sizes.get(name)} in the archive"
            )
    if unlabelled := [d for d in new.dims if d in old.coords and d not in new.coords]:
        raise ValueError(
            f"cannot append: the new data lacks the coordinate {unlabelled[0]!r} of the grid"
        )
    grown = {}
    for name, variable in new.variables.items():
        check_plain(name, variable)
        variable = _like(str(name), variable.to_base_variable(), old.variables[name], dim)
        if dim in variable.dims:
            grown[name] = variable
        elif not variable.equals(old.variables[name]):
            raise ValueError(f"cannot append a different grid: {name!r} differs from the archive's")
    if dim in grown and grown[dim].ndim == 1:
        labels = pd.Index(np.concatenate([old[dim].values, grown[dim].values]))
        if (again := labels.duplicated()[old.sizes[dim] :]).any():
            raise ValueError(
                f"cannot append: {dim} {grown[dim].values[again][0]} would be repeated"
            )
    for name, variable in grown.items():
        variable.encoding = dict(new.variables[name].encoding)
    return xr.Dataset(grown).set_coords([name for name in grown if name in old.coords])


def _like(name: str, new: xr.Variable, old: xr.Variable, dim: str) -> xr.Variable:
    if set(new.dims) != set(old.dims):
        raise ValueError(
            f"cannot append: {name!r} has dimensions {new.dims}, but {old.dims} in the archive"
        )
    for key in MEANING:
        if key == "units" and key not in new.attrs:
            continue  # arithmetic drops attributes, and says nothing against these
        if not xr.Variable((), 0, {key: new.attrs.get(key)}).identical(
            xr.Variable((), 0, {key: old.attrs.get(key)})
        ):
            raise ValueError(f"cannot append: the {key} of {name!r} differs from the archive's")
    new = new.transpose(*old.dims)
    if dim not in new.dims or new.dtype == old.dtype:
        if (
            new.dtype.kind == "O"
            and new.size
            and old.size
            and type(_first(new)) is not type(_first(old))
        ):
            raise ValueError(f"cannot append: {name!r} is on another calendar than the archive's")
        return new
    if new.dtype.kind == old.dtype.kind and new.dtype.kind == "U":
        return new.astype(np.result_type(new.dtype, old.dtype))
    times = new.dtype.kind == old.dtype.kind and new.dtype.kind in "mM"
    if (
        new.astype(old.dtype).equals(new)
        if times
        else old.dtype.kind != "O" and np.can_cast(new.dtype, old.dtype)
    ):
        cast = new.astype(old.dtype)
        # NumPy calls the cast from int64 to float64 safe, though it rounds.
        with np.errstate(invalid="ignore"):
            if (
                new.dtype.kind not in "iu"
                or new.dtype.itemsize < 8
                or cast.astype(new.dtype).equals(new)
            ):
                return cast
    raise ValueError(
        f"cannot append: {name!r} has dtype {new.dtype}, but {old.dtype} in the archive, "
        "which may not hold its values"
    )


def _first(variable: xr.Variable) -> object:
    return variable[(0,) * variable.ndim].values.item()
