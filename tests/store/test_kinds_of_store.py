import json
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import icechunk
import numpy as np
import obstore
import pytest
import s3fs
import xarray as xr
import zarr
from moto.s3.exceptions import PreconditionFailed, S3ClientError
from moto.server import ThreadedMotoServer

from tests.support import on
from xr_hkopa._cli.main import main
from xr_hkopa._store import record
from xr_hkopa._store.event_loop import run
from xr_hkopa._store.keys import open_store


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def s3(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
    s3fs.S3FileSystem(**options).mkdir(bucket := uuid.uuid4().hex)
    return f"s3://{bucket}/a.zarr", options


def assert_holds(store, air, **options):
    xr.testing.assert_allclose(
        xr.open_dataarray(store, engine="hkopa", **options), air, rtol=0, atol=0.3
    )


def write_append_and_replace(store, air, **options):
    air[:2].chunk(time=1).hkopa.compress(store, max_error=0.3, **options)
    air[2:].hkopa.compress(store, append_dim="time", **options)
    assert_holds(store, air, **options)
    (air[:3] + 5).assign_attrs(air.attrs).hkopa.compress(store, max_error=0.3, mode="w", **options)
    assert_holds(store, air[:3] + 5, **options)


@pytest.mark.parametrize("kind", ["relative", "path", "obstore", "zip", "icechunk"])
def test_every_kind_of_store(air, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    store = {
        "relative": lambda: zarr.storage.LocalStore("air"),
        "path": lambda: zarr.storage.StorePath(zarr.storage.MemoryStore(), "deep/down"),
        "obstore": lambda: zarr.storage.ObjectStore(obstore.store.LocalStore(tmp_path)),
        "zip": lambda: zarr.storage.ZipStore("a.zip", mode="w"),
        "icechunk": lambda: (
            icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main").store
        ),
    }[kind]()
    write_append_and_replace(store, air)
    if kind == "zip":
        store.close()
        store = zarr.storage.ZipStore("a.zip")
    if kind == "icechunk":
        store.session.commit("an archive")
    back = xr.open_zarr(store, consolidated=kind != "icechunk")
    assert abs(back["air"] - air[:3] - 5).max() <= 0.3001


def test_icechunk_replaces_plain_zarr(air):
    session = icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main")
    air.to_zarr(session.store, consolidated=False)
    air.hkopa.compress(session.store, max_error=0.3, mode="w")
    session.commit("an archive")
    assert_holds(session.store, air)
    assert abs(xr.open_zarr(session.store, consolidated=False)["air"] - air).max() <= 0.3


def test_s3_and_its_conditional_write(air, s3):
    url, options = s3
    write_append_and_replace(url, air, storage_options=options)
    keys = open_store(url, False, options)
    for text in b"first", b"second":
        keys.create("claim", text)
    assert keys.get("claim") == b"first"

    def cut_in(cells):
        air[[3]].hkopa.compress(url, append_dim="time", storage_options=options)
        return cells

    late = air[[4]].copy(data=air[[4]].chunk().data.map_blocks(cut_in, meta=air.values[:0]))
    with pytest.raises(FileExistsError, match="another writer"):
        late.hkopa.compress(url, append_dim="time", storage_options=options)
    assert_holds(url, xr.concat([air[:3] + 5, air[[3]]], "time"), storage_options=options)


def test_s3_on_the_command_line(air, s3, tmp_path):
    (url, options), paths = s3, [str(tmp_path / name) for name in ("in.nc", "back.nc")]
    air.to_netcdf(paths[0])
    pairs = ",".join(f"{key}={value}" for key, value in options.items())
    assert not main(["compress", paths[0], url, "--max-error", "0.3", "--storage-options", pairs])
    assert not main(["decompress", url, paths[1], "--storage-options", json.dumps(options)])
    assert abs(xr.load_dataarray(paths[1]) - air).max() <= 0.3


def test_a_cluster_writes_and_reads(air, client, tmp_path):
    with on(client):
        air.chunk(time=2).hkopa.compress(tmp_path, max_error=0.3)
        assert abs(xr.open_dataarray(tmp_path, chunks={}) - air).max() <= 0.3


def test_the_one_private_function_of_zarr_still_runs_a_coroutine():
    assert run(zarr.storage.MemoryStore({"key": b""}).exists("key"))


def test_decoding_keywords(air, tmp_path):
    air.hkopa.compress(tmp_path, max_error=1)

    def times(**options):
        return xr.open_dataset(tmp_path, engine="hkopa", **options)["time"]

    assert times(decode_times=False).values.tolist() == [0, 31, 59, 90, 120, 151]
    assert times(use_cftime=True).values[1].calendar == "proleptic_gregorian"
    assert times(decode_times=xr.coders.CFDatetimeCoder(time_unit="s")).dtype == "M8[s]"
    np.testing.assert_array_equal(times(decode_cf=True, concat_characters=True), air.time)
    assert times(decode_cf=False).dtype.kind == "i"


def test_groups_through_an_archive_and_a_model(air, tmp_path):
    def tree(data):
        groups = {
            "/": data.coords.to_dataset(),
            "a": data.to_dataset(),
            "a/b": (-data).to_dataset(name="neg"),
        }
        return xr.DataTree.from_dict(groups | {"empty": xr.Dataset(attrs={"k": 1})})

    report = tree(air[:4]).hkopa.compress(tmp_path, max_error={"air": 0.3, "a/b/neg": 0.1})
    assert list(report.variables) == ["/a/air", "/a/b/neg"]
    tree(air[4:]).hkopa.compress(tmp_path, append_dim="time")
    for back in (
        xr.open_datatree(tmp_path),
        tree(air).hkopa.fit(rel_error=0.005).hkopa.reconstruct(),
    ):
        for _, (ours, given) in xr.group_subtrees(back, tree(air)):
            xr.testing.assert_allclose(ours.to_dataset(), given.to_dataset(), atol=0.3)
        assert back["empty"].attrs == {"k": 1}
    assert list(xr.open_dataset(tmp_path, group="a/b")) == ["neg"]


def guess(store):
    return xr.backends.list_engines()["hkopa"].guess_can_open(store)


def test_reading_never_empties_a_zip_file(air, tmp_path):
    path = tmp_path / "a.zip"
    with zarr.storage.ZipStore(path, mode="w") as store:
        air.hkopa.compress(store, max_error=0.3)
        opened_before = xr.open_dataarray(store, engine="hkopa")
    content = path.read_bytes()
    assert abs(opened_before - air).max() <= 0.3
    for each in store, zarr.storage.WrapperStore(store), zarr.storage.ZipStore(path, mode="w"):
        assert guess(each)
        assert_holds(each, air)
    with pytest.raises(ValueError, match="is closed"):
        air.hkopa.compress(store, append_dim="time")
    assert path.read_bytes() == content


def test_the_guess_writes_nothing_and_claims_only_archives(air, tmp_path):
    local = zarr.storage.LocalStore(tmp_path / "none")
    unmade = zarr.storage.ZipStore(tmp_path / "none.zip", mode="w")
    assert not any(map(guess, (local, zarr.storage.WrapperStore(local), unmade)))
    assert not list(tmp_path.iterdir())
    zarr.create_group(tmp_path, attributes={"about": "hkopa_archive"})
    air.hkopa.compress(tmp_path / "inner", max_error=1)
    zarr.consolidate_metadata(tmp_path)
    assert guess(tmp_path / "inner")
    assert not guess(tmp_path)
    assert not guess(zarr.storage.LocalStore(tmp_path))


def test_on_s3_the_loser_of_a_race_succeeds_when_it_calls_again(air, s3, monkeypatch):
    url, ours = s3
    air[:4].hkopa.compress(url, max_error=0.3, storage_options=ours)

    def overtaken(*args):
        monkeypatch.undo()
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        # Another key gives a file system of its own, as another process has.
        air[[4]].hkopa.compress(url, append_dim="time", storage_options=ours | {"key": "other"})
        return record.claim(*args)

    monkeypatch.setattr(record, "claim", overtaken)
    with pytest.raises(FileExistsError, match="another writer"):
        air[[5]].hkopa.compress(url, append_dim="time", storage_options=ours)
    air[[5]].hkopa.compress(url, append_dim="time", storage_options=ours)
    assert_holds(url, air, storage_options=ours)


@pytest.mark.parametrize("status", [409, 412])
def test_a_conditional_write_may_be_refused_in_any_words(s3, monkeypatch, status):
    monkeypatch.setattr(PreconditionFailed, "code", status)
    monkeypatch.setattr(
        PreconditionFailed, "__init__", lambda e, _: S3ClientError.__init__(e, "no")
    )
    keys = open_store(s3[0], False, s3[1])
    for text in b"first", b"second":
        keys.create("claim", text)
    assert keys.get("claim") == b"first"


@pytest.mark.parametrize("spelling", ["s3://{}", "{}/", "{}"])
def test_every_spelling_of_a_place_on_s3_and_a_folder_marker(air, s3, spelling):
    place, options = s3[0].removeprefix("s3://"), s3[1]
    bucket, _, key = place.partition("/")
    s3fs.S3FileSystem(**options).call_s3("put_object", Bucket=bucket, Key=f"{key}/")
    system = s3fs.S3FileSystem(**options, asynchronous=True)
    try:
        store = zarr.storage.FsspecStore(system, path=spelling.format(place))
    except ValueError:
        pytest.skip("this version of Zarr refuses the spelling")
    write_append_and_replace(store, air)


def test_a_model_takes_appends_from_two_processes_in_turn_on_s3(air, s3):
    url, ours = s3
    models = [air[k : k + 2].hkopa.fit(air.dims, rmse=0.05, sparse=True) for k in (0, 2, 4)]
    models[0].to_zarr(url, storage_options=ours)
    models[1].hkopa.append_to(f"{url}/", "time", storage_options=ours | {"key": "other"})
    models[2].hkopa.append_to(url, "time", storage_options=ours)
    assert abs(xr.open_zarr(url, storage_options=ours).hkopa.reconstruct() - air).max() < 0.3


def test_a_missing_key_may_give_403(air, tmp_path):
    class Handler(SimpleHTTPRequestHandler):
        def send_error(self, code, *rest):
            super().send_error(403)

        def log_message(self, *args):
            pass

    air.hkopa.compress(tmp_path / "a.zarr", max_error=0.3)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_holds(f"{url}/a.zarr", air)
            with pytest.raises(Exception, match="403"):
                assert_holds(f"{url}/other.zarr", air)
        finally:
            server.shutdown()


def test_icechunk_on_a_cluster(air, client, tmp_path, monkeypatch):
    repo = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
    session, forks = repo.writable_session("main"), []
    fork = icechunk.Session.fork
    monkeypatch.setattr(icechunk.Session, "fork", lambda self: forks.append(1) or fork(self))
    with on(client):
        air[:2].chunk(time=1).hkopa.compress(session.store, max_error=0.3)
        air[2:4].chunk(time=1).hkopa.compress(session.store, append_dim="time")
        assert len(forks) == 1  # the second write found changes, so could not fork
        session.commit("four steps")
        session = repo.writable_session("main")
        air[4:].chunk(time=1).hkopa.compress(session.store, append_dim="time")
        assert len(forks) == 2
        place = zarr.storage.StorePath(session.store, "model")
        air[:3].hkopa.fit(n_terms=1).to_zarr(place, consolidated=False)
        air[3:].chunk(time=1).hkopa.fit(n_terms=1).hkopa.append_to(place, "time")
        joint = zarr.storage.StorePath(session.store, "joint")
        first, second = (air[k : k + 3].hkopa.fit(air.dims, rmse=0.05) for k in (0, 3))
        first.to_zarr(joint, consolidated=False)
        second.chunk().hkopa.append_to(joint, "time")
        assert (
            abs(
                xr.load_dataset(joint, engine="zarr", consolidated=False).hkopa.reconstruct() - air
            ).max()
            < 0.3
        )
    session.commit("six steps")
    store = repo.readonly_session("main").store
    assert_holds(store, air)
    model = xr.open_zarr(store, group="model", consolidated=False)
    xr.testing.assert_allclose(
        model.hkopa.reconstruct(), air.hkopa.fit(n_terms=1).hkopa.reconstruct()
    )


def test_dask_keys_change_with_the_archive_and_only_then(air):
    url, air = f"memory://{uuid.uuid4().hex}.zarr", air.drop_attrs().drop_vars("height")
    air.hkopa.compress(url, max_error=0.1)
    old = xr.open_dataarray(url, engine="hkopa", chunks={}).persist()
    assert xr.open_dataarray(url, engine="hkopa", chunks={}).data.name == old.data.name
    (air + 100).hkopa.compress(url, max_error=0.1, mode="w")
    new = xr.open_dataarray(url, engine="hkopa", chunks={})
    assert float((new - old).mean()) == pytest.approx(100, abs=0.1)
