"""A Dask array as the source of a fit that never holds more than a few chunks."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays.configs import ConfigSet
from ..._arrays.inputs import float_dtype, saturated
from ..._arrays.moments import Moments
from ..._arrays.terms import group_terms
from ..._arrays.types import Array, Box
from ..._dense.fitting import Run, near_rounding
from ..._dense.plan import Plan
from ..._dense.residual.base import Setting
from ..._dense.search import greedy_search
from ..._model.expand import expand_box
from ..._model.kronecker_sum import KroneckerSum
from ..._paper.backfitting import fit_known
from .budget import fit_to_size
from .reader import Reader
from .residual import ChunkedResidual
from .search import SampleLedSearch
from .survey import survey

#: The array is fitted as it is only if its first term beats the padded one by this share.
UNPADDED_LEAD = 0.08


def _error(values: Array, weights: Array | None, box: Box, model: KroneckerSum) -> Moments:
    cells = saturated(expand_box(group_terms(model.terms), box, model.offset), model.dtype)
    return Moments.of(np.subtract(cells, values, dtype=float), weights)


class ChunkedSource:
    def __init__(self, reader: Reader, plan: Plan) -> None:
        options = plan.options
        self.reader = reader
        self.dtype = float_dtype(reader.values.dtype)
        self._sampled = options.configs is None and (options.search == "fast" or options.by_size)
        grids = plan.grids if self._sampled else ()
        hashed = options.checkpoint is not None
        self.moments, self._fingerprint, self._samples = survey(
            reader, plan.shape, grids, options.seed, hashed
        )

    def fingerprint(self) -> str:
        return self._fingerprint

    def runs(self, plan: Plan, setting: Callable[[ConfigSet], Setting]) -> Iterator[Run]:
        options = plan.options
        compressed = options.solver == "svd_compressed"
        residuals = [ChunkedResidual(setting(g), self.reader, compressed) for g in plan.grids]
        if not self._sampled:
            for residual in residuals:
                if options.configs:
                    yield residual, fit_known(residual, options.configs, plan.rules(residual.count))
                else:
                    yield residual, greedy_search(residual, plan).finish()
            return
        # The samples choose between the shape as it is and padded, so that only one is fitted.
        # A near tie goes to the padded shape, which has more configurations.
        greedily = replace(plan, options=replace(options, budget=None, rel_error=None))
        searches = list(map(partial(SampleLedSearch, plan=greedily), residuals, self._samples))
        best = len(searches) - 1
        if best:
            unpadded, padded = (max(search.first.lead()) for search in searches)
            best = 0 if unpadded > (1 + UNPADDED_LEAD) * abs(padded) else 1
        if options.by_size:
            yield residuals[best], fit_to_size(residuals[best], self._samples[best], plan)
        else:
            yield residuals[best], searches[best].run()

    def rms_error(self, model: KroneckerSum, expected: float) -> float:
        if not near_rounding(self, expected):
            return expected
        error: Moments = self.reader.read(_error, operator.add, [model])
        return error.rms
