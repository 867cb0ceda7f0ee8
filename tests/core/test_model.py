import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import lsqr, svds

from tests.strategies import models
from tests.support import by_kron
from xr_hkopa import KroneckerSum, Term, fit


@pytest.fixture(scope="module")
def padded(camera):
    model = fit(camera[200:261, 200:283], budget=0.3, center=True)
    assert np.kron(model.terms[0].a, model.terms[0].b).shape != model.shape
    return model


@given(models())
def test_the_array_is_the_sum_of_the_products(model):
    np.testing.assert_allclose(model.to_array(), by_kron(model), atol=1e-12)
    assert model.n_params == sum(t.a.size + t.b.size for t in model.terms) + bool(model.offset)


@pytest.mark.parametrize("shape", [(768, 1024), (24, 192, 256)])
def test_a_large_array_of_nested_and_other_tiles(shape, rng):
    tiles = [(32, 32), (16, 32), (64, 16), (32, 64), (32, 32), (3, 8), (1, 256), (48, 1)]
    tiles = [(2, *tile)[-len(shape) :] for tile in tiles]
    terms = [Term(1.0, rng.normal(size=np.array(shape) // t), rng.normal(size=t)) for t in tiles]
    model = KroneckerSum(terms, shape, 1.0)
    np.testing.assert_allclose(model.to_array(), by_kron(model), atol=1e-11)
    cropped = KroneckerSum(terms, [n - 1 for n in shape[:-1]] + [shape[-1]], dtype=np.float32)
    np.testing.assert_allclose(cropped.to_array(), by_kron(cropped), atol=1e-4)


@given(models(), st.data())
def test_any_window_is_that_of_the_array(model, data):
    key = tuple(data.draw(st.slices(n) | st.integers(-n, n - 1)) for n in model.shape)
    np.testing.assert_allclose(model[key], by_kron(model)[key], atol=1e-12, strict=True)


@pytest.mark.parametrize(
    "key", [np.s_[..., -1], np.s_[5], np.s_[[3, 60, 3], 2:9], np.s_[::-20, ::30], np.s_[4:4]]
)
def test_windows_of_a_padded_model(padded, key):
    np.testing.assert_allclose(padded[key], by_kron(padded)[key], atol=1e-12, strict=True)


@pytest.mark.parametrize(
    "key", [61, (0, -84), (0, 0, 0), 1.5, ([0, 1], [0, 1]), None, [True, False]]
)
def test_bad_indices(padded, key):
    with pytest.raises(IndexError):
        padded[key]


def test_a_window_of_a_trillion_cells_is_small(rng):
    a, b = rng.normal(size=(2, 1000, 1000))
    model = KroneckerSum([Term(2.0, a, b)], (10**6, 10**6))
    model[0, 0]
    tracemalloc.start()
    window, sparse = model[1990:2010, 5:9], model[::250_000, ::250_000]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    np.testing.assert_allclose(window[10:], 2 * a[2, 0] * b[:10, 5:9])
    np.testing.assert_allclose(sparse, 2 * a[::250, ::250] * b[0, 0])


def test_products_and_the_transpose(padded, rng):
    dense, x, y = by_kron(padded), rng.normal(size=(83, 3)), rng.normal(size=61)
    np.testing.assert_allclose(padded @ x, dense @ x)
    np.testing.assert_allclose(padded @ (1j * x[:, 0]), dense @ (1j * x[:, 0]))
    np.testing.assert_allclose(y @ padded, y @ dense)
    np.testing.assert_allclose(padded.T.to_array(), dense.T)
    with pytest.raises(ValueError, match="83 rows"):
        padded @ y
    with pytest.raises(ValueError, match="needs a matrix"):
        KroneckerSum([], (2, 2, 2)).as_linear_operator()


def test_scipy_solvers_accept_the_operator(padded, rng):
    dense, operator = by_kron(padded), padded.as_linear_operator()
    target = dense @ rng.normal(size=83)
    solution = lsqr(operator, target, atol=1e-12, btol=1e-12, iter_lim=5000)[0]
    np.testing.assert_allclose(dense @ solution, target, atol=1e-6)
    values = svds(operator, 3, return_singular_vectors=False)
    np.testing.assert_allclose(np.sort(values)[::-1], np.linalg.svd(dense, compute_uv=False)[:3])


def test_a_model_is_immutable_and_pickles(padded):
    with pytest.raises(ValueError, match="read-only"):
        padded.terms[0].a[0, 0] = 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(padded)).to_array(), padded.to_array())


def test_terms_must_cover_the_shape():
    with pytest.raises(ValueError, match="covers"):
        KroneckerSum([Term(1.0, np.ones((2, 2)), np.ones((2, 2)))], (5, 4))


def test_it_prints_as_a_short_table(camera):
    model = fit(camera[::4, ::4], n_terms=30, refine=False)
    lines = repr(model).splitlines()
    assert f"30 terms, {model.n_params:,} parameters" in lines[0]
    assert len(lines) == 14
    assert model._repr_html_().count("<tr>") == 13
