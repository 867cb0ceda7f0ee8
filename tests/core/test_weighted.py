import numpy as np
import pytest

from xr_hkopa import rearrange
from xr_hkopa._arrays import als
from xr_hkopa._arrays.masks import compact
from xr_hkopa._dense.residual.tile_weights import TileWeights, refitted

SHAPE = (4, 6, 10)


@pytest.mark.parametrize("varying", [SHAPE, (1, 6, 10), (1, 6, 1), (4, 1, 10)])
@pytest.mark.parametrize("config", [(2, 3, 2), (4, 1, 1), (1, 2, 5)])
@pytest.mark.parametrize("rank", [1, 3])
def test_a_step_with_shared_equations_is_least_squares_row_by_row(
    rng, varying, config, rank, monkeypatch
):
    monkeypatch.setattr("xr_hkopa._arrays.als.POOR_SHARE", 0)
    weights = np.broadcast_to(rng.random(varying) * (rng.random(varying) > 0.2), SHAPE)
    assert compact(weights).shape == varying
    w, data = rearrange(weights, config), rearrange(rng.normal(size=SHAPE), config)
    left, right = (rng.normal(size=(size, rank)) for size in w.shape)

    def step(rest, w, basis):
        grams = [basis.T * row @ basis + als.DAMPING * np.eye(rank) for row in w]
        return np.linalg.solve(grams, (rest * w @ basis)[..., None])[..., 0] @ basis.T

    halfway = left @ right.T + step(data - left @ right.T, w, np.linalg.qr(right)[0])
    expected = halfway + step((data - halfway).T, w.T, np.linalg.svd(halfway)[0][:, :rank]).T
    tiles = TileWeights(compact(weights), SHAPE, config)
    new, change = refitted(w * (data - left @ right.T), tiles, left, right, 1.0)
    np.testing.assert_allclose(new[0] @ new[1].T, expected, atol=1e-9)
    np.testing.assert_allclose(change[0] @ change[1].T, expected - left @ right.T, atol=1e-9)
    np.testing.assert_allclose(tiles.sums(0), w.sum(axis=1))
    np.testing.assert_allclose(tiles.sums(1), w.sum(axis=0))
