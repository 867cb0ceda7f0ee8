"""Sparse terms for each block: the default blocks, and their solver."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays.geometry import grid_of, windows
from .._arrays.moments import Moments
from .._arrays.sizes import CHUNK_CELLS, LONGEST_RUN
from .._arrays.types import Array, Shape
from .._dense.fitting import shortfall
from .._model.base import Fitted, Observed
from .._model.history import StopReason
from .._sparse.block import WorkingBlock
from .._sparse.curves import Allowance
from .._sparse.fitting import curve_of, to_budget, to_error
from .allocation import POINT, POINTS
from .solver import Allocation, BlockSolver
from .totals import Totals

#: A block is priced on this share of its tiles.
PRICED_SHARE = 1 / 6


def _even(size: int, most: float, multiple: int = 1) -> int:
    """The side that cuts ``size`` into the fewest even parts of about ``most`` or less."""
    side = -(-size // max(math.ceil(size / most - 0.2), 1))
    return min(-(-side // multiple) * multiple, size)


def default_block(shape: Shape, chunks: Shape | None = None) -> Shape:
    """The last two long axes are taken to be a map, which is cut into near squares.

    A block has the cells of a chunk: enough to pay for its vectors, and few enough to read for one
    map. Blocks that are cut from the chunks of a large slice have half as many, to save memory.

    Other axes, such as time, are kept in runs as long as a tile can be. Given the ``chunks`` of a
    large slice, the runs are shortened until the chunks under one block fit in memory.
    """
    cells = CHUNK_CELLS if chunks is None else CHUNK_CELLS // 2
    if math.prod(shape) <= cells:
        return shape
    plane = [axis for axis, size in enumerate(shape) if size > 4][-2:]
    others = [axis for axis in range(len(shape)) if axis not in plane]
    block = list(shape)
    depth = cells / math.prod(min(shape[axis], 64) for axis in plane)
    if chunks is not None:
        depth = min(depth, 4 * cells / math.prod(chunks[axis] for axis in plane))
    for axis in others:
        most = max(min(depth, LONGEST_RUN), 1)
        block[axis] = _even(shape[axis], most)
        if chunks is not None and chunks[axis] < shape[axis]:
            chunk = chunks[axis]
            block[axis] = min(max(int(most // chunk), 1) * _even(chunk, LONGEST_RUN), shape[axis])
        depth /= block[axis]
    area = cells / math.prod(block[axis] for axis in others)
    for left, axis in zip((len(plane), 1), sorted(plane, key=shape.__getitem__), strict=False):
        most = max(area ** (1 / left), 32)
        block[axis] = _even(shape[axis], most, 64 if most > 512 else 32)
        if chunks is not None and most / 2 <= chunks[axis] <= 1.5 * most:
            block[axis] = chunks[axis]
        area /= block[axis]
    if others and all(block[axis] == shape[axis] for axis in plane):
        # Small maps leave room for several runs.
        axis = others[0]
        n_runs = _even(-(-shape[axis] // block[axis]), max(CHUNK_CELLS // math.prod(block), 1))
        block[axis] = min(n_runs * block[axis], shape[axis])
    return tuple(block)


def _working(block: Observed) -> WorkingBlock:
    return WorkingBlock(block, block.values.dtype)


class SparseSolver(BlockSolver):
    """A point is a threshold. Forming a block then meets its share of the target exactly."""

    def _price_block(self, block: WorkingBlock) -> Array:
        options = self.blocking.options
        data = block.moments
        points = np.zeros(POINTS, POINT)
        points["params"] = 1
        points["error"] = data.std * math.sqrt(data.weight)
        if not data.std:
            return points
        # The tile is chosen for what the block would get if all blocks were alike.
        if options.to_error:
            rmse = min(options.relative_to(data.std).rel_error or 1, 0.5) * data.std
            allowance = Allowance.of_rmse(block, rmse)
        else:
            cells = math.prod(self.blocking.shape)
            allowance = Allowance(options.most_params(cells) * block.data.size / cells, True)
        curve = curve_of(block, allowance, PRICED_SHARE)
        errors, sizes = curve.ladder(POINTS - 1)
        points["error"][1:] = np.sqrt(errors * data.weight / data.count) * block.unit
        points["params"][1:] = np.minimum(sizes, block.data.size)
        points["rank"][1:] = 1
        return points

    def price(self, region: Observed) -> Array:
        shape = region.values.shape
        points = np.empty((*grid_of(shape, self.blocking.block), POINTS), POINT)
        for place, box in windows(shape, self.blocking.block):
            points[place] = self._price_block(_working(region.within(box)))
        return points

    def share_out(self, points: Array, data: Moments, dtype: np.dtype[Any]) -> Allocation:
        """The points are estimates, so the chosen ones are scaled to add up to the target."""
        options = self.blocking.options
        choices, reason, error = super().share_out(points, data, dtype)
        most = options.most_params(math.prod(self.blocking.shape))
        has_terms = choices["rank"] > 0
        if not has_terms.any():
            has_terms = choices["spread"] == choices["spread"].max()
        sizes = np.where(has_terms, choices["params"], 0)
        spare = min(most - choices.size, 2**62)
        choices["params"] = np.minimum(1 + np.floor(sizes * (spare / sizes.sum())), 2**31 - 1)
        if options.to_error and reason != "max_params":
            reason = options.error_name
            spread = data.std * math.sqrt(data.weight)
            error = (options.relative_to(data.std).rel_error or 0) * spread * (1 - 1e-5)
            squares = np.square(choices["error"] / (error or 1))
            if squares[~has_terms].sum() > 0.99:
                has_terms[...] = True
            room = 1 - squares[~has_terms].sum()
            choices["error"][has_terms] *= math.sqrt(room / (squares[has_terms].sum() or 1))
        elif not options.to_error:
            reason = "budget"
        return Allocation(choices, reason, error)

    def _fit(
        self, block: WorkingBlock, rmse: float | None, most: float, reason: StopReason
    ) -> Fitted:
        if rmse is not None:
            fitted = to_error(block, rmse, reason)
            if fitted.model.n_params <= most:
                return fitted
            reason = "max_params"
        return to_budget(block, most, reason)

    def form_block(self, block: Observed, choice: Any, reason: StopReason) -> Fitted:
        working = _working(block)
        rmse = None
        if reason in ("rel_error", "rmse"):
            rmse = choice["error"] / math.sqrt(working.moments.weight or 1) * (1 + 1e-6)
        return self._fit(working, rmse, int(choice["params"]), reason)

    @property
    def is_local(self) -> bool:
        """Whether each block can be fitted without a look at the others."""
        options = self.blocking.options
        is_alone = self.blocking.block == self.blocking.shape
        return is_alone or (options.rmse is not None and options.max_params is None)

    def fit_region(self, region: Observed) -> Array:
        """A ``Fitted`` for each block, in one read. Unless ``is_local``, the region is a slice."""
        options = self.blocking.options
        values = region.values
        if self.is_local:
            blocks = np.empty(grid_of(values.shape, self.blocking.block), object)
            most = options.most_params(math.prod(self.blocking.shape))
            reason: StopReason = options.error_name if options.to_error else "budget"
            for place, box in windows(values.shape, self.blocking.block):
                block = _working(region.within(box))
                rmse = options.rmse or (options.rel_error and options.rel_error * block.moments.std)
                blocks[place] = self._fit(block, rmse, most, reason)
        else:
            allocation = self.share_out(self.price(region), Moments.of(*region), values.dtype)
            blocks = self.form(region, allocation.choices, allocation.stop_reason)
        totals = Totals.of(list(blocks.flat))
        wanted = options.relative_to(totals.data.std).rel_error
        if totals.stop_reason == "max_params" and totals.rel_error > (wanted or math.inf):
            raise shortfall(options, totals.rel_error, totals.data, "max_params", values.dtype)
        return blocks
