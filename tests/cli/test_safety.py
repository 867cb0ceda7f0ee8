"""When ``check`` passes, the source can be deleted. And nothing leaks."""

import socket
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

from xr_hkopa._cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = main([*line.split(), *more])
        return status, "".join(capsys.readouterr())

    return run


def test_a_loss_fails_the_check_until_it_is_named(run, air):
    for k in 0, 3:
        air[k : k + 3].to_dataset().assign_attrs(run=k).to_netcdf(f"in{k}.nc")
    assert "'run'" in run("compress in*.nc a.zarr --max-error 1")[1]
    status, text = run("check in*.nc a.zarr")
    assert status
    assert "--accept-loss 'run'" in text
    assert not run("check in*.nc a.zarr --accept-loss run")[0]


def test_a_daily_file_is_checked_by_its_labels(run, air):
    air[:5].to_netcdf("old.nc")
    air[5:].to_netcdf("today.nc")
    air[5:].copy(data=air.values[5:] + 3).to_netcdf("other.nc")
    run("compress old.nc a.zarr --max-error 1")
    run("compress today.nc a.zarr --append-dim time")
    assert not run("check today.nc a.zarr")[0]
    assert run("check other.nc a.zarr")[0]
    assert "2001-06-01" in run("info a.zarr")[1]
    assert not run("compress other.nc a.zarr --region auto")[0]
    assert not run("check other.nc a.zarr")[0]


@pytest.mark.parametrize("name", ["cut.nc", "cut.tif"])
def test_a_cut_source_is_refused_by_name(run, air, name):
    if name == "cut.nc":
        air.to_netcdf(name, format="NETCDF3_CLASSIC")
    else:
        for page in air.values:
            tifffile.imwrite(name, page, append=True, metadata=None)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2])
    status, text = run(f"compress {name} a.zarr --max-error 1")
    assert status
    assert name in text
    assert not Path("a.zarr").exists()


def test_the_input_is_not_replaced_under_another_spelling(run, air, tmp_path):
    air.to_zarr("in.zarr")
    assert run("fit", (tmp_path / "in.zarr").as_uri(), "in.zarr", "--overwrite")[0]
    np.testing.assert_array_equal(xr.open_zarr("in.zarr")["air"], air)


def test_hidden_files_and_links_out_of_the_source_stay_out(run, air):
    air.to_zarr("in.zarr")
    Path("secret").write_text("hunter2")
    Path("in.zarr/.env").write_text("hunter2")
    Path("in.zarr/link").symlink_to("../secret")
    assert not run("compress in.zarr a.zarr --max-error 1")[0]
    assert not run("decompress a.zarr back.zarr")[0]
    assert not [
        f for f in Path("back.zarr").rglob("*") if f.is_file() and b"hunter2" in f.read_bytes()
    ]
    assert ".env" in run("check in.zarr a.zarr")[1]


def test_no_message_holds_a_password(run):
    with socket.socket() as closed:  # our own port, on which nothing listens
        closed.bind(("127.0.0.1", 0))
        status, text = run(f"info http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}/a.zarr")
    assert status
    assert "hunter2" not in text


def test_control_characters_in_names_are_escaped(run, air):
    air.rename("a\x1b[2Jb").to_zarr("in.zarr")
    text = run("info in.zarr")[1]
    assert "\x1b" not in text
    assert "[2Jb" in text
