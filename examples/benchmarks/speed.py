"""The search and the model's operations, against one SVD and plain NumPy."""

import math
import runpy
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from fields import load, noisy, resized
from measure import heading, medians, rmse, row, timed
from quality import drop_in_bic, drop_of
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import xr_hkopa

TRANSCRIPTION = Path(__file__).parents[2] / "tests" / "transcription.py"
ten_terms = partial(xr_hkopa.fit, n_terms=10, refine=False)


def against_the_paper(x):
    algorithm = runpy.run_path(str(TRANSCRIPTION))["iterative_algorithm"]
    ten_terms(x)
    terms, paper = timed(lambda: algorithm(x, 10, math.log(x.size)))
    fast, refined = medians(lambda: ten_terms(x), lambda: xr_hkopa.fit(x, n_terms=10), repeats=15)
    fitted, size = (
        sum(s * np.kron(a, b) for s, a, b in terms),
        sum(a.size + b.size for _, a, b in terms),
    )
    heading("Against the paper's transcription", "measure", "value")
    row("transcription, s", paper)
    row("fast search, s", fast)
    row("times quicker", paper / fast)
    row("share of its drop in BIC", f"{drop_of(x) / drop_in_bic(x, fitted, size):.4f}")
    row("time with refinement / without", refined / fast)


def against_one_svd(camera):
    cases = [("camera, σ = 0.1", noisy(camera, 0.1)), *load("camera", "brick", "astronaut")]
    for shape in (2048, 2048), (720, 1440), (721, 1440):
        cases += [("camera, σ = 0.1", noisy(resized(camera, shape), 0.1))]
        cases += [(name, resized(x, shape)) for name, x in load("z500", "colorado")]
    peers = "`svds`", "`randomized_svd`", "squared error / SVD's"
    heading("Ten terms", "field", "shape", "s", "SVDs", *peers)
    for name, x in cases:
        model = ten_terms(x)
        rank = model.n_params // sum(x.shape)
        floor = np.sum(np.linalg.svd(x.astype(float), compute_uv=False)[rank:] ** 2) / x.size
        unit, *times = medians(
            partial(np.linalg.svd, x, full_matrices=False),
            partial(ten_terms, x),
            partial(svds, x, rank),
            partial(randomized_svd, x, rank, random_state=0),
            repeats=3 if x.size > 2e6 else 9,
        )
        shape, error = " × ".join(map(str, x.shape)), rmse(model.to_array(), x) ** 2 / floor
        row(name, shape, times[0], *(seconds / unit for seconds in times), error)


def peak_memory(x, **options):
    xr_hkopa.fit(x, **options)
    tracemalloc.start()
    xr_hkopa.fit(x, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / x.nbytes


def import_time():
    code = "import time, xarray; t = time.time(); import xr_hkopa; print(time.time() - t)"
    return float(
        np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)])
    )


def operations(camera):
    heading("Operations", "measure", "value")
    x = noisy(resized(camera, (2048, 2048)), 0.1)
    model = ten_terms(x)
    dense = model.to_array()
    ours, theirs = medians(model.to_array, lambda: np.copy(dense), repeats=31)
    row("`to_array()`, 2048 × 2048 / `np.copy`", ours / theirs)
    row("peak memory of ten terms, 2048 × 2048 / slice", peak_memory(x, n_terms=10))
    row("peak memory of `budget=0.1`, 1024 × 1024 / slice", peak_memory(x[::2, ::2], budget=0.1))
    model = ten_terms(noisy(resized(camera, (4096, 4096)), 0.1))
    dense, vector = model.to_array(), np.ones(4096, np.float32)
    ours, theirs = medians(lambda: model @ vector, lambda: dense @ vector, repeats=31)
    row("dense product / `model @ x`, 4096 × 4096", theirs / ours)
    for side in 512, 1024:
        shapes = (side, side), (side * 5 // 2, side * 4)
        small, large = (noisy(resized(camera, shape), 0.1) for shape in shapes)
        few, many = medians(partial(ten_terms, small), partial(ten_terms, large), repeats=9)
        row(f"time for ten times the cells, from {side} × {side}", many / few)
    row("`import xr_hkopa` after xarray, s", import_time())


def main():
    [(_, camera)] = load("camera")
    against_the_paper(noisy(camera, 0.1))
    against_one_svd(camera)
    operations(camera)
