"""Which variables of a Dataset are fields, and over which dimensions each is taken."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable
from typing import TypeAlias

import xarray as xr

from .._arrays.inputs import check_shape

Dims: TypeAlias = Hashable | Iterable[Hashable] | None
Fields: TypeAlias = dict[Hashable, tuple[Hashable, ...]]
#: Datasets by the path of their group. Unlike a DataTree's, they need not align.
Groups: TypeAlias = dict[str, xr.Dataset]

#: CF and UGRID attributes that name the variables which describe a grid.
NAMING = re.compile(
    r"bounds|climatology|grid_mapping|cell_measures|(\w+_)?coordinates|\w+_connectivity"
)
#: Attributes that only grid variables and flags have.
MARKING = {
    "flag_values",
    "flag_masks",
    "flag_meanings",
    "cf_role",
    "start_index",
    "axis",
    "_CoordinateAxisType",
    "compress",
    "sample_dimension",
    "instance_dimension",
}
STANDARD_NAMES = re.compile(
    r"(grid_)?(latitude|longitude)|projection_[xy]_\w*coordinate|(forecast_reference_)?time|cell_area"
    r"|.*(status_flag|quality_flag|binary_mask)|region|area_type"
)
UNITS = re.compile(r"degrees?[_ ]?(north|east|[NE])|\w+ since .*")
NAMES = re.compile(r"(nav_)?(lat(itude)?|lon(gitude)?)", re.IGNORECASE)

#: Shorter axes that differ by one cell are more likely to be bands or levels than a grid.
SHORTEST_STAGGERED = 4


class OwnDims(dict[Hashable, tuple[Hashable, ...]]):
    """A stand-in for ``dims`` that names the fields, each with its own dimensions."""


def resolve_dims(data: xr.DataArray | xr.Dataset, dims: Dims) -> tuple[Hashable, ...]:
    if dims is None:
        if isinstance(data, xr.Dataset):
            if not (names := candidates(data) or _numeric(data)):
                raise ValueError("the Dataset has no numeric data variable")
            data = max((data[name] for name in names), key=lambda f: (f.ndim > 1, f.size))
        check_shape(data.shape)
        return tuple(data.dims[-2:])
    given = tuple(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else (dims,)
    if unknown := [name for name in given if name not in data.dims]:
        raise ValueError(f"unknown dimension {unknown[0]!r}; the data has {tuple(data.dims)}")
    if not given or len(set(given)) < len(given):
        raise ValueError(f"dims must name one or more dimensions, each once, not {given}")
    return given


def grid_variables(dataset: xr.Dataset) -> set[str]:
    """The variables that other variables name as part of their grid."""
    return {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for name, value in (variable.encoding | variable.attrs).items()
        if isinstance(value, str) and NAMING.fullmatch(str(name))
        for word in value.split()
    }


def _numeric(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name, v in dataset.data_vars.variables.items() if v.dtype.kind in "biuf"]


def candidates(dataset: xr.Dataset) -> list[Hashable]:
    """The numeric data variables that do not look like a grid or a flag."""

    def is_field(name: Hashable) -> bool:
        attrs = dataset.variables[name].attrs
        stored = dataset.variables[name].encoding.get("dtype")
        if "enum" in (getattr(stored, "metadata", None) or ()):
            return False
        texts = str(attrs.get("standard_name")), str(attrs.get("units")), str(name)
        named = map(re.Pattern.fullmatch, (STANDARD_NAMES, UNITS, NAMES), texts)
        return name not in grid and not MARKING & attrs.keys() and not any(named)

    grid = grid_variables(dataset)
    found = list(filter(is_field, _numeric(dataset)))
    return [name for name in found if dataset.variables[name].size] or found


def _staggered(
    own: xr.Variable, like: xr.Variable, dims: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """The dimensions of a staggered variable that stand for ``dims``.

    Each must be the same dimension, or be in the same place and within one cell of its length.
    """
    found = []
    for dim in dims:
        place = like.dims.index(dim) - like.ndim
        if dim not in own.dims and own.ndim >= -place and own.dims[place] not in like.dims:
            lengths = own.shape[place], like.shape[place]
            if max(lengths) - min(lengths) <= 1 and min(lengths) >= SHORTEST_STAGGERED:
                dim = own.dims[place]
        found.append(dim)
    return tuple(found)


def fields_of(
    dataset: xr.Dataset,
    dims: Dims,
    named: Collection[Hashable] = (),
    staggered: bool = True,
    required: bool = True,
) -> Fields:
    """The variables to work on. The ``named`` are taken even if they do not look like fields."""
    if isinstance(dims, OwnDims):
        return {name: own for name, own in dims.items() if name in dataset.data_vars}
    variables = dataset.variables
    numeric = _numeric(dataset)
    likely = candidates(dataset)
    if not required and not (numeric and any(variables[name].ndim for name in numeric)):
        return {}
    fitted = resolve_dims(dataset, dims)
    fields = Fields()
    whole = [variables[name] for name in numeric if set(fitted) <= set(variables[name].dims)]
    like = max(whole, key=lambda variable: variable.size, default=None)
    for name in (name for name in numeric if name in likely or name in named):
        own = fitted
        if staggered and like is not None:
            own = _staggered(variables[name], like, fitted)
        if set(own) <= set(variables[name].dims):
            fields[name] = own
        elif name in named and dims is None and variables[name].ndim:
            fields[name] = variables[name].dims[-2:]
    if required and not fields:
        hint = ", but for flags and grids; select one by name to take it" if whole else ""
        raise ValueError(f"no numeric data variable has all of the dimensions {fitted}{hint}")
    return fields


def fields_by_group(
    tree: xr.DataTree, dims: Dims, named: Collection[Hashable] = (), staggered: bool = True
) -> dict[str, Fields]:
    """The fields of every group of a tree. A group that lacks ``dims`` has none."""
    found = {}
    for path, dataset in groups_of(tree).items():
        own = [
            name
            for name in dataset.data_vars
            if {name, *spellings(qualified(path, name))} & {*named}
        ]
        try:
            found[path] = fields_of(dataset, dims, own, staggered, required=False)
        except ValueError:
            found[path] = {}
    if not any(found.values()):
        raise ValueError(
            f"no group has a field{'' if dims is None else f' with the dimensions {dims}'}"
        )
    return found


def spellings(name: Hashable) -> list[Hashable]:
    """A name without its group stands for the variable in any group."""
    return [name, name.lstrip("/"), name.rpartition("/")[2]] if isinstance(name, str) else [name]


def qualified(group: str, name: Hashable) -> str:
    """The name of a variable within a tree."""
    return str(name) if group == "/" else f"{group}/{name}"


def path_in(tree: xr.DataTree, node: xr.DataTree) -> str:
    """The path of a group, counted from a tree that may itself be a group of another."""
    return "/" + node.relative_to(tree).strip(".")


def groups_of(data: xr.Dataset | xr.DataTree, inherit: bool = True) -> Groups:
    """Without ``inherit``, each group below the top holds only the coordinates that are its own."""
    if isinstance(data, xr.Dataset):
        return {"/": data}
    return {path_in(data, node): node.to_dataset(inherit or node is data) for node in data.subtree}
