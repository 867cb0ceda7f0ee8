import itertools

import numpy as np
from hypothesis import given, settings

from tests.strategies import models
from tests.support import by_kron
from xr_hkopa import fit, orthogonalize


def assert_identified(model, atol=1e-8):
    scales = [term.scale for term in model.terms]
    assert scales == sorted(scales, reverse=True)
    for term in model.terms:
        assert term.scale > 0
        np.testing.assert_allclose([np.linalg.norm(term.a), np.linalg.norm(term.b)], 1)
        b = term.b.ravel()
        assert b[np.abs(b) >= np.abs(b).max() / 2][0] > 0
    for small, large in itertools.permutations(model.terms, 2):
        if not np.any(np.mod(large.config, small.config)):
            ratio = np.array(large.config) // small.config
            for unit in np.eye(ratio.prod()):
                assert abs(np.vdot(large.a, np.kron(small.a, unit.reshape(ratio)))) < atol
        if small.config == large.config:
            assert abs(np.vdot(small.b, large.b)) < atol


@settings(max_examples=200)
@given(models())
def test_the_sum_is_unchanged_and_both_conditions_hold(model):
    result = orthogonalize(model)
    np.testing.assert_allclose(by_kron(result), by_kron(model), atol=1e-8)
    assert_identified(result)


def test_a_refined_fit_meets_both_conditions(camera):
    assert_identified(fit(camera[::2, ::2], n_terms=12))
    assert_identified(fit(camera[:120, :180], budget=0.2))
