"""Choosing observed cells to hide, in patches as large as the real gaps, and their error."""

from __future__ import annotations

import math

import numpy as np

from .._arrays.sizes import SAMPLE_CELLS
from .._arrays.types import Array
from .._kernels.gaps import smooth_fill

#: The share of observed cells to hide. Much more would make the trial unlike the real task.
SHARE = 0.07
#: With fewer held-out cells than this, single cells are added so that the error means something.
LEAST = 30
#: The most random placings of the gaps: to hide enough cells, and then to tell whether those cells
#: were easy or hard.
TRIALS = 8
#: A region in which cells are hidden is this many times as wide, and as long, as the gaps are deep.
REGION_DEPTHS = 8
#: Among so many regions, one placing is a fair sample by itself.
MANY_REGIONS = 100
#: Hidden cells are weighted by the class of their depth. These quantiles part the classes.
CLASSES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98)


def _depths(missing: Array) -> Array:
    """The distance of each cell from the nearest observed cell of its map, in rows and columns."""
    maps = missing.reshape(-1, *missing.shape[-2:])
    depths = np.where(maps, np.float32(sum(missing.shape)), np.float32(0))
    for axis in range(1, depths.ndim):
        _spread(depths, axis, 1.0)
    return depths.reshape(missing.shape)


def _spread(depths: Array, axis: int, step: float) -> Array:
    """Lower each depth to that of a neighbour along an axis, plus ``step``. It works in place."""
    lines = np.moveaxis(depths, axis, 0)
    ramp = (np.arange(len(lines), dtype=np.float32) * step).reshape(-1, *[1] * (lines.ndim - 1))
    for each in lines, lines[::-1]:
        each[...] = np.minimum.accumulate(each - ramp, axis=0) + ramp
    return depths


def _lasting(gaps: Array) -> float:
    """About half the steps for which a gap lasts, beyond what chance would give."""
    shares = gaps.mean(axis=0)
    by_chance = np.square(shares).sum()
    kept = np.count_nonzero(gaps[1:] & gaps[:-1]) / (len(gaps) - 1) - by_chance
    correlation = np.clip(kept / (shares.sum() - by_chance + 1e-9), 0, 0.99)
    return float(correlation / (1 - correlation) / 2)


def region_counts(gaps: Array, timed: bool) -> list[int]:
    """Into how many regions to cut each axis. They are far larger than a gap, so as to cut few."""
    width = REGION_DEPTHS * np.quantile(_depths(gaps)[gaps], 0.9)
    counts = [min(size, 64) for size in gaps.shape[:-2]]
    counts += [int(np.clip(size // width, 1, 8)) for size in gaps.shape[-2:]]
    if timed:
        duration = max(REGION_DEPTHS * _lasting(gaps), 0.1)
        counts[0] = int(np.clip(len(gaps) // duration, 1, counts[0]))
    return counts


def hold_out(missing: Array, gaps: Array, cuts: list[int], rng: np.random.Generator) -> Array:
    """Observed cells under ``gaps`` moved elsewhere, in some of the ``region_counts``."""
    observed = ~missing
    axes = tuple(range(missing.ndim))
    wanted = SHARE * observed.sum()
    hidden = np.zeros_like(missing)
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


def _error_at_depths(errors: Array, trial: Array, real: Array) -> float:
    """The RMSE that gaps of the ``real`` depths should have, from hidden cells of ``trial`` depths.

    Errors grow with the distance from an observed cell. So each hidden cell is weighted by how
    common its distance is in the real gaps.
    """
    edges = np.unique(np.quantile(trial, CLASSES))
    bins = np.searchsorted(edges, trial)
    shares = np.bincount(np.searchsorted(edges, real), minlength=len(edges) + 1)
    weights = shares[bins] / np.bincount(bins)[bins] + 1e-9
    return math.sqrt(np.average(np.square(errors, dtype=float), weights=weights))


def _step_in_cells(anomalies: Array) -> float:
    """How many cells of a map make as much difference as one step of time."""
    changes = [np.square(np.diff(anomalies, axis=axis)) for axis in (0, -1)]
    in_time, in_space = (np.nansum(c) / max(np.count_nonzero(c == c), 1) for c in changes)
    return float(np.clip(math.sqrt(in_time / (in_space or 1)), 0.01, 1e3))


def error_in_gaps(
    errors: Array,
    hidden: Array,
    values: Array,
    gaps: Array,
    cuts: list[int],
    timed: bool,
    rng: np.random.Generator,
) -> float:
    """The RMSE that the real gaps should have, from the ``errors`` of the hidden cells.

    A few large patches are a small sample. The errors of plain interpolation, on them and on many
    other patches, serve as a control variate.
    """
    missing = np.isnan(values)
    anomalies = values.astype(np.float32)
    if values.ndim > 2:
        anomalies -= np.nansum(values, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    step = _step_in_cells(anomalies) if timed else math.inf

    def depths(cells: Array) -> Array:
        """In a stack, the mean of the depth within a map and of that through time too."""
        in_map = _depths(cells)
        return np.sqrt(in_map * _spread(in_map.copy(), 0, step)) if timed else in_map

    real = depths(missing)[gaps]
    real = real[:: len(real) // SAMPLE_CELLS | 1]

    def plain_error(trial: Array, trial_depths: Array) -> float:
        misses = smooth_fill(np.where(trial, np.nan, anomalies))[trial] - anomalies[trial]
        return _error_at_depths(misses, trial_depths, real)

    n_others = TRIALS if math.prod(cuts) < MANY_REGIONS else 0
    others = (hold_out(missing, gaps, cuts, rng) for _ in range(n_others))
    hidden_depths = depths(missing | hidden)[hidden]
    on_others = [plain_error(t, depths(missing | t)[t]) for t in others if t.any()]
    plain = np.array([plain_error(hidden, hidden_depths), *on_others])
    difficulty = math.sqrt(np.mean(plain**2)) / plain[0] if plain[0] else 1.0
    # The two estimates' errors are only partly correlated, so half of the correction is made.
    return _error_at_depths(errors, hidden_depths, real) * math.sqrt(difficulty)
