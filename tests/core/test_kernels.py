"""No kernel checks bounds, so the arrays here lie between cells that must not change."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.strategies import configs, seeds
from xr_hkopa import rearrange
from xr_hkopa._core.configs import all_configs
from xr_hkopa._core.expand import expand_rows
from xr_hkopa._core.kernels import layout
from xr_hkopa._core.kernels.lanczos import first_guess, lanczos
from xr_hkopa._core.terms import Group

FENCE = 16
# Rows and tiles on both sides of one, two and four sets of lanes.
widths = st.sampled_from([2, 6, 7, 8, 9, 14, 18, 30, 32, 34, 66, 120, 1155])
shapes = st.tuples(st.lists(st.sampled_from([1, 2, 3, 4, 6]), max_size=2), widths).map(
    lambda parts: (*parts[0], parts[1])
)
dtypes = st.sampled_from([np.float32, np.float64])
compiling = settings(deadline=None, max_examples=150)


def fenced(values):
    return np.pad(values.ravel(), FENCE, constant_values=np.nan)[FENCE:-FENCE]


def is_intact(array):
    return np.isnan(array.base[:FENCE]).all() and np.isnan(array.base[-FENCE:]).all()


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
    assert is_intact(buffer)
    assert is_intact(back)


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
    flat = fenced(array)
    factors = group.left.T.copy(), group.right.T.copy()
    layout.subtract_terms(flat, np.array(shape), np.array(config), *factors)
    np.testing.assert_allclose(flat, (array - cells).ravel(), rtol=np.finfo(dtype).eps, atol=1e-13)
    assert is_intact(flat)


@compiling
@given(shapes, dtypes, st.integers(0, 3), seeds, st.data())
def test_rows_are_those_of_kron_without_the_padding(shape, dtype, padding, seed, data):
    rng = np.random.default_rng(seed)
    chosen = data.draw(st.lists(configs(shape), min_size=1, max_size=4))
    groups, cells = zip(*(random_group(rng, shape, c, 1 + c[0] % 2) for c in chosen), strict=True)
    real = tuple(max(size - padding, 1) for size in shape)
    found = expand_rows(groups, real, 2.5, dtype, dtype)
    expected = (2.5 + sum(cells))[tuple(map(slice, real))]
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 9), (2, 2), (5, 3), (7, 8), (13, 41), (64, 17)])
def test_lanczos_finds_the_leading_singular_pair(shape, rng):
    matrix, basis = rng.normal(size=shape), np.empty((62, shape[1]))
    _, values, vectors = np.linalg.svd(matrix)
    found = lanczos(fenced(matrix).reshape(shape), basis, 60, np.sum(matrix**2), 0.0, 0.0, 1e-13)
    assert found == pytest.approx(values[0] ** 2, rel=1e-10)
    assert abs(basis[-1] @ vectors[0]) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("stray", "bar", "hint"), [(0.01, 0, 0), (0.01, 0.95, 0), (0.07, 0.95, 0.97)]
)
def test_lanczos_does_not_settle_on_the_second_value(stray, bar, hint):
    """The start is the second singular vector, with a little of the first and of the fourth."""
    start, squares = np.empty(4), np.array([1, 0.85, 0.3, 0.1])
    first_guess(np.eye(4), start)
    mix = np.array([stray, 1, 0, 4 * stray])
    mirror = start - mix / np.linalg.norm(mix)
    matrix = (np.eye(4) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)) * np.sqrt(squares)
    found = lanczos(matrix, np.empty((3, 4)), 14, squares.sum(), bar, hint, 7e-4)
    assert found == pytest.approx(1)


def test_neighbours_are_next_in_size_or_nested():
    grid = all_configs((60, 16))
    found = {grid.configs[i] for i in grid.neighbours(grid.index[4, 4])}
    assert found == {(2, 4), (3, 4), (5, 4), (12, 4), (20, 4), (4, 2), (4, 8), (2, 8)}
