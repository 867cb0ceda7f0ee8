"""Denoising by shrinking the terms of several configurations, on shifted grids.

For one configuration, the ``b``s are a basis for tiles and each ``a`` holds the coefficients of
one. A first pass zeroes the coefficients that noise could have given. A second finds the ``b``s
again from that estimate, and shrinks each coefficient by its Wiener factor.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from .._arrays.moments import Moments
from .._arrays.tiling import rearrange
from .._arrays.types import Array
from .._kernels.gaps import smooth_fill
from .cycle_spinning import Grids, even_tile

#: The cells of a tile, and the number of shifted grids. Small tiles keep edges, large ones smooth.
TILINGS = ((36, 12), (144, 12), (576, 8))
#: A coefficient is kept in the first pass if it exceeds this many standard deviations of noise.
THRESHOLD = 2.9
#: The noise is measured in tiles of this many cells.
NOISE_TILE = 64


def noise_level(values: Array) -> float:
    """The standard deviation of white noise, from the weaker half of a rearrangement's spectrum.

    Only complete tiles count, unless there are too few of them.
    """
    cells = min(NOISE_TILE, max(values.size // NOISE_TILE, 4))
    while True:
        tile = even_tile(values.shape, cells)
        config = tuple(size // side for size, side in zip(values.shape, tile, strict=True))
        matrix = rearrange(
            values[tuple(slice(c * t) for c, t in zip(config, tile, strict=True))], config
        )
        matrix = matrix[~np.isnan(matrix).any(axis=1)].astype(np.float64)
        if len(matrix) >= 4 * matrix.shape[1] or cells <= 4:
            break
        cells //= 2
    if min(matrix.shape) < 2:
        raise ValueError(
            "too few neighbouring cells are observed to estimate the noise; give sigma="
        )
    short, long = sorted(matrix.shape)
    energies = np.linalg.eigvalsh(matrix.T @ matrix)[-short:]
    weak = short // 2
    return math.sqrt(max(energies[:weak].mean(), 0) / long / _weak_mean(short / long, weak / short))


def _weak_mean(ratio: float, share: float) -> float:
    """The mean of the lowest ``share`` of the Marchenko-Pastur distribution."""
    angle = (np.arange(1000) + 0.5) * np.pi / 1000
    x = 1 + ratio - 2 * math.sqrt(ratio) * np.cos(angle)
    density = np.sin(angle) ** 2 / x
    low = np.cumsum(density) <= share * density.sum()
    return float(np.average(x[low], weights=density[low]))


def _shrink(noisy: Array, pilot: Array | None) -> Array:
    """Shrink the coefficients once, for data whose noise has unit variance."""
    total = np.zeros_like(noisy)
    weight = np.zeros_like(noisy)
    tilings = {even_tile(noisy.shape, cells): count for cells, count in TILINGS}
    for tile, count in tilings.items():
        grids = Grids(noisy.shape, tile, count)
        data = grids.extend(noisy)
        guide = data if pilot is None else grids.extend(pilot)
        _, basis = grids.spectrum(guide)
        # Cells near a tile's edge count for less, so that no edge shows.
        taper = reduce(np.multiply.outer, [np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in tile])
        taper = taper.ravel().astype(noisy.dtype)
        tapered = basis.T * taper
        sums = np.zeros_like(data)
        weights = np.zeros_like(data)
        guides = grids.matrices(guide)
        for box, matrix in zip(grids.boxes, grids.matrices(data), strict=True):
            a = matrix @ basis
            if pilot is None:
                gain = (np.abs(a) > THRESHOLD).astype(a.dtype)
                gain[:, 0] = 1  # the level of the tile
            else:
                gain = np.square(next(guides) @ basis)
                gain /= gain + 1
            # A tile that keeps little of the noise is trusted more.
            kept = np.einsum("ij,ij->i", gain, gain)[:, None]
            trust = len(taper) / len(grids.boxes) / (kept + 1) ** 2
            grids.add(sums, box, (a * gain * trust) @ tapered)
            grids.add(weights, box, trust * taper)
        total += sums[grids.inside]
        weight += weights[grids.inside]
    return total / weight


def denoise(values: Array, sigma: float | None) -> Array:
    moments = Moments.of(values)
    if not moments.std:
        return values.copy()
    scaled = (values - np.float64(moments.mean)) / moments.std
    noise = noise_level(scaled) if sigma is None else sigma / moments.std
    if noise < 1e-7:
        return values.copy()
    # float32 serves while its rounding stays far below the noise.
    noisy = (smooth_fill(scaled) / noise).astype(np.float32 if noise > 1e-2 else np.float64)
    clean = (
        _shrink(noisy, _shrink(noisy, None)).astype(np.float64) * (noise * moments.std)
        + moments.mean
    )
    limit = np.finfo(values.dtype).max
    return np.where(np.isnan(values), values, clean.clip(-limit, limit).astype(values.dtype))
