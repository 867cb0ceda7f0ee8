"""Weighted sums of part of a block that leave out its missing cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._arrays.geometry import bounding_box, extent, is_run, other_axes
from .._arrays.types import Array, Shape
from .base import TermSum


def sum_of_products(factors: Sequence[Array], shape: Shape, axes: Shape) -> Array:
    """Sum the product of factors that broadcast to (*shape, n), over ``axes``.

    The result is not broadcast.
    """
    operands: list[Any] = [np.ones(()), []]
    lengths = [1] * (len(shape) + 1)
    for factor in factors:
        varying = [axis for axis, size in enumerate(factor.shape) if size > 1]
        operands += [factor.squeeze().astype(float, copy=False), varying]
        lengths = list(map(max, lengths, factor.shape))
    kept = other_axes(axes, len(lengths))
    sums = np.einsum(*operands, [k for k in kept if lengths[k] > 1], optimize=len(factors) > 1)
    repeats = math.prod(shape[axis] // lengths[axis] for axis in axes)
    return np.reshape(sums * repeats, [lengths[axis] for axis in kept])


def _varies(factor: Array, axes: Shape) -> bool:
    return any(factor.shape[axis] > 1 for axis in axes)


def weighted_sums(
    model: TermSum, indices: Sequence[Array], factors: Sequence[Array], axes: Shape
) -> Array:
    """The cells at ``indices`` times ``factors`` (*cells, n), summed over ``axes``.

    It works on the model's factors, unless a factor varies along summed and other axes at once.
    """
    shape = tuple(map(len, indices))
    kept = other_axes(axes, len(shape))
    if any(_varies(factor, axes) and _varies(factor, kept) for factor in factors):
        return sum_of_products([model._cells(indices)[..., None], *factors], shape, axes)
    inner = [factor for factor in factors if not _varies(factor, kept)]
    weights: Array = reduce(np.multiply, inner, np.ones((1,) * (len(shape) + 1))).squeeze(kept)
    weights = np.broadcast_to(weights, (*(shape[axis] for axis in axes), weights.shape[-1]))
    box = bounding_box(indices)
    within = [index - side.start for index, side in zip(indices, box, strict=True)]
    if not all(is_run(within[axis]) for axis in axes):
        scattered = np.zeros((*(extent(box)[axis] for axis in axes), weights.shape[-1]))
        np.add.at(scattered, np.ix_(*(within[axis] for axis in axes)), weights)
        weights = scattered
    sums = model._contract(weights, axes, box)
    for place, axis in enumerate(kept):
        if not is_run(within[axis]):
            sums = sums.take(within[axis], place)
    outer = [factor.squeeze(axes) for factor in factors if _varies(factor, kept)]
    return reduce(np.multiply, outer, sums)
