"""Dense models of format 1, which have no keys or checks, and keep no shares of the variance."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...._arrays.terms import Term
from ...._arrays.types import Array, Shape
from ...._model.base import shares_of
from ..checks import altered, damaged, whole_numbers
from ..schema import STEP_FIELDS, position_name
from ..stored import Layout

#: The variables that format 1 lacks. They are NaN in such slices of a joined model.
LACKING = ("term_start", "term_explained", "term_check", "slice_key")


def find_terms(row: Mapping[str, Array], count: int, labels: Array) -> tuple[list[int], list[int]]:
    """The places and starts of the terms. Format 1 has only their order to go by."""
    places = list(range(min(count, len(labels))))
    sizes = sum(np.prod(row[name][places], axis=1, dtype=float) for name in ("config", "tile"))
    ends = np.cumsum(np.append(0, sizes))
    agree = row["n_params"] == ends[-1] + (row["offset"] != 0)
    if (np.diff(labels) != 1).any() or (labels[:1].any() and not agree):
        raise ValueError(
            "a model of format 1 can be cut only to its first terms, in order; "
            "pass terms= to reconstruct() instead"
        )
    if not agree and len(places) == count:
        raise damaged("n_terms, n_params and offset do not agree")
    return places, whole_numbers(ends[:-1], "the size of a term", 0, len(row["factors"]))


def check_term(term: Term, shape: Shape) -> None:
    if any(c * t > 2 * n for n, c, t in zip(shape, term.config, term.b.shape, strict=True)):
        raise damaged(f"configuration {term.config} does not make shape {shape}")
    norms = (np.square(factor, dtype=np.float64).sum() for factor in (term.a, term.b))
    if not (term.scale and all(abs(norm - 1) < 1e-4 for norm in norms)):
        raise altered("a term's scale is not positive, or its factors are not of unit norm")


def is_its_slice(row: Mapping[str, Array]) -> bool:
    return bool(np.isnan(row.get("slice_key", np.nan)))


def explained_of(row: Mapping[str, Array]) -> Array:
    """The share that each term explains, from the last step of the history."""
    present = row["tile"][:, 0] > 0
    shares = np.full(len(present), np.nan)
    if 0 < present.sum() == row["n_terms"]:
        last = dict(
            zip(STEP_FIELDS, row["history"][row["history"][:, 0] > 0][-1].tolist(), strict=False)
        )
        left = (1 - last["explained"]) * (float(row["rel_error"]) / (last["rel_error"] or 1)) ** 2
        scales = row["scale"][present]
        shares[present] = shares_of(np.square(scales / scales.max()).tolist(), left)
    return shares


def suspect_dim(model: Layout) -> str | None:
    """A dimension whose positions no selection would give, which is all format 1 can tell."""
    for axis, (position, index) in enumerate(zip(model.positions, model.indices, strict=True)):
        if model.dataset.variables[position_name(axis)].dtype.kind == "f":
            return model.origin.fitted[axis]
        if (distinct := len(np.unique(index))) < len(index):
            # Upsampling repeats neighbours. An append starts again, and a lost chunk is all 0.
            runs = 1 + np.count_nonzero(np.diff(index))
            labels = model.dataset.indexes.get(position.dims[0])
            relabelled = labels is None or labels.nunique() > distinct
            if relabelled and (runs > distinct or np.mean(index == 0) > 2 / distinct or runs == 1):
                return model.origin.fitted[axis]
    return None
