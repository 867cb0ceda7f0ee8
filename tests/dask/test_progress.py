import io
import os
import subprocess
import sys
import threading
from functools import partial

import dask
import pytest
from tqdm import tqdm

from tests.support import on
from xr_hkopa._dask import progress

FIT = "import numpy as np, xr_hkopa; xr_hkopa.fit(np.random.rand(64, 64), n_terms=3, progress=True)"


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if text.strip():
            self.drawn.set()
        return super().write(text)


def terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def test_progress_shows_in_a_terminal_and_not_in_a_pipe():
    termios = pytest.importorskip("termios")
    command = [sys.executable, "-c", FIT]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    subprocess.run(command, stderr=theirs, check=True)
    assert b"3 terms, rel_error" in os.read(ours, 10_000)


def test_our_bar_appears_during_a_long_first_step_and_tqdms_own_does_not(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    theirs, ours = Terminal(), terminal(monkeypatch)
    with tqdm(total=2, delay=0.01, file=theirs), progress.progress_bar("auto", "fit", total=2):
        assert ours.drawn.wait(60)
        assert not theirs.drawn.is_set()


def test_the_bar_counts_tasks_on_threads_and_on_a_cluster(client, monkeypatch):
    for where in partial(dask.config.set, scheduler="threads"), partial(on, client):
        shown = terminal(monkeypatch)
        with where():
            tasks = [dask.delayed(abs)(-k) for k in range(3)]
            assert progress.compute_watched(tasks, True, "work") == (0, 1, 2)
        assert "3/3" in shown.getvalue()


def test_the_bar_counts_slices_that_are_fitted_in_batches(monkeypatch):
    shown = terminal(monkeypatch)
    models = progress.fit_in_batches(lambda indices, _: list(map(sum, indices)), (5,), 2, True)
    assert models == {(k,): k for k in range(5)}
    assert "5/5" in shown.getvalue()
