"""Cutting a variable into blocks, and the Dask tasks that encode and store them."""

from __future__ import annotations

import hashlib
import math
import operator
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.thresholds import LONE_CELLS
from ..._arrays.tiling import boxes, regular_edges, shrink_to
from ..._arrays.types import Array, Shape
from ..._dask.regrouping import regrouped
from ..._dask.stacks import task_chunks
from ..._dask.threads import one_blas_thread
from ..block.encode import encode, measure
from ..block.payload import exact_payload, version_of
from ..block.targets import Errors
from . import pages
from .manifest import Entry, Part
from .stores import Keys
from .workers import Access

#: Cells of a block by default. Encoding takes about 70 bytes a cell.
BLOCK_CELLS = 2**21
#: A stack is cut along its first dimension down to this length before its maps are cut. Whether a
#: joint fit would be smaller is judged on a sample that is as long.
LEAST_STEPS = 32
#: It is always cut to this length, since its EOFs take time as the square of that.
MOST_STEPS = 384


@dataclass(frozen=True)
class Stored:
    path: str
    index: Shape
    nbytes: int
    errors: Errors
    sample: Array | None
    #: The oldest format that can hold the block.
    version: int


def default_block(
    sizes: Mapping[str, int], given: Mapping[str, int], is_lone: bool
) -> dict[str, int]:
    """Block sizes for the dimensions in ``sizes``, keeping those ``given``.

    ``is_lone`` tells of a single slice under ``rel_error`` that is not on Dask.
    """
    if is_lone and not given and len(sizes) == 2 and math.prod(sizes.values()) <= LONE_CELLS:
        return dict(sizes)
    block = {dim: given[dim] for dim in sizes if dim in given}
    first, *rest = sizes
    if first not in block and len(sizes) > 2:
        longest = max(
            BLOCK_CELLS // math.prod(min(block.get(d, math.inf), sizes[d]) for d in rest),
            LEAST_STEPS,
        )
        block[first] = int(longest := min(longest, MOST_STEPS))
        if sizes[first] > longest:  # blocks of even length, with no stub at the end
            block[first] = math.ceil(sizes[first] / math.ceil(sizes[first] / longest))
    free = [dim for dim in sizes if dim not in block]
    remaining = BLOCK_CELLS // math.prod(min(step, sizes[dim]) for dim, step in block.items())
    cut = shrink_to(tuple(sizes[dim] for dim in free), max(remaining, 2**10))
    return block | dict(zip(free, cut, strict=True))


@dataclass(frozen=True)
class Job:
    """Writing one variable."""

    access: Access
    entry: Entry
    part: Part
    #: The arrays of earlier attempts at the same write, whose finished blocks may be kept.
    earlier: tuple[str, ...]
    #: Whether to read each block back, because something else is about to be removed.
    verify: bool
    #: The looped axis along which the first blocks give a sample, if one is wanted.
    sampled: int | None

    def sample(self, values: Array, index: Shape) -> Array | None:
        others = [i for axis, i in enumerate(index) if axis != self.sampled]
        if self.sampled is None or any(others) or index[self.sampled] >= LEAST_STEPS:
            return None
        side = math.isqrt(SAMPLE_CELLS // LEAST_STEPS)
        starts = (max(size - side, 0) // 2 for size in values.shape)
        return values[tuple(slice(at, at + side) for at in starts)].copy()

    def store(self, keys: Keys, values: Array, index: Shape) -> Stored:
        target = self.entry.bound
        sample = self.sample(values, index)
        exact = b"" if target else exact_payload(values)
        source = exact or np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        fingerprint = hashlib.sha256(source).digest()[: pages.FINGERPRINT]
        for path in self.earlier:
            with suppress(pages.DamagedArchiveError):  # not yet written, or cut short
                old, payload, nbytes = pages.read(keys, path, index)
                if old == fingerprint:
                    errors = measure(values, payload, target) if target else Errors()
                    return Stored(path, index, nbytes, errors, sample, version_of(payload))
        payload, errors = encode(values, target) if target else (exact, Errors())
        [path] = self.part.paths
        nbytes = pages.write(keys, path, index, fingerprint, payload)
        if self.verify:
            pages.read(keys, path, index)
        return Stored(path, index, nbytes, errors, sample, version_of(payload))

    def __call__(self, values: Array, corner: Shape) -> tuple[list[Stored], Any]:
        """Store the blocks of a chunk. The second result is for ``Access.collect``."""
        values = np.asarray(values, self.entry.dtype)
        block = self.part.block
        keys = self.access.open()
        stored = []
        with one_blas_thread():
            for box in boxes(regular_edges(values.shape, block)):
                sides = zip(corner, box, block, strict=True)
                index = tuple((at + side.start) // step for at, side, step in sides)
                stored.append(self.store(keys, values[box] if box else values, index))
        return stored, self.access.receipt(keys)


def store_part(data: Any, job: Job) -> Any:
    """Lazily, the result of the job for each chunk. Computing it writes the blocks."""
    entry = job.entry
    part = job.part
    chunk = list(map(min, part.block, part.shape))
    looped = [
        axis for axis, dim in enumerate(entry.dims) if entry.target and dim not in entry.fitted
    ]
    given = getattr(data, "chunksize", part.shape)
    sizes = task_chunks(
        tuple(part.shape[i] for i in looped), tuple(given[i] for i in looped), math.prod(chunk)
    )
    for axis, size in zip(looped, sizes, strict=True):
        chunk[axis] = size
    (source,) = dask.optimize(regrouped(data, tuple(chunk)))
    name = f"hkopa-compress-{uuid.uuid4().hex}"
    tasks = dict[Any, Any]()
    for index in np.ndindex(source.numblocks):
        corner = tuple(map(operator.mul, index, chunk))
        tasks[(name, 0, *index)] = (partial(job, corner=corner), (source.name, *index))
    tasks[name] = (list, list(tasks))
    return Delayed(name, HighLevelGraph.from_collections(name, tasks, dependencies=[source]))
