"""How each variable is to be compressed: by the user's keywords, or as an archive has it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import xarray as xr

from ..._archive.block.targets import Target, checked_values
from ..._archive.store.manifest import Entry
from ..._arrays.inputs import check_shape
from ..._dense.options import check_whole
from ..fields import Dims, OwnDims

Bound: TypeAlias = float | Mapping[Hashable, float] | None
Kept: TypeAlias = Sequence[float] | Mapping[Hashable, Sequence[float]] | None
#: The fields by their names within the archive, with their fitted dimensions.
Fields: TypeAlias = Mapping[str, tuple[Hashable, ...]]


@dataclass(frozen=True)
class Recipe:
    fitted: tuple[str, ...]
    target: dict[str, float]
    block: dict[str, int]
    keep: tuple[float, ...]


@dataclass(frozen=True)
class Settings:
    """The keywords of ``compress`` that say how."""

    dims: Dims
    bounds: dict[str, Bound]
    block: Mapping[str, int] | None
    keep_values: Kept

    @property
    def named(self) -> list[Hashable]:
        return [
            name for bound in self.bounds.values() if isinstance(bound, Mapping) for name in bound
        ]

    @property
    def is_lossless(self) -> bool:
        """Whether ``max_error=0`` is the only target, for all variables."""
        given = {kind: bound for kind, bound in self.bounds.items() if bound is not None}
        return given == {"max_error": 0}

    def _each(self, keyword: str, given: Any, fields: Fields) -> dict[str, Any]:
        """A name without its group stands for the variable in any group."""
        if not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(fields, given)
        found: dict[str, Any] = {}
        for name, value in given.items():
            if not (
                keys := [
                    key for key in fields if name in (key, key.lstrip("/"), key.rpartition("/")[2])
                ]
            ):
                raise ValueError(
                    f"{keyword} names {name!r}, but the variables to compress are {list(fields)}"
                )
            found |= dict.fromkeys(keys, value)
        return found

    def _targets(self, fields: Fields) -> dict[str, dict[str, float]]:
        targets: dict[str, dict[str, float]] = {}
        for kind, bound in self.bounds.items():
            for name, value in self._each(kind, bound, fields).items():
                if name in targets:
                    raise ValueError(
                        f"{min(targets[name])} and {kind} contradict each other for {name!r}"
                    )
                targets[name] = {kind: float(Target(kind, value).value)}
        return targets

    def _block(self, variables: Mapping[str, xr.Variable]) -> dict[str, int]:
        if not isinstance(self.block, Mapping | None):
            raise TypeError(
                f"block maps dimensions to lengths, as in {{'time': 120}}, not {self.block!r}"
            )
        dims = tuple(dict.fromkeys(dim for variable in variables.values() for dim in variable.dims))
        for dim, size in (self.block or {}).items():
            if dim not in dims:
                raise ValueError(f"unknown dimension {dim!r}; the data has {dims}")
            check_whole(f"block[{dim!r}]", size, least=1)
        return {dim: int(size) for dim, size in (self.block or {}).items()}

    def _keep(
        self, fields: Fields, variables: Mapping[str, xr.Variable]
    ) -> dict[str, tuple[float, ...]]:
        kept = self._each("keep_values", self.keep_values, fields)
        return {
            name: checked_values(values, variables[name].dtype) for name, values in kept.items()
        }

    def recipes(self, fields: Fields, variables: Mapping[str, xr.Variable]) -> dict[str, Recipe]:
        block = self._block(variables)
        targets = self._targets(fields)
        keep = self._keep(fields, variables)
        if not any(bound is not None and bound != {} for bound in self.bounds.values()):
            raise ValueError(
                "give the error to allow, as rmse, rel_error or max_error, or as pointwise_error"
            )
        for name in targets:
            check_shape(variables[name].shape)
        return {
            name: Recipe(tuple(map(str, fields[name])), t, block, keep.get(name, ()))
            for name, t in targets.items()
        }

    def appending(
        self, entries: Mapping[str, Entry], variables: Mapping[str, xr.Variable]
    ) -> dict[str, Recipe]:
        """The recipes for an append. They are the archive's own, unless the call says otherwise."""
        old = {name: entry for name, entry in entries.items() if entry.target and name in variables}
        fields = {name: entry.fitted for name, entry in old.items()}
        block = self._block(variables)
        targets = self._targets(fields)
        keep = self._keep(fields, variables)
        if old and self.dims is not None and not isinstance(self.dims, OwnDims):
            dims: Any = [self.dims] if isinstance(self.dims, str) else self.dims
            if set(dims) not in map(set, fields.values()):
                name, fitted = next(iter(fields.items()))
                raise ValueError(
                    f"cannot append with dims={self.dims}: {name!r} was fitted over {fitted}"
                )
        return {
            name: Recipe(
                e.fitted, targets.get(name, e.target), e.asked | block, keep.get(name, e.keep)
            )
            for name, e in old.items()
        }
