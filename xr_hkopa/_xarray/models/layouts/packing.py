"""One dense model as arrays of fixed sizes, and back. ``docs/formats.md`` describes them."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from typing import Any, TypeAlias

import numpy as np

from ...._arrays.geometry import whole
from ...._arrays.terms import Term
from ...._arrays.types import Array, Shape
from ...._model.history import STOP_REASONS, Step
from ...._model.kronecker_sum import KroneckerSum
from ..checks import (
    CHECKS,
    KEYS,
    altered,
    center_check,
    damaged,
    digest,
    key_from,
    size_check,
    stop_reason_of,
    term_check,
    whole_numbers,
)
from ..legacy import format_1
from ..schema import STEP_FIELDS, VARIABLES
from ..stored import Unpacked

#: The variables of one model, without any looped dimension.
Row: TypeAlias = Mapping[str, Array]

#: The variables that describe the fit, and have no part in the approximation.
RECORDS = ("history", "sweeps", "term_explained")


@dataclass(frozen=True)
class Capacity:
    """The lengths of the axes along which slices differ."""

    term: int = 1
    parameter: int = 1
    step: int = 1
    sweep: int = 1
    center_cell: int = 0

    def holding(self, models: Iterable[KroneckerSum]) -> Capacity:
        needs = [
            (len(m.terms), m.n_params - self.center_cell, len(m.history), len(m.sweeps), 0)
            for m in models
        ]
        return Capacity(*map(max, zip(astuple(self), *needs, strict=True)))

    def sizes(self, ndim: int) -> dict[str, int]:
        return vars(self) | {"axis": ndim, "step_field": len(STEP_FIELDS) + ndim}


def blank(loop: Shape, capacity: Capacity, ndim: int, dtype: np.dtype[Any]) -> dict[str, Array]:
    sizes = capacity.sizes(ndim)
    arrays = {
        name: np.zeros((*loop, *(sizes[dim] for dim in dims)), own or dtype)
        for name, (dims, own) in VARIABLES.items()
    }
    if capacity.center_cell:
        arrays["center"] = np.zeros((*loop, capacity.center_cell), dtype)
        arrays["center_check"] = np.zeros(loop, np.int32)
    return arrays


def _facts(count: int, offset: float, scale: float) -> Shape:
    """What a term's check says of the rest. Users may change a scale or the offset."""
    return count, int(offset != 0), int(scale > 0)


def pack(model: KroneckerSum, row: Row, key: int | None = None) -> None:
    """Write a model into a blank row. Its key comes from its own numbers, unless one is given."""
    at = 0
    count = len(model.terms)
    for k, term in enumerate(model.terms):
        row["scale"][k] = term.scale
        row["config"][k] = term.a.shape
        row["tile"][k] = term.b.shape
        row["term_start"][k] = at
        for factor in (term.a, term.b):
            row["factors"][at : at + factor.size] = factor.ravel()
            at += factor.size
    if key is None:
        sizes = np.append(row["scale"][:count], model.offset).astype("<f8")
        key = key_from(zlib.crc32(sizes.data, digest(row["factors"][:at])))
    for k, term in enumerate(model.terms):
        facts = _facts(count, model.offset, term.scale)
        of_sizes = size_check(key, term.scale, model.offset)
        row["term_check"][k] = term_check(key, facts, term.a, term.b) | of_sizes
    if not count:
        row["term_check"][0] = size_check(key, 0.0, model.offset)
    if "center" in row:
        row["center"][...] = 0 if model.center is None else model.center.ravel()
        row["center_check"][...] = center_check(key, row["center"])
    row["term_explained"][:count] = model.explained or np.nan
    if "history" in row:
        for k, step in enumerate(model.history):
            row["history"][k] = (*(getattr(step, name) for name in STEP_FIELDS), *step.config)
        row["sweeps"][...] = np.nan
        row["sweeps"][: len(model.sweeps)] = model.sweeps
    row["slice_key"][...] = key
    row["n_terms"][...] = count
    row["stop_reason"][...] = STOP_REASONS.index(model.stop_reason or "empty")
    for name in ("offset", "n_params", "rel_error"):
        row[name][...] = getattr(model, name)


def _term(row: Row, place: int, start: int, shape: Shape, dtype: np.dtype[Any]) -> Term:
    factors = row["factors"]
    scale = float(row["scale"][place])
    config, tile = (whole_numbers(row[n][place], n, 1, len(factors)) for n in ("config", "tile"))
    if not all(n <= c * t for n, c, t in zip(shape, config, tile, strict=True)):
        raise damaged(
            f"configuration {tuple(config)} with tile {tuple(tile)} does not make shape {shape}"
        )
    middle = start + math.prod(config)
    if (end := middle + math.prod(tile)) > len(factors):
        raise damaged(f"its terms claim more than the {len(factors)} numbers in factors")
    if not 0 <= scale < math.inf:
        raise altered(f"a term's scale is {scale}")
    a = factors[start:middle].reshape(config)
    b = factors[middle:end].reshape(tile)
    return Term(scale, a.astype(dtype), b.astype(dtype))


def _check_sizes(row: Row, key: int, places: list[int], labels: Array) -> None:
    """Refuse a scale or an offset that another fit has left in a store. Format 2 cannot tell."""
    for place in places or np.flatnonzero(labels == 0):
        stored = int(np.nan_to_num(row["term_check"][place])) & ~CHECKS
        scale = float(np.nan_to_num(row["scale"][place]))
        if stored and stored != size_check(key, scale, float(row["offset"])):
            raise altered("a stored scale or offset does not belong to its terms")


def unpack(
    row: Row,
    shape: Shape,
    dtype: np.dtype[Any],
    labels: Array,
    center_shape: Shape | None = None,
    is_from_store: bool = False,
) -> Unpacked:
    """The model of one slice, whose terms have these ``labels``.

    Every size is checked against what is there before it is used. Scales and offsets are checked
    only if they come from a store, because users may change them in memory.
    """
    count = whole_numbers(row["n_terms"], "n_terms", 0, len(row["factors"]))
    reason = stop_reason_of(row["stop_reason"])
    offset = float(row["offset"])
    rel_error = float(row["rel_error"])
    used = row["scale"] > 0
    keyed = not format_1.is_its_slice(row)
    if keyed:
        key = whole_numbers(row["slice_key"], "slice_key", 1, KEYS)
        checks = row["term_check"] % np.int64(CHECKS + 1)
        places = np.flatnonzero(used | (checks > 0) | (row["tile"][:, 0] > 0)).tolist()
        starts = whole_numbers(row["term_start"][places], "term_start", 0, len(row["factors"]))
    else:
        places, starts = format_1.find_terms(row, count, labels)
    center = None
    if center_shape is not None and reason != "empty":
        if not keyed or row["center_check"] != center_check(key, row["center"]):
            raise altered("its center fails its check")
        center = row["center"].astype(dtype).reshape(center_shape)
    is_blank = not (count or offset) and center is None
    if (
        not math.isfinite(offset)
        or max(used.sum(), len(places)) > count
        or is_blank != (row["n_params"] == 0)
        or (reason == "empty" and not (is_blank and math.isnan(rel_error)))
    ):
        raise altered("n_terms, n_params, offset and stop_reason do not agree")
    terms = [_term(row, *where, shape, dtype) for where in zip(places, starts, strict=True)]
    for place, term in zip(places, terms, strict=True):
        if not keyed:
            format_1.check_term(term, shape)
        elif checks[place] != term_check(key, _facts(count, offset, term.scale), term.a, term.b):
            raise altered(f"term {labels[place]} fails its check")
    if keyed and is_from_store:
        _check_sizes(row, key, places, labels)
    try:
        complete = len(terms) == count  # or else the fit's records are not of this model
        records = _records(row) if "history" in row and complete else {}
        if records or (keyed and "term_explained" in row):
            records["explained"] = explained_of(row)[places].tolist()
        model = KroneckerSum(
            terms,
            shape,
            offset,
            dtype=dtype,
            rel_error=rel_error if complete else math.nan,
            stop_reason=reason,
            center=center,
            **records,
        )
    except (ValueError, OverflowError) as error:
        raise damaged(str(error)) from None
    return Unpacked(model, whole(shape), places)


def _records(row: Row) -> dict[str, Any]:
    return {
        "history": [_step(fields) for fields in row["history"].tolist() if fields[0] > 0],
        "sweeps": list(itertools.takewhile(math.isfinite, row["sweeps"].tolist())),
    }


def explained_of(row: Row) -> Array:
    """The share that each term explains, and NaN where there is none. It needs no factors."""
    if format_1.is_its_slice(row):
        return format_1.explained_of(row)
    return np.where(row["tile"][:, 0] > 0, row["term_explained"].astype(float), np.nan)


def _step(fields: list[float]) -> Step:
    values: dict[str, Any] = dict(zip(STEP_FIELDS, fields, strict=False))
    values["n_params"] = int(values["n_params"])
    return Step(config=tuple(map(int, fields[len(STEP_FIELDS) :])), **values)
