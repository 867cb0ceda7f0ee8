"""Every release must open what earlier ones stored."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from docs.sparse_reader import read_slice
from tests import reader
from tests.released import old_reader
from tests.released.make import LATER_MODELS, source
from xr_hkopa._store import record
from xr_hkopa._xarray.models import schema

FOLDERS = sorted(Path(__file__).parent.glob("model*-archive*"))


def test_the_current_formats_are_among_them():
    assert f"model{schema.VERSION}-archive{record.VERSION}" in [folder.name for folder in FOLDERS]


def expected(folder, kind):
    with np.load(folder / "expected.npz") as arrays:
        data = source()
        return data.assign(
            {name: data[name].copy(data=arrays[f"{kind}_{name}"]) for name in ("wave", "count")}
        )


def assert_same(result, wanted):
    xr.testing.assert_allclose(result, wanted, rtol=1e-6)
    xr.testing.assert_identical(xr.zeros_like(result, bool), xr.zeros_like(wanted, bool))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_models_open(folder):
    wanted = expected(folder, "model").drop_vars("label")
    assert_same(
        xr.open_datatree(
            folder / "tree.zarr", engine="zarr", consolidated=False
        ).hkopa.reconstruct(),
        wanted,
    )
    with xr.open_dataset(folder / "model.nc") as model:
        assert_same(model.hkopa.reconstruct(), wanted["wave"])
        assert model.isel(time=0).hkopa.to_kronecker_sum().stop_reason == "budget"


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_archives_open(folder):
    assert_same(
        xr.open_dataset(folder / "archive.zarr", engine="hkopa").load(), expected(folder, "archive")
    )


@pytest.mark.parametrize("folder", FOLDERS[1:3], ids=lambda folder: folder.name)
def test_an_old_archive_opens_from_its_log_when_its_root_was_cut_short(folder, tmp_path):
    store = shutil.copytree(folder / "archive.zarr", tmp_path / "archive.zarr")
    (store / "zarr.json").write_bytes((store / "zarr.json").read_bytes()[:40])
    assert_same(xr.load_dataset(store, engine="hkopa"), expected(folder, "archive"))


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_stored_blocks_and_codec_chunks_open(folder):
    with np.load(folder / "expected.npz") as arrays:
        model = xr.load_dataset(folder / "blocks.nc")
        np.testing.assert_allclose(model.hkopa.reconstruct(), arrays["blocks"], rtol=1e-6)
        np.testing.assert_allclose(zarr.load(folder / "codec.zarr"), arrays["codec"], rtol=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_stored_sparse_and_joined_models_open_here_and_by_the_manual(folder):
    with np.load(folder / "expected.npz") as arrays:
        for name in LATER_MODELS:
            model = xr.load_dataset(folder / name)
            np.testing.assert_allclose(model.hkopa.reconstruct(), arrays[name], rtol=1e-6)
            if "payload" in model:
                cells = read_slice(model["payload"].values, model.attrs["hkopa_source"])
                np.testing.assert_allclose(cells, arrays[name], rtol=1e-6)


@pytest.mark.parametrize(("folder", "manual"), [(FOLDERS[2], old_reader), (FOLDERS[3], reader)])
def test_stored_differences_open_here_and_by_the_manual(folder, manual):
    path = folder / "differenced.zarr"
    with np.load(folder / "expected.npz") as arrays:
        for cells in xr.load_dataarray(path, engine="hkopa"), manual.read_variable(path, "wave"):
            np.testing.assert_allclose(cells, arrays["differenced"], rtol=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_stored_chunks_of_zarr_format_2_open(folder):
    with np.load(folder / "expected.npz") as arrays:
        np.testing.assert_allclose(
            zarr.load(folder / "compressor.zarr"), arrays["compressor"], 1e-6
        )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("write", ["append", "region", "add"])
def test_the_first_write_migrates_an_archive_bit_for_bit(folder, write, tmp_path):
    path = shutil.copytree(folder / "archive.zarr", tmp_path / "a.zarr")
    old, new = xr.load_dataset(path, engine="hkopa"), source()
    kept = {"time": slice(3)}
    if write == "append":
        new["time"] = new.indexes["time"].shift(3, "D")
        new.hkopa.compress(path, append_dim="time")
        assert abs(xr.open_zarr(path)["count"][3:] - new["count"]).max() <= 8
    elif write == "region":
        new.isel(time=[2]).hkopa.compress(path, region="auto")
        kept = {"time": slice(2)}
    else:
        new["wave"].rename("more").hkopa.compress(path, max_error=0.1, mode="a")
    xr.testing.assert_identical(
        xr.load_dataset(path, engine="hkopa")[list(old)].isel(kept), old.isel(kept)
    )
    xr.testing.assert_equal(xr.open_zarr(path)[list(old)].isel(kept).compute(), old.isel(kept))
    assert not (path / "hkopa_blocks").exists()


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_an_edit_leaves_the_other_cells_of_an_old_chunk(folder, tmp_path):
    array = zarr.open_array(shutil.copytree(folder / "codec.zarr", tmp_path / "a.zarr"))
    before = array[:]
    array[0] = before[0] + 1
    np.testing.assert_array_equal(array[1:], before[1:])


def test_models_of_both_formats_join():
    old, new = (xr.load_dataset(folder / "model.nc") for folder in FOLDERS[:2])
    joined = xr.concat(
        [old.isel(time=[0]), new.isel(time=[1])],
        "time",
        "all",
        join="outer",
        combine_attrs="override",
    )
    for step, model in enumerate([old, new]):
        xr.testing.assert_allclose(
            joined.hkopa.reconstruct()[step], model.hkopa.reconstruct()[step]
        )
