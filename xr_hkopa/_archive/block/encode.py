"""Encoding one block so that its bound holds, as measured on what will be decoded."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.inputs import suspect_fill_values, warn_of_fill_values
from ..._arrays.types import Array
from .modelling import Modeller
from .original import Original
from .payload import decode, exact_payload
from .targets import Errors, Target

#: A candidate is compared with plainer ones once it takes these shares of the raw bytes.
POOR_FOR_FLOATS = 0.2
POOR_FOR_INTEGERS = 0.03


def _can_be_modelled(original: Original) -> bool:
    dtype = original.values.dtype
    moments = original.moments
    if dtype.kind in "iu":
        return moments.count > 0 and max(-moments.low, moments.high) < 2**53
    if dtype.kind != "f" or dtype.itemsize > 8 or original.target.is_lossless:
        return False
    return math.isfinite(moments.high - moments.low)


def measure(values: Array, payload: bytes, target: Target) -> Errors:
    """The errors of a payload that was stored for these values."""
    return Original(values, target).measured(decode(payload, values.shape, values.dtype))


def encode(values: Array, target: Target, warn: bool = True) -> tuple[bytes, Errors]:
    """The smallest payload found that meets the target, and its errors."""
    if values.dtype.kind not in "biuf":
        return exact_payload(values), Errors()
    original = Original(np.ascontiguousarray(values), target)
    if warn and target.kind != "pointwise_error" and not target.is_lossless:
        suspects = suspect_fill_values(original.observed, original.moments)
        warn_of_fill_values(suspects - set(target.keep))
    poor = POOR_FOR_FLOATS if values.dtype.kind == "f" else POOR_FOR_INTEGERS
    found = []
    for block, cells in Modeller(original).candidates() if _can_be_modelled(original) else ():
        places = original.to_patch(cells)
        patches = original.values.reshape(-1)[places]
        cells[np.unravel_index(places, cells.shape)] = patches
        errors = original.measured(cells)
        if target.is_met_by(errors):
            payload = block.to_bytes(places, patches)
            if len(payload) <= poor * values.nbytes:
                return payload, errors
            found.append((payload, errors))
    exact = exact_payload(values, level=1 if found else 6)
    found.append((exact, original.measured(original.values)))
    return min(found, key=lambda pair: len(pair[0]))
