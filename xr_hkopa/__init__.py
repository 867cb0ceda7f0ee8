"""Hybrid Kronecker product approximation for xarray, Dask and Zarr.

Importing this package gives xarray's objects the ``.hkopa`` accessor.
"""

import typing as _typing

from ._api import denoise, fill, fit, rearrange, unrearrange
from ._arrays.terms import Term
from ._model.block_sum import BlockSum
from ._model.history import Step
from ._model.kronecker_sum import KroneckerSum
from ._paper.gram_schmidt import orthogonalize
from ._plot import register as _register_plots
from ._store.report import CompressionReport
from ._xarray.accessor import concat
from ._xarray.accessor import register as _register_accessors

if _typing.TYPE_CHECKING:
    from ._codec.compressor import Compressor
    from ._store.codec import Codec

__all__ = [
    "BlockSum",
    "Codec",
    "CompressionReport",
    "Compressor",
    "KroneckerSum",
    "Step",
    "Term",
    "concat",
    "denoise",
    "fill",
    "fit",
    "orthogonalize",
    "rearrange",
    "unrearrange",
]


def __getattr__(name: str) -> type:
    """The codecs need Zarr and Numba, which are slow to import."""
    if name == "Codec":
        from ._store.codec import Codec

        return Codec
    if name == "Compressor":
        from ._codec.compressor import Compressor

        return Compressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register_accessors()
_register_plots()
