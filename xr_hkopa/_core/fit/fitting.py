"""From a checked plan and a slice to a model: the steps that every kind of fit shares."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.configs import ConfigSet, all_configs
from ..arrays.gil import concurrently
from ..arrays.inputs import as_float, as_weights, survey
from ..arrays.moments import Moments
from ..arrays.types import Array
from ..model.kronecker_sum import KroneckerSum, shares_of
from ..residual.base import LARGE_ARRAY, SMALL_ARRAY, Report, Residual, Setting
from ..residual.checkpoint import FileJournal, Journal, digest
from ..residual.dense import DenseResidual
from ..residual.patches import Sample
from .backfitting import fit_known
from .budget import fit_to_size
from .criterion import information
from .goal import Goal
from .greedy import greedy
from .options import Options, Plan, least_params
from .outcome import Outcome, final_terms
from .shortlist import shortlist
from .single import best_padding

#: The error, in units of the last place, of a fit that is exact. A float32 array is exact to its
#: own rounding. A float64 one also carries the rounding of the fit.
EXACT_ULPS = {4: 0.6, 8: 50.0}


def rounding_error(dtype: np.dtype[Any]) -> float:
    """The error, against the data's RMS, that counts as none."""
    return EXACT_ULPS[dtype.itemsize] * float(np.finfo(dtype).eps)


#: A residual after an algorithm has run on it, and what that gave.
Run: TypeAlias = tuple[Residual, Outcome]

#: Beyond this many units of the last place, rounding is within the margin that a target leaves.
ROUNDING_FACTOR = 1000


class Source(Protocol):
    """One slice, in memory or in chunks."""

    dtype: np.dtype[Any]
    moments: Moments

    def fingerprint(self) -> str: ...

    def runs(self, plan: Plan, setting: Callable[[ConfigSet], Setting]) -> Iterator[Run]:
        """The fits to choose among, such as those with and without padding."""

    def rms_error(self, model: KroneckerSum, expected: float) -> float:
        """The weighted RMSE of the model as users will get it, rounding and all.

        ``expected`` is that of the residual, which will do wherever rounding cannot tell.
        """


def near_rounding(source: Source, rms_error: float) -> bool:
    return rms_error <= ROUNDING_FACTOR * float(np.finfo(source.dtype).eps) * source.moments.rms


class ArraySource:
    def __init__(
        self, array: ArrayLike, weights: ArrayLike | None, moments: Moments | None = None
    ) -> None:
        self._values = as_float(array)
        self._weights = None if weights is None else as_weights(weights, self._values)
        self.dtype = self._values.dtype
        with concurrently():
            self.moments = moments or survey(self._values, self._weights)

    def fingerprint(self) -> str:
        return digest(self._values, self._weights)

    def residual(self, setting: Setting) -> Residual:
        return DenseResidual(setting, self._values, self._weights)

    def runs(self, plan: Plan, setting: Callable[[ConfigSet], Setting]) -> Iterator[Run]:
        options, large = plan.options, self._values.size > LARGE_ARRAY
        for grid in plan.grids:
            if options.by_size and grid.shape != plan.shape and not large:
                grid = _tighten(grid, plan, lambda grid: self.residual(setting(grid)))
            residual = self.residual(setting(grid))
            if not options.by_size:
                yield residual, (fit_known if options.configs else greedy)(residual, plan)
            elif residual.is_large:
                sample = Sample.of(self._values, self._weights, grid, options.seed)
                listed = shortlist(residual, sample, Goal.of(plan, residual))
                yield residual, fit_to_size(residual, plan, listed)
            else:
                yield residual, fit_to_size(residual, plan)
            del residual

    def rms_error(self, model: KroneckerSum, expected: float) -> float:
        if self._values.size > SMALL_ARRAY and not near_rounding(self, expected):
            return expected
        error: Array = model.to_array()
        with concurrently():
            error -= self._values
            return Moments.of(error, self._weights).rms


def _ignore(n_terms: int, rel_error: float | None) -> None:
    pass


def setting_for(
    source: Source,
    plan: Plan,
    grid: ConfigSet,
    journal: Journal | None = None,
    report: Report = _ignore,
) -> Setting:
    options = plan.options
    return Setting(
        shape=plan.shape,
        configs=grid,
        moments=source.moments,
        offset=source.moments.mean if options.center else 0.0,
        rounding=rounding_error(source.dtype),
        exhaustive=options.search == "exhaustive",
        searched=len(grid) > 1 and options.configs is None,
        seed=options.seed,
        journal=journal or Journal(),
        report=report,
    )


def fit_source(source: Source, plan: Plan, report: Report = _ignore) -> KroneckerSum:
    """The best model, with a warning if it misses its target."""
    return check_target(best_model(source, plan, report), plan.options)


def best_model(source: Source, plan: Plan, report: Report = _ignore) -> KroneckerSum:
    moments, options = source.moments, plan.options
    journal = Journal()
    if options.checkpoint is not None:
        journal = FileJournal(Path(options.checkpoint), source.fingerprint(), options.describe())
    if not moments.count:
        return KroneckerSum((), plan.shape, dtype=source.dtype, stop_reason="empty")
    if moments.low == moments.high:
        return KroneckerSum(
            (), plan.shape, moments.low, dtype=source.dtype, rel_error=0.0, stop_reason="exact"
        )
    setting = partial(setting_for, source, plan, journal=journal, report=report)
    # All are finished first: a residual's copies of the slice are not needed to measure a model.
    models = list(itertools.starmap(partial(_model, source.dtype), source.runs(plan, setting)))
    for k, model in enumerate(models):
        error = source.rms_error(model, model.rel_error * moments.std)
        models[k] = replace(model, rel_error=error / moments.std)
    return min(models, key=lambda model: _badness(model, plan, moments.count))


def fit_within(source: Source, plan: Plan, capacity: float) -> KroneckerSum:
    """A fit for a lazy model, which has set aside ``capacity`` parameters for it."""
    model = fit_source(source, plan)
    if model.n_params <= capacity:
        return model
    warnings.warn(
        f"a slice needs {model.n_params} parameters, but a lazy model has a capacity of "
        f"{capacity}, so it was fitted within those; pass max_params= to raise it",
        stacklevel=2,
    )
    grids = tuple(grid for grid in plan.grids if least_params(plan.options, grid) <= capacity)
    return fit_source(source, replace(plan, grids=grids, max_params=capacity))


def _tighten(
    grid: ConfigSet, plan: Plan, residual_of: Callable[[ConfigSet], Residual]
) -> ConfigSet:
    residual = residual_of(grid)
    shape = best_padding(residual, Goal.of(plan, residual), residual_of)
    tight = all_configs(shape, plan.options.max_factor_size)
    return tight if len(tight) else grid


def _model(dtype: np.dtype[Any], residual: Residual, outcome: Outcome) -> KroneckerSum:
    terms, energies = final_terms(residual, outcome.ordered, dtype)
    return KroneckerSum(
        terms,
        residual.setting.shape,
        residual.setting.offset,
        dtype=dtype,
        rel_error=residual.rel_error,
        stop_reason=outcome.stop_reason,
        history=outcome.history,
        sweeps=outcome.sweeps,
        explained=shares_of(1 - residual.rss / residual.total, energies),
    )


def _falls_short(model: KroneckerSum, options: Options) -> bool:
    if options.rel_error is not None:
        return model.rel_error > options.rel_error
    return options.explained is not None and model.stop_reason in (
        "max_terms",
        "max_params",
        "precision",
    )


def _badness(model: KroneckerSum, plan: Plan, count: int) -> tuple[float, ...]:
    """Orders the fits with and without padding by what was asked for."""
    options = plan.options
    if options.budget is not None or _falls_short(model, options):
        return (1, model.rel_error, model.n_params)
    if options.rel_error is not None or options.explained is not None:
        return (0, model.n_params, model.rel_error)
    rss = count * math.pow(model.rel_error, 2)
    return (0, information(rss, 1.0, count, model.n_params, options.penalty(count)))


def check_target(model: KroneckerSum, options: Options) -> KroneckerSum:
    if not _falls_short(model, options):
        return model
    if model.stop_reason not in ("max_terms", "max_params"):
        model = replace(model, stop_reason="precision")
    warn_of_shortfall(options, model.rel_error, model.stop_reason, np.dtype(model.dtype))
    return model


def warn_of_shortfall(
    options: Options, rel_error: float, reason: str | None, dtype: np.dtype[Any]
) -> None:
    name = "explained" if options.rel_error is None else "rel_error"
    cause = f"the fit ran into {reason}; raise it"
    if reason not in ("max_terms", "max_params"):
        cause = f"that is as close as {dtype} allows"
    warnings.warn(
        f"{name}={getattr(options, name)} was not met: "
        f"the relative error is {rel_error:.3g}, and {cause}",
        stacklevel=8,
    )
