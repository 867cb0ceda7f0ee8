"""Random sequences of writes, appends, copies and edits, against a plain array."""

import contextlib

import numpy as np
import pytest
import zarr
from scipy.ndimage import gaussian_filter

from xr_hkopa import Codec, Compressor

LAYOUTS = ["alone", "zstd", "transposed", "shards", "shards and zstd", "format 2"]
DTYPES = ["f4", "f4", "f8", "f2", "i2", "u1", "i8"]
TARGETS = [
    {"max_error": 0.3},
    {"max_error": 4},
    {"max_error": 1e-4},
    {"rmse": 1.5},
    {"rmse": 0.2, "max_error": 0.5},
    {"rel_error": 0.05},
    {"pointwise_error": 0.02},
]
FUSED = "zarr.core.codec_pipeline.FusedCodecPipeline"


def field(rng, shape, dtype):
    cells = gaussian_filter(rng.normal(size=shape), (1, 3, 3), mode="wrap")
    cells = 120 + 25 * cells / (cells.std() or 1) + rng.choice([0.02, 1]) * rng.normal(size=shape)
    return cells.clip(1, 250).astype(dtype)


def create(rng, shape, dtype, target):
    layout = rng.choice(LAYOUTS)
    chunks = tuple(int(rng.choice(sizes)) for sizes in ([1, 3, 8], [8, 16, 40], [16, 24, 48]))
    if layout == "format 2":
        options = {
            "compressors": Compressor(**target),
            "zarr_format": 2,
            "order": rng.choice(["C", "F"]),
        }
    else:
        options = {
            "serializer": Codec(**target),
            "compressors": "auto" if "zstd" in layout else None,
        }
    if "shards" in layout:
        options["shards"] = (2 * chunks[0], chunks[1], 2 * chunks[2])
    if layout == "transposed":
        options["filters"] = [zarr.codecs.TransposeCodec(order=(2, 0, 1))]
    return zarr.create_array({}, shape=shape, dtype=dtype, chunks=chunks, **options)


def random_box(rng, shape):
    ends = (np.sort(rng.choice(size + 1, 2, replace=False)) for size in shape)
    return tuple(slice(*map(int, pair)) for pair in ends)


def assert_within(cells, truth, target, spread):
    errors = np.abs(cells.astype(float) - truth)
    assert errors.max() <= target.get("max_error", np.inf)
    assert (errors <= target.get("pointwise_error", np.inf) * truth.astype(float)).all()
    assert np.sqrt(np.mean(errors**2)) <= min(
        target.get("rmse", np.inf), target.get("rel_error", np.inf) * spread
    )


@pytest.mark.parametrize("seed", range(150))
def test_no_sequence_adds_error(seed):
    rng = np.random.default_rng(seed)
    dtype, target = rng.choice(DTYPES), TARGETS[rng.integers(len(TARGETS))]
    has_fused = hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline") and seed % 3 == 0
    with zarr.config.set({"codec_pipeline.path": FUSED}) if has_fused else contextlib.nullcontext():
        truth = field(rng, (6, 40, 48), dtype)
        array = create(rng, truth.shape, dtype, target)
        array[:] = truth
        for action in rng.choice(["write", "append", "copy", "subset", "edit", "scatter"], 7):
            before = array[:]
            unchanged = np.ones(truth.shape, bool)
            if action == "append":
                new = field(rng, (int(rng.integers(1, 4)), *truth.shape[1:]), dtype)
                array.append(new)
                truth = np.concatenate([truth, new])
            elif action == "copy":
                array = create(rng, truth.shape, dtype, target)
                array[:] = before
            elif action == "subset":
                box = random_box(rng, truth.shape)
                subset = create(rng, before[box].shape, dtype, target)
                subset[:] = before[box]
                assert_no_worse(subset[:], before[box], truth[box])
            else:
                unchanged[random_box(rng, truth.shape)] = False
                if action == "scatter":
                    unchanged = rng.random(truth.shape) < 0.7
                truth = np.where(unchanged, truth, field(rng, truth.shape, dtype))
                if action == "write":
                    box = tuple(slice(k.min(), k.max() + 1) for k in np.nonzero(~unchanged))
                    array[box] = truth[box]
                else:
                    array[:] = np.where(unchanged, before, truth)
            after = array[:]
            assert_within(after, truth, target, spread=36)
            steps = len(before)
            assert_no_worse(after[:steps][unchanged], before[unchanged], truth[:steps][unchanged])


def assert_no_worse(after, before, truth):
    """A cell that was exact may be rounded once. One that has its error must keep its value."""
    has_error = before != truth
    np.testing.assert_array_equal(after[has_error], before[has_error])
