"""The interface of a stored layout: a model's Dataset, after whatever xarray has done to it."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..._arrays.geometry import cells_within, cut_to, extent, is_run, outer, shrink_to
from ..._arrays.missing import keep_within
from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.types import Array, Box, Config, Objects, Shape
from ..._dask.client import active_client
from ..._dask.mapping import along, map_chunks
from ..._dask.slices import gather_limit
from ..._dask.threads import one_blas_thread
from ..._model.base import Model, TermSum
from ..variables import portable_coords
from . import schema
from .building import Builder
from .checks import WAY_OUT, altered, damaged, moved, reduced_along


class Unpacked(NamedTuple):
    """The model of one block, or of a whole slice."""

    model: TermSum
    window: Box
    #: Where each of its terms lies along ``term``, in a layout that has that dimension.
    places: list[int] | None = None
    #: Its missing cells, which broadcast to the window, in a layout that keeps them by block.
    missing: Array | None = None


class TermShape(NamedTuple):
    config: Config
    tile: Shape


class Wanted(NamedTuple):
    """What a reconstruction is to hold."""

    n_terms: int | None = None
    places: list[int] | None = None
    mask: bool = True

    def numbers_in(self, unpacked: Unpacked) -> list[int]:
        places = range(unpacked.model._n_terms) if unpacked.places is None else unpacked.places
        numbered = enumerate(places[: self.n_terms])
        return [k for k, place in numbered if self.places is None or place in self.places]

    def model_of(self, unpacked: Unpacked) -> TermSum:
        if self.n_terms is None and self.places is None:
            return unpacked.model
        return unpacked.model._select(self.numbers_in(unpacked))


def blocks_in(regions: Objects) -> Iterator[Unpacked]:
    """The blocks of one slice of the result of ``Layout.unpack``."""
    for region in regions.flat:
        yield from region


def missing_at(block: Unpacked, within: Sequence[Array]) -> Array | None:
    return None if block.missing is None else cut_to(block.missing, within)


def _keep_valid(cells: Array, model: TermSum, valid: tuple[float, ...]) -> None:
    """The sample is of the whole block, so that a window has the cells of the whole."""
    if cells.min() < valid[0] or cells.max() > valid[1]:
        spread = [np.unique(np.linspace(0, size - 1, 5).astype(np.intp)) for size in model.shape]
        keep_within(cells, valid, model._cells(spread))


def _expand(
    regions: Objects,
    *indices: Array,
    wanted: Wanted,
    dtype: np.dtype[Any],
    valid: tuple[float, ...],
) -> Array:
    indices = tuple(index.ravel() for index in indices)
    loop = regions.shape[: -len(indices)]
    out = np.empty((*loop, *map(len, indices)), dtype)
    with one_blas_thread():
        for index in np.ndindex(loop):
            for block in blocks_in(regions[index]):
                if found := cells_within(indices, block.window):
                    places, within = found
                    cells = out[index][outer(places)]  # a view, since the indices rise
                    if cells.shape == extent(block.window):
                        wanted.model_of(block)._write(cells)
                    else:
                        cells[...] = wanted.model_of(block)._cells(within)
                    if valid:
                        _keep_valid(cells, block.model, valid)
                    if wanted.mask and (missing := missing_at(block, within)) is not None:
                        np.copyto(cells, np.nan, where=missing)
    return out


def runs_in(index: Array, side: int) -> Shape:
    """The lengths of the runs of indices that fall in the same stretch of ``side`` cells."""
    starts = np.flatnonzero(np.diff(index // side, prepend=-1))
    return tuple(np.diff(starts, append=len(index)).tolist())


class Layout(ABC):
    """The constructor validates the metadata. It reads no array values."""

    #: The variable that holds the bulk of the model. Its chunks decide those of results.
    bulk: str
    #: Whether the factors are too large for one task. All slices then share one configuration.
    has_large_factors = False

    def __init__(self, dataset: xr.Dataset, origin: schema.Origin) -> None:
        self.dataset = dataset
        self.origin = origin
        self.dtype = np.dtype(origin.dtype)
        self.ndim = len(origin.shape)
        for axis, dim in enumerate(origin.fitted):
            if schema.position_name(axis) not in dataset.variables and dim not in dataset.dims:
                raise reduced_along(str(origin.original(dim)))
        self.require(["n_terms", self.bulk, *map(schema.position_name, range(self.ndim))])
        dims = (*dataset.variables["n_terms"].dims, *dataset.variables[self.bulk].dims)
        own = schema.OWN_DIMS.union(map(schema.block_dim, range(self.ndim)))
        self.loop: tuple[Hashable, ...] = tuple(d for d in dict.fromkeys(dims) if d not in own)
        self.loop_shape = tuple(dataset.sizes[dim] for dim in self.loop)
        looped = [dim for dim in origin.dims if dim not in origin.fitted]
        lost = [dim for dim in looped if dim not in dataset.dims and dim not in dataset.coords]
        if lost and len(self.loop) < len(looped) and dataset["n_terms"].dtype.kind == "f":
            raise reduced_along(str(origin.original(lost[0])))

    @property
    @abstractmethod
    def region(self) -> Shape:
        """The shape of the cells that are unpacked together."""

    @property
    def block(self) -> Shape:
        """The shape of a block, in a layout whose blocks form one grid."""
        return self.origin.block or self.origin.shape

    @property
    @abstractmethod
    def row_capacity(self) -> int:
        """The most bytes that the records of one region can take, without their masks."""

    @abstractmethod
    def unpack(self, indices: Sequence[Array], loop_chunks: Shape, lazy: bool) -> Any:
        """The blocks under some rising indices, as an array over the looped and the fitted axes.

        Each element is a list of ``Unpacked``. A lazy array has a chunk for each region touched.
        """

    @abstractmethod
    def in_memory(self) -> Model:
        """The whole model of a single slice."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row for each term."""

    @abstractmethod
    def explained(self) -> xr.DataArray:
        """The share that each term explains, over the looped dimensions, any blocks and terms."""

    @abstractmethod
    def block_params(self) -> list[tuple[Box, int]]:
        """The window and the parameters of each block of a single slice."""

    @abstractmethod
    def project(self, builder: Builder) -> xr.Dataset:
        """The model of other data with the same ``b``s."""

    @abstractmethod
    def places_of(self, terms: Any, name: str) -> list[int]:
        """Where the terms with these numbers lie."""

    def totals(self) -> tuple[int, float]:
        """The parameters and the relative error of a single slice."""
        small = self.dataset.reset_coords()[["n_params", "rel_error"]].compute()
        return int(small["n_params"]), float(small["rel_error"])

    def missing(self, like: xr.Variable | None = None) -> xr.Variable | None:
        """The missing cells of the selection, in a layout that keeps them apart from its blocks."""
        return None

    def missing_in_chunks(self, chunks: Sequence[Shape]) -> da.Array | None:
        """``missing`` over the looped axes and every fitted axis, dropped ones too."""
        if not self.dataset.variables.keys() & {schema.MASK, schema.MASK_CHECK}:
            return None
        is_there = [True] * len(self.loop) + [position.ndim > 0 for position in self.positions]
        dims = [*self.loop, *(dim for position in self.positions for dim in position.dims)]
        own = tuple(itertools.compress(chunks, is_there))
        found = self.missing(xr.Variable(dims, da.empty(tuple(map(sum, own)), chunks=own)))
        where = tuple(slice(None) if there else None for there in is_there)
        return None if found is None else da.asarray(found.data)[where]

    def whole_slices(self) -> Any:
        """The layout as one whose slices each have a single list of terms, or else an error."""
        raise ValueError(
            "each block has factors of its own, which do not stack; they are in "
            "model.hkopa.to_kronecker_sum().blocks. For terms to read, fit without block or sparse"
        )

    def spans(self) -> list[Shape] | None:
        """The shapes of the patterns that ``project`` repeats, or None if they cannot move."""
        return None

    @property
    def can_unpack(self) -> bool:
        """Whether one task can hold the blocks of a region."""
        return True

    def task_shape(self, window: Shape) -> Shape:
        """The cells that one task forms of a window: a region, or part of the only region."""
        return self.region

    def cells(self, indices: Sequence[Array], wanted: Wanted, lazy: bool) -> Any:
        """The reconstruction at rising indices."""
        shape = tuple(map(len, indices))
        lazy |= math.prod(shape) * self.dtype.itemsize > gather_limit()
        chunks = self.cell_chunks(indices)
        regions = self.unpack(indices, self.loop_chunks(math.prod(map(max, chunks))), lazy)
        expand = partial(_expand, wanted=wanted, dtype=self.dtype, valid=self.range_of(wanted))
        if not isinstance(regions, da.Array):
            return expand(regions, *indices)
        first = len(self.loop)
        cut = [along(indices[k], first + k, chunks[k]) for k in range(self.ndim)]
        all_chunks = (*regions.chunks[:first], *chunks)
        return map_chunks(expand, [regions, *cut], all_chunks, "reconstruct", self.dtype)

    def range_of(self, wanted: Wanted) -> tuple[float, ...]:
        """The limits of a reconstruction. Some of the terms have none, so that they add up."""
        return self.origin.valid if wanted.places is None and wanted.n_terms is None else ()

    def cell_chunks(self, indices: Sequence[Array]) -> list[Shape]:
        task = self.task_shape(tuple(map(len, indices)))
        is_single = self.region == self.origin.shape
        return [
            runs_in(np.arange(len(index)) if is_single else index, side)
            for index, side in zip(indices, task, strict=True)
        ]

    def require(self, names: Iterable[str]) -> None:
        variables = self.dataset.variables
        for name in names:
            if name not in variables or variables[name].dtype.kind not in "iuf":
                raise damaged(f"the numeric variable {name!r} is missing")

    @property
    def is_lazy(self) -> bool:
        return self.dataset.variables[self.bulk].chunks is not None

    def _small(self, names: Iterable[str]) -> list[xr.Variable]:
        """Some variables that need no fit, read now."""
        found = []
        for variable in map(self.dataset.variables.__getitem__, names):
            data = variable.data
            if isinstance(data, da.Array) and data.npartitions == 1 and not active_client():
                # ``compute`` would take longer to optimise so small a graph than to run it.
                key = (data.name, *[0] * data.ndim)
                data = dask.get(data.__dask_graph__().cull({key}), key, callbacks=())
            found.append(xr.Variable(variable.dims, np.asarray(data)))
        return found

    @cached_property
    def positions(self) -> list[xr.Variable]:
        """Along each fitted axis, which cells of the origin are selected."""
        origin = self.origin
        found = self._small(map(schema.position_name, range(self.ndim)))
        for axis, (name, size) in enumerate(zip(origin.fitted, origin.shape, strict=True)):
            position = found[axis]
            values = position.values
            if position.ndim > 1:
                raise ValueError(
                    f"the model's slices lie differently along the fitted dimension {name!r}, as "
                    f"after joining models that were sorted or cut differently; {WAY_OUT}"
                )
            if set(position.dims) & set(self.loop):
                raise ValueError(
                    f"the model's terms vary along the fitted dimension {name!r}, as after joining "
                    f"or masking models along it; {WAY_OUT}"
                )
            if not np.all((values >= 0) & (values < size) & (values == np.round(values))):
                raise moved(name)
        dims = [dim for position in found for dim in position.dims]
        if len(set(dims)) < len(dims):
            raise ValueError(
                "select points after reconstruct(); a model takes one dimension at a time"
            )
        return [position.to_base_variable().astype(np.intp) for position in found]

    @property
    def indices(self) -> list[Array]:
        return [np.atleast_1d(position.values) for position in self.positions]

    def is_whole(self, axis: int) -> bool:
        return len(self.indices[axis]) == self.origin.shape[axis] and is_run(self.indices[axis])

    @property
    def dims(self) -> list[Hashable]:
        """The dimensions of the reconstruction in the data's order, even if renamed."""
        origin = self.origin
        names = {old: p.dims for old, p in zip(origin.fitted, self.positions, strict=True)}
        lost = [dim for dim in origin.dims if dim not in origin.fitted and dim not in self.loop]
        added = [dim for dim in self.loop if dim not in origin.dims]
        if len(lost) == len(added):
            names |= {old: (new,) for old, new in zip(lost, added, strict=True)}
            added = []
        names |= {str(dim): (dim,) for dim in self.loop if dim in origin.dims}
        return [*added, *(new for old in origin.dims for new in names.get(old, ()))]

    def variable(self, name: str, dims: Iterable[Hashable]) -> xr.Variable:
        """A variable, over the looped dimensions and then ``dims``."""
        sizes = {dim: self.dataset.sizes.get(dim, 1) for dim in (*self.loop, *dims)}
        variable = self.dataset.variables[name]
        if not set(variable.dims) <= set(sizes):
            raise altered(f"{name!r} is over the dimensions {variable.dims}")
        same = set(variable.dims) == set(sizes)
        result: xr.Variable = variable.transpose(*sizes) if same else variable.set_dims(sizes)
        return result

    def loop_chunks(self, cells: int = 1) -> Shape:
        """The looped chunks for results of so many cells.

        A store's own chunks may hold too many models.
        """
        sizes = self.dataset.variables[self.bulk].chunksizes
        given = [max(1, *sizes.get(dim, [self.dataset.sizes[dim]])) for dim in self.loop]
        return shrink_to(tuple(given), max(CHUNK_CELLS // max(cells, 1), 1))

    def aligned(self, array: Any, builder: Builder) -> Any:
        """An array over the model's looped dimensions and more, as one over the data's."""
        loop = list(map(self.origin.original, self.loop))
        own = [*loop, *(("own", axis) for axis in range(array.ndim - len(loop)))]
        dims = [*builder.dims[: -builder.ndim], *own[len(loop) :]]
        array = array.transpose([own.index(dim) for dim in dims if dim in own])
        return array[(*(slice(None) if dim in own else None for dim in dims), ...)]

    def labelled(
        self, values: xr.Variable, name: Hashable, apart: Iterable[Hashable] = ()
    ) -> xr.DataArray:
        """Add the data's names, and its coordinates on the dimensions that are not ``apart``."""
        blocks = set(map(schema.block_dim, range(self.ndim))) & set(values.dims)
        own = [name for name in schema.own_coords(self.ndim) if name not in blocks]
        coords = portable_coords(self.dataset.drop_vars(own, errors="ignore"))
        coords = coords.drop_dims([d for d in coords.dims if d not in values.dims or d in apart])
        array = xr.DataArray(values, coords.coords, name=name)
        array.encoding = values.encoding
        present = {*array.dims, *array.coords}
        # A result that has terms keeps the name for them.
        renamed = self.origin.renamed.items()
        names = {new: old for old, new in renamed if new in present and old not in present}
        return array.rename(names) if names else array


def term_numbers(terms: Any, name: str) -> list[int]:
    wanted = np.atleast_1d(terms)
    if wanted.ndim > 1 or (wanted.size and wanted.dtype.kind not in "iu"):
        raise TypeError(f"{name} takes the number of a term, or a list of them, not {terms!r}")
    if len(set(wanted.tolist())) < len(wanted):
        raise ValueError(f"{name} repeats a term: {wanted.tolist()}")
    return list(wanted.tolist())


def no_term(number: int) -> ValueError:
    return ValueError(f"the model has no term {number}; its terms are numbered from 0")
