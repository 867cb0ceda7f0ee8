"""Groups of terms as plain arrays, which is how kernels take them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._arrays.terms import Group
from .._arrays.types import Array


class Packed(NamedTuple):
    #: The configuration of each group: (groups, ndim).
    configs: Array
    #: For each group, its start in ``factors``, its rank, and the sizes of ``a`` and ``b``:
    #: (groups, 4).
    sizes: Array
    #: Each group's left and right factor, transposed, end to end.
    factors: Array


def pack(groups: Sequence[Group], dtype: DTypeLike = np.float64) -> Packed:
    sizes = []
    factors = []
    at = 0
    for group in groups:
        sizes.append((at, group.rank, len(group.left), len(group.right)))
        factors += [group.left.T, group.right.T]
        at += group.left.size + group.right.size
    configs = np.array([group.config for group in groups])
    return Packed(configs, np.array(sizes), np.concatenate(factors, axis=None, dtype=dtype))
