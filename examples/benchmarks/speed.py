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
from measure import heading, medians, row, timed

import xr_hkopa

TRANSCRIPTION = Path(__file__).parents[2] / "tests" / "transcription.py"
ten_terms = partial(xr_hkopa.fit, n_terms=10, refine=False)


def drop_in_bic(x, approximation, n_params):
    ratio = np.sum(np.square(x, dtype=float)) / np.sum(
        np.subtract(x, approximation, dtype=float) ** 2
    )
    return x.size * math.log(ratio) - math.log(x.size) * n_params


def drop_of(x, model):
    return drop_in_bic(x, model.to_array(), model.n_params)


def against_the_paper(x):
    algorithm = runpy.run_path(str(TRANSCRIPTION))["iterative_algorithm"]
    model = ten_terms(x)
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
    row("share of its drop in BIC", f"{drop_of(x, model) / drop_in_bic(x, fitted, size):.4f}")
    row("time with refinement / without", refined / fast)


def against_one_svd(camera):
    cases = [("camera, σ = 0.1", noisy(camera, 0.1)), *load("camera", "brick", "astronaut")]
    cases += [("camera, σ = 0.1", noisy(resized(camera, (2048, 2048)), 0.1))]
    for shape in (720, 1440), (721, 1440):
        cases += [(name, resized(x, shape)) for name, x in load("z500")]
        cases += [("camera, σ = 0.1", noisy(resized(camera, shape), 0.1))]
    heading("Ten terms", "field", "shape", "s", "SVDs", "share of exhaustive drop in BIC")
    for name, x in cases:
        quality = drop_of(x, ten_terms(x)) / drop_of(x, ten_terms(x, search="exhaustive"))
        svd = partial(np.linalg.svd, x, full_matrices=False)
        ours, theirs = medians(partial(ten_terms, x), svd, repeats=3 if x.size > 2e6 else 9)
        row(name, " × ".join(map(str, x.shape)), ours, ours / theirs, f"{quality:.4f}")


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
    small, large = (noisy(resized(camera, shape), 0.1) for shape in [(512, 512), (1280, 2048)])
    few, many = medians(partial(ten_terms, small), partial(ten_terms, large))
    row("time for ten times the cells, from 512 × 512", many / few)
    row("`import xr_hkopa` after xarray, s", import_time())


def main():
    [(_, camera)] = load("camera")
    against_the_paper(noisy(camera, 0.1))
    against_one_svd(camera)
    operations(camera)
