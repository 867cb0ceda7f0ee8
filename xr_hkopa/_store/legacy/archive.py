"""An old archive, offered as a current one is, and its move into the current format."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays.geometry import block_at, box_at, extent, overlap, places_under, relative
from ..._arrays.types import Array, Box, Shape
from ..._codec import chunks
from ..._codec.payload import of_old
from ..documents import Documents
from ..errors import damage, incomplete
from ..keys import NODE, Keys
from ..manifest import Entry, Manifest
from . import log, manifest, pages, reading


def _writes(entry: manifest.Entry) -> list[manifest.Part]:
    everything = [np.arange(size) for size in entry.shape]
    return [write for part in entry.parts for write in reading.writes(part, everything)]


def _current(entry: manifest.Entry) -> Entry:
    """A chunk is as large as the largest block, so a block spans two at most along an axis."""
    blocks = [entry.block, *(part.block for part in entry.parts if part.values is None)]
    largest = tuple(map(max, zip(*blocks, strict=True)))
    return Entry(
        entry.dims,
        entry.shape,
        entry.dtype,
        largest,
        entry.fitted,
        entry.target,
        entry.target,
        entry.fills,
        entry.keep,
        entry.packing,
        entry.labels,
    )


class OldArchive:
    def __init__(self, keys: Keys, state: manifest.Manifest) -> None:
        self.keys = keys
        self._state = state
        root = {key: value for key, value in state.labels.items() if key != "groups"}
        variables = {name: _current(entry) for name, entry in state.variables.items()}
        self.manifest = Manifest(variables, {"/": root, **state.labels.get("groups", {})})
        self.documents = Documents({})
        self.commit = f"{state.generation}-{state.writer}"

    def read(self, name: str, indices: Sequence[Array]) -> Array:
        return reading.read_cells(
            self.keys, self._state.origin, self._state.variables[name], indices
        )

    def own_keys(self) -> list[str]:
        """The keys that hold the archive, but for the root. Others may lie beside them."""
        parts = [part for entry in self._state.variables.values() for part in entry.parts]
        paths = {path for part in parts for path in part.paths if not path.startswith(log.FOLDER)}
        groups = [f"{path.partition('/')[0]}/{NODE}" for path in paths]  # of format 1
        return [
            *groups,
            *(key for folder in (log.FOLDER, *paths) for key in self.keys.under(folder)),
        ]

    def chunks_of(self, name: str) -> Iterator[tuple[Shape, bytes]]:
        """The index and the bytes of each chunk of a field. Its blocks keep their payloads."""
        entry = self._state.variables[name]
        sides = self.manifest.variables[name].chunks
        blocks: dict[Shape, list[tuple[str, Shape, Box]]] = defaultdict(list)
        for part in _writes(entry):
            for block in np.ndindex(part.grid):
                corner = np.add(part.start, np.multiply(block, part.block)).tolist()
                sizes = reading.block_shape(part, block)
                box = box_at(corner, sizes)
                for index in itertools.product(*places_under(box, sides)):
                    blocks[index].append((part.path_of(block), block, box))
        for index, own in blocks.items():
            chunk = block_at(index, sides)
            pieces = []
            for path, block, box in own:
                shared = overlap(box, chunk)
                old = pages.read(self.keys, path, block)
                payload = of_old(old, extent(box), relative(shared, box), reading.fill_of(entry))
                pieces.append(chunks.Piece(relative(shared, chunk), None, payload))
            yield index, chunks.pack(pieces)


def find_old(keys: Keys, is_writer: bool = False) -> OldArchive | None:
    """A first write that was not finished is an error for a reader. A writer starts afresh."""
    state = log.load(keys)
    if state is not None and not state.generation and not is_writer:
        raise incomplete(keys)
    if state is None or not state.generation:
        return None
    try:
        return OldArchive(keys, state)
    except (TypeError, AttributeError) as error:
        raise damage(keys, f"its manifest cannot be read: {error!r}") from None
