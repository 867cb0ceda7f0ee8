"""The options of a fit for each variable of a Dataset, where targets are mappings."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._dense.options import TARGETS, Options
from ..fields import spellings


@dataclass(frozen=True)
class Targets:
    #: For the variables that no mapping names. With None, they are not fitted.
    default: Options | None
    by_name: Mapping[Hashable, Options] = field(default_factory=dict)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Targets:
        mapped = {key: arguments[key] for key in TARGETS if isinstance(arguments[key], Mapping)}
        if any(isinstance(count, int) for count in mapped.get("configs", {}).values()):
            del mapped["configs"]  # one configuration without its list, which Options refuses
        if empty := [key for key, mapping in mapped.items() if not mapping]:
            raise ValueError(f"{empty[0]} is empty; name at least one variable")
        shared = {**arguments, **dict.fromkeys(mapped)}
        by_name = {
            name: Options.from_arguments(shared | {key: m.get(name) for key, m in mapped.items()})
            for mapping in mapped.values()
            for name in mapping
        }
        has_default = not mapped or any(shared[key] is not None for key in TARGETS)
        return cls(Options.from_arguments(shared) if has_default else None, by_name)

    @property
    def named(self) -> list[Hashable]:
        return list(self.by_name)

    @property
    def any(self) -> Options:
        """Some variable's options, for the keywords that all share."""
        return self.default or next(iter(self.by_name.values()))

    def of(self, name: Hashable) -> Options | None:
        own = (self.by_name[each] for each in spellings(name) if each in self.by_name)
        return next(own, self.default)

    def check_names(self, fields: Collection[Hashable]) -> None:
        known = {each for name in fields for each in spellings(name)}
        if unknown := [name for name in self.by_name if name not in known]:
            raise ValueError(
                f"a target names {unknown[0]!r}, but the variables to fit are {list(fields)}"
            )

    def of_array(self, name: Hashable) -> Options:
        self.check_names([name])
        return self.of(name) or self.any
