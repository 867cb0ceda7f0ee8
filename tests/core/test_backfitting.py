import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.support import by_kron, configs_of, planted, rel_error
from tests.transcription import rearranged
from xr_hkopa import fit
from xr_hkopa._dense.residual import dense

simulate = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "paper_simulation.py"))[
    "simulate"
]
CONFIGS = [(16, 16), (32, 32)]


def test_the_papers_simulation():
    counts = []
    for alpha in 0, 0.5, 1, 2:
        y, _ = simulate(512, alpha, sigma0=1)
        model = fit(y, configs=CONFIGS, tol=1e-9)
        errors = np.array(model.sweeps)
        assert (np.diff(errors) <= 1e-12).all()
        counts.append(int(np.argmax(errors < errors[-1] * (1 + 1e-4))) + 1)
        if alpha == 0.5:
            assert 0.57 < np.linalg.norm(y - model.to_array()) / np.linalg.norm(y) < 0.577
    assert counts[0] <= 2
    assert counts == sorted(set(counts))


def test_without_dependence_one_sweep_is_exact():
    model = fit(simulate(512, alpha=0, sigma0=0)[0], configs=CONFIGS)
    assert (len(model.sweeps), model.stop_reason) == (1, "converged")
    np.testing.assert_allclose([term.scale for term in model.terms], 1)


@pytest.mark.parametrize("config", [(16, 8), (2, 4), (64, 32), (128, 1)])
def test_equal_configurations_give_the_truncated_svd(camera, config):
    image = camera[::4, ::4]
    values = np.linalg.svd(rearranged(image, *config), compute_uv=False)
    np.testing.assert_allclose(
        [t.scale for t in fit(image, configs=[config] * 6).terms], values[:6]
    )


def test_a_few_terms_of_a_large_matrix():
    array = planted((1536, 1536), [(1536, 1)] * 2, [2, 1], noise=0.1)
    values = np.sqrt(np.linalg.eigvalsh(array @ array.T)[-2:])[::-1]
    np.testing.assert_allclose([t.scale for t in fit(array, configs=[(1536, 1)] * 2).terms], values)


def test_a_planted_sum_is_recovered():
    configs = [(2, 3, 4), (2, 3, 4), (4, 2, 5)]
    array = planted((8, 12, 20), configs)
    model = fit(array, configs=configs)
    assert configs_of(model) == configs
    assert rel_error(by_kron(model), array) < 1e-10


def test_limits_and_restarts(camera):
    image, configs = camera[::4, ::4], [(4, 16), (32, 8), (16, 16)]
    short = fit(image, configs=configs, max_sweeps=2)
    assert (len(short.sweeps), short.stop_reason) == (2, "max_sweeps")
    assert fit(image, configs=configs, max_sweeps=2, n_starts=4).rel_error < short.rel_error


def test_the_compiled_sweep_is_the_general_one(camera, monkeypatch):
    options = {"configs": [(8, 8), (8, 8), (32, 16), (64, 32)], "max_sweeps": 5}
    compiled = fit(camera[::4, ::4], **options)
    monkeypatch.setattr(dense, "FEW_TERMS", 0)
    monkeypatch.setattr(dense, "SMALL_ARRAY", 0)
    general = fit(camera[::4, ::4], **options)
    assert compiled.rel_error == pytest.approx(general.rel_error, rel=1e-3)
    np.testing.assert_allclose(compiled.sweeps, general.sweeps, rtol=1e-3)
