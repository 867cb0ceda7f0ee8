import itertools
import math
import tracemalloc

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from tests.strategies import seeds
from tests.support import by_kron, configs_of, planted, rel_error
from xr_hkopa import fit, rearrange
from xr_hkopa._dense import sources
from xr_hkopa._dense.residual.dense import DenseResidual
from xr_hkopa._dense.sized import budget

SHAPES = [(24, 36), (32, 32), (23, 40), (29, 31), (60, 96), (6, 12, 16), (7, 13, 10), (240,)]


@st.composite
def fields(draw):
    rng = np.random.default_rng(draw(seeds))
    field = gaussian_filter(
        rng.normal(size=draw(st.sampled_from(SHAPES))), draw(st.sampled_from([0, 1, 3]))
    )
    return (field + draw(st.sampled_from([0, 300]))).astype(
        draw(st.sampled_from([np.float32, np.float64]))
    )


def single_configurations(array):
    """The parameters and the squared error of every configuration at every rank."""
    for config in itertools.product(
        *([d for d in range(1, n + 1) if n % d == 0] for n in array.shape)
    ):
        if min((matrix := rearrange(np.float64(array), config)).shape) > 1:
            energies = np.linalg.svd(matrix, compute_uv=False) ** 2
            for rank in range(1, len(energies) + 1):
                yield rank * sum(matrix.shape), energies[rank:].sum()


@given(fields(), st.floats(0.15, 0.6))
def test_a_budget_is_kept_and_beats_every_single_configuration(array, share):
    model, budget = fit(array, budget=share), int(share * array.size)
    error = np.sum((by_kron(model) - array) ** 2)
    rounding = array.size * (4 * np.finfo(array.dtype).eps * np.abs(array).max()) ** 2
    assert model.n_params <= budget
    assert (
        error
        <= min(e for p, e in single_configurations(array) if p <= budget) * (1 + 1e-3) + rounding
    )
    assert model.rel_error <= fit(array, budget=share, pad=False).rel_error


@given(fields(), st.floats(0.02, 0.9), st.booleans())
def test_an_error_is_met_in_no_more_than_any_single_configuration(array, target, center):
    model = fit(array, rel_error=target, center=center)
    assert rel_error(model.to_array(), array) <= target
    assert model.stop_reason == "rel_error"
    allowed = (0.97 * target) ** 2 * array.var(dtype=float) * array.size
    singles = single_configurations(array - center * array.mean(dtype=float))
    assert model.n_params <= min(p for p, e in singles if e <= allowed) + center


@pytest.mark.parametrize(("name", "most"), [("camera", 0.55), ("brick", 0.27), ("moon", 0.39)])
def test_images_against_the_svd(name, most):
    image = getattr(skimage.data, name)()
    model = fit(image, budget=0.1)
    floor = np.sum(np.linalg.svd(np.float64(image), compute_uv=False)[25:] ** 2)
    assert np.sum((model.to_array() - image) ** 2) <= most * floor
    assert 0 <= 26214 - model.n_params < 1024  # no other term would fit
    assert len(set(configs_of(model))) > 1


@pytest.mark.parametrize(
    ("file", "name", "where", "most"),
    [
        ("eraint_uvz.nc", "z", (0, 1), 0.23),
        ("eraint_uvz.nc", "v", (0, 2), 0.23),
        ("colorado_elev.nc", "z", (), 0.44),
        ("tas_rotated_grid_EUR11.nc", "tas", (0, 0), 0.29),
        ("TREFHT.B06.57.atm.1890-1999ANN.nc", "TREFHT", (), 0.10),
        ("t_in_Celsius_1.nc", "tC", (), 0.21),
    ],
)
def test_fields_against_the_svd(real, file, name, where, most):
    field = real(file)[name].values[where]
    matrix = np.float64(field.reshape(len(field), -1))
    floor = np.sum(
        np.linalg.svd(matrix, compute_uv=False)[int(0.1 * field.size) // sum(matrix.shape) :] ** 2
    )
    assert np.sum((by_kron(fit(field, budget=0.1)) - field) ** 2) <= most * floor


@pytest.mark.parametrize(("shape", "config"), [((143, 77), (11, 7)), ((360, 480), (18, 20))])
@pytest.mark.parametrize("target", [{"budget": 0.1}, {"rel_error": 0.01}])
def test_an_exact_product_needs_one_term(shape, config, target):
    assert configs_of(fit(planted(shape, [config]), **target)) == [config]


def test_too_small_a_budget_names_the_least(rng):
    array = rng.normal(size=(24, 36))
    with pytest.raises(ValueError, match="the least that would do is 60"):
        fit(array, budget=0.01, center=True)
    assert fit(array, budget=60, center=True).n_params == 60


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"rel_error": 0.01, "max_terms": 1}, "max_terms"),
        ({"rel_error": 0.01, "max_params": 200}, "max_params"),
        ({"rel_error": 1e-10}, "as close as float32"),
    ],
)
def test_a_target_out_of_reach_says_so(rng, options, reason):
    array = rng.normal(size=(24, 36)).astype(np.float32)
    with pytest.raises(ValueError, match=f"was not met.*{reason}"):
        fit(array, **options)


def test_a_colour_image_is_fitted_jointly():
    image = skimage.data.astronaut()[::2, ::2]
    joint = fit(image, budget=0.05).to_array()
    apart = np.stack(
        [fit(band, budget=0.05).to_array() for band in np.moveaxis(image, -1, 0)], axis=-1
    )
    assert math.pow(rel_error(joint, image) / rel_error(apart, image), 2) < 0.7


def test_rel_error_finds_hybrid_structure():
    model = fit(planted((240, 360), [(15, 18), (16, 20)], noise=0.001), rel_error=0.01)
    assert sorted(term.config for term in model.terms) == [(15, 18), (16, 20)]


def test_a_budget_fit_allocates_under_five_times_the_array():
    image = np.kron(skimage.data.camera(), np.ones((2, 2))) / 255
    x = np.float32(image + np.random.default_rng(0).normal(0, 0.1, image.shape))
    fit(x[:400, :400], budget=0.1)  # compiling allocates too
    tracemalloc.start()
    fit(x, budget=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * x.nbytes


def test_a_large_awkward_matrix_is_fitted_once_and_beats_the_svd(camera, monkeypatch):
    image = np.float32(np.tile(camera, (2, 3))[:601, :900])
    image += np.random.default_rng(0).normal(0, 0.02, image.shape).astype("f4")
    shapes, original = [], sources.fit_to_size
    monkeypatch.setattr(
        sources, "fit_to_size", lambda r, *a: shapes.append(r.shape) or original(r, *a)
    )
    model = fit(image, budget=0.05)
    assert len(shapes) == 1
    assert shapes[0][0] > 601
    assert model.n_params <= 0.05 * image.size
    values = np.linalg.svd(np.float64(image), compute_uv=False)
    assert ((model.to_array() - image) ** 2).sum() < (values[model.n_params // 1501 :] ** 2).sum()


@pytest.mark.parametrize("configs", [[(601, 1)] * 3, [(1, 30), (601, 4), (1, 450)]])
@pytest.mark.parametrize("target", [{"n_terms": 3}, {"rel_error": 0.01}])
def test_planted_terms_of_a_large_awkward_matrix_are_found_unpadded(configs, target):
    array = planted((601, 900), configs, [3, 2, 1], noise=0.01)
    model = fit(array, **target)
    assert model.rel_error < 0.01
    assert model.n_params <= sum(np.prod(c) + array.size // np.prod(c) for c in configs)


@pytest.mark.parametrize("target", [{"budget": 0.02}, {"rel_error": 0.2}])
def test_a_fit_of_over_two_million_cells_takes_few_spectra(camera, monkeypatch, target):
    image = np.float32(np.kron(camera, np.ones((3, 3))))[:1531]
    spectra = []
    original = DenseResidual.tail
    monkeypatch.setattr(DenseResidual, "tail", lambda *a: spectra.append(a[1]) or original(*a))
    model = fit(image, **target)
    assert 0 < len(spectra) < 30
    assert model.rel_error == pytest.approx(rel_error(model.to_array(), image), rel=1e-3)
    assert model.rel_error <= 0.2
    assert model.n_params <= 0.02 * image.size


def test_a_prime_side_is_padded_by_less_than_one_tile(rng):
    array = np.float32(gaussian_filter(rng.normal(size=(601, 900)), 6))
    model = fit(array, budget=0.05)
    first = model.terms[0]
    padded = first.a.shape[0] * first.b.shape[0]
    assert 601 < padded < 601 + first.b.shape[0]
    assert model.rel_error < fit(array, budget=0.05, pad=False).rel_error


def test_a_large_stack_with_land_reports_the_sweeps_of_its_one_exchange(real, monkeypatch):
    sst = real("ersst.nc")["sst"][:144].values
    rounds = []
    original = budget.backfit
    monkeypatch.setattr(budget, "backfit", lambda *a, **k: rounds.append(a) or original(*a, **k))
    model = fit(sst, budget=0.03)
    assert len(rounds) == 1
    assert len(set(configs_of(model))) > 1
    assert model.sweeps[-1] == pytest.approx(rel_error(model.to_array(), sst), rel=1e-3)
