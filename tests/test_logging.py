import logging

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from xr_hkopa import fit

CELLS = np.random.default_rng(0).normal(size=(48, 40)).cumsum(0).cumsum(1)
LAZY = da.from_array(CELLS, 24)
DATA = xr.DataArray(CELLS, dims=("y", "x"))
CHOICES = {
    "get a fit in memory": lambda: fit(CELLS, n_terms=1),
    "get a fit in chunks": lambda: fit(LAZY, n_terms=1, out_of_core=True),
    "found by svd": lambda: fit(CELLS, n_terms=1, search="exhaustive"),
    "found by gram matrix": lambda: fit(CELLS, configs=[(6, 5)]),
    "found as EOFs": lambda: fit(CELLS, configs=[(48, 1)]),
    "found by subspace iteration": lambda: fit(LAZY, configs=[(6, 5)], solver="subspace"),
    "found by svd_compressed": lambda: fit(LAZY, configs=[(6, 5)], solver="svd_compressed"),
    "encoded exactly": lambda: DATA.hkopa.compress({}, max_error=0),
    "encoded without terms": lambda: DATA.hkopa.compress({}, max_error=1e-3),
}


@pytest.mark.parametrize("choice", CHOICES)
def test_the_choice_of_a_route_a_solver_or_a_payload_is_logged_for_debugging(choice, caplog):
    with caplog.at_level(logging.DEBUG, "xr_hkopa"):
        CHOICES[choice]()
    levels = {record.levelno for record in caplog.records if record.getMessage().endswith(choice)}
    assert levels == {logging.DEBUG}
