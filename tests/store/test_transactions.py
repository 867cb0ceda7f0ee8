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
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

BOUND = 0.05
RELEASED = Path(__file__).parents[1] / "released/model1-archive1/archive.zarr"


def days(labels, seed=0):
    cells = [np.random.default_rng([day, seed]).normal(size=(6, 8)) for day in labels]
    return xr.DataArray(np.array(cells), {"t": list(labels)}, ("t", "y", "x"), "air")


def opened(store):
    return xr.open_dataset(store, engine="hkopa")


def assert_holds(store, expected):
    xr.testing.assert_allclose(opened(store)["air"], expected, rtol=0, atol=BOUND)


def assert_plain_zarr_holds(store, expected):
    xr.testing.assert_allclose(xr.open_zarr(store)["air"].compute(), expected, rtol=0, atol=BOUND)


def files_of(path):
    return {file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file()}


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    """Between the tries of a request that is going to fail."""
    monkeypatch.setattr("xr_hkopa._store.finishing.PAUSES", (0, 0, 0))
    monkeypatch.setattr("xr_hkopa._store.record.PAUSES", (0, 0, 0))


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

    def with_read_only(self, read_only=False):
        return self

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
    st.sampled_from(["append", "append", "replace", "region"]), st.integers(1, 3), st.integers(0, 1)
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
        if kind == "region" and self.expected is not None:
            data = days(self.expected.t.values[-count:], seed + 2)
            options = {"region": "auto"}
            result = xr.concat([self.expected[: -len(data)], data], "t")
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
        assert_plain_zarr_holds(self.path, self.expected)

    @rule(write=writes, count=st.integers(1, 70), after=st.booleans())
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
        """A call that raises has changed nothing, unless its error says otherwise."""
        call, result = self.planned(write)
        try:
            call(store)
        except Failure as error:
            if "may or may not" not in str(error) or not self.holds(result):
                return
        self.expected = result

    @rule(write=writes, count=st.integers(1, 70), after=st.booleans())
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

    @precondition(lambda self: self.expected is not None)
    @rule(name=st.sampled_from(["notes.txt", "papers/draft.tex"]))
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
TestArchive.settings = settings(max_examples=25, stateful_step_count=10)

#: Each kind of write on an archive of days 0 to 2, and what the archive then holds.
WRITES = {
    "append": (days([3, 4]), {"append_dim": "t"}, days(range(5))),
    "region": (days([1, 2], 1), {"region": "auto"}, xr.concat([days([0]), days([1, 2], 1)], "t")),
    "replace": (days([7, 8]), {"mode": "w", "max_error": BOUND, "block": {"t": 1}}, days([7, 8])),
}


@pytest.fixture
def copies(tmp_path):
    """Endless copies of an archive of days 0 to 2, each with its number."""
    first = tmp_path / "0.zarr"
    days(range(3)).hkopa.compress(first, max_error=BOUND, block={"t": 2})
    return ((n, shutil.copytree(first, tmp_path / f"{n}.zarr")) for n in itertools.count(1))


def state_of(dataset, *candidates):
    air = dataset["air"].compute()
    [found] = [
        k
        for k, each in enumerate(candidates)
        if each.t.equals(air.t) and np.allclose(air, each, rtol=0, atol=BOUND)
    ]
    return found


@pytest.mark.parametrize("kind", WRITES)
def test_a_writer_dies_at_every_request(copies, kind):
    (data, options, new), old, states = WRITES[kind], days(range(3)), set()
    for count, path in copies:
        store = Meddled(zarr.storage.LocalStore(path), count, fail)
        with suppress(Failure):
            data.hkopa.compress(store, **options)
        states.add(state := state_of(opened(path), old, new))
        if kind == "append":
            state_of(xr.open_zarr(path), old, new)
        days([9]).hkopa.compress(path, append_dim="t")
        assert_plain_zarr_holds(path, xr.concat([[old, new][state], days([9])], "t"))
        if store.left > 0:
            break
    assert states == {0, 1}


@pytest.mark.parametrize("kind", WRITES)
def test_a_writer_stalls_at_every_request_while_another_appends_twice(copies, kind):
    (data, options, new), outcomes = WRITES[kind], set()
    for count, path in copies:

        def cut_in(path=path):
            for day in 9, 10:
                days([day]).hkopa.compress(path, append_dim="t")

        store = Meddled(zarr.storage.LocalStore(path), count, cut_in)
        try:
            data.hkopa.compress(store, **options)
            allowed = [xr.concat([new, days([9, 10])], "t")]
            if kind == "replace":  # it may have begun after the others
                allowed.append(new)
        except (FileExistsError, ValueError) as error:
            assert "another writer" in str(error) or "out of order" in str(error)  # noqa: PT017
            allowed = [days([0, 1, 2, 9, 10])]
            outcomes.add("refused")
        if store.left > 0:
            break
        outcomes.add(state_of(opened(path), *allowed))
        state_of(xr.open_zarr(path), *allowed)
    assert 0 in outcomes
    assert kind == "region" or "refused" in outcomes


def test_jobs_write_regions_of_different_chunks_at_once(tmp_path):
    days(range(8)).hkopa.compress(tmp_path, max_error=BOUND, block={"t": 2})
    with ThreadPoolExecutor(4) as pool:
        jobs = [
            pool.submit(days([day, day + 1], 1).hkopa.compress, tmp_path, region="auto")
            for day in range(0, 8, 2)
        ]
    for job in jobs:
        job.result()
    assert_holds(tmp_path, days(range(8), 1))
    assert_plain_zarr_holds(tmp_path, days(range(8), 1))


def test_a_source_in_the_store_that_it_replaces_is_read_before_anything_goes(tmp_path):
    days(range(3)).to_zarr(tmp_path)
    xr.open_zarr(tmp_path)["air"].drop_encoding().hkopa.compress(
        tmp_path, max_error=BOUND, mode="w"
    )
    assert_holds(tmp_path, days(range(3)))


def test_appends_leave_no_files_behind_and_opening_does_not_grow(tmp_path):
    data, options = days(range(30)), {"max_error": BOUND, "block": {"t": 10, "x": 3}}
    data.hkopa.compress(whole := tmp_path / "whole", data.dims, **options)
    data[:1].hkopa.compress(path := tmp_path / "appended", data.dims, **options)
    for day in range(1, 30):
        data[day : day + 1].hkopa.compress(path, append_dim="t")
    assert_plain_zarr_holds(path, data)
    assert len(files_of(path)) == len(files_of(whole))
    data.to_zarr(plain := tmp_path / "plain")
    requests = []
    for place, engine in (plain, "zarr"), (path, "zarr"), (path, "hkopa"):
        xr.open_dataset(watched := Meddled(zarr.storage.LocalStore(place)), engine=engine)
        requests.append(len(watched.calls))
    assert requests[1] <= requests[0]
    assert requests[2] <= requests[0] + 1


def test_an_append_that_would_round_an_exact_variable_is_refused():
    store, data = {}, days(range(2)).to_dataset()
    data.isel(t=[0]).assign(serial=("t", [1.0])).hkopa.compress(store, max_error=BOUND)
    with pytest.raises(ValueError, match="'serial' has dtype int64"):
        data.isel(t=[1]).assign(serial=("t", [2**53 + 1])).hkopa.compress(store, append_dim="t")


def test_a_reader_hears_of_a_replacement_and_of_a_bad_index(tmp_path):
    days(range(3)).hkopa.compress(tmp_path, max_error=BOUND)
    air = opened(tmp_path)["air"].drop_vars("t")
    for index in 3, -4, [0, 5], [-5]:
        with pytest.raises(IndexError):
            air.isel(t=index).load()
    days([7]).hkopa.compress(tmp_path, max_error=BOUND, mode="w")
    with pytest.raises(ValueError, match=r"replaced|rewritten|changed"):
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


@pytest.mark.parametrize("names", [["../x"], ["a/b"], ["zarr.json"], ["hkopa_record"]])
def test_names_that_a_store_cannot_hold_are_refused(tmp_path, names):
    data = xr.Dataset({name: (("y", "x"), days([0]).values[0]) for name in names})
    with pytest.raises(ValueError, match="name"):
        data.hkopa.compress(tmp_path / "a.zarr", max_error=BOUND)
    assert not list(tmp_path.iterdir())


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
    for count in itertools.count(1, 5):
        path = tmp_path / f"{count}.zarr"
        if old == "format 1":
            shutil.copytree(RELEASED, path)
        else:
            days([0]).to_zarr(path, zarr_format=int(old[-1]))
        store = Meddled(zarr.storage.LocalStore(path), count, fail)
        with suppress(Failure):
            days([1]).hkopa.compress(store, max_error=BOUND, mode="w")
        days([1]).hkopa.compress(path, max_error=BOUND, mode="w")
        own = {name for name in files_of(path) if not name.startswith("hkopa_record")}
        assert own == {"zarr.json", "air/zarr.json", "air/c/0/0/0", "t/zarr.json", "t/c/0"}
        if store.left > 0:
            break


def test_all_that_a_commit_needs_is_flushed_and_the_blocks_come_first(tmp_path, monkeypatch):
    days([0]).hkopa.compress(tmp_path, max_error=BOUND)
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append(os.fstat(file).st_ino))
    days([1]).hkopa.compress(tmp_path, append_dim="t")
    claim = flushed.index((tmp_path / "hkopa_record/2/zarr.json").stat().st_ino)
    for key in "air/c/0/0/0", "air/zarr.json", "t/c/0", "zarr.json":
        assert (tmp_path / key).stat().st_ino in flushed[:claim]
    assert (tmp_path / "air").stat().st_ino in flushed[claim:]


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
