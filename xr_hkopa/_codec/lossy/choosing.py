"""What a sample says will take the fewest bytes: the axes of a map, the basis and the transform.

Values are in units in which ``step`` is the trellis's step.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np

from ..._arrays.spreading import coprime_stride, sample_boxes
from ..._arrays.types import Array, Shape
from ..._kernels.gaps import fill_maps
from . import transforms
from .terms import Basis, BasisKind
from .transforms import Transform, cosine_matrix
from .trellis import PRICE

#: An axis up to this length, such as colour, is part of a map only if there is no other.
SHORT_AXIS = 5
#: The axes of a map are chosen on two boxes of so many cells.
BOX_CELLS = 2**15
#: The maps get another pair of axes than the last only if that saves this share of the bits.
REORDER_GAIN = 0.03
#: The EOFs come from so many places, and are judged on windows of this side.
GRAM_PLACES = 2048
WINDOW_SIDE = 16
#: Each sample of a stack has at most this share of its cells.
SAMPLE_SHARE = 1 / 16
#: The EOFs take steps this many times as long as the maps, which correct most of their error.
BASIS_STEP = 8
#: The DCT is slower than the wavelet, so each axis takes it only if that saves this share of bits.
COSINE_GAIN = 0.01
#: If along the rows it takes this many times the wavelet's bits, it is tried no further.
CLEAR_LOSS = 1.04
#: A larger sample of a few maps is thinned before the two are compared.
SMALL_SAMPLE = 2**14
#: A trial of both kinds of payload takes so many maps.
SAMPLE_LENGTH = 16
#: The transforms are compared at a step this many times as long. The estimate of bits leaves out
#: what it costs to say where the few large coefficients of a wavelet lie, and a longer step makes
#: up for that.
COMPARED_STEP = 2


def _bits(coefficients: Array, step: float) -> Array:
    """For each coefficient, about the bits that it takes, plus its error's worth in bits."""
    squares = np.square(coefficients * np.float32(1 / step), dtype=np.float32)
    squares += 1
    return np.asarray(np.log2(squares, out=squares) / 2)


def _busy_boxes(array: Array, sides: Shape) -> Array:
    """Two boxes. Land and flat regions tell nothing, so those with the most change are taken."""
    boxes = sample_boxes(array, sides, 6)
    flat = boxes.reshape(len(boxes), -1)
    changes = (flat[:, 1:] > flat[:, :-1]).sum(axis=1)
    return boxes[np.argsort(-changes, kind="stable")[:2]]


def _eigenvectors(places: Array) -> tuple[Array, Array]:
    """The energies and the EOFs of ``places`` (length, n), strongest first."""
    places = places.astype(np.float64)
    energies, vectors = np.linalg.eigh(places @ places.T)
    return np.maximum(energies[::-1], 0), vectors[:, ::-1]


def map_axes(data: Array, step: float) -> tuple[int, ...]:
    """The one or two axes of the maps. The others make up the stack. ``data`` may hold NaN."""
    axes = [axis for axis, size in enumerate(data.shape) if size > SHORT_AXIS]
    if len(axes) <= 2:
        return tuple(axes) or (int(np.argmax(data.shape)),)
    side = round(min(BOX_CELLS, data.size / 4) ** (1 / len(axes)))
    sides = tuple(side if axis in axes else 1 for axis in range(data.ndim))
    boxes = _busy_boxes(data, sides)
    boxes = ((boxes - np.fmin.reduce(boxes, None)) / step).astype(np.float32)
    if np.isnan(boxes).any():
        boxes = fill_maps(boxes)

    def bits(pair: tuple[int, ...]) -> float:
        maps = np.moveaxis(boxes, [0, pair[0] + 1, pair[1] + 1], [-3, -2, -1])
        places = maps.reshape(-1, math.prod(maps.shape[-3:]))
        vectors = _eigenvectors(places[:, ::3])[1].astype(np.float32)
        terms = (vectors.T @ places).reshape(-1, *maps.shape[-2:])
        found = float(_bits(transforms.forward(terms, Transform.WAVELET), 1).sum())
        return found * (1 - REORDER_GAIN * (pair == tuple(axes[-2:])))

    return min(reversed(list(itertools.combinations(axes[-4:], 2))), key=bits)


def _eofs(stack: Array, step: float) -> Basis | None:
    """The EOFs that are strong enough to be worth their bytes, each as precise as it is strong."""
    places = stack.reshape(len(stack), -1)
    some = places[:, :: coprime_stride(places.shape[1] // GRAM_PLACES, stack.shape[2])]
    energies, vectors = _eigenvectors(some)
    strengths = np.sqrt(energies * places.shape[1] / some.shape[1]) / (BASIS_STEP * step)
    spectra = (cosine_matrix(len(stack)) @ vectors * np.minimum(strengths, 2**24)).T
    spectra = np.copysign(np.floor(np.abs(spectra) + 0.4), spectra).astype(np.int32)
    spectra = spectra[spectra.any(axis=1)]
    return Basis.of_spectra(spectra) if len(spectra) else None


def best_basis(stack: Array, step: float) -> Basis:
    length = len(stack)
    if length == 1:
        return Basis.plain(BasisKind.NONE, length)
    count = max(int(SAMPLE_SHARE * stack[0].size) // WINDOW_SIDE**2, 2)
    height = min(WINDOW_SIDE, stack.shape[1])
    windows = sample_boxes(
        stack, (length, height, WINDOW_SIDE**2 // height), min(count, 2**9 // length)
    )
    windows = transforms.forward(windows.reshape(-1, *windows.shape[2:]), Transform.WAVELET)
    sample = windows.reshape(-1, length, windows[0].size).swapaxes(0, 1).reshape(length, -1)

    def bits(basis: Basis) -> float:
        terms = basis.project(sample)
        found = float(_bits(terms, step).sum())
        if basis.spectra is None or basis.columns is None:
            return found
        if len(terms) < length:
            found += float(np.square((sample - basis.columns @ terms) / step).sum()) / PRICE
        own = float(np.log2(1 + 3.0 * np.abs(basis.spectra)).sum())
        return found + own * sample.size / stack.size

    plain = [Basis.plain(kind, length) for kind in (BasisKind.NONE, BasisKind.COSINES)]
    return min(filter(None, [*plain, _eofs(stack, step)]), key=bits)


def best_transform(maps: Array, step: float) -> Transform:
    count, height, width = maps.shape
    kinds = [kind for kind in Transform if kind.suits(height, width)]
    if Transform.COSINE not in kinds:
        return Transform.WAVELET
    # The first maps hold most of the bits, so the sample leans to them.
    taken = min(max(int(SAMPLE_SHARE / 2 * count), 2), count)
    sample = maps[(count * ((np.arange(taken) + 0.5) / taken) ** 2).astype(int)]
    shares = 2 * np.arange(taken) + 1.0
    step *= COMPARED_STEP
    if sample.size > max(2 * SAMPLE_SHARE * maps.size, SMALL_SAMPLE):
        sample = sample[:, ::2, ::2]
        step /= 2

    @cache
    def bits(kind: Transform) -> float:
        found = _bits(transforms.forward(sample.copy(), kind), step).sum(axis=(1, 2))
        return float(shares @ found) * (1 + COSINE_GAIN * sum(kind.cosines))

    # Where the DCT gains nothing along the rows, it seldom gains down the columns.
    best = min(Transform.WAVELET, Transform.WAVELET_COSINE, key=bits)
    if bits(Transform.WAVELET_COSINE) > CLEAR_LOSS * bits(Transform.WAVELET):
        return best
    return min(kinds, key=bits)


def busy_sample(data: Array, cells: int) -> Array:
    """Two boxes of a stack in which much changes, side by side, with about so many cells."""
    length = min(len(data), SAMPLE_LENGTH)
    height = min(math.isqrt(cells // 2 // length), data.shape[1])
    return np.concatenate(
        _busy_boxes(data, (length, height, cells // 2 // length // height)), axis=2
    )
