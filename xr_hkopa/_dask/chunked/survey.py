"""The first read of an array in chunks: its moments, its fingerprint and its samples."""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..._arrays.configs import ConfigSet
from ..._arrays.moments import Moments
from ..._arrays.types import Array, Box, Shape
from ..._dense.residual.checkpoint import digest
from ..._dense.residual.patches import Patches, Sample
from ..._dense.residual.sampling import Sampler
from .probes import Picked, Probes, pick
from .reader import Reader


class Samples(NamedTuple):
    """The samples for one set of configurations."""

    patches: Sample | None
    probes: Probes


@dataclass(frozen=True)
class _Found:
    moments: Moments
    fingerprint: str
    #: For each chunk and each set of configurations: parts of patches, and probed cells.
    picked: list[list[tuple[list[tuple[Box, Array, Array | None]], Picked]]]

    def __add__(self, other: _Found) -> _Found:
        return _Found(
            self.moments + other.moments,
            hashlib.sha256((self.fingerprint + other.fingerprint).encode()).hexdigest(),
            self.picked + other.picked,
        )


def _survey(
    values: Array,
    weights: Array | None,
    box: Box,
    wanted: Sequence[tuple[Patches | None, tuple[Array, Array]]],
    *,
    shape: Shape,
    hashed: bool,
) -> _Found:
    moments = Moments.of(values, weights)
    picked = [
        (
            [] if patches is None else list(patches.cut(values, weights, box)),
            pick(values, weights, box, shape, points),
        )
        for patches, points in wanted
    ]
    fingerprint = digest(values, weights) if hashed else ""
    return _Found(moments, fingerprint, [picked])


def survey(
    reader: Reader, shape: Shape, grids: Sequence[ConfigSet], seed: int, hashed: bool
) -> tuple[Moments, str, list[Samples]]:
    layouts = [Patches.of(shape, grid, seed) for grid in grids]
    samplers = [Sampler(grid, seed) for grid in grids]
    wanted = [(p, s.points()) for p, s in zip(layouts, samplers, strict=True)]
    found = reader.read(partial(_survey, shape=shape, hashed=hashed), operator.add, [wanted])
    samples = []
    for k, (patches, sampler) in enumerate(zip(layouts, samplers, strict=True)):
        parts = [part for chunk in found.picked for part in chunk[k][0]]
        probed = [chunk[k][1] for chunk in found.picked]
        samples.append(Samples(patches.join(parts) if patches else None, Probes(sampler, probed)))
    return found.moments, found.fingerprint, samples
