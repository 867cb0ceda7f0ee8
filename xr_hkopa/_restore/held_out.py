"""Choosing observed cells to hide, in patches as large as the real gaps, and their error."""

from __future__ import annotations

import math
import warnings

import numpy as np

from .._arrays.inpaint import smooth_fill
from .._arrays.types import Array

#: The share of observed cells to hide. Much more would make the trial unlike the real task.
SHARE = 0.07
#: With fewer held-out cells than this, single cells are added so that the error means something.
LEAST = 30
#: The most random placings of the gaps: to hide enough cells, and then to tell whether those cells
#: were easy or hard.
TRIALS = 8


def _depths(missing: Array) -> Array:
    """The distance of each cell from the nearest observed cell of its map."""
    from scipy.ndimage import distance_transform_edt

    maps = missing.reshape(-1, *missing.shape[-2:])
    depths = [distance_transform_edt(each) if not each.all() else each * 1e3 for each in maps]
    return np.reshape(depths, missing.shape)


def hold_out(missing: Array, gaps: Array, rng: np.random.Generator) -> Array:
    """Observed cells under ``gaps`` moved elsewhere, in some regions of the array.

    A region is several times as wide as the gaps are deep, so that it does not cut them up.
    """
    observed = ~missing
    axes = tuple(range(missing.ndim))
    wanted = SHARE * observed.sum()
    hidden = np.zeros_like(missing)
    width = 8 * np.quantile(_depths(gaps)[gaps], 0.9)
    cuts = [min(size, 64) for size in missing.shape[:-2]]
    cuts += [int(np.clip(size // width, 1, 8)) for size in missing.shape[-2:]]
    region = np.ix_(*(np.arange(n) * cut // n for n, cut in zip(missing.shape, cuts, strict=True)))
    for _ in range(TRIALS):
        moved = np.roll(gaps, tuple(rng.integers(missing.shape)), axes) & observed
        if (short := wanted - hidden.sum()) < wanted / 4:
            break
        count = math.prod(cuts)
        is_chosen = rng.permutation(count).reshape(cuts) * moved.sum() < short * count
        hidden |= moved & is_chosen[region]
    cells = np.flatnonzero(observed)
    if hidden.sum() > 0.8 * len(cells):
        hidden[...] = False
    if hidden.sum() < LEAST:
        hidden.flat[rng.choice(cells, min(LEAST, len(cells) // 5), replace=False)] = True
    return hidden


def _error_at_depths(errors: Array, hidden: Array, missing: Array, real: Array) -> float:
    """The RMSE that gaps of the ``real`` depths should have, from that of the hidden cells.

    Errors grow with the distance from an observed cell. So each hidden cell is weighted by how
    common its distance is in the real gaps.
    """
    trial = _depths(missing | hidden)[hidden]
    edges = np.unique(np.quantile(trial, np.linspace(0.1, 0.9, 9)))
    bins = np.searchsorted(edges, trial)
    shares = np.bincount(np.searchsorted(edges, real), minlength=len(edges) + 1)
    weights = shares[bins] / np.bincount(bins)[bins] + 1e-9
    return math.sqrt(np.average(np.square(errors, dtype=float), weights=weights))


def error_in_gaps(
    errors: Array, hidden: Array, values: Array, gaps: Array, rng: np.random.Generator
) -> float:
    """The RMSE that the real gaps should have, from the ``errors`` of the hidden cells.

    A few large patches are a small sample. The errors of plain interpolation, on them and on many
    other patches, serve as a control variate.
    """
    missing = np.isnan(values)
    real = _depths(missing)[gaps]
    timed = values.ndim > 2
    with warnings.catch_warnings(action="ignore"):  # land has no mean
        anomalies = np.asarray(values - np.nanmean(values, axis=0) if timed else values, np.float32)

    def plain_error(trial: Array) -> float:
        misses = smooth_fill(np.where(trial, np.nan, anomalies))[trial] - anomalies[trial]
        return _error_at_depths(misses, trial, missing, real)

    trials = [hidden, *(hold_out(missing, gaps, rng) for _ in range(TRIALS))]
    plain = np.array(list(map(plain_error, trials)))
    difficulty = math.sqrt(np.mean(plain**2)) / plain[0] if plain[0] else 1.0
    # The two estimates' errors are only partly correlated, so half of the correction is made.
    return _error_at_depths(errors, hidden, missing, real) * math.sqrt(difficulty)
