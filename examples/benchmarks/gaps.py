"""Fitting around land, and filling clouds."""

import tracemalloc
from functools import partial

import numpy as np
from everything import iterated_eofs as plain_eofs
from fields import clouds as large_clouds
from fields import load
from measure import cpu_times, geometric_mean, heading, rmse, row, timed
from scipy.ndimage import gaussian_filter

import xr_hkopa


def clouds(shape, width):
    """30% of the cells, in patches of about ``width`` cells' radius that differ at each time."""
    field = gaussian_filter(
        np.random.default_rng(1).normal(size=shape), (0, width, width), mode="wrap"
    )
    return field > np.quantile(field, 0.7)


def iterated_eofs(truth, hidden):
    """The lowest RMSE of DINEOF at any rank and any iteration, chosen by looking at the truth."""
    x, gap = truth.reshape(len(truth), -1).astype(float), hidden.reshape(len(truth), -1)
    shown = np.ma.array(x, mask=gap)
    lowest = np.inf
    for mean in shown.mean(), shown.mean(axis=0).filled(shown.mean()):
        anomaly, best_rank, best = x - mean, 0, np.inf
        filled = np.where(gap, 0, anomaly)
        for rank in range(1, len(x)):
            for _ in range(15):
                modes = np.linalg.eigh(filled @ filled.T)[1][:, -rank:]
                filled = np.where(gap, modes @ (modes.T @ filled), anomaly)
                if (error := np.linalg.norm(filled - anomaly) / np.sqrt(gap.sum())) < best:
                    best_rank, best = rank, error
            if rank > best_rank + 3:
                break
        lowest = min(lowest, best)
    return float(lowest)


def large_map():
    [(_, marble)] = load("marble")
    whole = np.ascontiguousarray(marble[:2400, :4800])
    gappy = np.where(large_clouds(whole.shape), np.nan, whole)
    with_gaps, without = cpu_times(*(partial(xr_hkopa.fit, x, n_terms=5) for x in (gappy, whole)))
    tracemalloc.start()
    xr_hkopa.fit(gappy, n_terms=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    heading("Five terms of 2400 × 4800, a third missing", "time / without gaps", "memory / map")
    row(with_gaps / without, peak / gappy.nbytes)


def main():
    large_map()
    heading(
        "Land, `budget=0.1`", "field", "ocean squared error / that with land set to the mean", "s"
    )
    for name, x in load("pop", "tos"):
        xr_hkopa.fit(x, budget=0.01)
        masked, seconds = timed(lambda x=x: xr_hkopa.fit(x, budget=0.1))
        plain = xr_hkopa.fit(np.nan_to_num(x, nan=np.nanmean(x)), budget=0.1)
        row(name, (rmse(masked.to_array(), x) / rmse(plain.to_array(), x)) ** 2, seconds)
    heading(
        "Clouds",
        "field",
        "patch radius",
        "RMSE / iterated EOFs'",
        "reported / true RMSE",
        "s",
        "/ 24 ranks of those",
    )
    ratios = []
    for name, x in load("TREFHT", "tC", "pre"):
        for width in 3, 8:
            hidden = clouds(x.shape, width)
            gappy = np.where(hidden, np.nan, x)
            (filled, reported), seconds = timed(lambda g=gappy: xr_hkopa.fill(g, return_error=True))
            error = rmse(filled[hidden], x[hidden])
            ratios.append(error / iterated_eofs(x, hidden))
            row(
                name,
                width,
                ratios[-1],
                reported / error,
                seconds,
                seconds / timed(partial(plain_eofs, gappy))[1],
            )
    if ratios:
        row("geometric mean", "", geometric_mean(ratios), "", "", "")
