"""What an old archive holds, and the checks on that before anything is allocated from it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._arrays.geometry import grid_of
from ..._arrays.types import Shape
from ..._codec.targets import KINDS

#: The last format that had such a manifest.
VERSION = 3
#: The most steps of a dimension, blocks of a variable, and cells of a block. A reader allocates a
#: block before it can check its size against a chunk.
MAX_COUNT = 2**28
#: The Zarr arrays of blocks: in format 2, and in format 1.
PATH = r"(hkopa_blocks/\d+/[0-9a-f]{16}|[A-Za-z0-9][A-Za-z0-9_-]*/\d+)-\d+"
_PATHS = re.compile(rf"({PATH}\n)*")


@dataclass(frozen=True)
class Part:
    """A box of one variable: what some writes in a row have added along one ``axis``."""

    start: Shape
    shape: Shape
    block: Shape
    axis: int = 0
    #: For each write, the Zarr array of its blocks, and its length along ``axis``.
    paths: tuple[str, ...] = ()
    lengths: Shape = ()
    #: For a single write that was resumed: other arrays, and the blocks that are there instead, as
    #: the ends of runs of block numbers.
    resumed: dict[str, list[int]] = field(default_factory=dict)
    #: The values of an index, held in place of any arrays, which saved a request in opening.
    values: tuple[Any, ...] | None = None

    @property
    def grid(self) -> Shape:
        """The grid of blocks of a single write."""
        return grid_of(self.shape, self.block)

    def path_of(self, index: Shape) -> str:
        """The path of a block of a single write."""
        for path, ends in self.resumed.items():
            if np.searchsorted(ends, np.ravel_multi_index(index, self.grid), "right") % 2:
                return path
        return self.paths[0]

    def write(self, number: int, offset: int) -> Part:
        """The part that one write made, which starts at this offset."""
        if not self.shape:
            return self
        start = list(self.start)
        shape = list(self.shape)
        length = self.lengths[number]
        start[self.axis], shape[self.axis] = start[self.axis] + offset, length
        paths = (self.paths[number],)
        return replace(self, start=tuple(start), shape=tuple(shape), paths=paths, lengths=(length,))

    def joined(self, later: Part) -> Part | None:
        """This part joined with the part that follows it, or None if they cannot be joined."""
        kinds = {(part.axis, part.block, part.values is None) for part in (self, later)}
        adjoins = self.start[self.axis] + self.shape[self.axis] == later.start[self.axis]
        if len(kinds) > 1 or self.resumed or later.resumed or not adjoins:
            return None
        shape = tuple(n + later.shape[k] * (k == self.axis) for k, n in enumerate(self.shape))
        values = None if self.values is None else self.values + (later.values or ())
        paths = self.paths + later.paths
        lengths = self.lengths + later.lengths
        return replace(self, shape=shape, paths=paths, lengths=lengths, values=values)


@dataclass(frozen=True)
class Entry:
    """One variable. Without a ``target``, it is kept exactly."""

    dims: tuple[str, ...]
    shape: Shape
    dtype: str
    block: Shape
    fitted: tuple[str, ...] = ()
    target: dict[str, float] = field(default_factory=dict)
    #: Values that mark missing cells in place of NaN, and values that stay exact.
    fills: tuple[float, ...] = ()
    keep: tuple[float, ...] = ()
    #: As for ``Target``, as long as the bound survives it in every block.
    packing: tuple[float, ...] = ()
    #: The lengths of a block that the user gave, which an append inherits.
    asked: dict[str, int] = field(default_factory=dict)
    #: Attributes and the like, which mean nothing to this layer.
    labels: dict[str, Any] = field(default_factory=dict)
    parts: tuple[Part, ...] = ()

    def grown(self, new: Entry, axis: int) -> Entry:
        """The entry with ``new`` laid at its end along an axis."""
        start = tuple(size * (k == axis) for k, size in enumerate(self.shape))
        shape = tuple(at + size for at, size in zip(start, new.shape, strict=True))
        parts = self.parts
        for part in (replace(part, start=start) for part in new.parts):
            joined = parts[-1].joined(part) if parts else None
            parts = (*parts[:-1], joined) if joined else (*parts, part)
        return replace(
            self, shape=shape, parts=parts, dtype=new.dtype, packing=new.packing, labels=new.labels
        )


@dataclass(frozen=True)
class Manifest:
    #: Counts the commits. At 0, there is nothing to read yet.
    generation: int = 0
    #: The last write, and the last that was no append.
    writer: str = ""
    origin: str = ""
    variables: dict[str, Entry] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)
    version: int = 2


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()
    }


def from_json(content: dict[str, Any], version: int) -> Manifest:
    variables = {}
    for name, fields in dict(content["variables"]).items():
        if version == 1:
            for part in fields["parts"]:
                part |= {"paths": [part.pop("path")], "lengths": part["shape"][:1]}
            lengths = zip(fields["dims"], fields["block"], strict=True)
            fields["asked"] = {dim: n for dim, n in lengths if dim in fields["fitted"]}
        parts = tuple(Part(**_tuples(part)) for part in fields.pop("parts"))
        variables[name] = Entry(**_tuples(fields), parts=parts)
    if not _are_whole([content["generation"]], 0, 2**62):
        raise ValueError("its generation is not a whole number")
    writers = content.get("writer", ""), content.get("origin", "")
    labels = dict(content["labels"])
    return Manifest(content["generation"], *writers, variables, labels, max(version, 2))


def _are_whole(numbers: Any, low: int, high: int) -> bool:
    return (
        set(map(type, numbers)) <= {int}
        and low <= min(numbers, default=low)
        and max(numbers, default=low) <= high
    )


def check(manifest: Manifest) -> None:
    for name, entry in manifest.variables.items():
        if not all(isinstance(text, str) for text in (name, *entry.dims, entry.dtype)):
            raise ValueError(f"{name!r} has a name, a dimension or a type that is no text")
        if problem := _problem(entry):
            raise ValueError(f"{name!r} {problem}")


def _problem(entry: Entry) -> str | None:
    ndim = len(entry.dims)
    dtype = np.dtype(entry.dtype)
    if not (len(entry.shape) == len(entry.block) == ndim and _are_whole(entry.shape, 0, MAX_COUNT)):
        return f"has shape {entry.shape}, and a dimension may have at most {MAX_COUNT} steps"
    if (
        dtype.kind not in "biufcmMSUTO"
        or dtype.itemsize > 2**24
        or not set(entry.target) <= set(KINDS)
    ):
        return "has an unknown type or target"
    if not all(isinstance(value, int | float) for value in (*entry.fills, *entry.keep)):
        return "has fill values or kept values that are no numbers"
    covered = None
    blocks = 0
    for part in entry.parts:
        sizes = part.start, part.shape, part.block
        if not all(len(s) == ndim and _are_whole(s, s is not part.start, 2**62) for s in sizes):
            return "has a part whose sizes are not whole numbers"
        # Each part must add to the box before it along one axis, so none overlaps or leaves a gap.
        axes = [axis for axis, at in enumerate(part.start) if at]
        if covered is None and not axes:
            covered = part.shape
        elif (
            covered
            and len(axes) == 1
            and covered == tuple(a or n for a, n in zip(part.start, part.shape, strict=True))
        ):
            covered = tuple(at + size for at, size in zip(part.start, part.shape, strict=True))
        else:
            return "has parts that overlap or leave a gap"
        if not (isinstance(part.lengths, tuple) and _are_whole(part.lengths, 1, MAX_COUNT)):
            return "has writes that do not make up its parts"
        if part.values is not None:
            if part.lengths or part.shape != np.array(part.values, dtype).shape:
                return "has other values than its shape calls for"
            continue
        if not all(_are_whole(ends, 0, MAX_COUNT) for ends in part.resumed.values()):
            return "has runs of blocks that are not whole numbers"
        if ndim and not (
            _are_whole([part.axis], 0, ndim - 1) and sum(part.lengths) == part.shape[part.axis]
        ):
            return "has writes that do not make up its parts"
        if len(part.paths) != max(len(part.lengths), 1) or not _PATHS.fullmatch(
            "\n".join([*part.paths, *part.resumed, ""])
        ):
            return "names a folder that is not one of ours"
        longest = [max(part.lengths) if k == part.axis else n for k, n in enumerate(part.shape)]
        blocks += math.prod(part.grid)
        if math.prod(map(min, part.block, longest)) > MAX_COUNT or blocks > MAX_COUNT:
            return f"has more than {MAX_COUNT} blocks, or one of more than {MAX_COUNT} cells"
    if covered != (entry.shape if math.prod(entry.shape) else None):
        return "has parts that do not make up its shape"
    return None
