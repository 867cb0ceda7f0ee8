"""How much of exhaustive search's drop in BIC the fast search reaches, on many real fields."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from fields import load, noisy, resized
from measure import heading, row
from threadpoolctl import threadpool_limits

import xr_hkopa

SHAPES = (512, 512), (2048, 2048), (720, 1440), (721, 1440)
IMAGES = "camera", "brick", "moon", "astronaut", "coins", "gravel", "retina", "rocket"
FIELDS = *IMAGES, "z500", "v850", "colorado", "tas"
SEEDS = range(3)


def drop_in_bic(x, approximation, n_params):
    before = np.sum(np.square(x, dtype=float))
    after = np.sum(np.subtract(x, approximation, dtype=float) ** 2)
    return x.size * math.log(before / after) - math.log(x.size) * n_params


def drop_of(x, **options):
    model = xr_hkopa.fit(x, n_terms=10, refine=False, **options)
    return drop_in_bic(x, model.to_array(), model.n_params)


def shares(x):
    with threadpool_limits(1):
        return np.array([drop_of(x, seed=seed) for seed in SEEDS]) / drop_of(x, search="exhaustive")


def main():
    fields = dict(load(*FIELDS))
    columns = "shape", "fits", "at least 0.99", "mean", "lowest", "on", "highest"
    heading("Share of exhaustive search's drop in BIC", *columns)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for shape in SHAPES:
            cases = {name: resized(x, shape) for name, x in fields.items()}
            cases |= {f"{name}, σ = 0.1": noisy(cases[name], 0.1) for name in list(cases)[::3]}
            found = np.array(list(pool.map(shares, cases.values())))
            mean, low, high = (f"{value:.4f}" for value in (found.mean(), found.min(), found.max()))
            worst, good = list(cases)[found.min(axis=1).argmin()], int(np.sum(found >= 0.99))
            row(" × ".join(map(str, shape)), found.size, good, mean, low, worst, high)
