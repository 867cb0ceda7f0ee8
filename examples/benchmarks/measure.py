"""Timing side by side, peak memory in a fresh process, and tables in Markdown."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def medians(*functions, repeats=5):
    """Seconds for each function. They take turns, so that a busy machine slows all alike."""
    times = [[timed(function)[1] for function in functions] for _ in range(repeats)]
    return np.median(times, axis=0)


def cpu_times(*functions, repeats=3):
    """The least CPU time of each function, in seconds. They take turns."""

    def cpu(function):
        start = time.process_time()
        function()
        return time.process_time() - start

    return np.min([list(map(cpu, functions)) for _ in range(repeats)], axis=0)


def _with_peak(function, args):
    result = function(*args)
    try:  # unlike ru_maxrss, this does not start from the parent's peak
        with open("/proc/self/status") as status:  # noqa: PTH123
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
    return result, peak


def in_fresh_process(function, *args):
    """The result, and the process's peak resident memory in bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def rmse(a, b):
    return float(np.sqrt(np.nanmean(np.square(np.subtract(a, b, dtype=float)))))


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    texts = [
        f"{cell:#.3g}".rstrip(".") if isinstance(cell, float) and cell < 999.5 else cell
        for cell in cells
    ]
    texts = [f"{text:,.0f}" if isinstance(text, int | float) else text for text in texts]
    print(f"| {' | '.join(texts)} |", flush=True)
