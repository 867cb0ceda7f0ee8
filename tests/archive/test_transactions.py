"""After anything at all, an archive is its last committed state, and nothing else is gone."""

import asyncio
import errno
import itertools
import json
import multiprocessing
import os
import shutil
import tempfile
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from tests import reader
from tests.released.make import source

BOUND = 0.05
RELEASED = Path(__file__).parents[1] / "released/model1-archive1/archive.zarr"


def days(labels, seed=0):
    cells = [np.random.default_rng([day, seed]).normal(size=(6, 8)) for day in labels]
    return xr.DataArray(np.array(cells), {"t": list(labels)}, ("t", "y", "x"), "air")


def opened(store):
    return xr.open_dataset(store, engine="hkopa")


def assert_holds(store, expected):
    xr.testing.assert_allclose(opened(store)["air"], expected, rtol=0, atol=BOUND)


class Failure(OSError):
    pass


class Meddled(zarr.storage.WrapperStore):
    """Calls ``meddle`` around its n-th operation. A store that has failed stays down."""

    def __init__(self, store, count=-1, meddle=None, after=False):
        super().__init__(store)
        self.left, self.meddle, self.after, self.calls = count, meddle, after, []

    async def _do(self, name, *args):
        self.left -= 1
        self.calls.append((name, args[0]))
        due, down = self.left == 0, self.left < 0 and self.meddle is fail
        if down or (due and not self.after):
            await self._meddle()
        result = await getattr(self._store, name)(*args)
        if due and self.after:
            await self._meddle()
        return result

    async def _meddle(self):
        await asyncio.to_thread(self.meddle)

    async def get(self, key, prototype, byte_range=None):
        return await self._do("get", key, prototype, byte_range)

    async def set(self, key, value):
        await self._do("set", key, value)

    async def set_if_not_exists(self, key, value):
        await self._do("set_if_not_exists", key, value)

    async def delete(self, key):
        await self._do("delete", key)


def fail():
    raise Failure


def blink():
    """One request times out, and the store then works again."""
    raise Failure


class FullDisk(Meddled):
    """It writes in place. Its n-th write stops after some bytes, and later ones fail or work."""

    def __init__(self, path, count, share, stays_full):
        super().__init__(zarr.storage.LocalStore(path))
        self.writes_left, self.share, self.stays_full = count, share, stays_full

    async def _do(self, name, *args):
        if name.startswith("set") and (name == "set" or not await self._store.exists(args[0])):
            self.writes_left -= 1
            if self.writes_left == 0:
                await self._store.set(args[0], args[1][: int(self.share * len(args[1]))])
            if self.writes_left == 0 or (self.writes_left < 0 and self.stays_full):
                raise Failure
        return await super()._do(name, *args)


class StaleListings(zarr.storage.WrapperStore):
    """It lists the keys that there were when it was made."""

    def __init__(self, path):
        super().__init__(zarr.storage.LocalStore(path))
        self.listed = [f.relative_to(path).as_posix() for f in path.rglob("*") if f.is_file()]

    async def list_prefix(self, prefix):
        for key in self.listed:
            if key.startswith(prefix):
                yield key


writes = st.tuples(
    st.sampled_from(["append", "append", "replace"]), st.integers(1, 3), st.integers(0, 1)
)


class Archive(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path, self.expected = Path(tempfile.mkdtemp(), "a.zarr"), None
        self.theirs = []

    def teardown(self):
        shutil.rmtree(self.path.parent)

    def planned(self, write):
        """A call on a store, and what the archive holds if it commits."""
        kind, count, seed = write
        start = 0 if self.expected is None else int(self.expected.t[-1]) + 1
        data = days(range(start, start + count), seed)
        options, result = {"mode": "w"}, data
        if kind == "append" and self.expected is not None:
            options, result = {"append_dim": "t"}, xr.concat([self.expected, data], "t")
        return lambda store: data.hkopa.compress(store, max_error=BOUND, **options), result

    def holds(self, expected):
        try:
            assert_holds(self.path, expected)
        except (AssertionError, ValueError, FileNotFoundError):
            return False
        return True

    @rule(write=writes)
    def write(self, write):
        call, self.expected = self.planned(write)
        call(self.path)

    @rule(write=writes, count=st.integers(1, 24), after=st.booleans())
    def write_and_die(self, write, count, after):
        call, result = self.planned(write)
        try:
            with warnings.catch_warnings(action="ignore"):
                call(Meddled(zarr.storage.LocalStore(self.path), count, fail, after))
        except (Failure, FileExistsError):
            self.expected = result if self.holds(result) else self.expected
        else:
            self.expected = result

    def attempt(self, write, store):
        """A call that returns has committed, and one that raises has changed nothing."""
        call, result = self.planned(write)
        with suppress(Failure), warnings.catch_warnings(action="ignore"):
            call(store)
            self.expected = result

    @rule(write=writes, count=st.integers(1, 24), after=st.booleans())
    def lose_one_request_or_its_reply(self, write, count, after):
        self.attempt(write, Meddled(zarr.storage.LocalStore(self.path), count, blink, after))

    @rule(
        write=writes,
        count=st.integers(1, 8),
        share=st.sampled_from([0, 0.1, 0.99]),
        stays_full=st.booleans(),
    )
    def cut_a_write_short(self, write, count, share, stays_full):
        self.attempt(write, FullDisk(self.path, count, share, stays_full))

    @rule(first=writes, second=writes)
    def write_twice_with_stale_listings(self, first, second):
        store = StaleListings(self.path)
        for write in first, second:
            call, self.expected = self.planned(write)
            call(store)

    @rule(first=writes, second=writes, count=st.integers(3, 16), after=st.booleans())
    def two_writers(self, first, second, count, after):
        (call, result), (other_call, other), done = self.planned(first), self.planned(second), []

        def cut_in():
            if not self.holds(result):  # or else the other would build on it
                other_call(self.path)
                done.append(other)

        try:
            call(Meddled(zarr.storage.LocalStore(self.path), count, cut_in, after))
        except FileExistsError:
            assert done
            self.expected = other
        else:
            # A first write can still be finding its base, and then replaces the other's.
            assert not done or self.expected is None or self.holds(result)
            self.expected = result

    @precondition(lambda self: self.expected is not None)
    @rule(
        name=st.sampled_from(["notes.txt", "air/notes", "stations/zarr.json", "hkopa_blocks/1/x"])
    )
    def keep_something_else_there(self, name):
        (self.path / name).parent.mkdir(exist_ok=True)
        (self.path / name).write_text("mine")
        self.theirs.append(name)

    @invariant()
    def it_is_the_last_commit(self):
        if self.expected is not None:
            assert_holds(self.path, self.expected)
        assert all((self.path / name).read_text() == "mine" for name in self.theirs)


TestArchive = Archive.TestCase
TestArchive.settings = settings(max_examples=40, stateful_step_count=12)


@pytest.mark.filterwarnings("ignore:Object at hkopa_blocks")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_source_that_the_guard_misses_outlives_every_failure(tmp_path, zarr_format):
    data = days(range(3))
    for count in itertools.count(1):
        path = tmp_path / f"{count}.zarr"
        data.to_zarr(path, zarr_format=zarr_format, consolidated=False)
        hidden = data.copy(
            data=da.from_array(Hidden(path), data.shape, name=False, meta=data.values)
        )
        store = Meddled(zarr.storage.LocalStore(path), count, fail)
        with warnings.catch_warnings(action="ignore"), suppress(Failure):
            hidden.hkopa.compress(store, max_error=BOUND, mode="w")
        if (path / "hkopa_blocks/1/zarr.json").exists():
            assert_holds(path, data)
        else:
            xr.testing.assert_identical(xr.open_zarr(path, consolidated=False)["air"], data)
        if store.left > 0:
            break
    assert not any(file.is_file() for file in (path / "air").rglob("*"))


class Hidden:
    shape, dtype, ndim = (3, 6, 8), np.dtype(float), 3

    def __init__(self, path):
        self.path = path

    def __getitem__(self, key):
        return zarr.load(self.path / "air")[key]

    def __reduce__(self):
        raise TypeError("it cannot be pickled")


def test_a_retry_keeps_finished_blocks_and_a_stalled_task_cannot_touch_it(tmp_path):
    data, store = days(range(6)), zarr.storage.LocalStore(tmp_path)
    with pytest.raises(Failure), dask.config.set(scheduler="synchronous"):
        data.hkopa.compress(Meddled(store, 10, fail), max_error=BOUND)
    finished = list(tmp_path.glob("hkopa_blocks/1/*/c/*/0/0/0"))
    assert 0 < len(finished) < 6
    data.hkopa.compress(watched := Meddled(store), max_error=BOUND)
    written = [key for name, key in watched.calls if name == "set" and key.endswith("/0/0/0")]
    assert len(written) == 6 - len(finished)
    for day in range(6):  # where the first call's tasks would still write
        if not (late := finished[0].parents[3] / f"{day}/0/0/0").exists():
            late.parent.mkdir(parents=True)
            late.write_bytes(b"late")
    assert_holds(tmp_path, data)
    np.testing.assert_allclose(reader.read_variable(tmp_path, "air"), data, atol=BOUND)


def test_opening_does_not_grow_with_the_appends_and_they_inherit_the_block():
    store, data = zarr.storage.MemoryStore(), days(range(40))
    data = data.assign_coords(t=xr.date_range("2000", periods=40))
    data[:1].hkopa.compress(store, data.dims, max_error=BOUND, block={"x": 3})
    for day in range(1, 40):
        data[day : day + 1].hkopa.compress(store, append_dim="t")
    assert opened(watched := Meddled(store)).sizes["t"] == 40
    assert len(watched.calls) <= 4
    assert_holds(store, data)
    [part] = dict(reader.manifest(store)["variables"])["air"]["parts"][-1:]
    assert part["block"][2] == 3


def test_an_append_that_would_round_an_exact_variable_is_refused():
    store, data = {}, days(range(2)).to_dataset()
    data.isel(t=[0]).assign(serial=("t", [1.0])).hkopa.compress(store, max_error=BOUND)
    with pytest.raises(ValueError, match="'serial' has dtype int64"):
        data.isel(t=[1]).assign(serial=("t", [2**53 + 1])).hkopa.compress(store, append_dim="t")


def test_format_1_takes_appends_and_replacements(tmp_path):
    shutil.copytree(RELEASED, path := tmp_path / "a.zarr")
    old, new = opened(path).load(), source()
    new["time"] = new.indexes["time"].shift(3, "D")
    new.hkopa.compress(path, append_dim="time")
    xr.testing.assert_identical(opened(path).isel(time=slice(3)), old)
    assert abs(opened(path)["count"][3:] - new["count"]).max() <= 8
    days([0]).hkopa.compress(path, max_error=BOUND, mode="w")
    assert {file.name for file in path.iterdir()} == {"zarr.json", "hkopa_blocks"}


def test_a_reader_hears_of_a_replacement_and_of_a_bad_index(tmp_path):
    days(range(3)).hkopa.compress(tmp_path, max_error=BOUND)
    air = opened(tmp_path)["air"].drop_vars("t")
    for index in 3, -4, [0, 5], [-5]:
        with pytest.raises(IndexError):
            air.isel(t=index).load()
    days([7]).hkopa.compress(tmp_path, max_error=BOUND, mode="w")
    with pytest.raises(ValueError, match="was replaced"):
        air.load()


@pytest.mark.parametrize(
    ("entry", "part", "cause"),
    [
        ({}, {"start": [0, 0, 0]}, "overlap or leave a gap"),
        ({}, {"start": [3, 0, 0]}, "overlap or leave a gap"),
        ({"shape": [10**10, 23, 24]}, {"shape": [10**10 - 2, 23, 24]}, "at most"),
        ({}, {"path": "../../other/0-0"}, "not one of ours"),
        ({}, {"block": [0, 1, 1]}, "not whole numbers"),
    ],
)
def test_a_manifest_that_does_not_add_up_is_refused(tmp_path, entry, part, cause):
    shutil.copytree(RELEASED, path := tmp_path / "a.zarr")
    root = json.loads((path / "zarr.json").read_text())
    content = root["attributes"]["hkopa_archive"]
    content["variables"]["wave"] |= entry
    content["variables"]["wave"]["parts"][1] |= part
    sealed = {key: value for key, value in content.items() if key not in ("version", "checksum")}
    content["checksum"] = zlib.crc32(
        json.dumps(sealed, sort_keys=True, separators=(",", ":")).encode()
    )
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        opened(path)


def test_names_do_not_become_paths(tmp_path):
    data = xr.Dataset(
        {name: days([0]) + k for k, name in enumerate(["T", "t ", "../x", "zarr.json"])}
    )
    data.hkopa.compress(path := tmp_path / "a.zarr", max_error=BOUND)
    xr.testing.assert_allclose(opened(path), data, atol=BOUND)
    assert {file.name for file in (*tmp_path.iterdir(), *path.iterdir())} == {
        "a.zarr",
        "zarr.json",
        "hkopa_blocks",
    }


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_child_can_append(tmp_path):
    days([0]).hkopa.compress(tmp_path, max_error=BOUND)
    append = {"store": tmp_path, "append_dim": "t"}
    child = multiprocessing.get_context("fork").Process(
        target=days([1]).hkopa.compress, kwargs=append
    )
    child.start()
    child.join(60)
    child.kill()
    assert_holds(tmp_path, days(range(2)))


@pytest.mark.parametrize("meddle", [blink, fail])
@pytest.mark.parametrize("after", [False, True])
def test_repeating_a_failed_append_never_adds_unlabelled_steps_twice(meddle, after):
    data = days(range(3)).drop_vars("t")
    for count in itertools.count(1):
        data[:2].hkopa.compress(store := zarr.storage.MemoryStore(), max_error=BOUND)
        meddled = Meddled(store, count, meddle, after)
        try:
            with warnings.catch_warnings(action="ignore"):
                data[2:].hkopa.compress(meddled, append_dim="t")
        except Failure as error:
            assert opened(store).sizes["t"] == 2 or "may or may not" in str(error)  # noqa: PT017
            data[2:].hkopa.compress(store, append_dim="t")
        assert_holds(store, data)
        if meddled.left > 0:
            break
    data[2:].hkopa.compress(store, append_dim="t")  # and the same steps may be added on purpose
    assert opened(store).sizes["t"] == 4


@pytest.mark.parametrize("old", ["zarr 2", "zarr 3", "format 1"])
def test_a_replacement_that_was_cut_short_finishes_its_tidying(tmp_path, old):
    for count in itertools.count(1, 2):
        path = tmp_path / f"{count}.zarr"
        if old == "format 1":
            shutil.copytree(RELEASED, path)
        else:
            days([0]).to_zarr(path, zarr_format=int(old[-1]))
        store = Meddled(zarr.storage.LocalStore(path), count, fail)
        with warnings.catch_warnings(action="ignore"), suppress(Failure):
            days([1]).hkopa.compress(store, max_error=BOUND, mode="w")
        days([1]).hkopa.compress(path, max_error=BOUND, mode="w")
        files = (file for file in path.rglob("*") if file.is_file())
        assert {f.relative_to(path).parts[0] for f in files} == {"zarr.json", "hkopa_blocks"}
        if store.left > 0:
            break


def test_all_that_a_commit_needs_is_flushed_and_the_blocks_come_first(tmp_path, monkeypatch):
    days([0]).hkopa.compress(tmp_path, max_error=BOUND)
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append(os.fstat(file).st_ino))
    days([1]).hkopa.compress(tmp_path, append_dim="t")
    folder = tmp_path / "hkopa_blocks/2"
    record = flushed.index((folder / "zarr.json").stat().st_ino)
    assert {path.stat().st_ino for path in folder.glob("*/**/*")} <= set(flushed[:record])
    assert {path.stat().st_ino for path in (folder, tmp_path / "zarr.json")} <= set(
        flushed[record:]
    )


def test_a_folder_without_hard_links_takes_writes_and_stops_a_second_writer(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    days([0]).hkopa.compress(tmp_path, max_error=BOUND)

    def cut_in(cells):
        days([1]).hkopa.compress(tmp_path, append_dim="t")
        return cells

    late = days([2]).copy(data=days([2]).chunk().data.map_blocks(cut_in, meta=np.empty((0, 0, 0))))
    with pytest.raises(FileExistsError, match="another writer"):
        late.hkopa.compress(tmp_path, append_dim="t")
    assert_holds(tmp_path, days(range(2)))
