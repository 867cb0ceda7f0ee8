"""The paper's central step: rearrange, take the leading singular triple, and fold it back.

Section 3.1, after Van Loan and Pitsianis (1993). ``rearrange`` lays each tile out as one row, which
turns ``kron(A, B)`` into ``outer(A, B)`` and keeps every sum of squares. So the nearest Kronecker
product is the nearest matrix of rank one.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._arrays.configs import tile_of
from .._arrays.terms import Group
from .._arrays.tiling import rearrange
from .._arrays.types import Array, Config


def leading_terms(array: Array, config: Config, rank: int = 1) -> Group:
    """The terms of one configuration that are nearest the array: equation (4) for a single one.

    Column ``k`` of ``left`` folds back into ``scale * A``, of shape ``config``. That of ``right``
    folds into ``B``, of the shape of a tile.
    """
    matrix = rearrange(array, config).astype(np.float64)
    # The default driver can fail to converge on a residual, whose rank earlier terms have lowered.
    u, scales, vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return Group(config, tile_of(config, array.shape), u[:, :rank] * scales[:rank], vt[:rank].T)


def rss_after_leading_term(array: Array, config: Config) -> float:
    """What the leading term leaves, which is the sum of squares in the criterion, equation (5)."""
    scales = np.linalg.svd(rearrange(array, config).astype(np.float64), compute_uv=False)
    return float(np.square(scales[1:]).sum())
