"""Choosing a block's basis and transform on a sample, and then the step that meets its target."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ..._arrays.configs import ConfigSet, all_configs
from ..._arrays.precision import MOST_ROUNDS, SAMPLE_MARGIN
from ..._arrays.sizes import SAMPLE_CELLS
from ..._arrays.thresholds import GRAM_SIDE
from ..._arrays.types import Array, Shape
from ..._dense.residual.sampling import Sampler
from ..._sparse.basis import INDEPENDENCE
from . import entropy
from .layers import Layer, Split, encode_vectors
from .transforms import Transform, splits, transform
from .trellis import PRICE, quantise

Result = TypeVar("Result")
#: An axis up to this length, such as colour, is never part of a map.
SHORTEST_MAP_SIDE = 5
#: The basis is quantised more coarsely than the maps by this factor. The maps correct most of its
#: error.
BASIS_STEP = 2.5
#: Terms are kept until the remaining terms hold this share of the allowed error.
TAIL = 0.03
#: The number of configurations probed for Kronecker structure.
PROBED = 256
#: The most terms sought in each.
PROBED_RANK = 8
#: Coefficients that cost fewer bits than this for each value count as mostly zero.
SPARSE_BITS = 0.2


@dataclass(frozen=True)
class Coefficients:
    """A layer before its maps are quantised."""

    split: Split
    vectors: Array | None
    basis: Array | None
    kind: Transform
    planes: Array
    dropped: float  # the sum of squares outside the basis
    step: float  # about the one that leaves the error asked for
    bits: float  # about what that takes
    gain: float  # the squared error of the cells, for each of the coefficients'

    def layer(self, step: float) -> tuple[Layer, float]:
        """The layer, and about the sum of squares that it leaves."""
        levels, error = quantise(self.planes, step)
        return Layer(
            self.split, self.vectors, self.kind, step, levels
        ), self.gain * error + self.dropped

    def tuned_step(self, error: float, tight: float) -> float:
        """The step that leaves this sum of squares.

        Where most values are zero, a trial on all the values is cheap.
        """
        if self.bits > SPARSE_BITS * self.planes.size:
            return self.step
        return largest_step(self.step, lambda s: (None, self.layer(s)[1] / error), tight)[0]


def largest_step(
    start: float, trial: Callable[[float], tuple[Result, float]], tight: float
) -> tuple[float, Result | None]:
    """Find about the largest step that meets the allowed error.

    ``trial`` returns a step's squared error divided by the allowed squared error.
    """
    low = 0.0
    high = math.inf
    step = start
    found = None
    slope = 1.3
    last: tuple[float, float] | None = None
    for attempt in range(MOST_ROUNDS):
        result, ratio = trial(step)
        ratio = min(max(ratio, 1e-3), 1e3)
        low, high, found = (step, high, result) if ratio <= 1 else (low, step, found)
        if low and (tight <= ratio <= 1 or attempt >= 5):
            break
        if last is not None and step != last[0]:
            slope = min(max(math.log(ratio / last[1]) / math.log(step / last[0]), 0.5), 2.0)
        last = step, ratio
        step *= ((1 + tight) / 2 / ratio) ** (1 / slope) * (0.8 if attempt > 4 else 1)
        if not low < step < high:
            step = math.sqrt(low * high)
    return low or step, found


def _step_for(planes: Array, error: float, start: float) -> float:
    """About the step that leaves this sum of squares, going by evenly spaced rows."""
    rows = planes.reshape(-1, planes.shape[-1])
    stride = max(planes.size // (2 * SAMPLE_CELLS), 1)
    stride = next(n for n in itertools.count(stride) if math.gcd(n, planes.shape[1]) == 1)
    some = np.ascontiguousarray(rows[stride // 2 % len(rows) :: stride])
    allowed = error * some.size / planes.size
    step = start
    for _ in range(4):
        step *= min(max(allowed / (quantise(some, step)[1] + 1e-300), 0.05), 20) ** 0.7
    return step


def _cost(planes: Array, kind: Transform, step: float) -> tuple[float, float, float]:
    """The bits plus the error's worth in bits, the bits alone, and ``Coefficients.gain``."""
    levels, error = quantise(transform(planes.copy(), kind), step)
    gain = 1.0
    if kind > Transform.COSINE and error:  # a wavelet is not quite orthonormal
        gain = _squares(transform(levels * step, kind, inverse=True) - planes) / error
    bits = 8 * len(entropy.encode(levels, kind, trellis=True))
    return bits + gain * error / step**2 / PRICE, bits, gain


def _squares(array: Array) -> float:
    return float(np.vdot(array, array))


def _crop(planes: Array, cells: float) -> Array:
    """Windows of about so many cells in each plane, along its diagonal, as further planes."""
    _, height, width = planes.shape
    if height * width <= 2 * cells:
        return planes
    count = 2 if cells >= 2**15 else 1
    rows = min(max(math.isqrt(int(cells / count)), int(cells / count / width)), height)
    columns = min(int(cells / count / rows), width)
    corners = [
        ((height - rows) * k // (count + 1), (width - columns) * k // (count + 1))
        for k in range(1, count + 1)
    ]
    return np.concatenate([planes[:, i : i + rows, j : j + columns] for i, j in corners])


def _low_band(pyramid: Array) -> Array:
    """The planes at a coarser scale, from their wavelet coefficients."""
    _, height, width = pyramid.shape
    while height * width > 2 * SAMPLE_CELLS:
        height, width = ((size + 1) // 2 if splits(size) else size for size in (height, width))
    return transform(pyramid[:, :height, :width].copy(), Transform.PYRAMID, inverse=True)


def _eofs(
    split: Split, matrix: Array, mse: float, step: float, most: int
) -> tuple[Array, Array] | None:
    """The coded basis of the leading terms, and its orthonormal columns."""
    wide = len(matrix) <= matrix.shape[1]
    energies, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    energies = np.maximum(energies, 1e-16 * energies[-1])
    rank = min(max(int((np.cumsum(energies) > TAIL * mse * matrix.size).sum()), 1), most)
    vectors = vectors[:, : -rank - 1 : -1]
    scaled = vectors * np.sqrt(energies[: -rank - 1 : -1]) if wide else matrix @ vectors
    scaled = split.along_basis(scaled).T / (BASIS_STEP * step)
    integers = np.copysign(np.floor(np.abs(scaled) + 0.4), scaled)
    integers = integers[integers.any(axis=1)]
    while len(integers):
        basis, shares = split.basis(integers)
        if shares.min() >= INDEPENDENCE:
            return integers, basis
        integers = integers[shares >= INDEPENDENCE]
    return None


def _decomposed(
    split: Split, matrix: Array, eofs: tuple[Array, Array] | None, mse: float, step: float
) -> Coefficients:
    vectors, basis = eofs or (None, None)
    maps = split.along_basis(matrix) if basis is None else basis.T @ matrix
    complete = len(maps) == len(matrix)
    dropped = 0.0 if complete else max(_squares(matrix) - _squares(maps), 0)
    error = max(mse * matrix.size - dropped, 0.05 * mse * matrix.size)
    planes = split.planes(maps)
    stride = max(round(planes.size / SAMPLE_CELLS), 1)
    some = slice(stride // 2, None, stride) if stride < len(planes) else [len(planes) // 3]
    sample = _crop(planes[some], SAMPLE_CELLS)
    pyramid = transform(planes.copy(), Transform.PYRAMID)
    step = _step_for(pyramid, error, step)
    kinds = list(Transform)[: 3 if planes.shape[1] == 1 else None]
    if sample.shape[1:] != planes.shape[1:]:
        # A window cannot show that a field differs from place to place, where the DCT does badly.
        coarse = _low_band(pyramid[some])
        overall = {kind: _cost(coarse, kind, step)[0] for kind in kinds}
        kinds = [kind for kind in kinds if overall[kind] <= overall[Transform.PYRAMID]]
    costs = {kind: _cost(sample, kind, step) for kind in kinds}
    kind = min(costs, key=costs.__getitem__)
    bits = costs[kind][1] * planes.size / sample.size
    gain = min(max(costs[kind][2], 0.8), 1.25)
    if kind != Transform.PYRAMID:
        pyramid = transform(planes.copy(), kind)
    step = _step_for(pyramid, error / gain, step)
    return Coefficients(split, vectors, basis, kind, pyramid, dropped, step, bits, gain)


def along_leading_axes(data: Array, mse: float) -> Coefficients:
    """Choose the basis along the leading axes: EOFs, or the DCT if it takes fewer bits.

    The last two long axes form the maps.
    """
    sizes = np.array(data.shape)
    long = np.flatnonzero(sizes >= SHORTEST_MAP_SIDE)
    sizes[(long if len(long) > 1 else np.flatnonzero(sizes > 1))[-2:]] = 1
    split = Split(data.shape, tuple(sizes.tolist()), True)
    step = 2 * math.sqrt(mse)
    matrix = split.matrix(data)
    eofs = None
    if len(matrix) > 1 and min(matrix.shape) <= GRAM_SIDE:
        sample = _crop(split.planes(matrix), max(SAMPLE_CELLS / len(matrix), 2**9))
        cosines = split.along_basis(
            matrix if sample.size == matrix.size else _windows(sample, len(matrix))
        )
        rows = split.along_basis(cosines, inverse=True)
        shape = (-1, *sample.shape[1:])
        pyramid = transform(cosines.reshape(shape).copy(), Transform.PYRAMID)
        step = _step_for(pyramid, mse * sample.size, step)
        if eofs := _eofs(split, matrix, mse, step, len(matrix)):
            maps = eofs[1].T @ rows
            lost = 0 if len(maps) == len(rows) else max(_squares(rows) - _squares(maps), 0)
            cost = _cost(maps.reshape(shape), Transform.PYRAMID, step)[0] + lost / step**2 / PRICE
            cost += 8 * len(encode_vectors(eofs[0])) * sample.size / matrix.size
            if _cost(cosines.reshape(shape), Transform.PYRAMID, step)[0] < cost:
                eofs = None
    return _decomposed(split, matrix, eofs, mse, step)


def _windows(sample: Array, length: int) -> Array:
    """The windows of ``_crop``, with those of each plane in one row."""
    return sample.reshape(-1, length, sample[0].size).swapaxes(0, 1).reshape(length, -1)


@lru_cache(maxsize=8)
def _probes(shape: Shape) -> tuple[ConfigSet, Array] | None:
    """The cheapest configurations, each with the cells of a small part of its rearrangement."""
    grid = all_configs(shape)
    order = np.argsort(grid.params, kind="stable")[:PROBED]
    if not len(order := order[grid.max_rank[order] > 2 * PROBED_RANK]):
        return None
    configs = ConfigSet(shape, [grid.configs[i] for i in order])
    rows, columns = Sampler(configs, seed=0, most=0).offsets
    return configs, (rows[:, :, None] + columns[:, None]).astype(np.intp)


def kronecker_terms(data: Array, mse: float, bits: float) -> Layer | None:
    """A few terms of one configuration, if a sample says that they would save many of the bits."""
    if (probes := _probes(data.shape)) is None:
        return None
    configs, cells = probes
    each = math.log2(1 + 1 / mse) / 2 + 3  # the bits of a parameter
    if not (some := np.flatnonzero(each * configs.params < bits / SAMPLE_MARGIN)).size:
        return None
    samples = data.reshape(-1)[cells[some]]
    ranks = np.arange(1, PROBED_RANK + 1)
    halves = np.stack([samples[:, ::2], samples[:, 1::2]])
    # Each half of the tiles is judged by the other's terms, or rare tiles would fit themselves.
    others = halves[::-1]
    bases = np.linalg.eigh(others @ others.mT)[1][..., : -PROBED_RANK - 1 : -1].mT @ others
    bases /= np.linalg.norm(bases, axis=-1, keepdims=True) + 1e-300
    explained = np.square(halves @ bases.mT).sum(axis=(0, 2)).cumsum(axis=1)
    left = np.maximum(np.square(samples).sum(axis=(1, 2))[:, None] - explained, 0) / samples[0].size
    # The residual is priced as white noise, which is an upper bound on its bits.
    costs = each * configs.params[some, None] * ranks
    costs = costs + data.size * np.log2(np.maximum(left / mse, 1)) / 2
    best, rank = np.unravel_index(costs.argmin(), costs.shape)
    if costs[best, rank] > bits / SAMPLE_MARGIN:
        return None
    number = some[best]
    split = Split(
        data.shape, configs.configs[number], bool(configs.rows[number] <= configs.columns[number])
    )
    matrix = split.matrix(data)
    spare = max(mse - left[best, rank], 0.1 * mse)
    step = math.sqrt(spare * data.size / ranks[rank] / configs.params[number])
    if (eofs := _eofs(split, matrix, spare, step / 2, int(rank) + 1)) is None:
        return None
    found = _decomposed(split, matrix, eofs, spare, step)
    return found.layer(step)[0]
