"""Where the rows of a packed model lie. Each fit that was joined into the model is a segment."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._arrays.geometry import (
    block_at,
    box_at,
    boxes,
    edges_within,
    grid_of,
    moved_by,
    overlap,
    places_under,
    relative,
)
from ...._arrays.types import Box, Shape
from ..checks import damaged
from ..schema import Origin


class Segment(NamedTuple):
    """A box of a slice, cut into regions of whole blocks. Each region has a row, in C order."""

    start: Shape
    shape: Shape
    block: Shape
    region: Shape

    @property
    def n_rows(self) -> int:
        return math.prod(grid_of(self.shape, self.region))

    @property
    def box(self) -> Box:
        return box_at(self.start, self.shape)

    def blocks(self, number: int) -> Iterator[Box]:
        """The windows of the blocks in the region with this number."""
        place = list(map(int, np.unravel_index(number, grid_of(self.shape, self.region))))
        region = overlap(moved_by(block_at(place, self.region), self.start), self.box)
        return boxes(edges_within(region, self.block))

    def numbers_under(self, box: Box) -> list[int]:
        """The numbers of the regions that a box touches. It must touch the segment."""
        shared = relative(overlap(box, self.box), self.box)
        places = np.ix_(*places_under(shared, self.region))
        return list(np.ravel_multi_index(places, grid_of(self.shape, self.region)).ravel().tolist())

    def moved(self, axis: int, by: int) -> Segment:
        start = list(self.start)
        start[axis] += by
        return self._replace(start=tuple(start))


def as_lists(segments: Sequence[Segment]) -> list[list[list[int]]]:
    return [[list(map(int, sizes)) for sizes in segment] for segment in segments]


def first_rows(segments: Sequence[Segment]) -> list[int]:
    """Where the rows of each segment start, and then the number of rows."""
    return [0, *itertools.accumulate(segment.n_rows for segment in segments)]


def segments_of(origin: Origin) -> list[Segment]:
    try:
        table = np.array(origin.segments)
    except ValueError:
        table = np.empty(0)
    is_sound = (
        table.dtype.kind == "i"
        and table.shape[1:] == (4, len(origin.shape))
        and (table[:, 0] >= 0).all()
        and (table[:, 1:] > 0).all()
        and (table[:, 0] + table[:, 1] <= origin.shape).all()
    )
    if not is_sound:
        raise damaged("its list of segments is unreadable")
    return [Segment(*map(tuple, fields)) for fields in table.tolist()]
