"""A Dataset as a DataTree: a model for each field, under a node that holds all the rest.

Each group of a DataTree becomes such a node too.
"""

from __future__ import annotations

import json
import re
import zlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..attributes import from_json, to_json
from ..encodings import OMITTED, group_encoding, unlimited_dims
from ..fields import Dims, fields_by_group, fields_of, grid_variables, groups_of, path_in, qualified
from ..variables import portable, portable_coords
from . import schema
from .analysis.reductions import Reduction, frame_of, reduce_model
from .checks import damaged
from .fitting import fit_array
from .layouts import open_model
from .reconstruct import reconstruct
from .schema import TREE_KEY
from .targets import Targets
from .transform import transform

#: Takes a group, a field of it, and the names that give way to a model's own.
ModelOf = Callable[[str, xr.DataArray, dict[str, str]], xr.Dataset]


def fit_fields(
    data: xr.Dataset | xr.DataTree,
    dims: Dims,
    weights: Any,
    targets: Targets,
    named: Collection[Hashable] = (),
) -> xr.DataTree:
    options = targets.any
    # These suit one grid only.
    staggered = weights is None and not (options.configs or options.candidates)
    if isinstance(data, xr.Dataset):
        fields = {"/": fields_of(data, dims, named, staggered)}
    else:
        fields = fields_by_group(data, dims, named, staggered)
    targets.check_names([qualified(group, name) for group in fields for name in fields[group]])
    fields = {
        group: {name: own for name, own in found.items() if targets.of(qualified(group, name))}
        for group, found in fields.items()
    }
    usual = {
        group: own
        for group, found in fields.items()
        for own in found.values()
        if isinstance(options.block, Mapping) and set(options.block) <= set(own)
    }

    def fit(group: str, array: xr.DataArray, renamed: dict[str, str]) -> xr.Dataset:
        own = fields[group][array.name]
        block = options.block
        if group in usual and len(own) == len(usual[group]):
            block = {
                new: block[old] for old, new in zip(usual[group], own, strict=True) if old in block
            }
        name = qualified(group, array.name)
        folder = options.checkpoint and Path(options.checkpoint, _folder_name(name))
        its = targets.of(name) or options
        return fit_array(array, own, weights, replace(its, block=block, checkpoint=folder), renamed)

    return tree_of(data, fields, fit)


def _folder_name(name: str) -> str:
    """A folder name that stays within its parent, and is unique on a disk that ignores case."""
    return f"{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}-{zlib.crc32(name.encode()):08x}"


def models_in(tree: xr.DataTree) -> dict[str, dict[str, xr.Dataset]]:
    """The models of a tree, by group and by name."""
    return {
        path_in(tree, node): {
            name: child.to_dataset()
            for name, child in node.children.items()
            if TREE_KEY not in child.attrs and not schema.is_record(child.path)
        }
        for node in tree.subtree
        if TREE_KEY in node.attrs
    }


def transform_tree(tree: xr.DataTree, data: Any, weights: Any) -> xr.DataTree:
    if not isinstance(data, xr.Dataset | xr.DataTree):
        raise TypeError(
            f"the models of a Dataset take a Dataset, not {type(data).__name__}; "
            "for one variable, use tree[name].hkopa.transform"
        )
    record_of(tree)
    models = models_in(tree)
    groups = groups_of(data)
    for group, found in models.items():
        if lacking := [name for name in found if name not in groups.get(group, ())]:
            raise ValueError(f"the data lacks the variable {qualified(group, lacking[0])!r}")
    return tree_of(
        data,
        models,
        lambda g, array, renamed: transform(models[g][str(array.name)], array, weights, renamed),
    )


def tree_of(
    data: xr.Dataset | xr.DataTree, fields: Mapping[str, Collection[Any]], model_of: ModelOf
) -> xr.DataTree:
    groups = groups_of(data)
    nodes = {}
    names = [name for dataset in groups.values() for name in (*dataset.dims, *dataset.coords)]
    # A child inherits dimensions and indexes, so all groups give way to the models too.
    renamed = schema.safe_names(names)
    for group, dataset in groups.items():
        if odd := [name for name in dataset.variables if not isinstance(name, str) or "/" in name]:
            raise ValueError(f"a DataTree needs names that are strings without '/', not {odd[0]!r}")
        own = fields.get(group, ())
        rest = {n: portable(v.variable) for n, v in dataset.data_vars.items() if n not in own}
        node = portable_coords(dataset).assign(rest)
        node = node.rename(
            {old: new for old, new in renamed.items() if old in {*node.dims, *node.coords}}
        )
        record: dict[str, Any] = {
            "order": list(dataset.data_vars),
            "renamed": renamed,
            "attrs": dataset.attrs,
            "groups": isinstance(data, xr.DataTree),
            "unlimited_dims": unlimited_dims(dataset),
        }
        if omitted := dataset.encoding.get(OMITTED):
            record["omitted"] = omitted
        node.attrs = {schema.VERSION_KEY: schema.VERSION, TREE_KEY: json.dumps(to_json(record))}
        nodes[group] = node
        nodes |= {qualified(group, name): model_of(group, dataset[name], renamed) for name in own}
    return xr.DataTree.from_dict(nodes)


def record_of(node: xr.DataTree) -> dict[str, Any]:
    schema.check_version(node.attrs)
    try:
        record = from_json(json.loads(node.attrs[TREE_KEY]))
        needed = {key: record[key] for key in ("order", "renamed", "attrs")}
        return {"groups": False, "unlimited_dims": [], **record, **needed}
    except (KeyError, ValueError, TypeError):
        raise damaged(f"its attribute {TREE_KEY!r} is missing or unreadable") from None


def _rest_of(tree: xr.DataTree, group: str) -> tuple[xr.Dataset, dict[str, Any]]:
    """What a group holds beside its models, under the data's own names, and its record."""
    node: Any = tree if group == "/" else tree[group[1:]]
    record = record_of(node)
    # The rest of a file lies under its one model, whose own coordinates are not part of it.
    is_under_model = node.parent is not None and schema.SOURCE_KEY in node.parent.attrs
    rest = node.to_dataset(inherit=not is_under_model)
    names = {
        new: old for old, new in record["renamed"].items() if new in {*rest.dims, *rest.coords}
    }
    return rest.rename(names), record


def reconstruct_tree(
    tree: xr.DataTree, n_terms: int | None, mask: bool, terms: Sequence[int] | None
) -> xr.Dataset | xr.DataTree:
    has_groups = record_of(tree)["groups"]
    groups = {}
    for group, models in models_in(tree).items():
        rest, record = _rest_of(tree, group)
        order = {name: k for k, name in enumerate(record["order"])}
        variables = {name: portable(each) for name, each in rest.data_vars.variables.items()}
        variables |= {
            name: reconstruct(m, n_terms, mask, terms).variable for name, m in models.items()
        }
        names = sorted(variables, key=lambda name: order.get(name, len(order)))
        groups[group] = xr.Dataset(
            {n: variables[n] for n in names}, portable_coords(rest).coords, record["attrs"]
        )
        groups[group].encoding = group_encoding(
            groups[group], record["unlimited_dims"], record.get("omitted")
        )
    return xr.DataTree.from_dict(groups) if has_groups else groups["/"]


def reduce_tree(tree: xr.DataTree, reduction: Reduction) -> xr.Dataset | xr.DataTree:
    """Each variable over those of the dimensions that it has. Text along them is dropped."""
    dim = reduction.dim
    is_list = isinstance(dim, Iterable) and not isinstance(dim, str)
    named = None if dim is None or dim is ... else list(dim) if is_list else [dim]
    known = {name for node in tree.subtree for name in node.dims}
    known |= {*record_of(tree)["renamed"], *getattr(reduction.weights, "dims", ())}
    if unknown := [name for name in named or () if name not in known]:
        raise ValueError(f"unknown dimension {unknown[0]!r}")
    groups = {}
    for group, models in models_in(tree).items():
        rest, record = _rest_of(tree, group)
        results = {}
        for name in record["order"]:
            array = frame_of(open_model(models[name])) if name in models else rest.get(name)
            if array is None:
                continue
            dims = named and [d for d in named if d in array.dims]
            own = replace(reduction, dim=dims or dim)
            if name in models and (dims or named is None):
                results[name] = reduce_model(models[name], own)
            elif name in models:
                results[name] = reconstruct(models[name], None, True)
            elif not (array.ndim if named is None else dims):
                results[name] = array
            elif array.dtype.kind in "biuf" and name not in grid_variables(rest):
                results[name] = own.of_array(array)
        groups[group] = xr.Dataset(results, attrs=record["attrs"])
    return xr.DataTree.from_dict(groups) if record_of(tree)["groups"] else groups["/"]
