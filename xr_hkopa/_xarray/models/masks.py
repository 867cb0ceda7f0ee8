"""Reading the missing cells of a selection of a dense model."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..._arrays.geometry import is_run
from ..._arrays.types import Array
from .checks import altered, damaged
from .mask_packing import RUN, mask_checks
from .schema import MASK, MASK_CHECK
from .stored import Layout


def _unpack(packed: Array, checks: Array | None = None) -> Array:
    with np.errstate(invalid="ignore"):
        cast = packed.astype(np.uint8)
    # A check is NaN in a slice of format 1.
    if (cast != packed).any() or (
        checks is not None and (abs(mask_checks(cast) - 1.0 * checks) > 0).any()
    ):
        raise altered("its missing cells fail their check, though mask=False does without them")
    return np.unpackbits(cast, axis=-1).view(bool)


def missing(stored: Layout, like: xr.Variable | None = None) -> xr.Variable | None:
    """The mask of the selected cells, if there is a mask.

    It is lazy if ``like`` is, and in its chunks.
    """
    dataset, (*leading, last) = stored.dataset, stored.positions
    if MASK not in dataset.variables and MASK_CHECK not in dataset.variables:
        return None
    dims = [dim for position in leading for dim in position.dims]
    length = -(-stored.origin.shape[-1] // 8)
    index = np.asarray(last.values)
    expected = {"missing_byte": (MASK, length), "missing_run": (MASK_CHECK, -(-length // RUN))}
    runs = (
        (int(index.min()) // (8 * RUN), int(index.max()) // (8 * RUN) + 1) if last.size else (0, 1)
    )
    arrays = {}
    for dim, (name, size) in expected.items():
        if name in dataset.variables:
            if dataset.sizes.get(dim, 1) != size:
                raise damaged(f"its dimension {dim!r} does not suit shape {stored.origin.shape}")
            step = RUN if name == MASK else 1
            part = stored.variable(name, (*dims, dim))[..., runs[0] * step : runs[1] * step]
            arrays[name] = part.data
    if MASK not in arrays:  # which is right if there were no gaps
        checks = arrays[MASK_CHECK]
        arrays = {MASK: np.repeat(np.zeros_like(checks, np.uint8), RUN, -1), MASK_CHECK: checks}
    chunks = like.chunksizes if like is not None else {}
    if chunks or any(isinstance(array, da.Array) for array in arrays.values()):
        packed = da.asarray(arrays[MASK])
        sizes = [
            chunks.get(d, c) for d, c in zip((*stored.loop, *dims), packed.chunks, strict=False)
        ]
        count = -(-packed.chunksize[-1] // RUN)
        inputs = [
            da.asarray(array).rechunk((*sizes, count * step))
            for array, step in zip(arrays.values(), (RUN, 1), strict=False)
        ]
        wide = (*inputs[0].chunks[:-1], tuple(8 * size for size in inputs[0].chunks[-1]))
        bits = da.map_blocks(_unpack, *inputs, chunks=wide, meta=np.empty((0,) * len(wide), bool))
    else:
        bits = _unpack(*arrays.values())
    where: Any = index - runs[0] * 8 * RUN
    if last.ndim and is_run(where):
        where = slice(where[0], where[-1] + 1)
    found = xr.Variable((*stored.loop, *dims, *last.dims), bits[..., where])
    return found.chunk({dim: chunks[dim] for dim in found.dims}) if chunks else found
