"""The keywords of ``fit`` against the shape of a slice: its configurations and its ceilings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from .._arrays.configs import ConfigSet, all_configs, check_config, padded_shape, sides
from .._arrays.inputs import check_shape
from .._arrays.types import Config, Shape
from .._paper.rules import Rules
from .options import DEFAULT_MAX_TERMS, Options


@dataclass(frozen=True)
class Plan:
    """Options, checked against the shape of a slice."""

    options: Options
    shape: Shape
    grids: tuple[ConfigSet, ...]  # the shape as it is, and padded; the better fit is kept
    max_terms: float
    max_params: float

    def rules(self, count: int) -> Rules:
        """What the paper's loops need of it, for a slice with so many observed cells."""
        options = self.options
        avoids_copies = options.search == "fast" and not options.candidates
        return Rules(
            options.penalty(count),
            *options.limits,
            stop=options.rule,
            n_terms=options.n_terms,
            explained=options.explained,
            max_terms=self.max_terms,
            max_params=self.max_params,
            refine=options.refine,
            copy_size=math.prod(self.shape) if avoids_copies else None,
            n_starts=options.n_starts,
            seed=options.seed,
        )


def make_plan(options: Options, shape: Shape, names: Sequence[object] | None = None) -> Plan:
    check_shape(shape)
    limit = options.max_factor_size
    if named := options.configs or options.candidates:
        checked = tuple(_check_named(config, shape, names, limit) for config in named)
        grids = [ConfigSet(shape, checked)]
        if options.configs:
            options = replace(options, configs=checked)
            _check_ranks(checked, shape)
        else:
            options = replace(options, candidates=checked)
    else:
        shapes = dict.fromkeys([shape, padded_shape(shape) if options.pad else shape])
        grids = [grid for size in shapes if len(grid := all_configs(size, limit))]
    if not grids:
        raise ValueError(
            f"no configuration of shape {shape} is within max_factor_size={limit}; raise it"
            if limit and len(all_configs(shape))
            else f"shape {shape} cannot be cut into two or more tiles of two or more cells"
        )
    max_terms = options.n_terms or options.max_terms
    if max_terms is None and options.rule is not None:
        max_terms = DEFAULT_MAX_TERMS
    max_params = _max_params(options, shape, grids)
    grids = [grid for grid in grids if least_params(options, grid) <= max_params]
    return Plan(options, shape, tuple(grids), max_terms or math.inf, max_params)


def _check_named(
    config: Any, shape: Shape, names: Sequence[object] | None, limit: int | None
) -> Config:
    if isinstance(config, Integral) and len(shape) > 1:
        raise TypeError("give a list of configurations, such as [(16, 32)], even for a single one")
    checked = check_config(config, shape, names)
    short, long = sorted(sides(checked, shape))
    if short == 1:
        raise ValueError(
            f"configuration {checked} of shape {shape} has a factor of one cell and so merely "
            "copies the array; choose two or more tiles of two or more cells"
        )
    if limit and long > limit:
        raise ValueError(
            f"configuration {checked} needs a factor of {long} numbers, more than "
            f"max_factor_size={limit}; choose a more even split, or raise the limit"
        )
    return checked


def _check_ranks(configs: Sequence[Config], shape: Shape) -> None:
    for config, count in Counter(configs).items():
        if count > (most := min(sides(config, shape))):
            raise ValueError(
                f"configs repeats {config} {count} times, but {most} such terms "
                f"already reproduce any array of shape {shape}"
            )


def least_params(options: Options, grid: ConfigSet) -> int:
    """The fewest parameters of the terms, and of an offset."""
    offset = options.center is True
    if options.configs:
        return sum(sum(sides(config, grid.shape)) for config in options.configs) + offset
    return int(grid.params.min()) * (options.n_terms or 1) + offset


def _max_params(options: Options, shape: Shape, grids: Sequence[ConfigSet]) -> float:
    """The most parameters for the terms and an offset.

    The parameters of a center along axes are set aside.
    """
    reserved = options.center_size(shape) if options.center_axes else 0
    least = min(least_params(options, grid) for grid in grids) + reserved
    if options.max_params is not None and options.max_params < least:
        raise ValueError(
            f"max_params={options.max_params} is too small for this fit, "
            f"which needs at least {least}"
        )
    if (most := options.most_params(math.prod(shape))) < least:
        raise ValueError(
            f"budget={options.budget} allows {most:.0f} parameters, too few for one term of shape "
            f"{shape}; the least that would do is {least}"
        )
    return most - reserved
