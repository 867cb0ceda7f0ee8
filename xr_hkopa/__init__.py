"""Hybrid Kronecker product approximation for xarray, Dask and Zarr.

Importing this package gives xarray's objects the ``.hkopa`` accessor.
"""

from ._archive.report import CompressionReport
from ._core.gram_schmidt import orthogonalize
from ._core.history import Step
from ._core.model import KroneckerSum
from ._core.terms import Term
from ._dask.api import denoise, fill, fit, rearrange, unrearrange
from ._plot import register as _register_plots
from ._xarray.accessor import register as _register_accessors

__all__ = [
    "CompressionReport",
    "KroneckerSum",
    "Step",
    "Term",
    "denoise",
    "fill",
    "fit",
    "orthogonalize",
    "rearrange",
    "unrearrange",
]

_register_accessors()
_register_plots()
