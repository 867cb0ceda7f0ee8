import math

import numpy as np
import pytest

from tests.support import by_kron, configs_of, planted, rel_error
from tests.transcription import iterative_algorithm, rearranged
from xr_hkopa import fit


@pytest.mark.parametrize("search", ["fast", "exhaustive"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "config"),
    [
        ((15, 35), (3, 5)),
        ((6, 6, 20), (2, 3, 4)),
        ((60,), (6,)),
        ((143, 77), (11, 7)),
        ((64, 64), (2, 2)),
        ((20, 31), (20, 1)),
    ],
)
def test_an_exact_product_gives_one_term(shape, config, dtype, search):
    array = planted(shape, [config]).astype(dtype)
    model = fit(array, search=search)
    assert (configs_of(model), model.stop_reason) == ([config], "exact")
    assert rel_error(by_kron(model), array) < 20 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("criterion", "penalty"), [("bic", math.log(48 * 60)), ("aic", 2), ("mse", 0), (20.0, 20)]
)
def test_exhaustive_search_is_the_papers_figure(camera, rng, criterion, penalty):
    image = camera[100:292:4, 150:390:4] + rng.normal(scale=0.02, size=(48, 60))
    count = {"mse": 1, "aic": 2}.get(criterion, 5)  # light penalties soon leave nothing
    model = fit(image, n_terms=count, search="exhaustive", refine=False, criterion=criterion)
    for term, (scale, a, b) in zip(
        model.terms, iterative_algorithm(image, count, penalty), strict=True
    ):
        np.testing.assert_allclose(
            term.scale * np.kron(term.a, term.b), scale * np.kron(a, b), atol=1e-9
        )


@pytest.mark.parametrize("shape", [(256, 256), (180, 240)])
def test_fast_search_nearly_matches_exhaustive(camera, rng, shape):
    image = camera[::2, ::2][: shape[0], : shape[1]] + rng.normal(scale=0.05, size=shape)
    start = image.size * math.log(np.mean(image**2))
    fast, full = (
        fit(image, n_terms=8, refine=False, search=s).history[-1].criterion
        for s in ("fast", "exhaustive")
    )
    assert start - fast >= 0.99 * (start - full)


@pytest.mark.parametrize("shape", [(64, 64), (120, 180), (61, 83), (12, 20, 24)])
@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_pure_noise_gives_no_terms(shape, criterion, rng):
    model = fit(rng.normal(size=shape), criterion=criterion)
    assert (model.terms, model.stop_reason) == ((), "noise")


@pytest.mark.parametrize("noise", [0.01, 1.0, 3.0])
@pytest.mark.parametrize(
    ("shape", "configs"),
    [
        ((256, 256), [(8, 32), (16, 16), (32, 4)]),
        ((240, 360), [(15, 18), (15, 18), (16, 20)]),
        ((24, 40, 60), [(4, 8, 6), (6, 5, 10)]),
    ],
)
def test_a_planted_model_gives_its_configurations_back(shape, configs, noise):
    assert configs_of(fit(planted(shape, configs, noise=noise))) == configs


def test_exhaustive_search_of_a_large_array_is_exact(camera, rng):
    image = camera[:, :256] + rng.normal(scale=0.1, size=(512, 256))
    [term] = fit(image, n_terms=1, search="exhaustive").terms
    [(scale, a, _)] = iterative_algorithm(image, 1, math.log(image.size))
    assert (term.config, term.scale) == (a.shape, pytest.approx(scale, rel=1e-12))


def test_the_fast_search_does_not_end_by_copying_the_data(air):
    field = air[0].values  # its two halves are alike, so the first term takes half its size
    assert fit(field, n_terms=3, search="exhaustive").n_params > field.size
    model = fit(field, n_terms=3)
    assert (len(model.terms), model.n_params < field.size) == (3, True)
    assert fit(field).n_params <= field.size


def test_a_faint_term_among_many_configurations_is_found():
    assert configs_of(fit(planted((360, 720), [(18, 30)], [0.15], noise=1))) == [(18, 30)]


def test_the_history_is_that_of_the_partial_sums(camera):
    image = camera[::4, ::4]
    model = fit(image, n_terms=5, refine=False, center=True)
    assert model.offset == pytest.approx(image.mean())
    left, n_params = image - image.mean(), 1
    for term, step in zip(model.terms, model.history, strict=True):
        left, n_params = left - term.scale * np.kron(term.a, term.b), n_params + term.n_params
        assert (step.config, step.n_params) == (term.config, n_params)
        assert step.scale == pytest.approx(term.scale)
        assert step.explained == pytest.approx(1 - left.var() / image.var(), abs=1e-4)
        assert step.criterion == pytest.approx(
            image.size * math.log(np.mean(left**2)) + math.log(image.size) * n_params
        )
    assert model.rel_error == pytest.approx(rel_error(by_kron(model), image))


def test_one_candidate_gives_its_svd(camera):
    model = fit(camera[::4, ::4], n_terms=4, candidates=[(16, 8)])
    values = np.linalg.svd(rearranged(camera[::4, ::4], 16, 8), compute_uv=False)
    np.testing.assert_allclose([term.scale for term in model.terms], values[:4])


def test_refinement_lowers_the_error(camera):
    # Exhaustive, because a near tie can send the fast search to terms that interact less.
    options = {"n_terms": 8, "search": "exhaustive"}
    never, end, each = (fit(camera[::2, ::2], refine=r, **options) for r in (False, "end", "each"))
    assert end.rel_error < 0.99 * never.rel_error
    assert each.history[1].rel_error < never.history[1].rel_error
    assert each.history[-1].rel_error == pytest.approx(each.rel_error)


def test_explained_stops_at_the_first_term_that_reaches_it(camera):
    model = fit(camera[::2, ::2], explained=0.96, center=True)
    assert model.stop_reason == "explained"
    assert model.history[-2].explained < 0.96 <= model.history[-1].explained
    with pytest.raises(ValueError, match=r"explained=0\.999 was not met"):
        fit(camera[::2, ::2], explained=0.999, max_terms=2)


def test_each_rule_stops_where_it_says(camera, rng):
    image = camera[::2, ::2] + rng.normal(scale=0.15, size=(256, 256))
    options = {"refine": False, "search": "exhaustive", "center": True}
    steps = fit(image, n_terms=14, **options).history
    rules = {
        "noise": [
            s.scale
            > s.rel_error
            * image.std()
            * (math.sqrt(m := math.prod(s.config)) + math.sqrt(image.size / m) + 3.035)
            for s in steps
        ],
        "criterion": [True, *(np.diff([s.criterion for s in steps]) < 0)],
        "storage": [
            (s.scale**2 - s.threshold**2) / p > image.var()
            for s, p in zip(steps, np.diff([1, *(s.n_params for s in steps)]), strict=True)
        ],
    }
    for rule, passes in rules.items():
        model = fit(image, stop=rule, **options)
        assert (model.stop_reason, len(model.terms)) == (rule, passes.index(False))


def test_ceilings_and_a_callable(camera):
    image = camera[::2, ::2]
    assert (len(fit(image).terms), fit(image, max_terms=2).stop_reason) == (20, "max_terms")
    model = fit(image, stop=lambda history: len(history) == 3)
    assert (len(model.terms), model.stop_reason) == (3, "callable")
    model = fit(image, n_terms=4, max_params=2500)
    assert len(model.terms) == 4
    assert model.n_params <= 2500 < fit(image, n_terms=4).n_params


def test_padding_helps_a_prime_size_and_never_hurts(camera):
    for shape in (127, 131), (58, 96), (35, 143):
        image = camera[::2, ::2][: shape[0], : shape[1]]
        bics = [
            image.size * math.log(m.rel_error**2) + math.log(image.size) * m.n_params
            for m in (fit(image, n_terms=4), fit(image, n_terms=4, pad=False))
        ]
        assert bics[0] < bics[1] if shape == (127, 131) else bics[0] <= bics[1]


def test_the_same_call_gives_the_same_model(camera):
    first, second = (fit(camera, n_terms=5, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.to_array(), second.to_array())
