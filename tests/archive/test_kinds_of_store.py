import json
import uuid

import icechunk
import numpy as np
import obstore
import pytest
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer

from tests.support import on
from xr_hkopa._archive.store.event_loop import run
from xr_hkopa._archive.store.stores import open_store
from xr_hkopa._cli.main import main


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def s3(endpoint, monkeypatch):
    import s3fs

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
    assert xr.backends.list_engines()["hkopa"].guess_can_open(store)


def test_icechunk_replaces_plain_zarr(air):
    session = icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main")
    air.to_zarr(session.store, consolidated=False)
    air.hkopa.compress(session.store, max_error=0.3, mode="w")
    session.commit("an archive")
    assert_holds(session.store, air)
    assert list(zarr.open_group(session.store, mode="r")) == ["hkopa_blocks"]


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


def test_plain_zarr_says_how_to_read_an_archive(air, tmp_path):
    air.hkopa.compress(tmp_path, max_error=1)
    assert 'engine="hkopa"' in str(xr.open_zarr(tmp_path, consolidated=False).attrs)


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
