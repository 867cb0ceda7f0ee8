"""How a slice is cut into blocks, and which tiles are tried in a block."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .._arrays.configs import SHORTEST_PADDED, check_config, divisors, tile_of
from .._arrays.geometry import cover, grid_of
from .._arrays.keywords import check_whole
from .._arrays.sizes import LONGEST_RUN, SAMPLE_CELLS, TRIAL_CELLS
from .._arrays.thresholds import LARGE_ARRAY, is_large
from .._arrays.types import Shape
from .._dense.options import Options
from .._dense.sized.ratings import MOST_SPECTRA

#: Tiles tried in each block of a large array, for each axis that the block has.
TILES_PER_AXIS = 2.5
#: The cells of the blocks that "auto" tries. A large slice tries fewer of them.
AUTO_CELLS = tuple(4**k for k in range(4, 12))
#: Pricing holds 1 KiB for each block, so "auto" makes no more than this many.
MOST_BLOCKS = 2**16


@dataclass(frozen=True)
class Blocking:
    shape: Shape
    block: Shape
    options: Options
    #: How many tiles are tried in each block.
    effort: int

    @classmethod
    def of(cls, shape: Shape, block: Shape, options: Options, rivals: int = 0) -> Blocking:
        """The more ``rivals`` are priced beside it, the fewer tiles it tries."""
        axes = sum(side > 1 for side in block)
        effort = TILES_PER_AXIS * axes / max(rivals, 1)
        if not rivals or not is_large(shape):  # a small array has time for more
            effort = max(effort, min(TRIAL_CELLS / math.prod(shape), MOST_SPECTRA))
        return cls(shape, block, options, math.ceil(effort))

    @property
    def grid(self) -> Shape:
        return grid_of(self.shape, self.block)

    @property
    def shapes(self) -> set[Shape]:
        """The shapes of the whole blocks, and of the blocks at the far edges."""
        sides = zip(self.shape, self.block, strict=True)
        return set(itertools.product(*({side, size % side or side} for size, side in sides)))

    def tiles(self, shape: Shape) -> tuple[Shape, ...]:
        """The tiles to try in a block of ``shape``.

        The last is the block itself, which copies it.
        """
        options = self.options
        if options.candidates:
            tiles = (tile_of(check_config(c, self.block), self.block) for c in options.candidates)
            return (*(tuple(map(min, tile, shape)) for tile in tiles), shape)
        count = None if options.search == "exhaustive" else self.effort
        return (*_ranked_tiles(shape, bool(options.pad), options.max_factor_size)[:count], shape)

    @property
    def least_params(self) -> int:
        """A mean for each block, and one dense term."""
        if self.options.sparse or self.block == self.shape:
            return math.prod(self.grid)
        cheapest = min(term_params(self.block, tile) for tile in self.tiles(self.block))
        return math.prod(self.grid) + cheapest

    def check_budget(self) -> None:
        options = self.options
        if (most := options.most_params(math.prod(self.shape))) < self.least_params:
            name = "max_params" if most == options.max_params else "budget"
            raise ValueError(
                f"{name}={getattr(options, name)} allows {most:.0f} parameters, too few for "
                f"{math.prod(self.grid)} blocks of {self.block}; the least that would do is "
                f"{self.least_params}, or give a larger block"
            )


def term_params(shape: Shape, tile: Shape) -> int:
    return math.prod(cover(shape, tile)) // math.prod(tile) + math.prod(tile)


def _sides(size: int, pad: bool) -> list[int]:
    """A side near each power of two: one that divides ``size``, or else one that pads it least."""
    found = {size}
    for power in range(size.bit_length()):
        near = [d for d in divisors(size) if 0.74 < d / 2**power < 1.34]
        if near:
            found.add(min(near, key=lambda side: abs(side - 2**power)))
        elif pad and size >= SHORTEST_PADDED:
            found.add(-(-size // round(size / 2**power)))
    return sorted(found)


@lru_cache(maxsize=128)
def _ranked_tiles(shape: Shape, pad: bool, limit: int | None) -> tuple[Shape, ...]:
    """The tiles of a block, with those that real fields choose most often first."""
    ranked: dict[Any, tuple[float, Shape]] = {}
    for tile in itertools.product(*(_sides(size, pad) for size in shape)):
        cells = math.prod(tile)
        count = term_params(shape, tile) - math.prod(tile)
        if min(cells, count) < 2 or max(cells, count) > (limit or math.inf):
            continue
        cut = [math.log2(side) for side, size in zip(tile, shape, strict=True) if 1 < side < size]
        # The best tile of a picture has about half the square root of its cells, and is near
        # square. Larger ones also take far longer to decompose.
        distance = abs(math.log2(2 * cells / math.sqrt(math.prod(shape))) - 0.1)
        distance += (max(cut) - min(cut)) / 3 if cut else 0
        distance += 1.5 * max(min(sum(size > 1 for size in shape), 2) - len(cut), 0)
        spanned = frozenset(axis for axis, side in enumerate(tile) if side > 1)
        others = frozenset(axis for axis, size in enumerate(shape) if size > 1) - spanned
        if not cut and len(shape) > 2 and {0} in (spanned, others):
            distance = 0.0  # the EOFs
        # With no axis cut, swapping a and b gives the same terms.
        ranked.setdefault(tile if cut else frozenset([spanned, others]), (distance, tile))
    return tuple(tile for _, tile in sorted(ranked.values()))


def check_block(block: Any, shape: Shape, names: Sequence[object] | None = None) -> Shape:
    """The shape of a block, from a length for each axis or, given ``names``, from a mapping."""
    if names is None:
        if isinstance(block, str | Mapping) or not hasattr(block, "__len__"):
            raise TypeError(f"block is 'auto' or a length for each axis, not {block!r}")
        if len(block) != len(shape):
            raise ValueError(f"block {block} needs one length for each axis of shape {shape}")
        block = dict(enumerate(block))
        names = range(len(shape))
    elif not isinstance(block, Mapping):
        raise TypeError(
            f"block is 'auto' or maps dimensions to lengths, as in {{{names[-1]!r}: 256}}, "
            f"not {block!r}"
        )
    for name, length in block.items():
        if name not in names:
            raise ValueError(
                f"block names {name!r}, which is not one of the fitted dimensions {tuple(names)}"
            )
        if length is not None:
            check_whole(f"block[{name!r}]", length, least=1)
    return tuple(min(int(block.get(n) or size), size) for n, size in zip(names, shape, strict=True))


def auto_blocks(shape: Shape, by_size: bool) -> list[Shape]:
    """The blocks that "auto" chooses among, smallest first. Each divides the next.

    The last two long axes are cut into squares. Others, such as time, are kept in long runs.
    """
    cut = [axis for axis, size in enumerate(shape) if size >= SHORTEST_PADDED][-2:]
    runs = [-(-size // -(-size // LONGEST_RUN)) for size in shape]
    depth = math.prod(run for axis, run in enumerate(runs) if axis not in cut)
    cells = math.prod(shape)
    targets = list(AUTO_CELLS)
    if is_large(shape):
        targets = targets[1:] if cells <= LARGE_ARRAY else targets[2::2]
    if not by_size:  # each block has a target of its own
        targets = [SAMPLE_CELLS]
    blocks = []
    for target in targets:
        target = max(target, cells // MOST_BLOCKS)
        side = 2 ** max(round(math.log2(target / depth) / max(len(cut), 1)), 3)
        blocks.append(tuple(min(side, n) if i in cut else runs[i] for i, n in enumerate(shape)))
    return [block for block in dict.fromkeys(blocks) if block != shape]
