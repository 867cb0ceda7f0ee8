"""Dense fits on the grids that people have: an awkward size, land, and long stacks."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from fields import load, noisy, resized
from measure import heading, in_fresh_process, medians, row, timed

from xr_hkopa import fit

SHAPE = (721, 1440)


def maps():
    for name, x in load("z500", "colorado", "marble", "relief"):
        top, left = x.shape[0] // 5, x.shape[1] // 2
        is_large = x.shape[0] > SHAPE[0]
        yield name, x[top:, left:][:721, :1440].copy() if is_large else resized(x, SHAPE)
    [(_, camera)] = load("camera")
    yield "camera, σ = 0.1", noisy(resized(camera, SHAPE), 0.1)


def awkward_size():
    columns = "ten terms", "`budget=0.05`", 'with `block="auto"`', "`rel_error`", "its size / data"
    heading("721 × 1440, in SVDs", "field", *columns)
    for name, x in maps():
        # An error that takes a third to a half of the data's size.
        error = max(fit(x, budget=0.4).rel_error, 1e-4)
        targets = [{"n_terms": 10}, {"budget": 0.05}, {"budget": 0.05, "block": "auto"}]
        works = [partial(fit, x, **target) for target in (*targets, {"rel_error": error})]
        unit, *times = medians(partial(np.linalg.svd, x, full_matrices=False), *works, repeats=3)
        row(name, *(seconds / unit for seconds in times), works[-1]().n_params / x.size)


def land():
    area = np.cos(np.deg2rad(np.linspace(-88, 88, 89), dtype="f4"))[:, None]
    for _, sst in load("ersst"):
        heading("120 months of `ersst`", "fit", "with land and area weights, s", "/ without")
        x = sst[:120]
        filled = np.nan_to_num(x, nan=np.nanmean(x))
        fit(x[:12], n_terms=2, weights=area)
        for label, target in [
            ("ten terms", {"n_terms": 10}),
            ("`budget=0.02`", {"budget": 0.02}),
            ("the same by blocks", {"budget": 0.02, "block": (120, 32, 32)}),
        ]:
            works = partial(fit, x, weights=area, **target), partial(fit, filled, **target)
            ours, plain = medians(*works, repeats=3)
            row(label, ours, ours / plain)
        row("`budget=0.02` of 240 months", timed(partial(fit, sst[:240], budget=0.02))[1], "")


def graph_of_a_long_stack():
    stack = xr.DataArray(da.zeros((100_000, 256, 256), dtype="f4", chunks=(10, -1, -1)))
    return timed(lambda: stack.hkopa.fit(n_terms=10))[1]


def main():
    awkward_size()
    land()
    heading("The graph of a lazy fit of 100,000 slices", "s", "peak MB")
    seconds, peak = in_fresh_process(graph_of_a_long_stack)
    row(seconds, peak / 1e6)
