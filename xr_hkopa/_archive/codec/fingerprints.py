"""Recognising the cells of a chunk that this process has decoded, where its bytes are not at hand.

From version 3.2, Zarr writes a whole shard without reading the old one. The codec then cannot keep
the old bytes of cells that are saved again, but it can still warn.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ..._arrays.types import Array

#: A chunk is sampled in this many runs, of as many cells each.
RUNS = 16
#: The fingerprints of the latest few thousand chunks. Threads may append to a deque at once.
_decoded: deque[frozenset[int]] = deque(maxlen=RUNS**3)


def _fingerprints(cells: Array) -> frozenset[int]:
    """A hash of each run. Runs of a few values, as on land, could be equal by chance."""
    starts = np.linspace(0, max(cells.size - RUNS, 0), RUNS).astype(int).tolist()
    runs = ((start, cells.flat[start : start + RUNS]) for start in starts)
    return frozenset(hash((start, run.tobytes())) for start, run in runs if len(np.unique(run)) > 2)


def remember(cells: Array) -> None:
    _decoded.append(_fingerprints(cells))


def forget() -> None:
    _decoded.clear()


def were_decoded(cells: Array) -> bool:
    """Whether some of these cells are those of a remembered chunk."""
    own = _fingerprints(cells)
    return not all(map(own.isdisjoint, _decoded.copy()))
