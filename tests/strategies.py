import numpy as np
from hypothesis import strategies as st

from xr_hkopa import KroneckerSum, Term

seeds = st.integers(0, 2**32 - 1)
shapes = st.lists(st.sampled_from([1, 2, 3, 4, 6, 8, 12, 15]), min_size=1, max_size=3).map(tuple)


def configs(shape):
    return st.tuples(*(st.sampled_from([d for d in range(1, n + 1) if n % d == 0]) for n in shape))


@st.composite
def models(draw, shapes=shapes):
    shape, rng, terms = draw(shapes), np.random.default_rng(draw(seeds)), []
    for config in draw(st.lists(configs(shape), max_size=6)):
        a, b = rng.normal(size=config), rng.normal(size=np.array(shape) // config)
        terms.append(Term(rng.uniform(0.1, 10), a / np.linalg.norm(a), b / np.linalg.norm(b)))
    return KroneckerSum(
        terms, shape, draw(st.sampled_from([0.0, -2.5])), stop_reason="n_terms", rel_error=0.5
    )
