"""The first call in a new process, with an empty cache and with a warm one."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from measure import heading, row

ROUNDS = 3
CALLS = {
    "`fit(x, n_terms=3)`, 64 × 48": ((64, 48), "xr_hkopa.fit(x, n_terms=3)"),
    "the same, 512 × 512": ((512, 512), "xr_hkopa.fit(x, n_terms=3)"),
    "`compress`, 512 × 512": ((512, 512), "xr.DataArray(x).hkopa.compress({{}}, max_error=1)"),
}
CODE = """
import time, timeit, numpy as np, xarray as xr, xr_hkopa
x = np.random.default_rng(0).normal(size={shape}).cumsum(0).cumsum(1).astype("f")
call = lambda: CALL
print(timeit.timeit(call, number=1), min(timeit.repeat(call, number=1, repeat={repeats})))
"""


def seconds(shape, call):
    """Of the first call with an empty cache, of the first with a warm one, and of later calls."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        times = []
        for repeats in 1, 40 if "fit" in call else 3:
            code = CODE.replace("CALL", call).format(shape=shape, repeats=repeats)
            printed = subprocess.check_output(
                [sys.executable, "-c", code], env=environment, cwd=folder
            )
            times.append(list(map(float, printed.split())))
    return times[0][0], *times[1]


def main():
    heading("Starting", "call", "empty cache, s", "warm cache, s", "again, ms")
    for label, (shape, call) in CALLS.items():
        # The best of the rounds counts, since other work only ever adds time.
        cold, warm, again = np.min([seconds(shape, call) for _ in range(ROUNDS)], axis=0).tolist()
        row(label, cold, warm, again * 1000)
