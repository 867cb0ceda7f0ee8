"""What the layouts that keep dense terms in arrays of fixed sizes have in common."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...._arrays.types import Array, Shape
from ...._dask.mapping import per_element
from .. import masks, schema
from ..checks import KEYS, altered, damaged, moved, position_checks, stop_reason_of, whole_numbers
from ..legacy import format_1
from ..schema import STEP_FIELDS, VARIABLES, Origin
from ..stored import Layout, no_term, term_numbers
from .packing import RECORDS, Row, explained_of

#: A slice may claim this many parameters for each of its cells, or ``ANY_PARAMS`` if that is more.
PARAMS_PER_CELL = 16
ANY_PARAMS = 2**27
#: The longest that any other of the model's own dimensions may be.
LONGEST = 2**22


def _matching_key(
    row: Row, positions: Sequence[Array], origin: Origin, suspect: str | None
) -> float:
    """A slice's key, once its positions are seen to be its own."""
    key = row["slice_key"]
    checks = [row[schema.check_name(k)] for k in range(len(positions))]
    if np.isnan(key) and all(np.isnan(check).all() for check in checks):
        if suspect is not None:
            raise moved(suspect)
        return math.nan
    key = np.array(whole_numbers(key, "slice_key", 1, KEYS))
    for axis, (check, position) in enumerate(zip(checks, positions, strict=True)):
        if not np.array_equal(check, position_checks(key, position, axis, origin.shape)):
            raise moved(origin.fitted[axis])
    return float(key)


class TermLayout(Layout):
    bulk = "factors"
    #: The dimensions of the grid of blocks, which every variable of a term has.
    block_dims: tuple[str, ...] = ()

    def __init__(self, dataset: xr.Dataset, origin: Origin) -> None:
        super().__init__(dataset, origin)
        self.keyed = "slice_key" in dataset.variables or origin.kind != "dense"
        self.require(self.names.values())
        if self.keyed:
            self.require(["slice_key", *map(schema.check_name, range(self.ndim))])
        sizes = dataset.sizes
        expected = {"axis": self.ndim, "step_field": len(STEP_FIELDS) + self.ndim}
        expected["center_cell"] = math.prod(origin.center or ())
        for dim, size in expected.items():
            if sizes.get(dim, size if dim == "step_field" else 1) != size:
                raise damaged(f"its dimension {dim!r} does not suit shape {origin.shape}")
        most = max(PARAMS_PER_CELL * math.prod(origin.block or origin.shape), ANY_PARAMS)
        limits = {"parameter": most} | dict.fromkeys(("term", "step", "sweep"), LONGEST)
        for dim, limit in limits.items():
            if sizes.get(dim, 1) > limit:
                raise damaged(f"its dimension {dim!r} claims {sizes[dim]} entries, over {limit}")

    @property
    def names(self) -> dict[str, str]:
        """For each variable that ``packing`` knows, its name in the Dataset."""
        names = [name for name in VARIABLES if self.keyed or name not in format_1.LACKING]
        if self.origin.center is not None:
            names += ["center", "center_check"]
        return {name: name for name in names}

    @property
    def unpack_keywords(self) -> dict[str, Any]:
        variables = self.dataset.variables
        is_from_store = all("dtype" in variables[name].encoding for name in ("scale", "offset"))
        return {
            "dtype": self.dtype,
            "labels": self.labels,
            "center_shape": self.origin.center,
            "is_from_store": is_from_store,
        }

    @property
    def row_capacity(self) -> int:
        sizes = self.dataset.sizes
        numbers = sizes.get("parameter", 1) + sizes.get("center_cell", 0)
        return numbers * self.dtype.itemsize + len(self.labels) * (12 + 10 * self.ndim)

    @cached_property
    def labels(self) -> Array:
        """The number of each term."""
        labels = np.arange(self.dataset.sizes.get("term", 1))
        if "term" in self.dataset.variables:
            labels = np.atleast_1d(self.dataset.variables["term"].values)
        if labels.dtype.kind not in "iu" or len(set(labels.tolist())) < len(labels):
            raise altered("its terms are not numbered, each once")
        return labels

    def places_of(self, terms: Any, name: str) -> list[int]:
        labels = self.labels.tolist()
        wanted = term_numbers(terms, name)
        if unknown := [term for term in wanted if term not in labels]:
            raise no_term(unknown[0])
        return [labels.index(term) for term in wanted]

    def missing(self, like: xr.Variable | None = None) -> xr.Variable | None:
        return masks.missing(self, like)

    def variables(self, leave_out: Iterable[str] = RECORDS) -> dict[str, xr.Variable]:
        """The variables in ``names``, over the looped, block and their own dimensions."""
        return {
            name: self.variable(stored, (*self.block_dims, *schema.own_dims(name)))
            for name, stored in self.names.items()
            if name not in leave_out
        }

    def keys(self, chunks: Shape) -> Any:
        """The key of each slice, or NaN in format 1. Computing them checks the positions."""
        suspect = format_1.suspect_dim(self)
        if not self.keyed:
            if suspect is not None:
                raise moved(suspect)
            return np.full(self.loop_shape, np.nan)
        arrays = {"slice_key": self.variable("slice_key", ()).data}
        for axis, position in enumerate(self.positions):
            name = schema.check_name(axis)
            check = self.variable(name, position.dims).data
            arrays[name] = check if position.ndim else check[..., None]
        origin = self.origin
        check = partial(_matching_key, positions=self.indices, origin=origin, suspect=suspect)
        return per_element(check, arrays, chunks, float)

    def _shares(self) -> xr.Variable:
        """The explained shares, over the looped dimensions, any blocks and ``term``."""
        chunks = self.loop_chunks()
        variables = self.variables(leave_out=("factors", "center", "sweeps", "term_check"))
        arrays = {name: variable.data for name, variable in variables.items()}
        arrays["slice_key"] = self.keys(chunks)
        shares = per_element(explained_of, arrays, chunks, float, (len(self.labels),))
        return xr.Variable(variables["scale"].dims, shares)

    def explained(self) -> xr.DataArray:
        array = self.labelled(self._shares(), "explained_variance_ratio")
        array = array.assign_coords(term=self.labels)
        return array if array.chunks else array.dropna("term", how="all")

    def table(self) -> pd.DataFrame:
        # The small variables are computed together, or a lazy fit would run for each.
        unread = ["factors", "center", schema.MASK, schema.MASK_CHECK]
        names = [name for name in self.dataset.data_vars if name not in unread]
        small = self.dataset.reset_coords()[names].compute()
        model = type(self)(self.dataset.assign({n: small.variables[n] for n in names}), self.origin)
        rows = {name: v.values for name, v in model.variables(leave_out=unread).items()}
        present = rows["tile"][..., 0] > 0
        where = np.nonzero(present)

        def of_slice(values: Array) -> Array:
            return np.broadcast_to(values[..., None], present.shape)[where]

        configs = rows["config"][where].astype(np.int64)
        tiles = rows["tile"][where].astype(np.int64)
        complete = present.sum(axis=-1) == rows["n_terms"]
        dims = [*self.loop, *self.block_dims]
        labels = [np.atleast_1d(self.dataset[dim].values) for dim in dims] + [self.labels]
        columns: dict[Any, Any] = {
            dim: own[at] for dim, own, at in zip([*dims, "term"], labels, where, strict=True)
        }
        columns |= {
            "scale": rows["scale"][where],
            "config": list(map(tuple, configs.tolist())),
            "tile": list(map(tuple, tiles.tolist())),
            "n_params": configs.prod(axis=1) + tiles.prod(axis=1),
            "rel_error": of_slice(np.where(complete, rows["rel_error"], np.nan)),
            "stop_reason": list(map(stop_reason_of, of_slice(rows["stop_reason"]))),
            "explained": model._shares().values[where],
        }
        return pd.DataFrame(columns).set_index([*dims, "term"])
