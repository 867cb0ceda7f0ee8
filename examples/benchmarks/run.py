"""Run the benchmarks, and print the tables of docs/performance.md.

    python examples/benchmarks/run.py [NAME ...]

HKOPA_TEST_DATA names the folder of netCDF files. Rows that need a missing file are left out.
"""

import argparse
import importlib
import platform
import warnings
from contextlib import nullcontext

import numpy as np
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below covers it)
from threadpoolctl import threadpool_limits

NAMES = ("speed", "quality", "stacks", "budgets", "grids", "gaps", "noise", "transform", "start")
NAMES += (
    "everything",
    "codec",
    "transactions",
    "overview",
    "sparse_models",
    "analysis",
    "streaming",
    "archives",
    "files",
    "pictures",
    "large",
)
#: These measure what the package does about threads when nothing limits them.
UNLIMITED = ("stacks", "streaming", "files", "large", "transactions")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    warnings.filterwarnings("ignore", "Consolidated metadata")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}")
    for name in names:
        # Not a limit of None: while any is open, threadpoolctl ignores those of other threads.
        with nullcontext() if name in UNLIMITED else threadpool_limits(1):
            importlib.import_module(name).main()


if __name__ == "__main__":
    main()
