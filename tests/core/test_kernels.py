"""No kernel checks bounds, so the arrays here lie between cells that must not change."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.strategies import configs, seeds
from xr_hkopa import rearrange
from xr_hkopa._arrays.configs import all_configs
from xr_hkopa._arrays.terms import Group
from xr_hkopa._kernels import layout, refitting, rows, scoring, vectors
from xr_hkopa._kernels.lanczos import lanczos
from xr_hkopa._kernels.packed import pack

FENCE = 64
# Rows and tiles on both sides of one, two and four sets of lanes.
widths = st.sampled_from([2, 6, 7, 8, 9, 14, 18, 30, 32, 34, 66, 120, 1155])
shapes = st.tuples(st.lists(st.sampled_from([1, 2, 3, 4, 6]), max_size=2), widths).map(
    lambda parts: (*parts[0], parts[1])
)
dtypes = st.sampled_from([np.float32, np.float64])
compiling = settings(deadline=None, max_examples=150)


def guards(dtype):
    """Finite and all different, so that adding to one, or copying one onto another, shows."""
    return np.linspace(1, 2, 2 * FENCE, dtype=dtype).reshape(2, FENCE)


def fenced(values):
    before, after = guards(values.dtype)
    return np.concatenate([before, values.ravel(), after])[FENCE:-FENCE].reshape(values.shape)


def assert_intact(*arrays):
    for array in arrays:
        found = array.base[:FENCE], array.base[-FENCE:]
        np.testing.assert_array_equal(found, guards(array.dtype))


@compiling
@given(shapes, dtypes, st.booleans(), st.data())
def test_gather_and_scatter_are_the_rearrangement(shape, dtype, transposed, data):
    config, array = data.draw(configs(shape)), np.arange(math.prod(shape), dtype=dtype)
    offsets = layout.offsets(np.array(shape), np.array(config))[:: -1 if transposed else 1]
    buffer, back = fenced(np.zeros_like(array)), fenced(np.zeros_like(array))
    matrix = layout.gather(fenced(array), *offsets, buffer)
    expected = rearrange(array.reshape(shape), config)
    np.testing.assert_array_equal(matrix, expected.T if transposed else expected)
    layout.scatter(back, *offsets, matrix)
    np.testing.assert_array_equal(back, array)
    assert_intact(buffer, back)


def random_group(rng, shape, config, rank):
    tile = tuple(size // count for size, count in zip(shape, config, strict=True))
    left, right = (rng.normal(size=(math.prod(sizes), rank)) for sizes in (config, tile))
    pairs = zip(left.T, right.T, strict=True)
    cells = sum(np.kron(a.reshape(config), b.reshape(tile)) for a, b in pairs)
    return Group(config, tile, left, right), cells


@compiling
@given(shapes, dtypes, st.integers(1, 3), seeds, st.data())
def test_subtracting_terms(shape, dtype, rank, seed, data):
    rng, config = np.random.default_rng(seed), data.draw(configs(shape))
    group, cells = random_group(rng, shape, config, rank)
    array = rng.normal(size=shape).astype(dtype)
    flat = fenced(array.ravel())
    factors = fenced(group.left.T), fenced(group.right.T)
    layout.subtract_terms(flat, np.array(shape), np.array(config), *factors)
    np.testing.assert_allclose(flat, (array - cells).ravel(), rtol=np.finfo(dtype).eps, atol=1e-13)
    assert_intact(flat, *factors)


@compiling
@given(shapes, dtypes, seeds, st.data())
def test_a_sweep_moves_into_the_terms_what_it_takes_from_the_residual(shape, dtype, seed, data):
    rng, config = np.random.default_rng(seed), data.draw(configs(shape))
    group, cells = random_group(rng, shape, config, 1)
    array = rng.normal(size=shape).astype(dtype)
    flat, buffer = fenced(array.ravel()), fenced(np.zeros_like(array.ravel()))
    new = refitting.refit(
        flat, *layout.offsets(np.array(shape), np.array(config)), group, 1.0, buffer
    )
    total = np.kron(new.left.reshape(config), new.right.reshape(new.tile)) + flat.reshape(shape)
    np.testing.assert_allclose(total, array + cells, atol=1e3 * np.finfo(dtype).eps)
    assert vectors.dot(flat, flat) == pytest.approx(np.sum(np.float64(flat) ** 2))
    assert vectors.weighted_dot(flat, flat, flat) == pytest.approx(np.sum(np.float64(flat) ** 3))
    assert_intact(flat, buffer)


@compiling
@given(shapes, dtypes, seeds, st.data())
def test_scores_and_leading_factors_are_the_svds(shape, dtype, seed, data):
    config = data.draw(configs(shape))
    array = random_group(np.random.default_rng(seed), shape, config, 1)[1].astype(dtype)
    flat, buffer = fenced(array.ravel()), fenced(np.zeros_like(array.ravel()))
    total, like = float(np.sum(np.float64(array) ** 2)), np.empty(0)
    given = flat, None, np.array(shape), np.array([config]), np.array([0]), np.zeros(1), False
    state = -np.inf, np.full(1, -np.inf), total, (14, 1e-6, False)
    assert scoring.scores(*given, *state, buffer, like)[0] == pytest.approx(total, rel=1e-5)
    offsets = layout.offsets(np.array(shape), np.array(config))
    factors = scoring.leading(flat, *offsets, total, 9, 1e-6, buffer, like)
    np.testing.assert_allclose(np.outer(*factors), rearrange(array, config), atol=1e-4)
    assert_intact(flat, buffer)


@compiling
@given(shapes, dtypes, st.integers(0, 3), seeds, st.data())
def test_rows_are_those_of_kron_without_the_padding(shape, dtype, padding, seed, data):
    rng = np.random.default_rng(seed)
    chosen = data.draw(st.lists(configs(shape), min_size=1, max_size=4))
    groups, cells = zip(*(random_group(rng, shape, c, 1 + c[0] % 2) for c in chosen), strict=True)
    real = tuple(max(size - padding, 1) for size in shape)
    found, tiles = fenced(np.zeros(real, dtype)), np.array([group.tile for group in groups])
    packed = pack(groups, dtype)
    rows.expand_rows(np.array(real), tiles, *packed, 2.5, False, found.reshape(-1, real[-1]))
    assert_intact(found)
    expected = (2.5 + sum(cells))[tuple(map(slice, real))]
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@compiling
@given(shapes, dtypes, seeds, st.data())
def test_terms_are_subtracted_by_rows(shape, dtype, seed, data):
    rng = np.random.default_rng(seed)
    group, cells = random_group(rng, shape, data.draw(configs(shape)), 2)
    array = rng.normal(size=shape).astype(dtype)
    found = fenced(array)
    rows.subtract_rows(found, group)
    assert_intact(found)
    np.testing.assert_allclose(found, array - cells, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 9), (2, 2), (5, 3), (7, 8), (13, 41), (64, 17)])
def test_lanczos_finds_the_leading_singular_pair(shape, rng):
    matrix, basis = rng.normal(size=shape), fenced(np.zeros((61, shape[1])))
    ritz = fenced(np.empty(61))
    _, values, vectors = np.linalg.svd(matrix)
    found = lanczos(fenced(matrix), basis, ritz, np.sum(matrix**2), 0.0, 0.0, 1e-13)
    assert found == pytest.approx(values[0] ** 2, rel=1e-10)
    assert abs(ritz @ basis @ vectors[0]) == pytest.approx(np.linalg.norm(ritz @ basis), rel=1e-8)
    assert_intact(basis)
    assert_intact(ritz)


@pytest.mark.parametrize(
    ("stray", "threshold", "expected"), [(0.01, 0, 0), (0.01, 0.95, 0), (0.07, 0.95, 0.97)]
)
def test_lanczos_does_not_settle_on_the_second_value(stray, threshold, expected):
    """The start is the second singular vector, with a little of the first and of the fourth."""
    start, squares = np.array([1, 0.93, 0.82, 0.64]), np.array([1, 0.85, 0.3, 0.1])
    start /= np.linalg.norm(start)  # as the kernel sums the rows
    mix = np.array([stray, 1, 0, 4 * stray])
    mirror = start - mix / np.linalg.norm(mix)
    matrix = (np.eye(4) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)) * np.sqrt(squares)
    found = lanczos(
        matrix, np.empty((3, 4)), np.empty(15), squares.sum(), threshold, expected, 7e-4
    )
    assert found == pytest.approx(1)


def test_neighbours_are_next_in_size_or_nested():
    grid = all_configs((60, 16))
    found = {grid.configs[i] for i in np.flatnonzero(grid.neighbours(grid.index[4, 4]))}
    assert found == {(2, 4), (3, 4), (5, 4), (12, 4), (20, 4), (4, 2), (4, 8), (2, 8)}
