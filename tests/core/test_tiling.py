import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.strategies import configs, seeds, shapes
from xr_hkopa import rearrange, unrearrange
from xr_hkopa._arrays.configs import all_configs, padded_shape


@given(shapes, seeds, st.data())
def test_a_product_becomes_an_outer_product_and_back(shape, seed, data):
    rng, config = np.random.default_rng(seed), data.draw(configs(shape))
    a, b = rng.normal(size=config), rng.normal(size=np.array(shape) // config)
    array = np.kron(a, b)
    matrix = rearrange(array, config)
    np.testing.assert_array_equal(matrix, np.outer(a, b))
    np.testing.assert_array_equal(unrearrange(matrix, config, shape), array)
    assert not np.shares_memory(matrix, array)


def test_a_matrix_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"rearranges to shape \(4, 6\)"):
        unrearrange(np.zeros((6, 4)), (2, 2), (4, 6))


def test_the_search_leaves_out_the_trivial_and_the_mirrored():
    found = set(all_configs((512, 512)).configs)
    assert len(found) == 100 - 3
    assert (512, 1) in found
    assert not found & {(1, 1), (512, 512), (1, 512)}


def test_only_awkward_sizes_are_padded():
    assert padded_shape((241, 721, 480, 512, 3, 7)) == (252, 726, 480, 512, 3, 7)
