"""Whether models may be joined along a dimension."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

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
    own = [*map(schema.position_name, range(model.ndim)), schema.GUARD, "term", "step", "sweep"]
    own += map(schema.block_dim, range(model.ndim))
    return model.dataset.coords.to_dataset().drop_vars(own, errors="ignore")


def _other_grid(problem: str) -> ValueError:
    return ValueError(f"the models are on different grids: {problem}")


def check_labels(parts: Sequence[xr.Dataset], dim: Hashable) -> None:
    """Check that the variables without ``dim`` agree, and that no label along it is repeated."""
    first = parts[0]
    for other in parts[1:]:
        for name in first.variables.keys() ^ other.variables.keys():
            if (first if name in first.variables else other).variables[name].ndim:
                raise _other_grid(f"only one of them has {name!r}")
        for name in first.variables.keys() & other.variables.keys():
            ours = first.variables[name]
            theirs = other.variables[name]
            if set(ours.dims) != set(theirs.dims):
                raise _other_grid(f"{name!r} is over {ours.dims} and over {theirs.dims}")
            if ours.attrs.get("units") != theirs.attrs.get("units"):
                raise ValueError(f"the models have {name!r} in different units; convert it first")
            theirs = theirs.transpose(*ours.dims)
            if dim not in ours.dims and ours.ndim and not same_labels(ours.values, theirs.values):
                raise _other_grid(f"{name!r} differs")
    if dim in first.indexes:
        indexes = [part.indexes[dim] for part in parts]
        kinds = {
            (i.dtype.kind in "iuf", i.dtype.kind == "M", getattr(i, "calendar", ""))
            for i in indexes
        }
        if len(kinds) > 1:
            raise ValueError(f"the labels along {dim!r} differ in their type or calendar")
        labels = indexes[0].append(indexes[1:])
        if labels.nunique() < sum(index.nunique() for index in indexes):
            raise ValueError(
                f"the labels along {dim!r} repeat, as {labels[labels.duplicated()][0]} does; "
                "leave out the steps that are there already"
            )


def check_models(models: Sequence[Layout], dim: Hashable) -> None:
    first = models[0]
    axis = fitted_axis(first, dim)
    for other in models[1:]:
        units = [model.origin.attrs.get("units") for model in (first, other)]
        if None not in units and units[0] != units[1]:
            raise ValueError(f"the models are in {units[0]!r} and in {units[1]!r}; convert one")
        fitted = [[p.dims for p in model.positions] for model in (first, other)]
        if fitted[0] != fitted[1] or set(first.loop) != set(other.loop):
            raise ValueError(
                f"one model is fitted over {first.origin.fitted} and looped over {first.loop}, and "
                f"another over {other.origin.fitted} and {other.loop}; fit them over the same dims"
            )
        for name in first.dims:
            sizes = [model.dataset.sizes[name] for model in (first, other)]
            if name != dim and sizes[0] != sizes[1]:
                raise _other_grid(f"they have {sizes[0]} and {sizes[1]} cells along {name!r}")
        for k, name in enumerate(first.origin.fitted):
            is_same = np.array_equal(first.indices[k], other.indices[k])
            if k != axis and not (is_same and first.origin.shape[k] == other.origin.shape[k]):
                raise _other_grid(f"they were selected differently along {name!r}")
    check_labels(list(map(data_coords, models)), dim)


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
