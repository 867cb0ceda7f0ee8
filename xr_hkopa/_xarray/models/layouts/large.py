"""Models whose longer factors are too large for a worker, and stay Dask arrays throughout.

All else goes through the *reduced* model, in which each long factor is a single 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ...._arrays.configs import tile_of
from ...._arrays.geometry import bands, extent, outer, shrink_to, whole
from ...._arrays.missing import clipped
from ...._arrays.sizes import CHUNK_CELLS
from ...._arrays.terms import Term
from ...._arrays.types import Array, Config, Objects, Shape
from ...._dask.mapping import along, map_chunks, per_element
from ...._dask.projecting import project_in_chunks
from ...._dask.routes import FACTOR_SIZE
from ...._dask.slices import gather_limit
from ...._model.kronecker_sum import KroneckerSum
from ..building import Builder
from ..checks import damaged
from ..stored import Layout, TermShape, Unpacked, Wanted, runs_in
from .dense import DenseLayout, packed_lazily, too_many_unknowns
from .packing import RECORDS, Row, unpack

#: Peer-to-peer rechunking would take buffers that small workers do not have.
BY_TASKS: dict[str, Any] = {"method": "tasks", "threshold": 2**30}


def long_side(config: Config, tile: Shape) -> int:
    """0 for ``a``, and 1 for ``b``."""
    return int(math.prod(config) <= math.prod(tile))


def band_of(shape: Shape, cells: int) -> Shape:
    """Chunks that are each one run of the flattened array."""
    return extent(next(bands(whole(shape), max(cells, 1))))


def reduced(rest: KroneckerSum, scales: Sequence[float], shorts: Sequence[Array]) -> KroneckerSum:
    one = np.ones((1,) * rest.ndim, rest.dtype)
    terms = [Term(scale, short, one) for scale, short in zip(scales, shorts, strict=True)]
    return replace(rest, terms=terms, shape=one.shape)


def enlarged(
    arrays: Mapping[str, Any], long: da.Array, config: Config, tile: Shape
) -> dict[str, Any]:
    """The arrays of reduced models, with the ``long`` factors (*loop, term, *grid) put in."""
    side = long_side(config, tile)
    ndim = len(config)
    short, size = sorted(map(math.prod, (config, tile)))
    loop = long.shape[: -ndim - 1]
    rank = long.shape[-ndim - 1]
    ones = (1,) * len(loop)
    long = long.rechunk(
        (*ones, rank, *band_of(long.shape[-ndim:], CHUNK_CELLS // rank)), **BY_TASKS
    )
    flat = long.reshape(*loop, rank, size)
    shorts = da.asarray(arrays["factors"])
    parts = []
    for k in range(rank):
        pair = [shorts[..., k * (short + 1) : k * (short + 1) + short], flat[..., k, :]]
        parts += pair if side else pair[::-1]
    used = arrays["tile"][..., :1] > 0
    return {
        **arrays,
        "factors": da.concatenate(parts, axis=-1).rechunk((*ones, FACTOR_SIZE), **BY_TASKS),
        "config": used * np.array(config, np.int32),
        "tile": used * np.array(tile, np.int32),
        "term_start": used[..., 0] * np.arange(rank) * (short + size),
        "n_params": arrays["n_params"] + arrays["n_terms"].astype(np.int64) * (size - 1),
    }


def _unpack_reduced(row: Row, grid: Shape, **keywords: Any) -> Unpacked:
    used = row["tile"][:, :1] > 0
    rank, size = row["factors"].shape
    own = {
        "factors": np.hstack([row["factors"], np.ones((rank, 1))]).ravel(),
        "config": used * grid,
        "tile": used * np.ones_like(grid),
        "term_start": np.arange(rank) * (size + 1),
    }
    return unpack({**row, **own}, (1,) * len(grid), **keywords)


def _finite(block: Array) -> Array:
    if not np.isfinite(block).all():
        raise damaged("part of its factors is lost")
    return block


def at_cells(factor: da.Array, indices: Sequence[Array], chunks: Sequence[Any]) -> da.Array:
    """A factor (..., *grid) at these indices. An axis of length 1 is left to broadcast."""
    for axis, index in enumerate(indices, factor.ndim - len(indices)):
        if factor.shape[axis] > 1:
            where = (slice(None),) * axis + outer([index])
            factor = factor[where].rechunk({axis: chunks[axis - factor.ndim]}, **BY_TASKS)
    return factor


def _expand(
    models: Objects, long: Array, *indices: Array, wanted: Wanted, dtype: np.dtype[Any]
) -> Array:
    """``long`` is (*loop, *cells, term), and ``indices`` are those into the short factor."""
    indices = tuple(index.ravel() for index in indices)
    out = np.empty((*np.shape(models), *map(len, indices)), dtype)
    for index, unpacked in np.ndenumerate(models):
        total = np.full(out[index].shape, unpacked.model._constant)
        for number in wanted.numbers_in(unpacked):
            term = unpacked.model.terms[number]
            within = [i if n > 1 else i[:1] for i, n in zip(indices, term.config, strict=True)]
            short = term.a[np.ix_(*within)] * np.float64(term.scale)
            total += short * long[index][..., unpacked.places[number]]
        out[index] = total
    return out


def _put_together(row: Row, side: int, shape: Shape) -> Unpacked:
    short = row["reduced"].item()
    terms = []
    for place, term in zip(short.places, short.model.terms, strict=True):
        long = row["long"][place]
        terms.append(Term(term.scale, term.a, long) if side else Term(term.scale, long, term.a))
    return Unpacked(replace(short.model, terms=terms, shape=shape), whole(shape), short.places)


class LargeLayout(DenseLayout):
    has_large_factors = True

    def totals(self) -> tuple[int, float]:
        """As they were stored, so that the factors stay unread."""
        return Layout.totals(self)

    @property
    def _grids(self) -> TermShape:
        [shape] = self.term_shapes()[0]
        return shape

    @property
    def _ones(self) -> Shape:
        return (1,) * len(self.loop)

    @property
    def can_unpack(self) -> bool:
        return self.row_capacity <= gather_limit()

    def _split(self, records: bool = False) -> tuple[da.Array, da.Array]:
        """The reduced ``Unpacked`` of each slice, and the long factors (*loop, term, *grid)."""
        variables = self.variables(() if records else RECORDS)
        factors = variables.pop("factors")
        flat = (factors if factors.chunks else factors.chunk({"parameter": FACTOR_SIZE})).data
        ones = self._ones
        if not len(self.labels):
            raise damaged("it has no terms")
        grids = self._grids
        side = long_side(*grids)
        sizes = list(map(math.prod, grids))
        starts = [label * sum(sizes) for label in self.labels.tolist()]
        if min(starts) < 0 or max(starts) + sum(sizes) > flat.shape[-1]:
            raise damaged(f"its terms are not within the {flat.shape[-1]} numbers in factors")
        a, b = (
            [flat[..., start + first : start + first + size] for start in starts]
            for first, size in zip((0, sizes[0]), sizes, strict=True)
        )
        band = band_of(grids[side], CHUNK_CELLS // len(starts))
        runs = tuple(math.prod(extent(box)) for box in bands(whole(grids[side]), math.prod(band)))
        long = da.stack([each.rechunk((*ones, runs), **BY_TASKS) for each in (a, b)[side]], axis=-2)
        long = long.reshape(*long.shape[:-1], *grids[side]).rechunk((*ones, -1, *band), **BY_TASKS)
        arrays = {name: variable.data for name, variable in variables.items()}
        arrays |= {"factors": da.stack((b, a)[side], axis=-2), "slice_key": self.keys(ones)}
        one = partial(_unpack_reduced, grid=grids[1 - side], **self.unpack_keywords)
        return per_element(one, arrays, ones), long.map_blocks(_finite, meta=long)

    def slices(self, chunks: Shape, records: bool = False, lazy: bool = False) -> Any:
        short, long = self._split(records)
        one = partial(_put_together, side=long_side(*self._grids), shape=self.origin.shape)
        return per_element(one, {"reduced": short, "long": long}, self._ones)

    def cells(self, indices: Sequence[Array], wanted: Wanted, lazy: bool) -> Any:
        models, long = self._split()
        first = len(self.loop)
        side = long_side(*self._grids)
        shape = tuple(map(len, indices))
        within = list(zip(*map(np.divmod, indices, self._grids.tile), strict=True))
        spans = tuple(
            n if size > 1 else 1 for n, size in zip(shape, self._grids[side], strict=True)
        )
        band = band_of(spans, CHUNK_CELLS // len(self.labels))
        others = shrink_to(tile_of(spans, shape), max(CHUNK_CELLS // math.prod(band), 1))
        chunks = [runs_in(np.arange(n), b * o) for n, b, o in zip(shape, band, others, strict=True)]
        inputs = [models, da.moveaxis(at_cells(long, within[side], chunks), first, -1)]
        inputs += [along(within[1 - side][k], first + k, chunks[k]) for k in range(self.ndim)]
        expand = partial(_expand, wanted=wanted, dtype=self.dtype)
        cells = map_chunks(expand, inputs, (*models.chunks, *chunks), "reconstruct", self.dtype)
        if (center := self.origin.center) is not None:
            means = da.asarray(self.variable("center", ("center_cell",)).data)
            means = means.rechunk((*self._ones, -1)).reshape(*self.loop_shape, *center)
            cells = cells + at_cells(means, indices, chunks)
        return clipped(cells, self.range_of(wanted))

    def factors(self, places: list[int], shape: TermShape, side: int) -> Any:
        models, long = self._split()
        if side != long_side(*shape):
            return self._stack(models, self._ones, places, 0, side == 0, shape[side])
        scales = self._stack(models, self._ones, places, None, side == 0, (1,) * self.ndim)
        return long[(*(slice(None) for _ in self.loop), places)] * scales

    def project(self, builder: Builder) -> xr.Dataset:
        capacity = self._room_for(builder.shape, long_b=True)
        facts = self._projected_facts(builder.shape)
        tile = self._grids.tile
        if not (long_side(*self._grids) and long_side(facts["config"], tile)):
            raise too_many_unknowns(math.prod(facts["config"]) * len(self.labels))
        models, long = (self.aligned(each, builder) for each in self._split())
        values = da.asarray(builder.stack.values)
        first = len(builder.loop)
        facts["chunks"] = values.chunksize[first:]
        # The ``b``s under a chunk must not outweigh it by much.
        spans = tuple(n if side > 1 else 1 for n, side in zip(facts["chunks"], tile, strict=True))
        band = band_of(spans, CHUNK_CELLS // capacity.term)
        values = values.rechunk({first + k: n for k, n in enumerate(band) if tile[k] > 1})
        within = [np.arange(size) % side for size, side in zip(builder.shape, tile, strict=True)]
        bs = da.moveaxis(at_cells(long, within, values.chunks), first, -1)
        found = project_in_chunks(builder.stack._replace(values=values), models, bs, tile)
        arrays = packed_lazily(found.rechunk(1) if first else found, capacity, builder)
        long = da.broadcast_to(long, builder.loop + long.shape[first:]).astype(builder.dtype)
        return large_model(builder, enlarged(arrays, long, facts["config"], tile), **facts)


def large_model(builder: Builder, arrays: Mapping[str, Any], **facts: Any) -> xr.Dataset:
    model = builder.term_model(arrays, kind="large", **facts)
    # The long factors have no check, so a lost chunk must not read as zeros.
    model.variables["factors"].encoding["fill_value"] = np.nan
    return model
