"""Terms that are only part of a term with a larger tile.

The patches cannot show a large tile, but may show half of it. Such a part gives itself away: its
``a`` is a Kronecker product, of the whole term's ``a`` and the place of the part within the tile.
So is the ``a`` of a smooth field, and the probes tell the two apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._arrays.terms import Group
from ..._arrays.tiling import rearrange
from ..._arrays.types import Array, Config
from .probes import Probes
from .residual import ChunkedResidual

#: A smaller part than this leaves so much of the whole term that the search finds it anyway.
MOST_PARTS = 8
#: On the probe, the whole term must gain this many standard deviations more than its part.
SIGNIFICANCE = 5
#: A factor counts as a Kronecker product if its leading term holds this share of its squares.
PRODUCT_SHARE = 0.77


def _whole_left(term: Group, whole: Config) -> Array | None:
    """The ``a`` of the larger term that this term would be a part of, or None."""
    if np.mod(term.config, whole).any() or not 1 < len(term.left) / math.prod(whole) <= MOST_PARTS:
        return None
    matrix = rearrange(term.left.reshape(term.config), whole)
    energies, places = np.linalg.eigh(matrix.T @ matrix)
    is_product = energies[-1] > PRODUCT_SHARE * energies.sum()
    return matrix @ places[:, -1] if is_product else None


def _shares(
    residual: ChunkedResidual,
    probes: Probes,
    number: int,
    left: Array,
    parts: Sequence[Group],
) -> tuple[float, float] | None:
    """The shares of the probe that a term with this ``left`` and the first part explain.

    The ``parts`` are first added back to the probe. Both shares are of the same cells, so the
    sampling error cancels. It returns None if the difference may be chance.
    """
    without = [*residual.groups.values(), *(part.scaled(-1) for part in parts)]
    cells, weights, rows = probes.matrix(number, residual.view, without)
    rest = probes.matrix(number, residual.view, [*without, parts[0]])[0]
    basis = weights * left[rows, None]
    basis /= np.sqrt(left[rows] @ basis) + 1e-300
    # With random signs on its rows, ``rest`` would give a gain of this mean and spread.
    gram = (basis * rest) @ (basis * rest).T
    chance = np.trace(gram)
    spread = 2 * np.linalg.norm(np.triu(gram, 1))
    gain = np.square((basis * cells).sum(axis=0)).sum() - chance
    total = np.sum(weights * cells**2)
    own = total - np.sum(weights * rest**2)
    if own <= spread or gain - own <= SIGNIFICANCE * spread:
        return None
    return gain / total, own / total


def split_tiles(
    residual: ChunkedResidual,
    probes: Probes,
    terms: Sequence[Group],
    numbers: Sequence[int],
    is_better: Callable[[float, int, float, int], bool],
) -> Iterator[tuple[Config, list[Group]]]:
    """Among the configurations ``numbers``, find those that beat their parts in ``terms``.

    ``is_better`` takes the share and the parameters of the whole, and those of its best part.
    """
    for number in numbers:
        whole = residual.configs.configs[number]
        size = residual.configs.params[number]
        lefts = {term: a for term in terms if (a := _whole_left(term, whole)) is not None}
        if not (parts := sorted(lefts, key=lambda part: -part.energies[0])):
            continue
        # The other parts may have gone into terms that have the whole tile.
        others = [term for term in terms if term.config == whole]
        for tried in [parts, parts + others][: 1 + bool(others)]:
            shares = _shares(residual, probes, number, lefts[parts[0]], tried)
            if shares and is_better(shares[0], size, shares[1], parts[0].term_params):
                yield whole, tried
                break
