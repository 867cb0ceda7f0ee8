"""Trouble with the kernels' cache costs a compile, and changes no result."""

import os
import subprocess
import sys
import time

import numba
import numpy as np
import pytest

from xr_hkopa._kernels import cache, vectors
from xr_hkopa._kernels.jit import kernel

FIT = """
import numpy as np, xr_hkopa
x = np.random.default_rng(0).normal(size=(64, 48)).cumsum(0).cumsum(1)
print({xr_hkopa.fit(x, n_terms=3).to_array().tobytes().hex() for _ in range(REPEATS)})
"""


def run(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )


def fresh():
    """As a new process would have it."""
    function = kernel(vectors.dot.py_func)
    assert function(np.arange(4.0), np.ones(4)) == 6
    return "loaded" if function.stats.cache_hits else "compiled"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "failures", [])
    return tmp_path / "xr-hkopa"


@pytest.mark.parametrize(
    "harm", [lambda b: b"", lambda b: b[:-50], lambda b: b[:900] + b"?" + b[901:]]
)
def test_a_damaged_file_costs_one_compile(folder, harm):
    assert [fresh(), fresh()] == ["compiled", "loaded"]
    [file] = folder.iterdir()
    file.write_bytes(harm(file.read_bytes()))
    assert [fresh(), fresh()] == ["compiled", "loaded"]


def test_a_cache_that_takes_nothing_is_still_read_and_is_reported_once(folder, monkeypatch):
    fresh()

    def refuse(path, data):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache, "_write", refuse)
    assert fresh() == "loaded"
    next(folder.iterdir()).unlink()
    with pytest.warns(UserWarning, match="No space.*NUMBA_CACHE_DIR") as said:
        assert [fresh(), fresh()] == ["compiled", "compiled"]
    assert len(said) == 1


def test_a_model_is_the_same_compiled_or_loaded(tmp_path):
    compiled = run(FIT.replace("REPEATS", "1"), NUMBA_CACHE_DIR=str(tmp_path))
    assert len(compiled.stdout) > 1000
    # So many fits also compile the loop over configurations.
    assert run(FIT.replace("REPEATS", "12")).stdout == compiled.stdout


def test_without_the_compiler_it_says_so():
    assert "NUMBA_DISABLE_JIT" in run(FIT.replace("REPEATS", "1"), NUMBA_DISABLE_JIT="1").stderr


def test_after_warm_nothing_is_left_to_compile(data_folder):
    subprocess.run([sys.executable, "-m", "xr_hkopa", "warm"], check=True)
    code = f"""
import skimage, xarray as xr, xr_hkopa
from numba.core import event
sea = xr.load_dataset("{data_folder}/pop.nc")["t"]
with event.install_recorder("numba:compile") as seen:
    for data in sea, sea.astype(float).fillna(0), xr.DataArray(skimage.data.camera()):
        data.hkopa.fit(n_terms=4).hkopa.reconstruct()
        data[:90].chunk(50).hkopa.fit(budget=0.1, solver="subspace")
        data.hkopa.compress(store := {{}}, rel_error=0.1)
        xr.load_dataset(store, engine="hkopa")
print([found.data["args"] for _, found in seen.buffer][:1])
"""
    assert run(code).stdout == "[]\n"


def test_warm_ends_promptly_on_sigterm(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "xr_hkopa", "warm"]
    with subprocess.Popen(command, env=settings, stderr=subprocess.PIPE, text=True) as process:
        while not any(tmp_path.rglob("*.nbc")) and process.poll() is None:
            time.sleep(0.1)
        process.terminate()
        assert process.communicate()[1] == "xr-hkopa: interrupted\n"
    assert process.returncode == 130
