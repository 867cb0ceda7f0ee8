import pickle
import subprocess
import sys

import icechunk
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.support import rel_error
from xr_hkopa import Codec, Compressor


def test_plain_zarr_reads_it_with_no_import(air, tmp_path):
    encoding = {"chunks": (4, 16, 16), "serializer": Codec(max_error=0.3), "compressors": None}
    air.to_zarr(tmp_path, encoding={"air": encoding})
    code = "import sys, xarray as xr; print(float(xr.open_zarr(sys.argv[1]).air.max()))"
    found = float(subprocess.check_output([sys.executable, "-c", code, tmp_path]))
    assert abs(found - air.max()) <= 0.3
    assert 0.2 < abs(xr.open_zarr(tmp_path).air - air).max() <= 0.3


@pytest.mark.parametrize("fill", [0, np.nan, -9999, 1e30, np.inf])
def test_edge_chunks_meet_their_bound_whatever_the_fill_value(air, fill):
    cells, options = air.values[0], {"serializer": Codec(rel_error=0.05), "compressors": None}
    array = zarr.create_array({}, data=cells, chunks=(16, 32), fill_value=fill, **options)
    assert 0.02 < rel_error(array[16:, 32:], cells[16:, 32:]) <= 0.05


ends = st.tuples(st.integers(0, 24), st.integers(0, 24)).map(lambda pair: slice(*sorted(pair)))
indices = (
    ends | st.integers(0, 23) | st.lists(st.integers(0, 23), min_size=1, unique=True).map(np.array)
)


@given(st.lists(st.tuples(indices, ends), max_size=6), st.sampled_from([None, (16, 32)]))
def test_rewriting_part_of_a_chunk_adds_no_error_to_the_rest(writes, shards):
    rng, options = (
        np.random.default_rng(0),
        {"serializer": Codec(max_error=0.5), "compressors": None},
    )
    cells = rng.normal(size=(24, 24)).cumsum(0)
    array = zarr.create_array({}, data=cells, chunks=(16, 16), shards=shards, **options)
    for where in writes:
        if shards and isinstance(where[0], np.ndarray):
            continue  # Zarr's shards take no lists
        before, cells[where] = array[:], rng.normal(size=cells[where].shape)
        array.oindex[where] = cells[where]
        before[where] = array.oindex[where]
        np.testing.assert_array_equal(array[:], before)
        assert abs(before - cells).max() <= 0.5


def test_regions_from_many_jobs_on_icechunk(air):
    repo = icechunk.Repository.create(icechunk.in_memory_storage())
    rain = (air - 280).clip(0).drop_vars("height").rename("rain")
    encoding = {
        "chunks": (4, 24, 36),
        "serializer": Codec(pointwise_error=0.02),
        "compressors": None,
    }
    session = repo.writable_session("main")
    rain.chunk().to_zarr(
        session.store, encoding={"rain": encoding}, compute=False, consolidated=False
    )
    for day in range(6):
        rain[[day]].to_zarr(session.store, region="auto", consolidated=False)
        session.commit(f"day {day}")
        session = repo.writable_session("main")
    xr.testing.assert_allclose(
        xr.open_zarr(session.store, consolidated=False).rain, rain, 0.0201, 0
    )


def test_mistakes_and_damage():
    with pytest.raises(ValueError, match="contradict"):
        Codec(max_error=1, rel_error=0.1)
    with pytest.raises(TypeError, match="real numbers"):
        zarr.create_array({}, shape=4, dtype=complex, serializer=Codec(max_error=1))
    store, codec = {}, Codec(max_error=1, keep_values=[0])
    array = zarr.create_array(store, data=np.arange(99), serializer=codec, compressors=None)
    assert zarr.open_array(store).serializer == codec
    store["c/0"] = store["c/0"][:-1]
    with pytest.raises(ValueError, match="damaged"):
        array[:]


def stored_with(codec, data, store, **encoding):
    encoding = {"serializer": codec, "compressors": None} | encoding
    data.to_zarr(store, encoding={data.name: encoding}, consolidated=False)
    return xr.open_zarr(store, consolidated=False)


@pytest.mark.parametrize("shards", [None, (6, 24, 36)])
@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_saving_again_keeps_the_bound_against_the_first_values(air, tmp_path, dtype, shards):
    first = (10 * air).astype(dtype).drop_attrs()
    stored_with(Codec(max_error=5), first, tmp_path, chunks=(3, 24, 36), shards=shards)
    for row in range(4):
        opened = xr.open_zarr(tmp_path, consolidated=False).load()
        first[:, row] = opened["air"][:, row] = 2000 + 50 * row
        opened.assign_attrs(title=row).to_zarr(tmp_path, mode="a", consolidated=False)
    error = abs(xr.open_zarr(tmp_path, consolidated=False)["air"] - first).max()
    assert error <= 5


def test_a_chunk_that_is_saved_unchanged_keeps_its_bytes_and_a_copy_stays_small(real):
    sst = real("ersst.nc")["sst"][:60].drop_encoding()
    opened = stored_with(Codec(max_error=0.05), sst, store := {}, chunks=(30, 89, 180)).load()

    def chunks_of(store):
        return {key: value.to_bytes() for key, value in store.items() if key.startswith("sst/c")}

    before = chunks_of(store)
    opened.to_zarr(store, mode="a", consolidated=False)
    assert chunks_of(store) == before
    opened.to_zarr(copy := {}, consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(copy, consolidated=False), opened)
    assert sum(map(len, chunks_of(copy).values())) < 5 * sum(map(len, before.values()))


def test_a_codec_is_a_frozen_value():
    codec = Codec(rmse=1, max_error=3, keep_values=[0])
    zarr.create_array({}, data=np.arange(99.0), serializer=codec)[:]
    assert vars(codec) == vars(Codec.from_dict(codec.to_dict()))
    assert len({codec, pickle.loads(pickle.dumps(codec))}) == 1


@pytest.mark.parametrize("scale", [4.0, 0.01])
@pytest.mark.parametrize("kind", ["max_error", "rmse"])
def test_the_bound_holds_in_the_packed_units_and_in_the_data_units(air, scale, kind):
    data = ((air - 280) * 200 * scale).drop_attrs().rename("air")
    packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -32768}
    errors = abs(stored_with(Codec(**{kind: 10}), data, {}, **packing)["air"] - data)
    found = errors.max() if kind == "max_error" else np.sqrt((errors**2).mean())
    assert min(scale, 1) < found <= min(10, 10.5 * scale)


ROUTES = {
    "default compressors": lambda codec: {"serializer": Codec(**codec)},
    "shards": lambda codec: {
        "serializer": Codec(**codec),
        "compressors": None,
        "shards": (6, 24, 36),
    },
    "format 2": lambda codec: {"compressors": Compressor(**codec)},
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("fill", "count"), [(-9999, 1), (-999, 1), (-1234.5, 40), (-20000, 1)])
def test_missing_cells_stay_missing_where_the_attributes_are_unseen(air, route, fill, count):
    depth = ((air - 296) * 300).drop_attrs().rename("depth")
    depth.values.flat[100 : 100 + count] = np.nan
    encoding = ROUTES[route]({"max_error": 50}) | {"_FillValue": fill, "chunks": (3, 24, 36)}
    depth.to_zarr(store := {}, encoding={"depth": encoding}, zarr_format=2 if "2" in route else 3)
    back = xr.open_zarr(store)["depth"]
    np.testing.assert_array_equal(back.isnull(), depth.isnull())
    assert 40 < abs(back - depth).max() <= 50


def test_the_levels_of_quantised_data_are_not_taken_for_fill_values(real):
    cells = real("ersst.nc")["sst"][:30].values.round(1)
    sizes = []
    for compressors in None, zarr.codecs.Crc32cCodec():
        options = {
            "serializer": Codec(max_error=0.5),
            "compressors": compressors,
            "fill_value": np.nan,
        }
        sizes.append(
            zarr.create_array({}, data=cells, chunks=cells.shape, **options).nbytes_stored()
        )
    assert sizes[1] < 1.3 * sizes[0]  # the mask of the frozen sea, which could be a fill


@pytest.mark.parametrize("order", "CF")
def test_the_compressor_serves_format_2_with_no_import(air, tmp_path, order):
    options = {"compressors": Compressor(max_error=0.3), "zarr_format": 2, "order": order}
    zarr.create_array(tmp_path, data=air.values, chunks=(4, 16, 36), **options)
    code = "import sys, zarr; print(zarr.load(sys.argv[1])[5, 20, 3])"
    assert (
        abs(float(subprocess.check_output([sys.executable, "-c", code, tmp_path])) - air[5, 20, 3])
        <= 0.3
    )
    assert 0.2 < abs(zarr.load(tmp_path) - air).max() <= 0.3
    compressor = numcodecs.get_codec({"id": "xr_hkopa", "max_error": 0.3})
    assert bytes(compressor.decode(compressor.encode(b"plain bytes" * 9))) == b"plain bytes" * 9
    with pytest.raises(ValueError, match="damaged"):
        compressor.decode(compressor.encode(air.values)[:-1])


def test_a_codec_may_serve_many_arrays_and_appends_without_a_warning(air):
    for codec in [Codec(max_error=0.5)] * 2 + [Codec(max_error=0.5).to_dict()]:
        stored_with(codec, air[:3], store := {}).load()
        air[3:].to_zarr(store, append_dim="time", consolidated=False)
        assert abs(xr.open_zarr(store, consolidated=False)["air"] - air).max() <= 0.5


def write_rows(rng, **options):
    cells = rng.normal(size=(32, 32)).cumsum(0)
    array = zarr.create_array(
        {}, data=cells, chunks=(16, 16), serializer=Codec(max_error=0.5), **options
    )
    for row in range(8):
        array[row] = cells[row] = rng.normal(size=32)
    return abs(array[:] - cells).max()


def test_another_codec_beside_ours_keeps_the_bound_under_partial_writes(rng):
    assert write_rows(rng) <= 0.5


@pytest.mark.skipif(
    not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"), reason="it came with Zarr 3.4"
)
@pytest.mark.parametrize("shards", [None, (32, 32)])
def test_partial_writes_keep_the_bound_under_the_fused_pipeline(rng, shards):
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        assert write_rows(rng, shards=shards, compressors=None) <= 0.5


def test_rmse_holds_once_the_quiet_rows_of_a_chunk_are_overwritten(rng):
    cells = 280 + 3 * rng.normal(size=(40, 50))
    first = np.where(np.arange(40)[:, None] < 36, 280 + np.arange(50) / 50, cells)
    array = zarr.create_array({}, data=first, serializer=Codec(rmse=0.5), compressors=None)
    array[:36] = cells[:36]
    assert np.sqrt(np.mean((array[:] - cells) ** 2)) <= 0.5


def test_a_write_to_part_of_a_damaged_chunk_is_refused_and_a_whole_one_repairs_it(air, tmp_path):
    array = zarr.create_array(
        tmp_path, data=air.values[0], serializer=Codec(max_error=0.1), compressors=None
    )
    (tmp_path / "c/0/0").write_bytes(b"")
    with pytest.raises(ValueError, match=r"damaged.*c/0/0"):
        array[0] = 1
    array[:] = air.values[0]
    assert abs(array[:] - air[0]).max() <= 0.1
