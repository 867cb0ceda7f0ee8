"""Blocks that each get a dense fit of their own, under a target that holds for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._arrays.geometry import grid_of, windows
from .._arrays.moments import Moments
from .._arrays.types import Array, Shape
from .._dense.plan import Plan, least_params, make_plan
from .._dense.slices import fit_slice
from .._model.base import Fitted, Observed
from .blocking import Blocking
from .dense import form_block


def block_plans(blocking: Blocking, names: Sequence[object] | None) -> dict[Shape, Plan | None]:
    """The plan for each shape of block. An edge block too small for the target has none.

    Under ``max_params`` each block gets its mean, and the rest is shared by the number of cells.
    """
    options = replace(blocking.options, block=None)

    def share(shape: Shape) -> int | None:
        if options.max_params is None:
            return None
        spare = options.max_params - math.prod(blocking.grid)
        return 1 + spare * math.prod(shape) // math.prod(blocking.shape)

    try:
        usual = make_plan(replace(options, max_params=share(blocking.block)), blocking.block, names)
    except ValueError as error:
        if blocking.block == blocking.shape:
            raise
        raise ValueError(f"in each block of {blocking.block}, {error}") from None
    plans: dict[Shape, Plan | None] = dict.fromkeys(blocking.shapes)
    for shape in blocking.shapes:
        if options.configs or options.candidates:
            # Named configurations are of a whole block, so an edge block is padded to one.
            most = min(share(shape) or math.inf, usual.max_params)
            if least_params(usual.options, usual.grids[0]) <= most:
                plans[shape] = replace(usual, shape=shape, max_params=most)
        else:
            with suppress(ValueError):
                plans[shape] = make_plan(replace(options, max_params=share(shape)), shape, names)
    return plans


def search_each(
    region: Observed, blocking: Blocking, plans: dict[Shape, Plan | None], capacity: float
) -> Array:
    """A ``Fitted`` for each block of a region."""
    options = blocking.options
    blocks = np.empty(grid_of(region.values.shape, blocking.block), object)
    for place, box in windows(region.values.shape, blocking.block):
        block = region.within(box)
        shape = block.values.shape
        if (plan := plans[shape]) is not None:
            model = fit_slice(block, plan, capacity)
            data = Moments.of(*block)
            blocks[place] = Fitted(model, data, model.rel_error * data.std if data.count else 0.0)
        elif options.max_params is None and block.values.size + 2 <= capacity:
            blocks[place] = form_block(block, shape, 1, options, "exact")
        else:
            blocks[place] = form_block(block, shape, 0, options, "max_params")
    return blocks
