"""The product of a matrix with every tile of some maps, a few tiles at a time."""

import numpy as np

from .._arrays.types import Array
from .jit import kernel

#: So many tiles go through BLAS together. They then stay in the processor's cache.
TILES_AT_ONCE = 256


@kernel
def multiply_tiles(maps: Array, sources: Array, matrix: Array, out: Array) -> None:
    """Add ``tile @ matrix`` to the cells of each tile, in ``out``.

    ``maps`` and ``out`` are (maps, cells), ``matrix`` is (n, n), and ``sources`` (tiles, n) holds
    the cells of each tile. Tiles of zeros are passed over.
    """
    size = len(matrix)
    tiles = np.empty((TILES_AT_ONCE, size), maps.dtype)
    products = np.empty_like(tiles)
    numbers = np.empty(TILES_AT_ONCE, np.int64)
    total = len(maps) * len(sources)
    count = 0
    for number in range(total):
        cells = maps[number // len(sources)]
        places = sources[number % len(sources)]
        is_used = False
        for j in range(size):
            tiles[count, j] = cells[places[j]]
            is_used |= tiles[count, j] != 0
        numbers[count] = number
        count += is_used
        if count == TILES_AT_ONCE or (count and number == total - 1):
            np.dot(tiles[:count], matrix, products[:count])
            for k in range(count):
                cells = out[numbers[k] // len(sources)]
                places = sources[numbers[k] % len(sources)]
                for j in range(size):
                    cells[places[j]] += products[k, j]
            count = 0
