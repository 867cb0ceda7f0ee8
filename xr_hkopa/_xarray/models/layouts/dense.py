"""One dense model for each slice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ...._arrays.configs import tile_of
from ...._arrays.geometry import shrink_to, whole
from ...._arrays.sizes import CHUNK_CELLS, TASK_NUMBERS
from ...._arrays.types import Array, Box, Shape
from ...._dask.mapping import map_chunks, outputs_of, per_element, row_at
from ...._dask.projecting import like_slices, project_in_chunks, project_slices
from ...._dask.slices import Stack, gather_limit, in_chunks
from ...._dask.stacks import in_regions
from ...._model.base import Model
from ...._model.kronecker_sum import KroneckerSum
from ...._model.projection import common_shape
from .. import schema
from ..building import Builder
from ..checks import whole_numbers
from ..stored import TermShape
from .packing import RECORDS, Capacity, Row, blank, pack, unpack
from .terms import TermLayout


def packed(models: Array, capacity: Capacity, ndim: int, dtype: np.dtype[Any]) -> dict[str, Array]:
    """The arrays of an array of models."""
    arrays = blank(np.shape(models), capacity, ndim, dtype)
    for index, model in np.ndenumerate(models):
        pack(model, row_at(arrays, index))
    return arrays


def packed_lazily(models: da.Array, capacity: Capacity, builder: Builder) -> dict[str, Any]:
    given: dict[str, Any] = {"capacity": capacity, "ndim": builder.ndim, "dtype": builder.dtype}
    results = map_chunks(partial(packed, **given), [models], models.chunks, "pack")
    return outputs_of(results, blank((), **given), models.chunks)


def _as_lists(blocks: Array) -> Array:
    lists = np.empty(np.shape(blocks), object)
    for index, block in np.ndenumerate(blocks):
        lists[index] = [block]
    return lists


def _stacked(row: Row, places: Sequence[int], side: int | None, scaled: bool, grid: Shape) -> Array:
    """One factor of each term, or without a ``side`` only its scale. Absent terms are NaN."""
    unpacked = row["models"].item()
    out = np.full((len(places), *grid), np.nan)
    terms = dict(zip(unpacked.places, unpacked.model.terms, strict=True))
    for k, term in enumerate(map(terms.get, places)):
        if term is not None:
            factor = np.ones(grid) if side is None else (term.a, term.b)[side]
            if factor.shape != grid:
                raise ValueError("the slices differ in configuration; select one first")
            out[k] = factor * np.float64(term.scale if scaled else 1)
    return out


class DenseLayout(TermLayout):
    @property
    def region(self) -> Shape:
        return self.origin.shape

    def totals(self) -> tuple[int, float]:
        model = self.in_memory()
        assert isinstance(model, KroneckerSum)
        if len(model.terms) != self.dataset["n_terms"]:  # some terms were selected
            return model.n_params, model.rel_error
        return super().totals()

    def task_shape(self, window: Shape) -> Shape:
        is_big = math.prod(window) * self.dtype.itemsize > gather_limit()
        return self.origin.chunks or (shrink_to(window, CHUNK_CELLS) if is_big else window)

    def slices(self, chunks: Shape, records: bool = False, lazy: bool = False) -> Any:
        """An ``Unpacked`` for each slice."""
        variables = self.variables(() if records else RECORDS)
        arrays = {name: variable.data for name, variable in variables.items()}
        one = partial(unpack, shape=self.origin.shape, **self.unpack_keywords)
        return per_element(one, arrays | {"slice_key": self.keys(chunks)}, chunks, lazy=lazy)

    def unpack(self, indices: Sequence[Array], loop_chunks: Shape, lazy: bool) -> Any:
        slices = self.slices(loop_chunks, lazy=lazy or self.origin.chunks is not None)
        where: Any = (..., *[None] * self.ndim)
        if not isinstance(slices, da.Array):
            return _as_lists(slices)[where]
        return map_chunks(_as_lists, [slices], slices.chunks, "regions")[where]

    def in_memory(self) -> Model:
        [unpacked] = dask.compute(self.slices((), records=True), traverse=False)
        model: Model = np.asarray(unpacked).item().model
        return model

    def block_params(self) -> list[tuple[Box, int]]:
        return [(whole(self.origin.shape), self.in_memory().n_params)]

    def whole_slices(self) -> DenseLayout:
        return self

    def term_shapes(self) -> list[set[TermShape]]:
        """For each place along ``term``, what the slices have there."""
        origin = self.origin
        if origin.config is not None and origin.tile is not None:
            return [{TermShape(origin.config, origin.tile)} for _ in self.labels]
        both = dask.compute(*(self.variable(n, ("term", "axis")).data for n in ("config", "tile")))
        pairs = np.stack(both, axis=-2).reshape(-1, len(self.labels), 2, self.ndim)
        found = []
        for slices in pairs.swapaxes(0, 1):
            distinct = whole_numbers(
                np.unique(slices[slices[:, 1, 0] > 0], axis=0), "config", 1, 2**31
            )
            found.append({TermShape(*map(tuple, pair)) for pair in distinct})
        return found

    def spans(self) -> list[Shape]:
        tiles = [shape.tile for shapes in self.term_shapes() for shape in shapes]
        return tiles if self.origin.center is None else [*tiles, self.origin.center]

    def _stack(
        self,
        slices: Any,
        chunks: Shape,
        places: list[int],
        side: int | None,
        scaled: bool,
        grid: Shape,
    ) -> Any:
        one = partial(_stacked, places=places, side=side, scaled=scaled, grid=grid)
        return per_element(one, {"models": slices}, chunks, self.dtype, (len(places), *grid))

    def factors(self, places: list[int], shape: TermShape, side: int) -> Any:
        """``scale * a`` (side 0) or ``b`` (side 1) of some terms, as (*loop, term, *grid)."""
        chunks = self.loop_chunks()
        return self._stack(self.slices(chunks), chunks, places, side, side == 0, shape[side])

    def _room_for(self, shape: Shape, long_b: bool = False) -> Capacity:
        """The capacity for a projection on slices of this shape.

        With ``long_b``, each ``b`` is a single 1.
        """
        sizes = {dim: self.dataset.sizes.get(dim, 1) for dim in schema.CAPACITIES}
        sizes["center_cell"] = math.prod(self.origin.center or (0,))
        unknowns = sizes["parameter"]
        if shape != self.origin.shape or long_b:
            tiles = [[each.tile for each in shapes] for shapes in self.term_shapes()]
            cells = math.prod(common_shape(shape, [tile for each in tiles for tile in each]))
            unknowns = sum(cells // min(map(math.prod, each)) for each in tiles if each)
            of_b = len(tiles) if long_b else sum(max(map(math.prod, e), default=0) for e in tiles)
            sizes["parameter"] = unknowns + of_b + 1
        if unknowns > TASK_NUMBERS:
            raise too_many_unknowns(unknowns)
        return Capacity(**sizes)

    def _projected_facts(self, shape: Shape) -> dict[str, Any]:
        tile = self.origin.tile
        config = tile and tile_of(tile, common_shape(shape, [tile]))
        return {"config": config, "tile": tile, "center": self.origin.center}

    def project(self, builder: Builder) -> xr.Dataset:
        capacity = self._room_for(builder.shape)
        facts = self._projected_facts(builder.shape)
        values, weights, ndim = builder.stack
        is_chunked = in_chunks(values, ndim, "auto")
        slices = self.aligned(self.slices(self.loop_chunks(), True, is_chunked), builder)
        if is_chunked:
            facts["chunks"] = values.chunksize[-ndim:]
            arrays = packed_lazily(project_in_chunks(builder.stack, slices), capacity, builder)
        elif builder.is_lazy or isinstance(slices, da.Array):
            # The result is lazy, and data in memory could change before it is computed.
            own = Stack(values if builder.is_lazy else values.copy(), weights, ndim)
            values, weights, _ = builder.stack = in_regions(own, builder.shape)
            inputs = [values, weights, like_slices(da.asarray(slices, chunks=-1), values, ndim)]
            task = partial(project_slices, ndim=ndim)
            models = map_chunks(task, inputs, values.chunks[:-ndim], "transform")
            arrays = packed_lazily(models, capacity, builder)
        else:
            models = project_slices(values, builder.stack.gathered().weights, slices, ndim)
            arrays = packed(models, capacity, ndim, builder.dtype)
        return builder.term_model(arrays, kind="dense", **facts).assign_coords(term=self.labels)


def too_many_unknowns(count: int) -> ValueError:
    return ValueError(
        f"the a's of one slice would hold {count} numbers, which is too many to solve for "
        "together; transform a part of the data at a time, or use a model fitted with block="
    )
