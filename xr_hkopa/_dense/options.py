"""The keywords of ``fit``, checked once, where they come in."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from .._arrays.keywords import check_choice, check_positive, check_whole
from .._arrays.types import Config, Shape
from .._paper.rules import StopRule

Solver: TypeAlias = Literal["auto", "svd_compressed", "subspace"]
TARGETS = ("configs", "n_terms", "budget", "rel_error", "rmse", "explained")
#: The ceiling on terms under a stopping rule, as in the paper's image study.
DEFAULT_MAX_TERMS = 20
#: The default ``tol`` and ``max_sweeps``. With known configurations the factors are the point, so
#: they are converged. After a search, the first few sweeps bring nearly all of the gain.
KNOWN_LIMITS = (1e-6, 100)
SEARCHED_LIMITS = (2e-3, 10)
SIZED_LIMITS = (1e-4, 20)


@dataclass(frozen=True)
class Options:
    """See ``xr_hkopa.fit`` for what each one means."""

    configs: Sequence[Config] | None = None
    n_terms: int | None = None
    budget: float | None = None
    rel_error: float | None = None
    rmse: float | None = None
    explained: float | None = None
    sparse: bool = False
    block: Any = None
    stop: StopRule | None = None
    max_terms: int | None = None
    max_params: int | None = None
    criterion: Literal["bic", "aic", "mse"] | float = "bic"
    search: Literal["fast", "exhaustive"] = "fast"
    candidates: Sequence[Config] | None = None
    refine: Literal[False, "end", "each"] = "end"
    #: True, False, or the axes along which the mean is taken.
    center: bool | Shape = False
    pad: Literal["auto", False] = "auto"
    tol: float | None = None
    max_sweeps: int | None = None
    n_starts: int = 1
    out_of_core: Literal["auto"] | bool = "auto"
    solver: Solver = "auto"
    max_factor_size: int | None = None
    progress: Literal["auto"] | bool = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    seed: int = 0

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Options:
        """Read the ``locals()`` of a function that has every field as a keyword."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        self._check_lists()
        self._check_numbers()
        self._check_choices()
        self._check_targets()

    def _check_lists(self) -> None:
        for name in ("configs", "candidates"):
            if (listed := getattr(self, name)) is not None:
                if isinstance(listed, str | Mapping) or not isinstance(listed, Iterable):
                    raise TypeError(f"{name} takes a list of configurations, not {listed!r}")
                object.__setattr__(self, name, tuple(listed))
                if not getattr(self, name):
                    raise ValueError(f"{name} is empty; give at least one configuration")

    def _check_numbers(self) -> None:
        for name in ("n_terms", "max_terms", "max_params", "max_sweeps", "max_factor_size"):
            if getattr(self, name) is not None:
                check_whole(name, getattr(self, name), least=1)
        check_whole("n_starts", self.n_starts, least=1)
        check_whole("seed", self.seed, least=0)
        for name in ("budget", "rel_error", "rmse", "explained"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.tol is not None:
            check_positive("tol", self.tol, or_zero=True)
        if self.explained is not None and self.explained > 1:
            raise ValueError(f"explained is a share of at most 1, not {self.explained}")
        if self.budget is not None and self.budget > 1 and self.budget % 1:
            raise ValueError(
                f"budget is a share below 1 or a whole number of parameters, not {self.budget}"
            )

    def _check_choices(self) -> None:
        if isinstance(self.criterion, str):
            check_choice("criterion", self.criterion, "bic", "aic", "mse")
        else:
            check_positive("criterion", self.criterion, or_zero=True)
        if self.stop is not None and not callable(self.stop):
            check_choice("stop", self.stop, "noise", "criterion", "storage")
        check_choice("search", self.search, "fast", "exhaustive")
        check_choice("refine", self.refine, False, "end", "each")
        check_choice("sparse", self.sparse, False, True)
        if isinstance(self.center, np.bool_):
            object.__setattr__(self, "center", bool(self.center))
        check_choice("pad", self.pad, "auto", False)
        check_choice("out_of_core", self.out_of_core, "auto", True, False)
        check_choice("solver", self.solver, "auto", "svd_compressed", "subspace")
        check_choice("progress", self.progress, "auto", True, False)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint takes the path of a folder, not {self.checkpoint!r}")

    def _check_targets(self) -> None:
        given = [name for name in TARGETS if getattr(self, name) is not None]
        wanted = len(self.configs) if self.configs else self.n_terms
        if self.configs and self.n_terms == wanted:
            given.remove("n_terms")
        if self.stop is not None and given != ["explained"]:
            given.append("stop")
        if self.configs and self.candidates:
            given.append("candidates")
        if wanted and self.max_terms is not None and wanted > self.max_terms:
            given.append("max_terms")
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} contradict each other; give only one of them")
        if self.sparse and not self.by_size:
            problem = f"does not take {given[0]}" if given else "needs a target"
            raise ValueError(f"sparse=True {problem}; give one of budget, rel_error and rmse")
        if not isinstance(self.center, bool) and (self.sparse or self.block is not None):
            raise ValueError(
                f"{'sparse' if self.sparse else 'block'} and a center along dimensions contradict "
                "each other: each block keeps one mean; subtract the mean yourself, or leave it out"
            )
        if self.block is not None and (self.checkpoint is not None or self.solver != "auto"):
            name = "solver" if self.checkpoint is None else "checkpoint"
            raise ValueError(
                f"block and {name} contradict each other: each block is fitted in memory, "
                f"in one or two reads; leave out {name}"
            )

    @property
    def rule(self) -> StopRule | None:
        """The stopping rule in force."""
        if self.stop is None and all(getattr(self, name) is None for name in TARGETS):
            return "noise"
        return self.stop

    @property
    def by_size(self) -> bool:
        """Whether the target is a size or an error, rather than a count of terms or a rule."""
        return self.budget is not None or self.to_error

    @property
    def to_error(self) -> bool:
        return self.rel_error is not None or self.rmse is not None

    @property
    def error_name(self) -> Literal["rel_error", "rmse"]:
        """The stop reason of a fit that meets its target of error."""
        return "rel_error" if self.rmse is None else "rmse"

    @property
    def center_axes(self) -> Shape:
        """The axes along which the mean is kept as an array."""
        return () if isinstance(self.center, bool) else self.center

    def center_size(self, shape: Shape) -> int:
        """The parameters that ``center`` takes."""
        if not self.center_axes:
            return int(bool(self.center))
        return math.prod(size for axis, size in enumerate(shape) if axis not in self.center_axes)

    def relative_to(self, std: float) -> Options:
        """The options, with any ``rmse`` converted to a ``rel_error`` for data of this spread."""
        if self.rmse is None:
            return self
        return replace(self, rmse=None, rel_error=min(max(self.rmse / (std or 1), 1e-100), 1e100))

    def given(self) -> list[str]:
        """The keywords that differ from their defaults."""
        values = [(field, getattr(self, field.name)) for field in fields(self)]
        return [f.name for f, v in values if type(v) is np.ndarray or v != f.default]

    def most_params(self, cells: int) -> float:
        """What ``budget`` and ``max_params`` allow an array of so many cells."""
        budget = math.inf if self.budget is None else self.budget
        # The nudge keeps 0.29 of 100 at 29.
        budget = int(budget * cells + 1e-9) if budget < 1 else budget
        return min(budget, self.max_params or math.inf)

    def penalty(self, count: int) -> float:
        if isinstance(self.criterion, str):
            return {"bic": math.log(count), "aic": 2.0, "mse": 0.0}[self.criterion]
        return float(self.criterion)

    @property
    def limits(self) -> tuple[float, int]:
        """The ``tol`` and ``max_sweeps`` in force."""
        tol, max_sweeps = SIZED_LIMITS if self.by_size else SEARCHED_LIMITS
        if self.configs:
            tol, max_sweeps = KNOWN_LIMITS
        return tol if self.tol is None else self.tol, self.max_sweeps or max_sweeps

    def describe(self) -> dict[str, str]:
        """What decides the model, as text. A checkpoint must match it."""
        ignored = ("progress", "checkpoint", "out_of_core")
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ignored}
        return {name: "callable" if callable(v) else str(v) for name, v in values.items()}


def center_axes(center: Any, names: Sequence[object]) -> bool | Shape:
    """``center`` as ``Options`` holds it, from the ``names`` of the fitted axes."""
    if isinstance(center, bool | np.bool_):
        return bool(center)
    listed = list(center) if isinstance(center, list | tuple) else [center]
    if not listed or any(name not in names for name in listed) or len(set(listed)) < len(listed):
        raise ValueError(
            f"center must be True, False, or some of the fitted dimensions {tuple(names)}, "
            f"each once, not {center!r}"
        )
    axes = tuple(sorted(map(names.index, listed)))
    return True if len(axes) == len(names) else axes
