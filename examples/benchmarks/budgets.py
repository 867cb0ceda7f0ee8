"""The error at a tenth of the size, against the SVD."""

from collections import Counter
from functools import partial

import numpy as np
from fields import load
from measure import heading, medians, rmse, row
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import xr_hkopa

FIELDS = ("camera", "brick", "moon", "z500", "v850", "colorado", "tas", "TREFHT", "tC")
OTHERS = ("grass", "coins", "HGT", "pre")


def main():
    [(_, camera)] = load("camera")
    one_svd = partial(np.linalg.svd, camera)
    heading(
        "`budget=0.1`",
        "field",
        "squared error / SVD's",
        "best single configuration",
        "configurations",
        "time in SVDs",
        "`svds`",
        "`randomized_svd`",
        "its squared error / SVD's",
    )
    for name, x in load(*FIELDS, *OTHERS):
        matrix = x.reshape(len(x), -1)
        rank = int(0.1 * x.size) // sum(matrix.shape)
        floor = np.sum(np.linalg.svd(matrix.astype(float), compute_uv=False)[rank:] ** 2) / x.size
        model = xr_hkopa.fit(x, budget=0.1)
        # Unrefined, the terms stay in order, so the first configuration is the one it started from.
        start = xr_hkopa.fit(x, budget=0.1, refine=False).terms
        single = xr_hkopa.KroneckerSum([t for t in start if t.config == start[0].config], x.shape)
        randomized = partial(randomized_svd, matrix, rank, random_state=0)
        u, s, vt = randomized()
        unit, *times = medians(
            one_svd, partial(xr_hkopa.fit, x, budget=0.1), partial(svds, matrix, rank), randomized
        )
        row(
            name,
            rmse(model.to_array(), x) ** 2 / floor,
            rmse(single.to_array(), x) ** 2 / floor,
            len(Counter(term.config for term in model.terms)),
            *(seconds / unit for seconds in times),
            rmse(u * s @ vt, matrix) ** 2 / floor,
        )
