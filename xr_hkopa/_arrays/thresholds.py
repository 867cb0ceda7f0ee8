"""The sizes at which a method gives way to another, each with the benchmark that set it."""

import math

from .types import Shape

#: Up to this many cells, a configuration is scored so quickly that fresh samples would not pay.
#: Set by ``stacks``.
SMALL_ARRAY = 100_000
#: Above this many cells, an awkward shape is fitted once, and not both as it is and padded.
#: A matrix also gets one exchange of terms, as each further one gains under 2%. Set by ``grids``.
MEDIUM_ARRAY = 2**19
#: Above this many cells, passes are dear: spectra are sketched, a search scores fewer
#: configurations, and a stack gets one exchange of terms. Up to it, the threads of BLAS cost more
#: than they give. Set by ``pictures``.
LARGE_ARRAY = 2**21
#: Up to this many multiplications, about 0.05 s, every tile is rated. Set by ``budgets``.
RATING_WORK = 4e8
#: Up to this many terms of one configuration, compiled loops are quicker than calls to BLAS. So
#: they are for any number of terms in a small array. Set by ``speed``.
FEW_TERMS = 6
#: Above this short side, a Gram matrix is costly. It is then updated in place, which holds the GIL
#: but saves a copy, and a sketch replaces it wherever a rough answer will do. Set by ``speed``.
SKETCHED_SIDE = 384
#: Up to this short side, exact vectors come from a Gram matrix, which then takes 32 MiB. EOFs use
#: it too, in fits and in archives. Set by ``analysis``.
GRAM_SIDE = 2048
#: Beyond that side, up to so many vectors come sooner from ARPACK. Set by ``large``.
ITERATIVE_RANK = 12
#: ``svd_compressed`` sketches a matrix with a side this short in full, which is exact. Dask then
#: keeps no vectors of the long side for power iterations. Set by ``large``.
EXACT_SIDE = 64
#: Up to this many unknowns, a projection factorises its system, which then serves every slice with
#: the same gaps. Beyond it the factors grow too large. Set by ``transform``.
DIRECT_UNKNOWNS = 2**16
#: An array with this many rows, each as long, is formed a row at a time. Narrower tiles are
#: subtracted that way too. Set by ``speed``.
LONG_ROW = 64
#: A strided window is cut from its bounding box if it holds this share of that. Set by ``speed``.
DENSE_SHARE = 1 / 8
#: A sparse block of up to this many cells is its own sample. Set by ``sparse_models``.
WHOLE_SAMPLE = 2**18
#: In a sparse block of up to this many cells, rounding does not average out, so the error is
#: measured on the cells. Set by ``sparse_models``.
FEW_CELLS = 2**14


def is_matrix(shape: Shape) -> bool:
    return sum(size > 1 for size in shape) <= 2


def is_large(shape: Shape) -> bool:
    """Whether a fit to a size or an error takes its quick form. Stacks gain from the full one."""
    return math.prod(shape) > (MEDIUM_ARRAY if is_matrix(shape) else LARGE_ARRAY)
