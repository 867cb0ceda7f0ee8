"""From a checked plan and a slice to a model: the steps that every kind of fit shares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._arrays.configs import ConfigSet
from .._arrays.moments import Moments, rounding_error
from .._model.base import shares_of
from .._model.kronecker_sum import KroneckerSum
from .._paper.criterion import information
from .._paper.rules import Outcome
from .final_terms import final_terms
from .options import Options
from .plan import Plan
from .residual.base import Report, Residual, Setting
from .residual.checkpoint import FileJournal, Journal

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


def ignore_progress(n_terms: int, rel_error: float | None) -> None:
    pass


def setting_for(
    source: Source,
    plan: Plan,
    grid: ConfigSet,
    journal: Journal | None = None,
    report: Report = ignore_progress,
) -> Setting:
    options = plan.options
    return Setting(
        shape=plan.shape,
        configs=grid,
        moments=source.moments,
        offset=source.moments.mean if options.center is True else 0.0,
        rounding=rounding_error(source.dtype),
        exhaustive=options.search == "exhaustive",
        searched=len(grid) > 1 and options.configs is None,
        seed=options.seed,
        journal=journal or Journal(),
        report=report,
    )


def fit_source(source: Source, plan: Plan, report: Report = ignore_progress) -> KroneckerSum:
    """The best model. It raises if that misses its target."""
    model = best_model(source, plan, report)
    if not _falls_short(model, plan.options.relative_to(source.moments.std)):
        is_met = model.stop_reason == "rel_error"
        return replace(model, stop_reason=plan.options.error_name) if is_met else model
    raise shortfall(plan.options, model.rel_error, source.moments, model.stop_reason, source.dtype)


def journal_for(source: Source, options: Options) -> Journal:
    if options.checkpoint is None:
        return Journal()
    return FileJournal(Path(options.checkpoint), source.fingerprint(), options.describe())


def best_model(source: Source, plan: Plan, report: Report = ignore_progress) -> KroneckerSum:
    moments = source.moments
    options = plan.options.relative_to(moments.std)
    plan = replace(plan, options=options)
    journal = journal_for(source, options)
    if not moments.count:
        return KroneckerSum._empty(plan.shape, source.dtype)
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
        explained=shares_of(energies, residual.rel_error**2, residual.total / residual.variation),
    )


def _falls_short(model: KroneckerSum, options: Options) -> bool:
    if options.rel_error is not None:
        return model.rel_error > options.rel_error
    is_cut_short = model.stop_reason in ("max_terms", "max_params", "precision")
    return options.explained is not None and is_cut_short


def _badness(model: KroneckerSum, plan: Plan, count: int) -> tuple[float, ...]:
    """Orders the fits with and without padding by what was asked for."""
    options = plan.options
    if options.budget is not None or _falls_short(model, options):
        return (1, model.rel_error, model.n_params)
    if options.rel_error is not None or options.explained is not None:
        return (0, model.n_params, model.rel_error)
    rss = count * math.pow(model.rel_error, 2)
    return (0, information(rss, 1.0, count, model.n_params, options.penalty(count)))


def shortfall(
    options: Options, rel_error: float, data: Moments, reason: str | None, dtype: np.dtype[Any]
) -> ValueError:
    """The error for a fit that has missed its target."""
    [name] = [name for name in ("rel_error", "rmse", "explained") if getattr(options, name)]
    reached = f"the relative error is {rel_error:.3g}"
    if name == "rmse":
        reached = f"the RMSE is {rel_error * data.std:.3g}"
    cause = f"that is as close as {dtype} allows; ask for less"
    if reason in ("max_terms", "max_params"):
        cause = f"the fit ran into {reason}; raise it, or give a budget in place of {name}"
    return ValueError(f"{name}={getattr(options, name)} was not met: {reached}, and {cause}")
