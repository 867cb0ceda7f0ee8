import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given

from tests.strategies import models
from xr_hkopa._dask.mapping import row_at
from xr_hkopa._xarray.attributes import from_json, to_json
from xr_hkopa._xarray.models.layouts.packing import Capacity, blank, pack, unpack


@given(models())
def test_packing_loses_nothing(model):
    arrays = blank((2,), Capacity(parameter=7).holding([model]), model.ndim, model.dtype)
    pack(model, row := row_at(arrays, (1,)))
    back = unpack(row, model.shape, model.dtype, np.arange(len(row["scale"]))).model
    assert (back.offset, back.rel_error, back.stop_reason) == (model.offset, 0.5, "n_terms")
    for ours, theirs in zip(back.terms, model.terms, strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))


def test_attributes_keep_their_types():
    attrs = {
        "a": np.float32("nan"),
        "b": np.int16([[1, 2]]),
        "c": (1, [b"\xff", -np.inf]),
        "d": np.datetime64("2001-02"),
        5: {"e": None},
        "f": np.True_,
    }
    assert repr(from_json(json.loads(json.dumps(to_json(attrs), allow_nan=False)))) == repr(attrs)


def with_shape(model, shape):
    source = json.loads(model.attrs["hkopa_source"]) | {"shape": {"tuple": shape}}
    return model.assign_attrs(hkopa_source=json.dumps(source))


DAMAGE = {
    "no factors": lambda m: m.drop_vars("factors"),
    "no attributes": lambda m: m.drop_attrs(),
    "garbled source": lambda m: m.assign_attrs(hkopa_source="{"),
    "huge configuration": lambda m: m.assign(config=m["config"] * 0 + 2**30),
    "negative tile": lambda m: m.assign(tile=-m["tile"]),
    "huge shape": lambda m: with_shape(m, [10**9, 36]),
    "small shape": lambda m: with_shape(m, [2, 36]),
    "too many terms": lambda m: m.assign(n_terms=m["n_terms"] + 10**9),
    "lost terms": lambda m: m.assign(n_terms=m["n_terms"] * 0),
    "lost factors": lambda m: m.assign(factors=m["factors"] * 0),
    "unreadable factors": lambda m: m.assign(factors=m["factors"] * np.nan),
    "short factors": lambda m: m.isel(parameter=slice(20)),
    "lost offset": lambda m: m.assign(offset=m["offset"] * 0),
    "one axis": lambda m: m.isel(axis=[0]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_model_is_refused(air, damage):
    model = DAMAGE[damage](air[:1].hkopa.fit(n_terms=2, center=True))
    for use in (
        model.hkopa.to_kronecker_sum,
        model.hkopa.reconstruct,
        lambda: model.chunk().hkopa.reconstruct().compute(),
    ):
        with pytest.raises(ValueError, match="damaged"):
            use()


def test_a_newer_format_is_refused(air):
    with pytest.raises(ValueError, match="version 5, which is newer"):
        air.hkopa.fit(n_terms=1).assign_attrs(hkopa_format_version=5).hkopa.reconstruct()
    with pytest.raises(ValueError, match="not an hkopa model"):
        xr.Dataset({"air": air}).hkopa.summary()
