"""Whether models may be joined along a dimension."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ... import joins
from .. import schema
from ..grids import same_labels
from ..layouts import open_model
from ..stored import Layout


def own_name(dataset: xr.Dataset, dim: Hashable) -> Hashable:
    """The model's name for a dimension of the data."""
    if not isinstance(dim, str):
        raise TypeError(f"models are joined along a dimension's name, not {dim!r}")
    if schema.SOURCE_KEY not in dataset.attrs:
        schema.check_version(dataset.attrs)
        return dim
    return schema.read_origin(dataset.attrs).renamed.get(dim, dim)


def along(dataset: xr.Dataset, dim: Hashable) -> Layout:
    """The model, which gains ``dim`` as a looped dimension if it has none of that name."""
    if dim in schema.OWN_DIMS:
        raise ValueError(f"{dim!r} is one of the model's own dimensions; name one of the data's")
    return open_model(dataset if dim in dataset.dims else dataset.expand_dims(dim))


def fitted_axis(model: Layout, dim: Hashable) -> int | None:
    return next((axis for axis, p in enumerate(model.positions) if dim in p.dims), None)


def data_coords(model: Layout) -> xr.Dataset:
    """The coordinates that came from the data."""
    coords = model.dataset.coords.to_dataset()
    return coords.drop_vars(schema.own_coords(model.ndim), errors="ignore")


def check_coords(parts: Sequence[xr.Dataset], dim: Hashable, is_append: bool = False) -> None:
    """Check that the variables without ``dim`` agree, and that no label along it is repeated.

    ``concat`` lays scalars that differ along ``dim``, as xarray does. So it does with times that
    are no index, such as the valid times of a forecast. A store has no place for either.
    """
    first = parts[0]

    def is_same(name: Hashable, ours: xr.Variable, theirs: xr.Variable) -> bool:
        may_differ = not ours.ndim or (ours.dtype.kind in "mM" and name not in first.indexes)
        if may_differ:
            return not is_append or bool(ours.equals(theirs))
        return same_labels(ours.values, theirs.values)

    for other in parts[1:]:
        for name in first.variables.keys() ^ other.variables.keys():
            if (first if name in first.variables else other).variables[name].ndim:
                raise joins.other_grid(f"only one of them has {name!r}")
        if not is_append:  # a part that is itself a join may have such a variable along dim already
            shared = other.variables.keys() & first.variables.keys()
            other = other.drop_vars([n for n in shared if _is_spread(first, other, n, dim)])
        joins.check_grid(first, other, [dim], is_same)
    if dim in first.indexes:
        joins.check_labels([part.indexes[dim] for part in parts], dim, is_append)


def _is_spread(first: xr.Dataset, other: xr.Dataset, name: Hashable, dim: Hashable) -> bool:
    return set(first.variables[name].dims) ^ set(other.variables[name].dims) == {dim}


def check_models(models: Sequence[Layout], dim: Hashable, is_append: bool = False) -> None:
    first = models[0]
    axis = fitted_axis(first, dim)
    for other in models[1:]:
        joins.check_names(first.origin.name, other.origin.name)
        joins.check_meaning(
            first.origin.name or "the models", first.origin.attrs, other.origin.attrs
        )
        fitted = [[p.dims for p in model.positions] for model in (first, other)]
        if fitted[0] != fitted[1] or set(first.loop) != set(other.loop):
            raise ValueError(
                f"one model is fitted over {first.origin.fitted} and looped over {first.loop}, and "
                f"another over {other.origin.fitted} and {other.loop}; fit them over the same dims"
            )
        for name in first.dims:
            sizes = [model.dataset.sizes[name] for model in (first, other)]
            if name != dim and sizes[0] != sizes[1]:
                raise joins.other_grid(f"they have {sizes[0]} and {sizes[1]} cells along {name!r}")
        for k, name in enumerate(first.origin.fitted):
            is_same = np.array_equal(first.indices[k], other.indices[k])
            if k != axis and not (is_same and first.origin.shape[k] == other.origin.shape[k]):
                raise joins.other_grid(f"they were selected differently along {name!r}")
    check_coords(list(map(data_coords, models)), dim, is_append)


def have_one_layout(models: Sequence[Layout]) -> bool:
    """Whether the models keep dense terms in the same variables, so that their slices stack."""
    facts = {
        (
            (origin := model.origin).kind,
            origin.dtype,
            origin.block,
            origin.center,
            origin.config if model.has_large_factors else None,
            frozenset(model.dataset.data_vars),
        )
        for model in models
    }
    return len(facts) == 1 and "slice_key" in models[0].dataset
