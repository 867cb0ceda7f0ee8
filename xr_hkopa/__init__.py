"""Hybrid Kronecker product approximation for xarray, Dask and Zarr.

Importing this package gives xarray's objects the ``.hkopa`` accessor.
"""

from ._core.gram_schmidt import orthogonalize
from ._core.history import Step
from ._core.model import KroneckerSum
from ._core.terms import Term
from ._dask.api import fit, rearrange, unrearrange

__all__ = ["KroneckerSum", "Step", "Term", "fit", "orthogonalize", "rearrange", "unrearrange"]
