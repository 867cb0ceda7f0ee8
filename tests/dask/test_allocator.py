import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

CODE = """
import numpy as np, psutil
from xr_hkopa._dask import allocator

def kept():
    before = psutil.Process().memory_info().rss
    np.ones(2**21)
    return (psutil.Process().memory_info().rss - before) / 2**24

print(kept())
allocator.LINGER = 600
with allocator.reusing_memory():
    pass
print(kept())
allocator.release_memory()
print(kept())
allocator.LINGER = 0
with allocator.reusing_memory():
    pass
allocator._restorer.join()
allocator.release_memory()
print(kept())
"""


def test_a_worker_keeps_freed_memory_between_tasks_and_no_longer():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", CODE], env=environment)
    assert [round(float(share)) for share in printed.split()] == [0, 1, 1, 0]
