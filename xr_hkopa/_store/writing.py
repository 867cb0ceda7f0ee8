"""The Dask tasks that put some cells into the chunks of an array."""

from __future__ import annotations

import hashlib
import itertools
import math
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from .._arrays.geometry import (
    block_at,
    box_at,
    boxes,
    corner_of,
    edges_within,
    extent,
    moved_by,
    overlap,
    placed_boxes,
    places_under,
    relative,
    whole,
)
from .._arrays.sizes import TASK_NUMBERS
from .._arrays.types import Array, Box, Shape
from .._codec import chunks
from .._codec.rewriting import Chunk
from .._codec.targets import Errors, Target
from .._dask.regrouping import in_chunks_of, regrouped
from .._dask.stacks import TASKS_PER_CORE, task_chunks
from .._dask.threads import one_blas_thread
from . import parts
from .errors import damage
from .manifest import Entry, fill_of
from .staging import Access, Staging, staged

#: The most chunks of one write. Dask's graph takes about 4 kB and 30 microseconds for each.
MOST_CHUNKS = 2**21
#: The advice to fit time too rests on windows of this side, from so many maps.
SAMPLE_SIDE = 64
SAMPLE_MAPS = 16


@dataclass(frozen=True)
class Write:
    """Cells for a box of one array."""

    path: str
    entry: Entry
    #: Zarr's metadata of the array, as it will be.
    document: dict[str, Any]
    start: Shape
    shape: Shape
    #: For a field: what is kept exact, and the bounds, which broadcast against the cells.
    target: Target = Target()  # noqa: RUF009 (it is immutable)
    bounds: Mapping[str, Array] = field(default_factory=dict)
    #: The shape that the array had. Chunks beyond it hold nothing to keep.
    old_shape: Shape | None = None
    #: The looped axis along which the first maps give a sample, if one is wanted.
    sampled: int | None = None

    @property
    def box(self) -> Box:
        return box_at(self.start, self.shape)

    @property
    def looped(self) -> list[int]:
        return [axis for axis, dim in enumerate(self.entry.dims) if dim not in self.entry.fitted]

    @property
    def n_chunks(self) -> int:
        return math.prod(map(len, places_under(self.box, self.entry.chunks)))

    def had_chunk(self, index: Shape) -> bool:
        if self.old_shape is None:
            return False
        return replace(self.entry, shape=self.old_shape).holds_chunk(index)

    def old_keys(self) -> Iterator[str]:
        """The chunks that this write touches, and that the array had."""
        touched = itertools.product(*places_under(self.box, self.entry.chunks))
        return (self.entry.chunk_key(self.path, index) for index in filter(self.had_chunk, touched))


@dataclass(frozen=True)
class Written:
    """What became of one chunk."""

    key: str
    #: Where it is staged, or None if it has not changed.
    folder: str | None
    #: Checksums of its bytes before the write, and of the cells that it was given.
    before: int = 0
    digest: int = 0
    nbytes: int = 0
    #: For each slice, by its place along the looped dimensions.
    errors: Mapping[Shape, Errors] = field(default_factory=dict)
    sample: Array | None = None


def checksum(data: bytes | None) -> int:
    return 0 if data is None else int.from_bytes(hashlib.sha256(data).digest()[:8])


def chunk_keys(path: str, array: Any, box: Box) -> list[str]:
    """The keys under which a Zarr array keeps the cells of a box."""
    touched = itertools.product(*places_under(box, array.shards or array.chunks))
    return [f"{path}/{array.metadata.encode_chunk_key(index)}" for index in touched]


@dataclass(frozen=True)
class Job:
    access: Access
    write: Write
    #: The folders of earlier attempts at the same write, whose finished chunks may be kept.
    earlier: tuple[str, ...] = ()
    #: Whether to read each chunk back, because its old cells are about to go.
    verify: bool = False
    #: Whether to take a checksum of the cells, by which a call that is made again is known.
    needs_digest: bool = False
    #: Whether to measure only, and write nothing.
    is_dry: bool = False

    def _sample(self, cells: Array, box: Box) -> Array | None:
        axis = self.write.sampled
        others = [side.start for k, side in enumerate(box) if k != axis]
        if axis is None or any(others) or box[axis].start >= SAMPLE_MAPS:
            return None
        window = [slice(max(n - SAMPLE_SIDE, 0) // 2, (n + SAMPLE_SIDE) // 2) for n in cells.shape]
        window[axis] = slice(SAMPLE_MAPS)
        return cells[tuple(window)].copy()

    def _encoded(
        self, chunk: Chunk, cells: Array, box: Box, own: Box
    ) -> tuple[Chunk, int, dict[Shape, Errors]]:
        """Put the cells of a ``box`` of the array into a chunk, whose own box is ``own``."""
        write = self.write
        looped = write.looped
        bounds = parts.within(write.bounds, relative(box, write.box))
        pieces = []
        errors: dict[Shape, Errors] = {}
        for part, target in parts.parts(cells, write.target, bounds, looped):
            placed = moved_by(part, corner_of(box))
            corner = corner_of(placed)
            inner = relative(placed, own)
            chunk, found = chunk.with_cells(inner, cells[part], target)
            pieces.append(chunk.pieces[-1])
            place = tuple(corner[axis] for axis in looped)
            if found.norm and any(extent(part)[axis] > 1 for axis in looped):
                worst = parts.worst_slices(cells[part], chunk.cells(inner), target, looped)
                for number, each in enumerate(worst):
                    errors[*corner, -1, number] = replace(found, data=each.data, norm=each.norm)
            else:
                errors[place] = errors.get(place, Errors()) + found
        return chunk, len(chunks.pack(pieces)), errors

    def _put(self, staging: Staging, key: str, data: bytes) -> str:
        for folder in self.earlier:
            if staging.keys.get(staged(folder, key)) == data:
                return folder
        staging.put(key, data)
        if self.verify and staging.get(key) != data:
            raise OSError(f"chunk '{key}' of {staging.keys} does not read back as it was written")
        return staging.folder

    def _field_chunk(self, staging: Staging, index: Shape, given: Array, window: Box) -> Written:
        """Write the part of the cells in a ``window`` that falls in one chunk."""
        entry = self.write.entry
        own = block_at(index, entry.chunks)
        box = overlap(own, window)
        cells = given[relative(box, window)]
        key = entry.chunk_key(self.write.path, index)
        chunk = Chunk(entry.chunks, cells.dtype, fill_of(cells.dtype))
        old = None
        if self.write.had_chunk(index) and not self.is_dry:
            old = staging.get(key)
            try:
                if old is None:
                    raise ValueError("it is missing")
                # Even past the end that we know of, it may hold steps that were appended meanwhile.
                chunk = chunk if box == own else chunk.holding(old)
            except ValueError as error:
                # A write of all that the chunk holds repairs it. Any other would hide the loss.
                if box != overlap(own, whole(entry.shape)):
                    problem = f"chunk '{key}' cannot be added to, as {error}"
                    raise damage(staging.keys, problem) from None
        chunk, nbytes, errors = self._encoded(chunk, cells, box, own)
        data = chunk.to_bytes()
        folder = None if self.is_dry or data == old else self._put(staging, key, data)
        digest = self._digest(cells)
        return Written(key, folder, checksum(old), digest, nbytes, errors, self._sample(cells, box))

    def _digest(self, cells: Array) -> int:
        if not self.needs_digest:
            return 0
        if cells.dtype.kind in "OT":
            return zlib.crc32(repr(cells.tolist()).encode())
        return zlib.crc32(np.ascontiguousarray(cells).reshape(-1).view("u1").data)

    def put_plain(self, staging: Staging, cells: Array, box: Box) -> list[Written]:
        """Write through Zarr's own codecs."""
        write = self.write
        array = staging.array(write.path, write.document)
        keys = chunk_keys(write.path, array, box)
        if self.is_dry:
            return [Written(keys[0], None, digest=self._digest(cells))]
        before = [0 if write.old_shape is None else checksum(staging.get(key)) for key in keys]
        array[box] = cells
        digests = [self._digest(cells), *[0] * len(keys)]
        return [
            Written(key, staging.folder, old, digest)
            for key, old, digest in zip(keys, before, digests, strict=False)
        ]

    def __call__(self, cells: Array, corner: Shape) -> tuple[list[Written], Any]:
        """Write the cells that start at ``corner``. The second result is for ``Access.collect``."""
        entry = self.write.entry
        cells = np.asarray(cells, entry.dtype)
        staging = self.access.open()
        window = box_at(corner, cells.shape)
        if not entry.target:
            return self.put_plain(staging, cells, window), self.access.receipt(staging)
        touched = itertools.product(*places_under(window, entry.chunks))
        with one_blas_thread():
            written = [self._field_chunk(staging, index, cells, window) for index in touched]
        return written, self.access.receipt(staging)


def lazily(data: Any, job: Job) -> Delayed:
    """A list of the job's results. Computing it writes the chunks."""
    write = job.write
    looped = write.looped if write.entry.target else []
    return by_chunks(job, data, write.box, write.entry.chunks, looped)


def _window(data: Any, box: Box, chunks: Shape) -> Any:
    if extent(box) == data.shape:
        return data
    is_sliceable = isinstance(data, np.ndarray) or dask.is_dask_collection(data)
    return (data if is_sliceable else in_chunks_of(data, chunks))[box]


def _serve_as_tasks(data: Any, chunks: Shape) -> bool:
    """Whether Dask chunks hold whole ``chunks``, and are small and many enough not to be cut up."""
    if not hasattr(data, "chunksize") or data.npartitions < TASKS_PER_CORE * CPU_COUNT:
        return False
    sides = zip(data.chunksize, chunks, strict=True)
    return math.prod(data.chunksize) <= TASK_NUMBERS and all(own % n == 0 for own, n in sides)


def by_chunks(
    task: Callable[..., Any], data: Any, box: Box, chunks: Shape, looped: Sequence[int] = ()
) -> Delayed:
    """Lazily, a list of ``task(cells, corner)`` for data that lies in a box of an array.

    No two tasks share one of the array's ``chunks``. Small ones are grouped along the ``looped``
    axes.
    """
    shape = extent(box)
    sides = list(chunks)
    given = getattr(data, "chunksize", shape)
    counts = task_chunks(
        tuple(-(-shape[axis] // sides[axis]) for axis in looped),
        tuple(-(-given[axis] // sides[axis]) for axis in looped),
        math.prod(map(min, sides, shape)),
    )
    for axis, count in zip(looped, counts, strict=True):
        sides[axis] *= count
    if _serve_as_tasks(data, chunks):
        sides = [max(pair) for pair in zip(sides, given, strict=True)]

    # The data may start within a chunk. The cells up to the first edge are then a part apart.
    cuts = [
        sorted({0, min(-side.start % n, size), size})
        for side, n, size in zip(box, chunks, shape, strict=True)
    ]
    name = f"hkopa-chunk-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {}
    sources = []
    for part in boxes(cuts):
        source = regrouped(_window(data, part, tuple(sides)), tuple(sides))
        sources.append(source)
        for index, own in placed_boxes(edges_within(moved_by(part, corner_of(box)), sides)):
            tasks[name, len(tasks)] = (partial(task, corner=corner_of(own)), (source.name, *index))
    tasks[name] = (list, list(tasks))
    # Optimising takes time, and gains nothing for a plain read.
    if any(len(source.dask.layers) > 2 for source in sources):
        sources = list(dask.optimize(*sources))
    return Delayed(name, HighLevelGraph.from_collections(name, tasks, dependencies=sources))
