import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.strategies import configs, shapes
from tests.support import NothingComputed
from xr_hkopa import rearrange, unrearrange


def chunkings(shape):
    def cut(size):
        cuts = st.sets(st.integers(0, size), max_size=3)
        return cuts.map(lambda inner: tuple(np.diff(sorted({0, size, *inner})).tolist()))

    return st.tuples(*map(cut, shape))


@given(shapes | st.sampled_from([(120, 180), (20, 36, 30)]), st.data())
def test_any_chunks_give_numpys_result(shape, data):
    array, config = np.arange(np.prod(shape)).reshape(shape), data.draw(configs(shape))
    expected = rearrange(array, config)
    with NothingComputed():
        matrix = rearrange(da.from_array(array, data.draw(chunkings(shape))), config)
        back = unrearrange(
            da.from_array(expected, data.draw(chunkings(expected.shape))), config, shape
        )
    np.testing.assert_array_equal(matrix.compute(), expected, strict=True)
    np.testing.assert_array_equal(back.compute(), array, strict=True)


@pytest.mark.parametrize("config", [(2, 2), (128, 128), (32768, 1), (4096, 8192)])
def test_chunks_do_not_grow(config):
    matrix = rearrange(da.zeros((32768, 32768), chunks=2048), config)
    assert np.prod(matrix.chunksize) <= 2048**2
