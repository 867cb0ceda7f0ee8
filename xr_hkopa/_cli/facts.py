"""What the commands say about models, archives and data."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._archive.store.manifest import Manifest
from .._archive.store.report import CompressionReport
from .._files.inputs import Groups
from .._xarray.fields import qualified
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


def of_archive(manifest: Manifest) -> Facts:
    lossy = {name: entry for name, entry in manifest.variables.items() if entry.target}
    variables = {
        name: {
            "sizes": dict(zip(e.dims, e.shape, strict=True)),
            "dtype": np.dtype(e.dtype).name,
            **e.target,
        }
        for name, e in lossy.items()
    }
    raw = sum(math.prod(e.shape) * np.dtype(e.dtype).itemsize for e in lossy.values())
    kept = [n for n, e in manifest.variables.items() if not (e.target or e.labels["coordinate"])]
    return {"kind": "archive", "raw_bytes": raw, "variables": variables, "kept": kept}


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
    return {"kind": "data", "variables": variables}
