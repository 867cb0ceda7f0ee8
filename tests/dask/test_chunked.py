import os
import signal
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

from tests.support import by_kron, configs_of, counting, on, planted, rel_error
from xr_hkopa import fit

CONFIGS = [(16, 64), (16, 64), (32, 32), (32, 32), (32, 32)]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "matrix.zarr"
    data = np.float32(planted((1024, 1024), CONFIGS, [0.8, 0.5, 1, 0.7, 0.4], noise=0.5))
    zarr.create_array(path, data=data, chunks=(256, 256))
    return path


def reads_of(path, **options):
    store = counting(path)
    model = fit(da.from_zarr(zarr.open_array(store, mode="r")), out_of_core=True, **options)
    assert len(set(store.reads.values())) == 1
    return model, max(store.reads.values())


@pytest.mark.parametrize(
    ("config", "rank"), [((32, 32), 1), ((32, 32), 40), ((1024, 1), 10), ((128, 128), 5)]
)
def test_a_known_configuration_takes_six_reads(stored, config, rank):
    model, reads = reads_of(stored, configs=[config] * rank)
    assert reads <= 6
    assert model.rel_error <= 1.01 * fit(zarr.load(stored), configs=[config] * rank).rel_error


def test_a_five_term_search_takes_eleven_reads(stored):
    model, reads = reads_of(stored, n_terms=5)
    assert reads <= 11
    assert configs_of(model) == CONFIGS
    assert model.rel_error == pytest.approx(rel_error(by_kron(model), zarr.load(stored)), rel=1e-5)


@pytest.mark.parametrize("configs", [[(8, 8), (16, 4), (4, 32)], [(16, 16), (1024, 1), (128, 64)]])
@pytest.mark.parametrize("target", [{}, {"n_terms": 3}], ids=["until noise", "three"])
def test_planted_tiles_too_large_for_the_patches_are_found(configs, target):
    array = planted((1024, 1024), configs, [1, 0.7, 0.5], noise=0.5, seed=1)
    assert configs_of(fit(da.from_array(array, 500), out_of_core=True, **target)) == sorted(configs)


@pytest.mark.parametrize(
    ("configs", "seed"), [([(8, 32), (16, 512)], 27), ([(32, 4), (32, 32), (16, 128), (32, 4)], 5)]
)
def test_a_large_tile_is_not_given_as_the_halves_that_the_patches_show(configs, seed):
    array = planted((1024, 1024), configs, [1, 0.8, 0.7, 0.5][: len(configs)], noise=1, seed=seed)
    model = fit(da.from_array(np.float32(array), 500), out_of_core=True, n_terms=len(configs))
    assert configs_of(model) == sorted(configs) == sorted(step.config for step in model.history)
    assert model.rel_error == pytest.approx(rel_error(by_kron(model), array), rel=1e-5)
    assert model.rel_error < 1 / array.std()


def test_the_route_goes_by_size(stored):
    def reads():
        store = counting(stored)
        fit(da.from_zarr(zarr.open_array(store, mode="r")), n_terms=1)
        return max(store.reads.values())

    assert reads() == 1
    with dask.config.set({"hkopa.gather-limit": "1 MiB"}):
        assert reads() > 1


def test_the_array_is_never_held_whole():
    array = da.random.default_rng(0).standard_normal((4096, 4096), dtype=np.float32, chunks=256) + 1
    fit(array[:512, :512], configs=[(8, 8)], out_of_core=True)
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        fit(array, configs=[(64, 64)], out_of_core=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 4


@pytest.mark.parametrize(
    "options",
    [
        {"n_terms": 4},
        {"n_terms": 3, "refine": "each", "center": True},
        {"n_terms": 3, "refine": False, "criterion": 5.0, "search": "exhaustive"},
        {"explained": 0.99, "candidates": [(16, 20), (32, 10)]},
        {"stop": "criterion"},
        {"configs": [(16, 20), (16, 20), (8, 32)], "n_starts": 2, "tol": 1e-4},
        {"budget": 0.1, "max_sweeps": 4},
        {"rel_error": 0.3, "max_sweeps": 4},
        {"n_terms": 2, "weights": np.linspace(0.1, 1, 128)[:, None]},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("chunks", [(64, 80), ((50, 78), (90, 1, 69))], ids=["even", "ragged"])
def test_every_target_in_chunks(camera, options, chunks):
    image = np.float32(camera[::3, ::3][:128, :160])
    chunked = fit(da.from_array(image, chunks), solver="subspace", **options)
    whole = fit(image, **options)
    assert chunked.stop_reason == whole.stop_reason
    if "rel_error" in options:
        assert chunked.rel_error <= options["rel_error"]
        assert chunked.n_params <= 1.4 * whole.n_params
    elif "stop" not in options:  # in memory, a budget gains from exchanges too
        assert chunked.rel_error <= (1.1 if "budget" in options else 1.01) * whole.rel_error
    if "weights" not in options:
        assert chunked.rel_error == pytest.approx(rel_error(chunked.to_array(), image), rel=1e-4)


def test_even_a_small_slice_is_fitted_in_chunks_if_asked(tmp_path, camera):
    zarr.create_array(tmp_path, data=camera, chunks=(200, 200))
    model, reads = reads_of(tmp_path, n_terms=3)
    assert reads > 1
    assert model.rel_error == pytest.approx(fit(camera, n_terms=3).rel_error, rel=0.01)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_reads_do_not_grow_with_the_terms(tmp_path, camera, gaps):
    image = np.float32(np.pad(camera, (0, 509), "symmetric"))  # an awkward size
    image[300:700, 100:900] = np.nan if gaps else 0
    zarr.create_array(tmp_path, data=image, chunks=(256, 256))
    for options in {"n_terms": 3}, {"n_terms": 12}, {"budget": 0.05}, {"rel_error": 0.15}:
        model, reads = reads_of(tmp_path, solver="subspace", center=True, **options)
        assert reads <= (16 if gaps else 6 if "budget" in options else 9), options
        assert model.rel_error == pytest.approx(rel_error(model.to_array(), image), rel=1e-3)
    assert model.rel_error <= 0.15


@pytest.mark.parametrize("case", ["padded", "gaps", "stack", "lifted", "integers"])
def test_both_routes_agree_on_awkward_data(camera, air, case):
    image = camera[::4, ::4]
    array, options = {
        "padded": (image[:127, :113], {"n_terms": 3}),
        "gaps": (
            np.where(image < 0.1, np.nan, image),
            {"configs": [(16, 16)] * 3, "max_sweeps": 20},
        ),
        "stack": (air.values, {"n_terms": 3}),
        "lifted": (np.float32(image * 4 + 100_000), {"configs": [(16, 16)] * 3}),
        "integers": (np.ma.masked_less(np.uint8(image * 255), 5), {"configs": [(16, 16)]}),
    }[case]
    chunked = fit(
        da.from_array(array, [-(-n // 2) for n in array.shape], asarray=False),
        solver="subspace",
        **options,
    )
    assert chunked.rel_error <= 1.02 * fit(array, **options).rel_error
    data = np.ma.filled(array.astype(float), np.nan)
    assert chunked.rel_error == pytest.approx(rel_error(chunked.to_array(), data), rel=1e-3)


def test_an_exact_product_and_a_constant():
    model = fit(da.from_array(planted((60, 70), [(6, 10)]), 25), solver="subspace")
    assert (configs_of(model), model.stop_reason) == ([(6, 10)], "exact")
    assert model.rel_error < 1e-13
    assert fit(da.full((60, 70), 2.0, chunks=25), out_of_core=True).offset == 2


def test_factors_too_large_for_a_worker():
    with pytest.raises(ValueError, match="max_factor_size=1048576"):
        fit(da.zeros((32768, 32768), chunks=2048), configs=[(2, 2)], solver="subspace")
    model = fit(
        da.from_array(planted((64, 64), [(2, 2)]), 32),
        out_of_core=True,
        n_terms=2,
        max_factor_size=128,
    )
    assert max(max(term.a.size, term.b.size) for term in model.terms) <= 128


def test_bad_cells_in_one_chunk():
    array = 280 + planted((64, 64), [(8, 8)])
    array[40, 40] = -9e33
    assert abs(fit(da.from_array(array, 32), out_of_core=True, n_terms=1)[40, 40] - 280) < 9
    array[40, 40] = np.inf
    with pytest.raises(ValueError, match="infinity"):
        fit(da.from_array(array, 32), out_of_core=True)


def test_a_killed_worker_changes_nothing(stored, client):
    array, killed = da.from_zarr(stored), []

    def kill_all(history):
        if len(history) == 2:  # both, so that sent factors are lost for certain
            killed.extend(client.run(os.getpid).values())
            for pid in killed:
                os.kill(pid, signal.SIGKILL)
        return len(history) == 5

    expected = fit(array, out_of_core=True, stop=lambda history: len(history) == 5)
    with on(client):
        model = fit(array, out_of_core=True, stop=kill_all)
    assert len(set(killed)) == 2
    np.testing.assert_allclose(model.to_array(), expected.to_array(), atol=1e-5)


def test_factors_stay_out_of_the_graph(stored, client):
    client.wait_for_workers(2)
    # Its factors hold over a megabyte, and Dask warns of a graph above this size.
    with on(client), dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}):
        assert (
            len(
                fit(
                    da.from_zarr(stored),
                    configs=[(256, 256)] * 2 + [(32, 32)],
                    max_sweeps=2,
                    out_of_core=True,
                ).terms
            )
            == 3
        )
