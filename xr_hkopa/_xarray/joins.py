"""Whether data may be joined along a dimension: the one check behind every append and ``concat``.

For models, it is made on the attributes and the coordinates of the data that they were fitted to.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arrays.types import Array
from .encodings import FILLS, RECODING

#: Attributes that say what the numbers mean.
MEANING = ("units", "calendar", *RECODING, *FILLS)
#: Whether two variables of a name hold the same values, if they have no part along the dimension.
Comparison = Callable[[Hashable, xr.Variable, xr.Variable], bool]


def other_grid(problem: str) -> ValueError:
    return ValueError(f"cannot join data on different grids: {problem}")


def same_attribute(first: Any, second: Any) -> bool:
    return bool(xr.Variable((), 0, {"key": first}).identical(xr.Variable((), 0, {"key": second})))


def check_meaning(name: Hashable, old: Mapping[Any, Any], new: Mapping[Any, Any]) -> None:
    """Refuse other units, or other packing or fill values of data that has not been decoded."""
    for key in MEANING:
        if key == "units" and not (key in old and key in new):
            continue  # arithmetic drops attributes, and says nothing against these
        if same_attribute(old.get(key), new.get(key)):
            continue
        if key == "units":
            raise ValueError(
                f"cannot join {name!r} in different units, in {old[key]!r} and in {new[key]!r}; "
                "convert one"
            )
        raise ValueError(
            f"cannot join {name!r}, whose {key} differs: {old.get(key)!r} and {new.get(key)!r}; "
            "decode the data first"
        )


def check_names(old: Hashable, new: Hashable) -> None:
    if None not in (old, new) and old != new:
        raise ValueError(f"cannot join the variables {old!r} and {new!r}; give them one name")


def check_grid(
    old: xr.Dataset, new: xr.Dataset, dims: Sequence[Hashable], is_same: Comparison
) -> None:
    """Check the variables that both have. Those without any of ``dims`` must be the same."""
    for dim, size in new.sizes.items():
        if dim not in dims and old.sizes.get(dim, size) != size:
            raise other_grid(f"they have {old.sizes[dim]} and {size} cells along {dim!r}")
    for name in filter(old.variables.__contains__, new.variables):
        ours, theirs = old.variables[name], new.variables[name]
        if set(ours.dims) != set(theirs.dims):
            raise other_grid(f"{name!r} has the dimensions {ours.dims} and {theirs.dims}")
        check_meaning(name, ours.attrs, theirs.attrs)
        theirs = theirs.to_base_variable().transpose(*ours.dims)
        if not set(dims) & set(ours.dims) and not is_same(name, ours, theirs):
            if not ours.ndim:
                raise other_grid(
                    f"{name!r} is {ours.values} in one and {theirs.values} in the other"
                )
            raise other_grid(f"{name!r} differs")


def _kind(index: pd.Index[Any]) -> tuple[Any, ...]:
    kind = "number" if index.dtype.kind in "iuf" else index.dtype.kind.replace("U", "O")
    return kind, getattr(index, "calendar", ""), getattr(index, "tz", None) is None


def check_labels(indexes: Sequence[pd.Index[Any]], dim: Hashable, is_append: bool) -> None:
    """Check that no label is repeated and, for an append, that ordered labels stay in order."""
    if len({_kind(index) for index in indexes if len(index)}) > 1:
        raise ValueError(f"cannot join: the labels along {dim!r} differ in their type or calendar")
    first = indexes[0]
    labels = first.append(list(indexes[1:]))
    is_again = labels.duplicated()
    is_again[: len(first)] = False
    if is_again.any() and (is_append or labels.nunique() < sum(i.nunique() for i in indexes)):
        raise ValueError(
            f"cannot join: the labels along {dim!r} repeat, as {labels[is_again][0]} would be "
            "repeated; leave out the steps that are there already"
        )
    # Names have no order, and a single number does not yet say which way its labels run.
    is_time = first.dtype.kind in "mM" or hasattr(first, "calendar")
    if not is_append or not (is_time or first.dtype.kind in "iuf") or len(first) < 2 - is_time:
        return
    rises = first.is_monotonic_increasing
    falls = first.is_monotonic_decreasing and len(first) > 1
    if (rises and not labels.is_monotonic_increasing) or (
        falls and not labels.is_monotonic_decreasing
    ):
        raise ValueError(
            f"cannot append: the labels along {dim!r} would be out of order, as they end at "
            f"{first[-1]} and the new ones run from {labels[len(first)]} to {labels[-1]}; append a "
            "blank step for one that is late, and fill it later with compress(region=...), or "
            "accept the disorder with xarray's own to_zarr(append_dim=...)"
        )


def as_stored(name: Hashable, new: xr.Variable, stored: xr.Variable, dtype: np.dtype[Any]) -> Array:
    """New values as another writer's array holds its own, if it can hold them exactly.

    ``stored`` is that array as xarray decodes it, and ``dtype`` its type in the store.
    """
    given = new.to_base_variable().transpose(*stored.dims).compute()
    given.attrs = {}
    given.encoding = {k: v for k, v in stored.encoding.items() if k in (*MEANING, "dtype")}
    units = str(stored.encoding.get("units", ""))
    if dtype.kind in "OT":
        return np.asarray(given.values, dtype)
    exact = given.copy()
    exact.encoding = given.encoding | {"dtype": np.dtype(float) if dtype.kind == "f" else dtype}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        encoded = xr.conventions.encode_cf_variable(given)
        values: Array = encoded.values.astype(dtype)
        wanted = xr.conventions.encode_cf_variable(exact) if units else encoded
    # xarray turns to finer units where the given ones will not do.
    is_same_unit = str(encoded.attrs.get("units", "")).split(" ")[0] == units.split(" ")[0]
    if not is_same_unit or not xr.Variable(stored.dims, values).equals(wanted):
        raise ValueError(
            f"cannot append: the store keeps {name!r} as {dtype} {units}, which cannot hold the "
            "new values exactly; join the data in memory, and write a new store"
        )
    return values
