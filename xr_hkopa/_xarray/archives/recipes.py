"""How each variable is to be compressed: by the user's keywords, or as an archive has it."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..._arrays.geometry import part_of
from ..._arrays.inputs import check_shape
from ..._arrays.keywords import check_whole
from ..._arrays.types import Array, Box
from ..._codec.targets import check_bounds, checked_values
from ..._store.manifest import Entry
from ..._store.saving import as_array
from ..encodings import SCALING
from ..fields import Dims, OwnDims, spellings

OneBound: TypeAlias = float | xr.DataArray
Bound: TypeAlias = OneBound | Mapping[Hashable, OneBound] | None
Kept: TypeAlias = Sequence[float] | Mapping[Hashable, Sequence[float]] | None
#: The fields by their names within the archive, with their fitted dimensions.
Fields: TypeAlias = Mapping[str, tuple[Hashable, ...]]

#: What masks, counts and indices give as their units.
NO_UNITS = ("", "1", "-", "none", "unitless", "dimensionless", "n/a")
#: The names that pictures have, and those of their axis of colours.
PICTURE = re.compile(r"image(_\d+)?")
COLOURS = ("band", "channel", "rgb", "rgba", "color", "colour")


@dataclass(frozen=True)
class Recipe:
    fitted: tuple[str, ...]
    #: For each kind of bound, an array that broadcasts against the variable.
    bounds: dict[str, Array]
    keep: tuple[float, ...]


def holds_classes(name: str, array: xr.DataArray) -> bool:
    """Whether integers may be indices, a mask or classes, for which no error makes sense."""
    is_integer = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "biu"
    is_packed = bool((array.encoding.keys() | array.attrs.keys()) & {*SCALING})
    has_units = str(array.attrs.get("units", "")).strip().lower() not in NO_UNITS
    is_picture = PICTURE.fullmatch(name.rpartition("/")[2]) or any(
        str(dim).lower() in COLOURS for dim in array.dims
    )
    return (is_integer or array.dtype.kind in "biu") and not (is_packed or has_units or is_picture)


def _aligned(kind: str, bound: Any, name: str, array: xr.DataArray) -> Array:
    """A bound with an axis for each dimension of the array, of length 1 where it does not vary."""
    if not isinstance(bound, xr.DataArray):
        check_bounds({kind: bound})
        return as_array(bound, array.ndim)
    for dim in bound.dims:
        if dim not in array.dims:
            raise ValueError(f"{kind} varies along {dim!r}, which {name!r} lacks; use a mapping")
        if dim in bound.indexes and dim in array.indexes:
            places = bound.indexes[dim].get_indexer(array.indexes[dim])
            if (places < 0).any():
                raise ValueError(
                    f"{kind} has no value for {dim} {array.indexes[dim][places < 0][0]}"
                )
            bound = bound.isel({dim: places})
        elif bound.sizes[dim] != array.sizes[dim]:
            raise ValueError(
                f"{kind} has {bound.sizes[dim]} values along {dim!r}, where {name!r} has "
                f"{array.sizes[dim]}"
            )
    values = np.asarray(bound.variable.set_dims(array.dims).transpose(*array.dims).values, float)
    for extreme in values.min(), values.max():
        check_bounds({kind: float(extreme)})
    return values


def _inherited(name: str, entry: Entry, box: Box) -> dict[str, Array]:
    """An archive's own bounds, for the cells in a box."""
    bounds = {}
    for kind, stored in entry.target.items():
        bound = as_array(stored, len(box))
        for dim, side, size in zip(entry.dims, box, bound.shape, strict=True):
            if 1 < size < side.stop:
                raise ValueError(
                    f"the {kind} of {name!r} varies along {dim!r}; give it for the new steps"
                )
        bounds[kind] = part_of(bound, box)
    return bounds


@dataclass(frozen=True)
class Settings:
    """The keywords of ``compress`` that say how."""

    dims: Dims
    bounds: dict[str, Bound]
    block: Mapping[str, int] | None
    keep_values: Kept

    @property
    def named(self) -> list[Hashable]:
        mappings = (bound for bound in self.bounds.values() if isinstance(bound, Mapping))
        return [name for mapping in mappings for name in mapping]

    @property
    def is_lossless(self) -> bool:
        """Whether ``max_error=0`` is the only target, for all variables."""
        given = {kind: bound for kind, bound in self.bounds.items() if bound is not None}
        return all(map(np.isscalar, given.values())) and given == {"max_error": 0}

    def lossless_among(self, names: list[str]) -> list[str]:
        """Those of some exact variables for which the call itself says ``max_error=0``."""
        given = self.bounds["max_error"]
        if isinstance(given, Mapping):
            return [name for name in names if given.keys() & spellings(name)]
        return names if self.is_lossless else []

    def _each(self, keyword: str, given: Any, fields: Fields) -> dict[str, Any]:
        """A name without its group stands for the variable in any group."""
        if not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(fields, given)
        found: dict[str, Any] = {}
        for name, value in given.items():
            keys = [key for key in fields if name in spellings(key)]
            if not keys:
                raise ValueError(
                    f"{keyword} names {name!r}, but the variables to compress are {list(fields)}"
                )
            found |= dict.fromkeys(keys, value)
        return found

    def _targets(
        self, fields: Fields, arrays: Mapping[str, xr.DataArray], exact: Collection[str]
    ) -> dict[str, dict[str, Array]]:
        """The bounds of each field that is given any. One for all skips the ``exact`` ones."""
        targets: dict[str, dict[str, Array]] = {}
        for kind, given in self.bounds.items():
            for name, bound in self._each(kind, given, fields).items():
                if isinstance(given, Mapping) or name not in exact:
                    targets.setdefault(name, {})[kind] = _aligned(kind, bound, name, arrays[name])
        for bounds in targets.values():
            check_bounds({kind: float(bound.max()) for kind, bound in bounds.items()})
        return targets

    def lengths(self, arrays: Mapping[str, xr.DataArray]) -> dict[str, int]:
        """The lengths of a chunk that were asked for."""
        if not isinstance(self.block, Mapping | None):
            raise TypeError(
                f"block maps dimensions to lengths, as in {{'time': 120}}, not {self.block!r}"
            )
        dims = tuple(dict.fromkeys(dim for array in arrays.values() for dim in array.dims))
        for dim, size in (self.block or {}).items():
            if dim not in dims:
                raise ValueError(f"unknown dimension {dim!r}; the data has {dims}")
            check_whole(f"block[{dim!r}]", size, least=1)
        return {dim: int(size) for dim, size in (self.block or {}).items()}

    def _keep(
        self, fields: Fields, arrays: Mapping[str, xr.DataArray]
    ) -> dict[str, tuple[float, ...]]:
        kept = self._each("keep_values", self.keep_values, fields)
        return {name: checked_values(values, arrays[name].dtype) for name, values in kept.items()}

    def recipes(
        self, fields: Fields, arrays: Mapping[str, xr.DataArray], classes: Collection[str]
    ) -> dict[str, Recipe]:
        targets = self._targets(fields, arrays, classes)
        keep = self._keep(fields, arrays)
        given = (bound for bound in self.bounds.values() if bound is not None)
        if not any(not isinstance(bound, Mapping) or bound for bound in given):
            raise ValueError(
                "give the error to allow, as rmse, rel_error or max_error, or as pointwise_error"
            )
        for name in targets:
            check_shape(arrays[name].shape)
        # A field that is given no target is kept exactly, by our codec too.
        exact = {
            name: {"max_error": as_array(0, arrays[name].ndim)}
            for name in fields
            if arrays[name].size
        }
        return {
            name: Recipe(tuple(map(str, fields[name])), bounds, keep.get(name, ()))
            for name, bounds in (exact | targets).items()
        }

    def continuing(
        self,
        entries: Mapping[str, Entry],
        arrays: Mapping[str, xr.DataArray],
        boxes: Mapping[str, Box],
    ) -> dict[str, Recipe]:
        """The recipes for more cells of an archive's fields: its own, unless others are given.

        ``arrays`` have their dimensions in the archive's order, and ``boxes`` say where they go.
        """
        old = {name: entry for name, entry in entries.items() if entry.target and name in arrays}
        fields = {name: entry.fitted for name, entry in old.items()}
        self.lengths(arrays)
        is_alone = sum(not entry.labels["coordinate"] for entry in entries.values()) == 1
        exact = [
            name for name, entry in old.items() if entry.target == {"max_error": 0} and not is_alone
        ]
        targets = self._targets(fields, arrays, exact)
        keep = self._keep(fields, arrays)
        if old and self.dims is not None and not isinstance(self.dims, OwnDims):
            dims: Any = [self.dims] if isinstance(self.dims, str) else self.dims
            if set(dims) not in map(set, fields.values()):
                name, fitted = next(iter(fields.items()))
                raise ValueError(
                    f"cannot write with dims={self.dims}: {name!r} was fitted over {fitted}"
                )
        recipes = {}
        for name, entry in old.items():
            if name in boxes:
                bounds = targets.get(name) or _inherited(name, entry, boxes[name])
                recipes[name] = Recipe(entry.fitted, bounds, keep.get(name, entry.keep))
        return recipes
