"""Every kind of model by every route, and a record of the code that each fit went through."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import dask
import numpy as np
import xarray as xr

from xr_hkopa._blocks.dense import DenseSolver
from xr_hkopa._blocks.sparse import SparseSolver
from xr_hkopa._dask.chunked.large_factors import LazyModel
from xr_hkopa._dask.chunked.residual import ChunkedResidual
from xr_hkopa._dense import eofs
from xr_hkopa._dense.residual.dense import DenseResidual

DIMS = ("time", "lat", "lon")
CHUNKS = {"time": 6, "lat": 13, "lon": 20}
EOFS = [{"time": 12}] * 3
BLOCK = {"lat": 10, "lon": 16}
#: The code that tells the routes apart.
SPIES = {
    "in memory": (DenseResidual, "__init__"),
    "in chunks": (ChunkedResidual, "__init__"),
    "lazy factors": (LazyModel, "__init__"),
    "gram": (eofs, "_long_vectors"),
    "dense prices": (DenseSolver, "price"),
    "sparse prices": (SparseSolver, "price"),
    "sparse in one read": (SparseSolver, "fit_region"),
}


@dataclass
class Case:
    options: dict
    #: What must run. With gaps that move, "gram" gives way to ``otherwise``.
    route: str
    chunks: dict | None = None
    dims: tuple = DIMS
    never: set = field(default_factory=set)
    otherwise: str | None = None

    def fit(self, data, **more):
        data = data if self.chunks is None else data.chunk(self.chunks)
        return data.hkopa.fit(self.dims, **self.options | more)


def chunked(options, route="in chunks", **more):
    return Case(options | {"out_of_core": True}, route, CHUNKS, **more)


CASES = {
    "search": Case({"n_terms": 3}, "in memory", never={"in chunks"}),
    "maps": Case({"n_terms": 2}, "in memory", {"time": 4}, DIMS[1:], {"in chunks"}),
    "budget": Case({"budget": 0.1, "center": True}, "in memory"),
    "rmse": Case({"rmse": 0.6}, "in memory"),
    "eofs": Case({"configs": EOFS, "center": "time"}, "gram", otherwise="in memory"),
    "anomalies": Case({"n_terms": 2, "center": "time"}, "in memory"),
    "chunked search": chunked({"n_terms": 3}),
    "chunked error": chunked({"rel_error": 0.1, "center": "time"}),
    "chunked eofs": chunked({"configs": EOFS}, "gram", otherwise="in chunks"),
    "compressed": chunked({"configs": [(3, 4, 6)] * 2, "solver": "svd_compressed"}),
    "large": chunked({"configs": EOFS, "max_factor_size": 50, "center": "time"}, "lazy factors"),
    "blocks": Case({"n_terms": 2, "block": BLOCK}, "in memory", never={"dense prices"}),
    "priced": Case({"rel_error": 0.1, "block": BLOCK}, "dense prices", CHUNKS),
    "priced maps": Case({"budget": 0.3, "block": BLOCK}, "dense prices", {"time": 5}, DIMS[1:]),
    "auto": Case({"budget": 0.1, "block": "auto"}, "dense prices"),
    "sparse": Case({"sparse": True, "rmse": 0.3}, "sparse in one read", never={"sparse prices"}),
    "sparse maps": Case(
        {"sparse": True, "budget": 0.2}, "sparse in one read", {"time": 5}, DIMS[1:]
    ),
    "sparse blocks": Case({"sparse": True, "rel_error": 0.04, "block": BLOCK}, "sparse prices"),
    "sparse in two reads": chunked(
        {"sparse": True, "budget": 0.15, "block": BLOCK},
        "sparse prices",
        never={"sparse in one read"},
    ),
}


@contextmanager
def spying():
    """Counts the calls of each of ``SPIES``."""
    calls = Counter()

    def counted(name, original):
        def call(*arguments, **keywords):
            calls[name] += 1
            return original(*arguments, **keywords)

        return call

    patches = [
        mock.patch.object(owner, name, counted(label, getattr(owner, name)))
        for label, (owner, name) in SPIES.items()
    ]
    for patch in patches:
        patch.start()
    try:
        with dask.config.set(scheduler="sync"):
            yield calls
    finally:
        mock.patch.stopall()


def field_of(gaps="none", dtype="f4", seed=0, start="2001-01-01", periods=12):
    """Waves with noise, on an awkward grid. ``gaps`` is "none", "land" or "clouds"."""
    rng = np.random.default_rng(seed)
    t, y, x = np.ogrid[:periods, :24, :36]
    values = 15 + 9 * np.cos(y / 5) + 3 * np.sin(x / 4 + y / 6 + t / 2) + np.cos(x * y / 70 + t)
    values = values + rng.normal(scale=0.2, size=values.shape)
    missing = (gaps != "none") & (((y < 10) & (x < 16)) | (np.hypot(y - 17, x - 25) < 4))
    missing = missing | (gaps == "clouds") & (rng.random(values.shape) < 0.2)
    coords = {
        "time": xr.date_range(start, periods=periods, freq="MS"),
        "lat": np.linspace(-69, 69, 24),
        "lon": np.arange(0.0, 360, 10),
    }
    values = np.where(missing, np.nan, values).astype(dtype)
    return xr.DataArray(values, coords, DIMS, "sst", {"units": "K"})


def area_of(data):
    return np.cos(np.deg2rad(data["lat"]))
