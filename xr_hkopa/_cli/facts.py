"""What the commands say about models, archives and data."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._files.inputs import Held
from .._store.manifest import Entry
from .._store.report import CompressionReport
from .._xarray.fields import Groups, qualified
from .._xarray.models import schema
from .._xarray.models.trees import models_in

Facts: TypeAlias = dict[str, Any]


def of_models(tree: xr.DataTree) -> Facts:
    schema.check_version(tree.attrs)
    if schema.SOURCE_KEY in tree.attrs:
        models = {str(schema.read_origin(tree.attrs).name): tree.to_dataset()}
    else:
        models = {
            qualified(g, name): m for g, own in models_in(tree).items() for name, m in own.items()
        }
    variables: dict[str, Facts] = {}
    for name, model in models.items():
        source = schema.read_origin(model.attrs)
        small = model[["n_terms", "n_params", "rel_error"]].reset_coords(drop=True).compute()
        variables[name] = {
            "dims": source.fitted,
            "slices": small["n_terms"].size,
            "n_terms": int(small["n_terms"].max()),
            "n_params": int(small["n_params"].sum()),
            "cells": small["n_terms"].size * math.prod(source.shape),
            "rel_error": float(np.fmax.reduce(small["rel_error"].values, axis=None)),
        }
    totals = {key: sum(facts[key] for facts in variables.values()) for key in ("n_params", "cells")}
    worst = float(np.fmax.reduce([facts["rel_error"] for facts in variables.values()]))
    rest = [node for node in tree.subtree if schema.SOURCE_KEY not in node.attrs]
    kept = [
        qualified("/" if schema.SOURCE_KEY in tree.attrs else n.path, v)
        for n in rest
        for v in n.data_vars
    ]
    return {"kind": "model", **totals, "rel_error": worst, "variables": variables, "kept": kept}


def _label(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, unit="auto").item()
    is_number = isinstance(value, np.integer | np.floating)
    return value.item() if is_number else str(value)


def labels_of(groups: Groups) -> Facts:
    """The first and the last label of each dimension."""
    return {
        qualified(group, dim): {"first": _label(values[0]), "last": _label(values[-1])}
        for group, dataset in groups.items()
        for dim in dataset.dims
        if dim in dataset.variables and dataset.variables[dim].ndim == 1 and dataset.sizes[dim]
        for values in [dataset.variables[dim].values]
    }


def _of_field(entry: Entry) -> Facts:
    """Its shape, the bounds that hold for all its cells, and all that an append inherits."""

    def flat(bounds: dict[str, Any]) -> Facts:
        return {kind: np.squeeze(bound).tolist() for kind, bound in bounds.items()}

    return {
        "sizes": dict(zip(entry.dims, entry.shape, strict=True)),
        "dtype": np.dtype(entry.dtype).name,
        **flat(entry.stated),
        "appends": None if entry.target == entry.stated else flat(entry.target),
        "dims": entry.fitted,
        "chunks": dict(zip(entry.dims, entry.chunks, strict=True)),
        "keep_values": list(entry.keep) or None,
        "fill_values": list(entry.fills) or None,
    }


def of_archive(held: Held) -> Facts:
    entries = held.manifest.variables
    fields = {name: entry for name, entry in entries.items() if entry.target}
    variables = {name: _of_field(entry) for name, entry in fields.items()}
    raw = sum(math.prod(e.shape) * np.dtype(e.dtype).itemsize for e in fields.values())
    kept = [name for name, e in entries.items() if not (e.target or e.labels["coordinate"])]
    return {
        "kind": "archive",
        "raw_bytes": raw,
        "variables": variables,
        "labels": labels_of(held.groups),
        "kept": kept,
    }


def of_report(report: CompressionReport) -> Facts:
    def figures(part: CompressionReport, *first: str) -> Facts:
        names = (*first, "raw_bytes", "ratio", "rel_error", "rmse", "max_error", "pointwise_error")
        return {key: value for key in names if (value := getattr(part, key)) is not None}

    variables = {name: figures(part, "bytes") for name, part in report.variables.items()}
    notes = {"kept": list(report.kept), "notes": list(report.notes)}
    return {"kind": "archive", **figures(report), "variables": variables, **notes}


def of_data(groups: Groups) -> Facts:
    variables = {
        qualified(group, name): {"sizes": dict(array.sizes), "dtype": array.dtype.name}
        for group, dataset in groups.items()
        for name, array in dataset.data_vars.items()
    }
    return {"kind": "data", "variables": variables, "labels": labels_of(groups)}
