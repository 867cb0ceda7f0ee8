import os
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests import fuzz
from xr_hkopa._codec.fields import Cursor
from xr_hkopa._codec.legacy.payload import decode


def test_damaged_bytes_give_numbers_or_a_value_error(tmp_path):
    (inputs := tmp_path / "inputs.pickle").write_bytes(pickle.dumps(fuzz.seeds()))
    command = [sys.executable, "-m", "tests.fuzz", "--rounds", "4000", "--inputs", inputs]
    settings = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for parser in "payload", "chunk", "old chunk", "manifest", "old manifest", "record":
        assert f"{parser} read" in done.stdout
        assert f"{parser} refused" in done.stdout


def test_a_range_code_that_no_encoder_writes_stays_within_the_limits():
    head = b"\3\1" + struct.pack("<d", 0) + b"\xcd\x08" + struct.pack("<ffBd", 0, 1, 0, 1)
    cells = decode(Cursor(head + b"\x08" + b"\xff" * 8 + b"\0\0"), (8, 8), np.dtype("f4"), None)
    assert ((cells >= 0) & (cells <= 1)).all()
