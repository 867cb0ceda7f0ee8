"""A field of an archive, read by the manual's own reader."""

import numpy as np
import zarr

from docs.chunk_reader import read_chunk
from xr_hkopa._store.keys import open_store


def read_variable(store, name):
    array, keys = zarr.open_array(store, path=name, mode="r"), open_store(store, True)
    chunks = np.empty(array.cdata_shape, object)
    for index in np.ndindex(chunks.shape):
        data = keys.get("/".join([name, "c", *map(str, index)]))
        chunks[index] = read_chunk(data, array.chunks, array.dtype, array.fill_value)
    return np.block(chunks.tolist())[tuple(map(slice, array.shape))]
