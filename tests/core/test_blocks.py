import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import by_kron, configs_of, planted, rel_error
from xr_hkopa import BlockSum, fit


def assembled(model):
    out = np.full(model.shape, np.nan)
    for window, part in model.blocks:
        out[window] = by_kron(part)
    return out


@st.composite
def fields(draw):
    shape = draw(st.lists(st.integers(9, 40), min_size=1, max_size=3))
    shape[-1] += 30
    block = tuple(draw(st.integers(min(6, size), size)) for size in shape[:-1])
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    field = rng.normal(size=shape).cumsum(-1) * draw(st.sampled_from([1, 1e-12, 1e12]))
    if draw(st.booleans()):
        field[rng.random(shape) < 0.2] = np.nan
        field[..., :20] = np.nan
    return field.astype(draw(st.sampled_from("fd"))), (*block, draw(st.integers(16, 30)))


@given(fields(), st.floats(0.35, 0.8))
def test_a_budget_is_kept_and_the_error_is_true(case, budget):
    field, block = case
    model = fit(field, budget=budget, block=block)
    assert model.n_params == sum(part.n_params for _, part in model.blocks)
    assert model.n_params <= round(budget * field.size, 6)
    assert model.rel_error == pytest.approx(rel_error(assembled(model), field), rel=1e-3, abs=1e-6)


@given(fields(), st.sampled_from([0.5, 0.1, 1e-2, 1e-4]))
def test_an_error_is_met(case, target):
    field, block = case
    assert rel_error(fit(field, rel_error=target, block=block).to_array(), field) <= target


def test_more_budget_never_gives_more_error(camera):
    errors = [fit(camera, budget=b, block=(64, 64)).rel_error for b in np.geomspace(0.003, 0.3, 9)]
    assert (np.diff(errors) < 0).all()


def test_the_budget_goes_where_the_detail_is(camera):
    image = np.hstack([camera[:256, :256], np.full((256, 256), 0.5)])
    (_, busy), (_, flat) = fit(image, budget=0.05, block=(256, 256)).blocks
    assert flat.n_params == 1
    assert busy.n_params > 0.045 * image.size


def test_auto_cuts_a_picture_and_takes_a_smooth_field_whole(camera, real):
    assert (
        fit(camera, budget=0.1, block="auto").rel_error ** 2
        < 0.75 * fit(camera, budget=0.1).rel_error ** 2
    )
    z = real("eraint_uvz.nc")["z"][0, 1].values
    model = fit(z, budget=0.05, block="auto")
    assert model.rel_error**2 <= 1.02 * fit(z, budget=0.05).rel_error ** 2


def test_windows_and_chunks(camera):
    image = camera[:200, :300]
    model = fit(image, budget=0.1, block=(64, None))
    assert isinstance(model, BlockSum)
    assert [part.shape for _, part in model.blocks] == [(64, 300)] * 3 + [(8, 300)]
    np.testing.assert_allclose(model[50:130, ::-7], assembled(model)[50:130, ::-7], atol=1e-12)
    chunked = fit(da.from_array(image, (37, 111)), budget=0.1, block=(64, None))
    np.testing.assert_allclose(chunked.to_array(), model.to_array(), atol=1e-9)


def test_other_targets_hold_for_each_block():
    tiles = [planted((32, 48), [config], seed=k) for k, config in enumerate([(4, 6), (8, 4)])]
    model = fit(np.hstack(tiles), block=(32, 48))
    assert [configs_of(part) for _, part in model.blocks] == [[(4, 6)], [(8, 4)]]


def test_weights_steer_the_budget(camera):
    weights = np.where(np.arange(512) < 256, 1.0, 1e-4)
    plain, steered = (fit(camera, budget=0.02, block=(64, 64), weights=w) for w in (None, weights))
    error = steered.to_array() - camera
    assert error[:, :256].std() < 0.8 * (plain.to_array() - camera)[:, :256].std()
    mean = np.average(camera, weights=weights + 0 * camera)
    expected = np.sqrt((error**2 * weights).sum() / ((camera - mean) ** 2 * weights).sum())
    assert steered.rel_error == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": (0, 8)}, "at least 1"),
        ({"block": (8,)}, "one length for each axis"),
        ({"block": (8, 8), "budget": 40}, "too few for 64 blocks"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        fit(np.ones((64, 64)), **{"budget": 0.1} | options)


def test_auto_on_a_large_map_gives_the_model_of_the_block_that_it_chose(camera, rng):
    image = np.zeros((721, 1440), "f4")
    image[:256, :512] = camera[::2] + rng.normal(scale=0.01, size=(256, 512))
    model = fit(image, budget=0.02, block="auto")
    assert model.block != image.shape
    np.testing.assert_array_equal(
        model.to_array(), fit(image, budget=0.02, block=model.block).to_array()
    )


def test_the_error_of_blocks_that_are_their_mean_includes_its_rounding(rng):
    array = np.float32(100_000 + rng.integers(0, 2, (32, 32)) / 128)
    array[:8, :8] += np.arange(8, dtype="f4") / 128
    model = fit(array, budget=0.04, block=(8, 8))
    assert model.n_params < 16 + 2 * 16
    assert model.rel_error == pytest.approx(rel_error(model.to_array(), array), rel=1e-3)
