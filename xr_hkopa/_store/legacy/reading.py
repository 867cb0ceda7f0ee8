"""Reading any cells of a variable, from the blocks that hold them and no others."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays.geometry import by_block, outer
from ..._arrays.types import Array, Shape
from ..._codec.fields import Cursor
from ..._codec.legacy.payload import decode
from ..errors import DamagedArchiveError, damage, replaced
from ..keys import Keys
from . import log, pages
from .manifest import Entry, Part


def writes(part: Part, indices: Sequence[Array]) -> Iterator[Part]:
    """The writes that the indices touch."""
    if len(part.lengths) < 2:
        yield part
        return
    edges = np.cumsum([0, *part.lengths])
    numbers = np.unique(np.searchsorted(edges, indices[part.axis] - part.start[part.axis], "right"))
    for number in numbers[(numbers > 0) & (numbers < len(edges))].tolist():
        yield part.write(number - 1, int(edges[number - 1]))


def _pieces(
    keys: Keys, entry: Entry, indices: Sequence[Array]
) -> Iterator[tuple[list[Array], Array]]:
    """Where in the indices some cells lie, and their values."""
    dtype = np.dtype(entry.dtype)
    for part in (write for run in entry.parts for write in writes(run, indices)):
        sides = list(zip(indices, part.start, part.shape, strict=True))
        here = [np.flatnonzero((index >= at) & (index < at + size)) for index, at, size in sides]
        within = [index[found] - at for (index, at, _), found in zip(sides, here, strict=True)]
        if part.values is not None:
            yield here, np.array(part.values, dtype)[within[0]]
            continue
        for touched in itertools.product(*map(by_block, within, part.block)):
            block = tuple(number for number, _, _ in touched)
            cells = _read_block(keys, entry, part, block, [there for _, _, there in touched])
            yield [found[run] for found, (_, run, _) in zip(here, touched, strict=True)], cells


def block_shape(part: Part, block: Shape) -> Shape:
    sides = zip(block, part.block, part.shape, strict=True)
    return tuple(min(step, size - number * step) for number, step, size in sides)


def fill_of(entry: Entry) -> Array:
    """The value (1,) that format 1 gives to missing cells."""
    dtype = np.dtype(entry.dtype)
    return np.array([(*entry.fills, np.nan if dtype.kind == "f" else 0)[0]]).astype(dtype)


def _read_block(keys: Keys, entry: Entry, part: Part, block: Shape, indices: list[Array]) -> Array:
    path = part.path_of(block)
    cursor = Cursor(pages.read(keys, path, block))
    fill = fill_of(entry)[0] if entry.target else None
    try:
        with np.errstate(all="ignore"):  # only damaged bytes overflow
            cells = decode(cursor, block_shape(part, block), np.dtype(entry.dtype), fill)
    except (ValueError, ArithmeticError, LookupError, TypeError, RecursionError) as error:
        raise damage(keys, f"chunk '{pages.key(path, block)}' is wrong: {error}") from None
    return np.asarray(cells[outer(indices)])


def read_cells(keys: Keys, origin: str, entry: Entry, indices: Sequence[Array]) -> Array:
    """The cells at ``np.ix_(*indices)``, of the archive that ``origin`` began."""
    shape = tuple(map(len, indices))
    out = None
    try:
        for here, cells in _pieces(keys, entry, indices):
            if cells.shape == shape:
                return cells
            out = np.empty(shape, entry.dtype) if out is None else out
            out[outer(here)] = cells
    except DamagedArchiveError:
        if (now := log.load(keys)) is None or now.origin != origin:
            raise replaced(keys) from None
        raise
    return np.empty(shape, entry.dtype) if out is None else out
