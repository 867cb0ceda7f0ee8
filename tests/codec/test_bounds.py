import os
import subprocess
import sys

import imagecodecs
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from docs import chunk_reader
from tests import reader
from tests.strategies import seeds, shapes
from tests.support import rel_error
from xr_hkopa._codec import integers, masks
from xr_hkopa._codec.fields import Cursor
from xr_hkopa._codec.lossy import transforms
from xr_hkopa._codec.lossy.transforms import Transform
from xr_hkopa._codec.lossy.trellis import quantise


def round_trip(values, **options):
    store, array = {}, xr.DataArray(values, name="x")
    report = array.hkopa.compress(store, array.dims, **options)
    decoded = xr.open_dataset(store, engine="hkopa")["x"].values
    assert decoded.dtype == values.dtype
    np.testing.assert_array_equal(np.isnan(decoded), np.isnan(values))
    return decoded, report, store


@st.composite
def arrays(draw):
    rng = np.random.default_rng(draw(seeds))
    shape = draw(st.sampled_from([(24, 36), (13, 17), (6, 11, 16), (100,), (1, 5), (2, 1, 30)]))
    field = gaussian_filter(
        rng.standard_t(draw(st.sampled_from([2, 50])), shape), draw(st.sampled_from([0, 2]))
    )
    field /= field.std()
    dtype, scale, level = draw(
        st.sampled_from(
            [
                ("f4", 1, 0),
                ("f4", 1, 1e5),
                ("f4", 1e30, 0),
                ("f4", 1e-30, 0),
                ("f8", 1, 288),
                ("f8", 1e140, 0),
                ("f2", 1, 0),
                ("u1", 9, 128),
                ("i2", 500, 0),
                ("i8", 1e6, 0),
            ]
        )
    )
    values = (field.clip(-12, 12) * scale + level).astype(dtype)
    if values.dtype.kind == "f" and draw(st.booleans()):
        values.flat[3 : values.size // 3] = np.nan
    return values


@settings(max_examples=100)
@given(
    arrays(),
    st.sampled_from([3, 0.5, 0.1, 0.02, 1e-3, 1e-5, 1e-9]),
    st.sampled_from([None, {"dim_0": 5}]),
)
def test_max_error_holds_in_every_cell(values, share, block):
    bound = share * (np.nanstd(np.float64(values)) or 1)
    decoded, report, store = round_trip(values, max_error=bound, block=block)
    assert report.max_error == np.nanmax(np.abs(np.float64(decoded) - values)) <= bound
    np.testing.assert_array_equal(reader.read_variable(store, "x"), decoded)


@settings(max_examples=120)
@given(
    arrays(),
    st.sampled_from([2, 0.5, 0.1, 0.01, 1e-4, 1e-9]),
    st.sampled_from([None, {"dim_0": 5}]),
)
def test_rel_error_holds_as_decoded(values, target, block):
    assume(np.nanstd(values.astype(float)) > 0)
    decoded, report, store = round_trip(values, rel_error=target, block=block)
    assert report.rel_error == pytest.approx(rel_error(decoded, values))
    assert rel_error(decoded, values) <= target
    np.testing.assert_array_equal(reader.read_variable(store, "x"), decoded)


@given(arrays(), st.sampled_from([0.5, 0.02, 1e-3]), st.sampled_from([0.1, 0.4, 2]))
def test_rmse_and_max_error_hold_together(values, share, ratio):
    bound = share * (np.nanstd(np.float64(values)) or 1)
    errors = np.float64(round_trip(values, max_error=bound, rmse=ratio * bound)[0]) - values
    assert np.nanmax(abs(errors)) <= bound
    assert np.sqrt(np.nanmean((errors / bound) ** 2)) <= ratio


@given(shapes | st.just((3, 20, 37)), seeds, st.sampled_from([0.2, 1, 30, 1e8]), st.booleans())
def test_the_coders_are_lossless_and_as_documented(shape, seed, scale, trellis):
    values = np.random.default_rng(seed).laplace(size=shape) * scale
    values = (
        quantise(np.float32(values / 99).clip(-1e5, 1e5), 0.1)[0]
        if trellis
        else np.int32(values.clip(-2e9, 2e9))
    )
    stream = integers.encode(values, trellis)
    np.testing.assert_array_equal(integers.decode(Cursor(stream), shape, trellis), values)
    found = chunk_reader.integers(chunk_reader.Bytes(stream), shape, int(trellis))
    np.testing.assert_array_equal(found, values)
    stream = masks.encode(values > 0)
    for mask in (
        masks.decode(Cursor(stream), shape),
        chunk_reader.mask(chunk_reader.Bytes(stream), shape),
    ):
        np.testing.assert_array_equal(np.broadcast_to(mask, shape), values > 0)


@pytest.mark.parametrize(
    "target", [{"rel_error": 1e-9}, {"max_error": 1e-12}, {"max_error": 0.01}, {"rel_error": 0.01}]
)
def test_noise_takes_no_more_than_its_raw_size(rng, target):
    values = rng.normal(size=(300, 300)).astype(np.float32)
    decoded, report, store = round_trip(values, **target)
    assert report.bytes == sum(len(chunk) for key, chunk in store.items() if "/c/" in key)
    assert report.bytes < values.nbytes * (0.25 if 0.01 in target.values() else 1)
    errors = {"rel_error": rel_error(decoded, values), "max_error": np.abs(decoded - values).max()}
    assert all(errors[kind] <= bound for kind, bound in target.items())


@pytest.mark.parametrize("target", [{"rel_error": 0.2}, {"max_error": 3.0}])
@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
def test_values_stay_in_the_range_of_their_block(rng, target, dtype):
    """Plateaus at both ends, whose edges make any smooth approximation overshoot."""
    values = np.clip(gaussian_filter(rng.normal(size=(64, 96)), 3) * 400, 0, 20).astype(dtype)
    values[32:] += 100
    decoded = round_trip(values, block={"dim_0": 32}, **target)[0]
    assert (decoded != values).any()
    for half, original in zip(np.split(decoded, 2), np.split(values, 2), strict=True):
        assert original.min() <= half.min()
        assert half.max() <= original.max()


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((8, 9)),
        np.full((8, 9), np.nan),
        np.full((8, 9), 288.15, "f4"),
        np.eye(9, dtype=bool),
        2**60 + np.eye(9, dtype="i8"),
    ],
)
@pytest.mark.parametrize("kind", ["rel_error", "max_error"])
def test_what_cannot_be_approximated_is_exact(values, kind):
    np.testing.assert_array_equal(round_trip(values, **{kind: 0.1})[0], values)


@pytest.mark.parametrize(
    ("file", "name"), [("hgt.nc", "HGT"), ("TREFHT.B06.57.atm.1890-1999ANN.nc", "TREFHT")]
)
def test_a_real_stack_takes_fewer_bytes_than_sperr(real, file, name):
    values = real(file)[name].values
    stream = imagecodecs.sperr_encode(
        values, mode="psnr", level=20 * np.log10(np.ptp(values) / values.std() / 0.01)
    )
    _, report, _ = round_trip(values, rel_error=rel_error(imagecodecs.sperr_decode(stream), values))
    assert report.bytes < 0.7 * len(stream)


@pytest.mark.parametrize("name", ["camera", "colorado"])
def test_a_real_matrix_takes_fewer_bytes_than_sperr(real, camera, name):
    values = np.float32(camera if name == "camera" else real("colorado_elev.nc")["z"])
    stream = imagecodecs.sperr_encode(
        values, mode="pwe", level=(bound := 0.05 * float(values.std()))
    )
    assert round_trip(values, max_error=bound)[1].bytes < len(stream)


@pytest.mark.parametrize("kind", Transform)
@pytest.mark.parametrize("shape", [(2, 37, 70), (1, 1, 19), (1, 64, 9)])
def test_each_transform_is_nearly_orthonormal_and_is_undone(rng, kind, shape):
    maps = np.float32(rng.normal(size=shape))
    found = transforms.forward(maps.copy(), kind)
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(maps), rel=0.15)
    np.testing.assert_allclose(transforms.inverse(found, kind), maps, atol=1e-5)


@pytest.mark.parametrize(
    ("file", "name", "bound"),
    [
        ("hgt.nc", "HGT", 5),
        ("ersst.nc", "sst", 0.25),
        ("nc4uvt.nc", "T", 0.3),
        ("pre.8912.mon.nc", "pre", 2),
    ],
)
def test_real_fields_have_the_same_bits_by_the_manual_and_by_any_selection(real, file, name, bound):
    values = real(file)[name][:12].values
    decoded, _, store = round_trip(values, max_error=bound)
    np.testing.assert_array_equal(reader.read_variable(store, "x"), decoded)
    for where in -1, (slice(0, 9, 4), 3), (..., 7, 5):
        np.testing.assert_array_equal(zarr.open_array(store, path="x")[where], decoded[where])


OTHER_PROCESSOR = """
import sys, numpy as np, xarray as xr
np.save(sys.argv[2], xr.open_zarr(sys.argv[1])["x"].values)
"""


def test_a_plainer_processor_decodes_the_same_bits(real, tmp_path):
    values = real("ersst.nc")["sst"][:40].rename("x")
    values.hkopa.compress(tmp_path / "a.zarr", values.dims, max_error=0.25)
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-c", OTHER_PROCESSOR, tmp_path / "a.zarr", tmp_path / "x.npy"]
    subprocess.run(command, env=plain, check=True)
    np.testing.assert_array_equal(
        np.load(tmp_path / "x.npy"), xr.open_zarr(tmp_path / "a.zarr")["x"]
    )


@pytest.mark.parametrize("bound", [0, 0.05, 0.25])
def test_the_order_of_the_dimensions_does_not_matter(real, bound):
    values = real("t_in_Celsius_1.nc")["tC"].values
    first, last = (
        round_trip(v, max_error=bound)[1].bytes for v in (values, np.moveaxis(values, 0, -1))
    )
    assert last == pytest.approx(first, rel=0.05)


@pytest.mark.parametrize("bound", [0, 0.05])
def test_empty_and_constant_regions_take_next_to_no_bytes(real, bound):
    rain = real("pre.8912.mon.nc")["pre"].values
    wider = np.pad(
        np.pad(rain, [(0, 0), (0, 0), (0, 200)]), [(0, 0), (0, 120), (0, 0)], constant_values=np.nan
    )
    assert (
        round_trip(wider, max_error=bound)[1].bytes
        < 1.1 * round_trip(rain, max_error=bound)[1].bytes
    )


@pytest.mark.parametrize("kind", ["rain", "tiles", "noise", "smooth", "rounded"])
def test_lossless_takes_no_more_than_zstandard(rng, kind):
    smooth = gaussian_filter(rng.normal(size=(6, 128, 128)), (0.5, 6, 6)) * 50
    values = {
        "rain": np.round(np.maximum(smooth - 1, 0) * 40) * 0.05,
        "tiles": np.tile(rng.normal(size=(1, 13, 17)), (6, 10, 8)),
        "noise": rng.normal(size=smooth.shape),
        "smooth": smooth,
        "rounded": np.round(smooth, 2),
    }[kind].astype("f4")
    decoded, report, _ = round_trip(values, max_error=0)
    assert decoded.tobytes() == values.tobytes()
    assert report.bytes <= len(numcodecs.Zstd().encode(values)) + 32  # the chunk's own header


@given(arrays(), st.sampled_from([0.9, 0.1, 0.01, 1e-5]), st.booleans())
def test_pointwise_error_keeps_signs_and_zeros(values, share, wide):
    if wide and values.dtype == "f8":
        values = np.sign(values - 288) * 10.0 ** (values % 7 * 30 - 100)
    values.flat[::7] = 0
    decoded, report, store = round_trip(values, pointwise_error=share)
    for found in decoded, reader.read_variable(store, "x"):
        assert not (abs(np.float64(found) - values) > share * abs(np.float64(values))).any()
        np.testing.assert_array_equal(np.sign(found), np.sign(values))
    assert report.pointwise_error <= share


@given(arrays(), st.sampled_from(["rel_error", "max_error", "pointwise_error"]), seeds)
def test_kept_values_stay_and_none_is_added(values, kind, seed):
    kept = np.random.default_rng(seed).choice(values[~np.isnan(values)], 2)
    values.flat[::5] = kept[0]
    bound = 0.3 * (np.nanstd(np.float64(values)) or 1) if kind == "max_error" else 0.3
    decoded, report, store = round_trip(values, keep_values=kept, **{kind: bound})
    for value in kept:
        np.testing.assert_array_equal(decoded == value, values == value)
        np.testing.assert_array_equal(reader.read_variable(store, "x") == value, values == value)
    assert getattr(report, kind) <= bound
    assert report.max_error == np.nanmax(abs(np.float64(decoded) - values))


def test_dry_cells_stay_dry(real):
    rain = real("pre.8912.mon.nc")["pre"].values
    decoded = round_trip(rain, max_error=5, keep_values=[0])[0]
    np.testing.assert_array_equal(decoded == 0, rain == 0)
    assert np.nanmin(decoded) == 0


@pytest.mark.parametrize("marker", [9.969209968386869e36, -3.4028235e38, 3.4e38])
def test_huge_markers_stay_and_do_not_loosen_the_bound(camera, marker):
    values = np.float32(camera[100:190, 150:240])
    values[:30] = marker
    decoded = round_trip(values, rel_error=0.05)[0]
    np.testing.assert_array_equal(decoded[:30], values[:30])
    assert 0.04 < rel_error(decoded[30:], values[30:]) <= 0.05


def test_the_report_suggests_a_joint_fit_only_where_it_helps(real, rng):
    stack = real("TREFHT.B06.57.atm.1890-1999ANN.nc")["TREFHT"][:20]
    assert "dims=('time', 'lat', 'lon')" in repr(stack.hkopa.compress({}, rel_error=0.05))
    assert not stack.hkopa.compress({}, stack.dims, rel_error=0.05).notes
    assert (
        not stack.copy(data=rng.normal(size=stack.shape)).hkopa.compress({}, rel_error=0.05).notes
    )


def test_a_large_picture_with_a_quiet_middle_gets_the_wavelet(camera):
    values = np.float32(np.pad(camera, (0, 512), "symmetric"))
    values[250:800, 250:800] = gaussian_filter(values, 9)[250:800, 250:800]
    stream = imagecodecs.sperr_encode(values, mode="psnr", level=40)
    target = rel_error(imagecodecs.sperr_decode(stream), values)
    assert round_trip(values, rel_error=target)[1].bytes < 0.92 * len(stream)
