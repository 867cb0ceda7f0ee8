"""The sizes at which a dense fit changes its method, each with the benchmark that set it."""

import math

from .types import Shape

#: Up to this many cells, a configuration is scored so quickly that fresh samples would not pay.
#: Set by ``stacks``.
SMALL_ARRAY = 100_000
#: Above this many cells, an awkward shape is fitted once, and not both as it is and padded.
#: A matrix also gets one exchange of terms, as each further one gains under 2%. Set by ``grids``.
MEDIUM_ARRAY = 2**19
#: Above this many cells, exact spectra of many configurations take longer than an SVD, so a sample
#: names them. Up to it, the threads of BLAS cost more than they give. Set by ``pictures``.
LARGE_ARRAY = 2**21
#: Up to this many multiplications, every configuration is rated: about 0.05 s. Set by ``budgets``.
SMALL_WORK = 4e8
#: Up to this many terms, or cells times terms, compiled loops are quicker than calls to BLAS.
#: Set by ``speed``.
FEW_TERMS = 4
LITTLE_WORK = 2**20
#: With up to this many configurations, a large array gains too little from a compiled sweep to pay
#: for compiling it. Set by ``start``.
FEW_GROUPS = 3
#: With fewer tiles than this, Lanczos vectors would take more memory than the array. Set by
#: ``speed``.
FEW_TILES = 32
#: Above this side, a Gram matrix is updated and decomposed in place. That holds the GIL, but saves
#: a copy. Set by ``speed``.
IN_PLACE_SIDE = 384
#: Above this short side, terms that join others come from a sketch, since a Gram matrix takes up to
#: twice the memory of the array. Backfitting makes up the difference. Set by ``speed``.
SKETCHED_SIDE = 512
#: From this short side on, up to so many vectors come sooner from ARPACK than from a Gram matrix.
#: Set by ``large``.
ITERATIVE_SIDE = 1500
ITERATIVE_RANK = 12


def is_large(shape: Shape) -> bool:
    """Whether a fit to a size or an error takes its quick form. Stacks gain from the full one."""
    cells = math.prod(shape)
    is_matrix = sum(size > 1 for size in shape) <= 2
    return cells > (MEDIUM_ARRAY if is_matrix else LARGE_ARRAY)
