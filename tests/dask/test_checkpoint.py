import signal
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

from tests.support import counting, planted
from xr_hkopa import fit

KILLED = """
import os, signal, sys, dask.array as da, xr_hkopa
def stop(history):
    if len(history) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
xr_hkopa.fit(da.from_zarr(sys.argv[1]), solver="subspace", stop=stop, checkpoint=sys.argv[2])
"""


def test_a_killed_fit_goes_on(tmp_path, camera):
    path, checkpoint = tmp_path / "image.zarr", tmp_path / "checkpoint"
    zarr.create_array(path, data=camera[::2, ::2], chunks=(128, 128))
    assert (
        subprocess.run([sys.executable, "-c", KILLED, path, checkpoint], check=False).returncode
        == -signal.SIGKILL
    )

    def run(**options):
        store = counting(path)
        array = da.from_zarr(zarr.open_array(store, mode="r"))
        model = fit(array, solver="subspace", stop=lambda history: len(history) == 4, **options)
        return model.to_array(), max(store.reads.values())

    saved = sorted(checkpoint.glob("*.npz"))
    saved[-1].write_bytes(saved[-1].read_bytes()[:50])  # as if the disk had filled
    (fresh, all_reads), (resumed, reads), (again, one) = (
        run(),
        run(checkpoint=checkpoint),
        run(checkpoint=checkpoint),
    )
    np.testing.assert_array_equal(resumed, fresh)
    np.testing.assert_array_equal(again, fresh)
    assert (reads, one) == (all_reads - len(saved) + 1, 1)


@pytest.mark.parametrize("out_of_core", [True, False])
def test_a_checkpoint_of_something_else_is_refused(tmp_path, out_of_core):
    array = planted((32, 48), [(4, 6)], noise=0.1)

    def run(array, **options):
        return fit(
            da.from_array(array, 16), out_of_core=out_of_core, checkpoint=tmp_path / "c", **options
        )

    first = run(array, n_terms=2)
    np.testing.assert_array_equal(run(array, n_terms=2).to_array(), first.to_array())
    with pytest.raises(ValueError, match=r"other options \(n_terms\)"):
        run(array, n_terms=3)
    array[20, 20] += 1e-9
    with pytest.raises(ValueError, match="other data"):
        run(array, n_terms=2)
    with pytest.raises(ValueError, match="not a checkpoint"):
        fit(array, checkpoint=tmp_path)
