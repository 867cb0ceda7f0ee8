import errno
import signal
import subprocess
import sys
import uuid

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

from tests import reader
from tests.support import counting, rel_error

JOINT = {"dims": ("time", "lat", "lon"), "max_error": 0.3}


def opened(store, **options):
    return xr.open_dataset(store, engine="hkopa", **options)


def files(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "air.hkopa.zarr"


@pytest.fixture
def dataset(air):
    times = xr.date_range("1850-01-01", periods=6, freq="MS", calendar="noleap", use_cftime=True)
    others = {
        "wind": air.variable.transpose("lon", ...) / 30,
        "bounds": (("time", "side"), np.stack([times.values] * 2, axis=1)),
        "label": ("time", np.array(["é", "", "long one", "d", "e", "f"], object)),
        "crs": ((), np.bytes_("x"), {"radius": np.float32(6.4e6)}),
        "nothing": ("none", np.zeros(0)),
    }
    coords = {
        "time": times,
        "lag": ("time", np.arange(6).astype("m8[s]")),
        "names": ("side", ["from", "to"]),
        "made": np.datetime64("9000-01-01", "s"),
    }
    return xr.Dataset(
        {"air": air.where(air > 268), **others}, attrs={"range": np.int8([1, 2])}
    ).assign_coords(coords)


@pytest.mark.parametrize("kind", ["path", "url", "store"])
def test_everything_else_comes_back_exactly(dataset, path, kind):
    store = {"path": path, "url": f"memory://{uuid.uuid4()}", "store": zarr.storage.MemoryStore()}[
        kind
    ]
    report = dataset.chunk(time=4).hkopa.compress(
        store, ("lat", "lon"), rel_error={"air": 0.05}, max_error={"wind": 0.01}
    )
    back = opened(store)
    xr.testing.assert_identical(back.drop_vars(["air", "wind"]), dataset.drop_vars(["air", "wind"]))
    assert {n: (v.dtype, v.dims, repr(v.attrs)) for n, v in back.variables.items()} == {
        n: (v.dtype, v.dims, repr(v.attrs)) for n, v in dataset.variables.items()
    }
    xr.testing.assert_equal(back["air"].isnull(), dataset["air"].isnull())
    assert report.variables["air"].rel_error == pytest.approx(
        max(map(rel_error, back["air"], dataset["air"]))
    )
    assert 0.045 < report.variables["air"].rel_error <= 0.05
    assert abs(back["wind"] - dataset["wind"]).max() <= 0.01


def test_the_documented_reader_agrees(dataset, path):
    dataset.hkopa.compress(path, **JOINT, block={"time": 4})
    np.testing.assert_allclose(reader.read_variable(path, "air"), opened(path)["air"], atol=1e-4)


def test_an_unnamed_array_and_an_undecoded_one(air, path, tmp_path):
    air.rename(None).hkopa.compress(path, max_error=1)
    assert xr.open_dataarray(path, engine="hkopa").name is None
    packed = (air * 100 - 27000).where(air > 268).fillna(-32767).astype("i2")
    packed.attrs = {"_FillValue": np.int16(-32767), "scale_factor": 0.01, "add_offset": 270.0}
    packed.hkopa.compress(tmp_path / "packed.zarr", max_error=20)
    raw = opened(tmp_path / "packed.zarr", mask_and_scale=False)["air"]
    assert (raw.dtype, raw.attrs, abs(raw - packed).max() <= 20) == (
        packed.dtype,
        packed.attrs,
        True,
    )
    np.testing.assert_allclose(
        opened(tmp_path / "packed.zarr")["air"], air.where(air > 268), atol=0.22
    )


@pytest.mark.parametrize("chunks", [None, {}])
def test_only_the_blocks_touched_are_read(air, path, chunks):
    air.hkopa.compress(path, **JOINT, block={"time": 2, "lon": 12})
    whole, store = opened(path)["air"].load(), counting(path)
    lazy = opened(store, chunks=chunks)["air"]
    for where, blocks in [
        ({"lat": 3, "lon": 20}, 3),
        ({"time": -1}, 3),
        ({"time": [5, 0], "lon": slice(11, 1, -3)}, 2),
    ]:
        store.reads.clear()
        xr.testing.assert_identical(lazy.isel(where).compute(), whole.isel(where))
        assert sum(key.startswith("air/c") for key in store.reads) == blocks
    assert lazy[:0].values.shape == (0, 24, 36)


def test_appending_leaves_what_is_there(dataset, path):
    dataset.isel(time=slice(3)).hkopa.compress(path, **JOINT, block={"time": 2})
    first, old = (path / "air/c/0/0/0").read_bytes(), opened(path).load()
    dataset.isel(time=[3]).hkopa.compress(path, append_dim="time")
    dataset.isel(time=[4, 5]).transpose().hkopa.compress(path, **JOINT, append_dim="time")
    assert (path / "air/c/0/0/0").read_bytes() == first
    back = opened(path, chunks={})
    xr.testing.assert_identical(back.isel(time=slice(3)), old)
    xr.testing.assert_identical(back.drop_vars(["air", "wind"]), dataset.drop_vars(["air", "wind"]))
    assert abs(back["air"] - dataset["air"]).max() <= 0.3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a: a[2:], "would be repeated"),
        (lambda a: a[[4, 4]], "would be repeated"),
        (lambda a: a[3:, 1:], "different grid"),
        (lambda a: a[3:, ::-1], "different grid"),
        (lambda a: a[3:].drop_vars("lat"), "lacks the coordinate"),
        (lambda a: a[3:].drop_vars("time"), "lacks 'time'"),
        (lambda a: a[3:].rename("other"), "no variable 'other'"),
        (lambda a: a[3:].astype(float), "dtype"),
        (lambda a: a[3:].assign_attrs(units="degC"), "units"),
        (lambda a: a[3:].convert_calendar("noleap"), "time"),
    ],
)
def test_a_bad_append_writes_nothing(air, path, change, cause):
    air[:3].hkopa.compress(path, **JOINT)
    before = files(path)
    with pytest.raises(ValueError, match=cause):
        change(air).hkopa.compress(path, append_dim="time")
    assert files(path) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "rel_error or max_error"),
        ({"rel_error": 0.1, "max_error": 1}, "rel_error and max_error contradict"),
        ({"max_error": -1}, "zero or more"),
        ({"rmse": 0}, "positive"),
        ({"max_error": {"rain": 1}}, "rain"),
        ({"max_error": 1, "block": {"depth": 2}}, "depth"),
        ({"max_error": 1, "block": {"time": 0}}, "at least 1"),
        ({"max_error": 1, "mode": "w", "append_dim": "time"}, "contradict"),
        ({"max_error": 1, "append_dim": "time"}, "no archive"),
    ],
)
def test_a_bad_call_writes_nothing(air, path, options, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        air.hkopa.compress(path, **options)
    assert not path.exists()


def test_a_store_is_replaced_only_when_asked(air, path, tmp_path):
    air.to_zarr(path, zarr_format=2)
    for target in 1.0, 0.5:
        before = files(path)
        with pytest.raises(FileExistsError, match="mode='w'"):
            air.hkopa.compress(path, max_error=target)
        assert files(path) == before
        air.hkopa.compress(path, max_error=target, mode="w")
        assert target / 2 < abs(opened(path)["air"] - air).max() <= target
        assert not list(path.rglob(".z*"))
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(FileExistsError, match="never replaced"):
        air.hkopa.compress(tmp_path, max_error=1, mode="w")


@pytest.mark.parametrize(
    ("engine", "derive"),
    [("zarr", xr.Dataset.copy), ("hkopa", xr.Dataset.copy), ("hkopa", lambda d: d["air"])],
)
def test_the_source_is_never_replaced(air, path, tmp_path, engine, derive):
    air.to_zarr(path) if engine == "zarr" else air.hkopa.compress(path, max_error=1)
    (tmp_path / "link").symlink_to(path)
    before = files(path)
    for target in path, tmp_path / "link", f"file://{path}/", path / "air", tmp_path:
        with pytest.raises(ValueError, match="source"):
            derive(xr.open_dataset(path, engine=engine)).hkopa.compress(
                target, max_error=1, mode="w"
            )
    assert files(path) == before


@pytest.mark.parametrize(
    ("variable", "engine"), [("air", "zarr"), ("air", "hkopa"), ("lat", "hkopa")]
)
@pytest.mark.parametrize("harm", ["flip", "truncate", "empty", "delete"])
def test_a_damaged_chunk_is_named(air, path, variable, engine, harm):
    air.hkopa.compress(path, **JOINT, block={"time": 3})
    chunk = min(file for file in (path / variable).rglob("0") if file.is_file())
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes({"flip": data, "truncate": data[:20]}.get(harm, b""))
    if harm == "delete":
        chunk.unlink()
    with pytest.raises(ValueError, match=str(chunk.relative_to(path))):
        xr.load_dataset(path, engine=engine)


def test_a_damaged_or_newer_record(air, path, tmp_path):
    air.hkopa.compress(path, **JOINT)
    text = (record := path / "hkopa_record/zarr.json").read_text()
    for changed, cause in (
        (text.replace("0.3", "0.1"), "damaged"),
        (text.replace('"4"', '"99"'), "newer"),
    ):
        record.write_text(changed)
        with pytest.raises(ValueError, match=cause):
            opened(path)
    air.to_zarr(tmp_path / "plain.zarr")
    with pytest.raises(ValueError, match="not an hkopa archive"):
        opened(tmp_path / "plain.zarr")


class FullDisk(zarr.storage.WrapperStore):
    space = 0

    async def set(self, key, value):
        if "air/c/" in key:
            if self.space <= 0:
                await self._store.set(key, value[:10])
                raise OSError(errno.ENOSPC, "No space left on device")
            self.space -= 1
        await self._store.set(key, value)


@pytest.mark.parametrize("options", [{"append_dim": "time"}, {"mode": "w"}])
def test_after_a_full_disk_the_earlier_state_stands(air, path, options):
    air[:2].hkopa.compress(path, max_error=0.3, block={"time": 1})
    old, full = opened(path).load(), FullDisk(zarr.storage.LocalStore(path))
    full.space = 2
    with pytest.raises(OSError, match="No space"), dask.config.set(scheduler="synchronous"):
        air[2:].hkopa.compress(full, max_error=0.3, block={"time": 1}, **options)
    xr.testing.assert_identical(opened(path), old)
    # The finished blocks are of other values than these, so none may be kept.
    (air[2:] + 5).assign_attrs(air.attrs).hkopa.compress(path, max_error=0.3, **options)
    assert abs(opened(path)["air"][-4:] - air[2:] - 5).max() <= 0.3001


WRITER = """
import os, signal, sys, dask, xarray as xr, zarr
class Killing(zarr.storage.WrapperStore):
    chunks = 0
    async def set(self, key, value):
        await self._store.set(key, value)
        Killing.chunks += "air/c/" in key
        if Killing.chunks == 3:
            os.kill(os.getpid(), signal.SIGKILL)
import xr_hkopa
with dask.config.set(scheduler="synchronous"):
    store = Killing(zarr.storage.LocalStore(sys.argv[2]))
    xr.open_zarr(sys.argv[1])["air"].hkopa.compress(store, max_error=0.3, block={"time": 1})
"""


def test_a_killed_writer_resumes(air, path, tmp_path):
    air.chunk(time=1).to_zarr(source := tmp_path / "air.zarr")
    writer = subprocess.run([sys.executable, "-c", WRITER, source, path], check=False)
    finished = list(path.glob("hkopa_record/*/new/air/c/*/*/0"))
    assert 3 <= len(finished) < 6
    assert writer.returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="incomplete"):
        opened(path)
    data = xr.open_zarr(source)["air"]
    with pytest.raises(FileExistsError, match="unfinished write with other settings"):
        data.hkopa.compress(path, max_error=0.1)
    times = {file.stat().st_mtime_ns for file in finished}
    options = {"max_error": 0.3, "block": {"time": 1}}
    report = data.hkopa.compress(path, **options)
    assert times <= {file.stat().st_mtime_ns for file in path.glob("air/c/*/*/0")}
    fresh = data.hkopa.compress(tmp_path / "fresh.zarr", **options)
    assert report.variables == fresh.variables
    xr.testing.assert_identical(opened(path), opened(tmp_path / "fresh.zarr"))
