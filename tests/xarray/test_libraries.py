"""Where we do by hand what xarray offers. If xarray comes to do it right, ours should go."""

import numpy as np
import pytest
import xarray as xr

from xr_hkopa._xarray.round_trips import faithful
from xr_hkopa._xarray.spreads import standard_deviation


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_xarrays_deviation_leaves_the_floats_and_ours_does_not(unit, chunked):
    values = xr.Variable("time", np.array([1.0, 3.0, 1.0, 3.0]) * unit)
    with np.errstate(all="ignore"):
        assert float(values.std()) in (0, np.inf)
    ours = standard_deviation(values.chunk(time=3) if chunked else values, "time")
    assert float(ours.values) / unit == pytest.approx(1)


@pytest.mark.parametrize("values", [[0.25, 1.5], [1.0, 70_000.0]])
def test_xarray_applies_an_encoding_that_changes_values_and_we_widen_it(values, tmp_path):
    def read_back(encoding):
        variable = xr.Variable("x", values, encoding=encoding)
        xr.Dataset({"v": variable}).to_netcdf(tmp_path / "v.nc")
        return xr.load_dataarray(tmp_path / "v.nc").values.tolist()

    narrow = {"dtype": "int16", "_FillValue": -1}
    assert read_back(narrow) != values
    assert read_back(faithful(xr.Variable("x", values), {}, narrow)[1]) == values
