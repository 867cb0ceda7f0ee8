import math

import numpy as np
import pytest
import skimage

from tests.support import configs_of, planted
from xr_hkopa import fit, rearrange
from xr_hkopa._arrays.configs import all_configs
from xr_hkopa._dense.residual.importance_sampling import Draw, plan_stages
from xr_hkopa._dense.residual.sampling import Sampler
from xr_hkopa._kernels.samples import draw


def best_share(array, config):
    values = np.linalg.svd(rearrange(array, config), compute_uv=False)
    return values[0] ** 2 / np.sum(values**2)


@pytest.mark.parametrize("weighted", [False, True])
def test_cells_are_drawn_in_proportion_to_their_squares(rng, weighted):
    array = rng.normal(size=(3, 7, 19)) * (rng.random((3, 7, 19)) < 0.3)
    weights = rng.integers(3, size=array.size).astype(float) if weighted else None
    quantiles = np.arange(20_000) / 20_000
    cells = draw(array.ravel(), weights, np.array(array.shape), quantiles).astype(int)
    counts = np.bincount(np.ravel_multi_index(cells, array.shape), minlength=array.size)
    squares = array.ravel() ** 2 * (weights if weighted else 1)
    np.testing.assert_allclose(counts, len(quantiles) * squares / squares.sum(), atol=1)
    assert not counts[squares == 0].any()


def test_a_sample_as_large_as_the_matrix_is_exact(camera):
    image, grid = camera[100:196:4, 200:320:4].copy(), all_configs((24, 30))
    found = Draw(image.ravel(), None, grid, 360, 0).shares(np.arange(len(grid)), 360)
    np.testing.assert_allclose(found, [best_share(image, c) for c in grid.configs], rtol=1e-3)


def test_drawn_samples_are_not_misled_by_edges():
    image = skimage.transform.resize(skimage.data.coins(), (360, 480), order=3)
    residual, grid = image - fit(image, n_terms=3).to_array(), all_configs(image.shape)
    chosen = np.flatnonzero(grid.max_rank > 200)
    truth = np.array([best_share(residual, grid.configs[i]) for i in chosen])
    sampler = Sampler(grid, 0)
    fixed = sampler.estimate(residual.ravel(), None, *sampler.offsets)[chosen]
    drawn = Draw(residual.ravel(), None, grid, sampler.side, 0).shares(chosen, sampler.side)
    assert np.median(fixed / truth) > 1.5
    assert np.median(drawn / truth) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("shape", [(512, 512), (720, 1440), (40, 96, 192), (2, 60_000), (120_000,)])
def test_no_stage_costs_much_more_than_the_first(shape):
    stages = plan_stages(all_configs(shape))
    costs = [count * side**2 for count, side in stages]
    assert stages[0][0] == len(all_configs(shape))
    assert max(costs) <= 3.2 * costs[0]


@pytest.mark.parametrize(
    ("shape", "config"),
    [
        ((400, 420), (20, 14)),
        ((2, 60_000), (2, 100)),
        ((120_000,), (48,)),
        ((30, 64, 66), (5, 8, 3)),
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_a_planted_product_is_found_in_a_large_array(shape, config, gaps, rng):
    array = planted(shape, [config])
    array += rng.normal(scale=array.std(), size=shape)
    array[rng.random(shape) < 0.2 * gaps] = np.nan
    assert configs_of(fit(array, n_terms=1)) == [config]


def test_a_large_array_that_is_nearly_all_zeros():
    array = np.zeros((400, 400), np.float32)
    array[0, 0], array[399, 399], array[37, 211] = 3, -2, 1
    model = fit(array, n_terms=6)
    np.testing.assert_allclose(model.to_array(), array, atol=1e-5)


@pytest.mark.parametrize("name", ["coins", "cell", "brick"])
def test_clean_images_come_close_to_exhaustive_search(name):
    image = np.float32(skimage.transform.resize(getattr(skimage.data, name)(), (360, 480), order=3))
    image -= image.mean()
    start = image.size * math.log(np.mean(image**2))
    fast, full = (
        fit(image, n_terms=6, refine=False, search=s).history[-1].criterion
        for s in ("fast", "exhaustive")
    )
    assert start - fast >= 0.99 * (start - full)


def test_two_terms_of_nearly_one_size_do_not_hide_the_larger():
    """Three terms leave this image with two such slopes in each tile, one down and one across."""
    image = skimage.transform.resize(np.float32(skimage.data.moon()), (2048, 2048), order=3)
    rest = image - fit(image, n_terms=3, refine=False).to_array()
    largest = np.linalg.norm(rearrange(rest, (256, 256)), 2)
    for seed in range(3):
        fourth = fit(image, n_terms=4, refine=False, seed=seed).terms[3]
        assert fourth.scale == pytest.approx(largest, rel=1e-3)
