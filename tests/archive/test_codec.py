import subprocess
import sys
from contextlib import nullcontext

import icechunk
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from packaging.version import Version

from tests.support import rel_error
from xr_hkopa import Codec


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
    with pytest.raises(ValueError, match="give one of"):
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
    # From version 3.2, Zarr hides a whole shard's old bytes from the codec.
    is_hidden = shards and Version(zarr.__version__) >= Version("3.2")
    for row in range(4):
        opened = xr.open_zarr(tmp_path, consolidated=False).load()
        first[:, row] = opened["air"][:, row] = 2000 + 50 * row
        with pytest.warns(UserWarning, match="whole shard") if is_hidden else nullcontext():
            opened.assign_attrs(title=row).to_zarr(tmp_path, mode="a", consolidated=False)
    error = abs(xr.open_zarr(tmp_path, consolidated=False)["air"] - first).max()
    assert error <= (5 * 5 if is_hidden else 5)


def test_decoded_values_that_go_into_a_shard_unseen_give_a_warning(rng):
    cells = rng.normal(size=(32, 32)).cumsum(axis=1)
    options = {"serializer": Codec(max_error=0.5), "compressors": None, "shards": (32, 32)}
    zarr.create_array(store := {}, shape=(96, 32), chunks=(16, 32), dtype=float, **options)
    array = zarr.open_array(store)
    array[:32] = cells
    decoded = array[:32]
    array[32:64] = cells
    with pytest.warns(UserWarning, match="whole shard.*without shards"):
        array[64:] = decoded


@pytest.mark.parametrize("shards", [None, (6, 24, 36)])
def test_a_copy_to_a_new_array_warns_and_names_the_way_out(air, shards):
    opened = stored_with(Codec(max_error=0.5), air, {}, chunks=(3, 24, 36), shards=shards)
    with pytest.warns(UserWarning, match="error a second time.*drop_encoding"):
        opened.load().to_zarr({}, consolidated=False)
    opened.drop_encoding().to_zarr({}, consolidated=False)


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


def test_another_codec_beside_ours_warns_and_partial_writes_still_keep_the_bound(rng):
    with pytest.warns(UserWarning, match="compressors=None"):
        assert write_rows(rng) <= 0.5


@pytest.mark.skipif(
    not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"), reason="it came with Zarr 3.4"
)
@pytest.mark.parametrize("shards", [None, (32, 32)])
def test_partial_writes_keep_the_bound_under_the_fused_pipeline(rng, shards):
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        assert write_rows(rng, shards=shards, compressors=None) <= 0.5


def test_rel_error_holds_once_a_wild_row_is_corrected_and_otherwise_warns(rng):
    cells = 280 + rng.normal(size=(40, 50))
    options = {"serializer": Codec(rel_error=0.05), "compressors": None}
    for wild, is_told in (slice(1), False), (slice(20), True):
        bad = cells.copy()
        bad[wild] += 200 * rng.normal(size=bad[wild].shape)
        array = zarr.create_array({}, data=bad, **options)
        if is_told:
            with pytest.warns(UserWarning, match="no longer meet rel_error"):
                array[wild] = cells[wild]
        else:
            array[wild] = cells[wild]
        assert (rel_error(array[:], cells) > 0.05) == is_told
