import json
import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import xarray as xr

from tests.support import rel_error
from xr_hkopa._cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*args):
        status = main([*map(str, args), "--json"])
        out, err = capsys.readouterr()
        assert (status, err) == (0, "")
        return json.loads(out)

    return run


@pytest.mark.parametrize("model", ["modèle 1.ZARR", "model.nc"])
def test_a_glob_of_netcdf_through_a_model(run, air, model):
    air[:2].to_netcdf("année 1.NC")
    air[2:].to_netcdf("année 2.NC")
    facts = run("fit", "année *.NC", model, "--dims", "lat,lon", "--budget", "0.3", "--center")
    assert run("info", model)["n_params"] == facts["n_params"] <= 0.3 * air.size
    run("reconstruct", model, "back.nc")
    with xr.open_dataarray("back.nc") as back:
        xr.testing.assert_identical(back.copy(data=air.values), air)
        assert facts["rel_error"] == pytest.approx(max(map(rel_error, back, air)), rel=1e-4)


def test_a_dataset_through_an_archive(run, air):
    data = xr.Dataset({"air": air, "twice": 2 * air})
    data.isel(time=slice(4)).to_zarr("first.zarr")
    data.isel(time=slice(4, None)).to_zarr("second.zarr")
    facts = run(
        "compress",
        "first.zarr",
        "a.zarr",
        "--dims",
        "time,lat,lon",
        "--max-error",
        "air=0.5,twice=2",
        "--block",
        "time=3",
    )
    assert facts["variables"]["air"]["max_error"] <= 0.5 < facts["max_error"] <= 2
    run("compress", "second.zarr", "a.zarr", "--append-dim", "time")
    assert run("info", "a.zarr")["variables"]["air"]["sizes"]["time"] == 6
    run("decompress", "a.zarr", "back.zarr")
    run("decompress", "a.zarr", "air.npy", "--var", "air")
    np.testing.assert_array_equal(np.load("air.npy"), xr.open_zarr("back.zarr")["air"])
    assert abs(np.load("air.npy") - air).max() <= 0.5
    assert set(run("fit", "first.zarr", "tree.zarr", "--n-terms", "1")["variables"]) == {
        "air",
        "twice",
    }
    assert (
        run("fit", "air.npy", "--configs", "4x6,4x6", "--refine", "false")["n_params"] == 6 * 2 * 60
    )


@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [("PNG", "u1"), ("png", "u2"), ("tif", "u2"), ("TIFF", "f4"), ("JPG", "u1")],
)
@pytest.mark.parametrize("colour", [False, True])
def test_images_keep_their_depth(run, suffix, dtype, colour):
    pixels = skimage.data.astronaut()[::8, ::8].astype(dtype) * (257 if dtype == "u2" else 1)
    pixels = np.ascontiguousarray(pixels if colour else pixels[..., 0])
    if suffix.lower().startswith("tif"):
        tifffile.imwrite(f"in.{suffix}", pixels, photometric="rgb" if colour else "minisblack")
    else:
        encode = imagecodecs.jpeg8_encode if suffix == "JPG" else imagecodecs.png_encode
        Path(f"in.{suffix}").write_bytes(encode(pixels))
    facts = run("fit", f"in.{suffix}", "model.zarr", "--rel-error", "0.1")
    assert facts["variables"]["image"]["dims"] == ["y", "x", "band"][: 2 + colour]
    run("reconstruct", "model.zarr", f"out.{suffix}")
    back = imagecodecs.imread(f"out.{suffix}")
    assert (back.dtype, back.shape) == (pixels.dtype, pixels.shape)
    assert rel_error(back, imagecodecs.imread(f"in.{suffix}")) < 0.13


def test_a_folder_of_images_is_a_stack_in_natural_order(run, camera):
    Path("frames").mkdir()
    frames = np.uint8([camera[::16, ::16] * 20 * k for k in range(1, 12)])
    for k, frame in enumerate(frames):
        imagecodecs.imwrite(f"frames/f{k}.png", frame)
    run("compress", "frames", "frames.zarr", "--max-error", "2", "--dims", "frame,y,x")
    run("decompress", "frames.zarr", "back")
    back = [imagecodecs.imread(path) for path in (f"back/f{k}.png" for k in range(11))]
    assert np.abs(np.int16(back) - frames).max() <= 2


def test_times_that_cannot_be_decoded(run, data_folder):
    run("fit", data_folder / "hgt.nc", "model.zarr", "--budget", "0.05")
    run("reconstruct", "model.zarr", "model.nc")
    run(
        "compress",
        data_folder / "hgt.nc",
        "archive.zarr",
        "--rel-error",
        "0.05",
        "--dims",
        "time,lat,lon",
    )
    run("decompress", "archive.zarr", "archive.nc")
    times = [
        xr.load_dataset(f, decode_times=False)["time"]
        for f in ("model.nc", "archive.nc", data_folder / "hgt.nc")
    ]
    xr.testing.assert_identical(times[0], times[2])
    xr.testing.assert_identical(times[1], times[2])


def test_clusters(run, air, client):
    air.to_netcdf("air.nc")
    here = run("fit", "air.nc", "--n-terms", "2")
    for flags in ("--scheduler", client.scheduler.address), ("--workers", "1"):
        there = run("fit", "air.nc", "model.zarr", "--n-terms", "2", "--overwrite", *flags)
        assert there["rel_error"] == pytest.approx(here["rel_error"])


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit nowhere.nc out.zarr", "does not exist"),
        ("fit air.nc out.zarr --var rain", "no variable 'rain'"),
        ("fit air.nc out.zarr --dims x,y", "unknown dimension 'x'"),
        ("fit air.nc out.zarr --n-terms 2 --budget 0.1", "contradict"),
        ("fit air.nc out.zarr --n-terms two", "--n-terms"),
        ("fit air.nc out.zarr --workers 0", "at least 1"),
        ("fit air.nc out.txt", "end its name in"),
        ("fit air.nc no/out.zarr", "does not exist"),
        ("fit air.nc notes.nc", "--overwrite"),
        ("fit air.nc air.nc --overwrite", "the input"),
        ("fit air.nc folder.zarr --overwrite", "never replaced"),
        ("fit notes.nc out.zarr", "is not Zarr, netCDF"),
        ("fit broken.png out.zarr", "cannot read"),
        ("fit infinite.npy notes.nc --overwrite", "infinity"),
        ("compress air.nc out.zarr", "rel_error or max_error"),
        ("compress air.nc model.zarr --max-error 1", "--overwrite"),
        ("compress air.nc", "OUTPUT"),
        ("reconstruct air.nc out.nc", "not a model"),
        ("reconstruct model.zarr out.png", "cannot hold"),
        ("decompress model.zarr out.nc", "not an archive"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(run, air, tmp_path, capsys, command, cause):
    air.to_netcdf("air.nc")
    air.hkopa.fit(n_terms=1).to_zarr("model.zarr")
    np.save("infinite.npy", np.where(air["time"].dt.month.values[:, None, None] == 6, np.inf, air))
    Path("folder.zarr").mkdir()
    for name in "notes.nc", "broken.png", "folder.zarr/notes":
        Path(name).write_text("words")

    def state():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = state()
    try:
        status = main(command.split())
    except SystemExit as exit_:
        status = exit_.code
    out, err = capsys.readouterr()
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert cause in err
    assert state() == before


def test_the_installed_command_in_a_terminal(air, tmp_path):
    termios = pytest.importorskip("termios")
    air.to_netcdf(tmp_path / "air.nc")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [
        Path(sys.executable).with_name("xr-hkopa"),
        "fit",
        "air.nc",
        "model.zarr",
        "--n-terms",
        "2",
    ]
    out = subprocess.check_output(command, cwd=tmp_path, stderr=theirs, text=True)
    assert "100%" in os.read(ours, 100_000).decode()
    assert all(word in out.splitlines()[-1] for word in ("wrote", "n_params", "rel_error", "bytes"))
