"""The Dask graph of a weighted sum over some fitted axes of a model."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize

from ...._arrays.geometry import (
    cells_within,
    cut_to,
    edges_of,
    extent,
    other_axes,
    outer,
    part_of,
    placed_boxes,
)
from ...._arrays.masks import compact
from ...._arrays.sizes import CHUNK_CELLS
from ...._arrays.types import Array, Box, Objects, Shape
from ...._dask.mapping import FAN_IN, from_tasks
from ...._dask.slices import slice_at
from ...._dask.threads import one_blas_thread
from ...._model.weighted_sums import sum_of_products, weighted_sums
from ..stored import Layout, blocks_in, missing_at

#: What a contraction gives. "both" adds a last axis, with the sums and the sums of weights.
#: "dot" is a sum that is NaN where a missing cell has weight.
Outcome: TypeAlias = Literal["sum", "dot", "mean", "both"]


class _Task(NamedTuple):
    """One chunk of the selected cells."""

    indices: list[Array]
    axes: Shape
    #: The shape of the result: (*loop, *kept, column, 1 or 2).
    shape: Shape
    outcome: Outcome


def _partial_sums(task: _Task, regions: Objects, missing: Array | None, *chunks: Array) -> Array:
    out = np.zeros(task.shape)
    kept = other_axes(task.axes, len(task.indices))
    with one_blas_thread():
        for index in np.ndindex(regions.shape[: -len(task.indices)]):
            factors = [slice_at(factor, index) for factor in chunks]
            for block in blocks_in(regions[index]):
                found = cells_within(task.indices, block.window)
                if found is None:
                    continue
                places, within = found
                own = [cut_to(factor, places) for factor in factors]
                gaps = missing_at(block, within)
                if missing is not None:
                    gaps = cut_to(missing[index], places)
                is_empty = block.model.stop_reason == "empty"
                if is_empty:
                    gaps = np.ones((1,) * len(within), bool)
                shape = tuple(map(len, within))
                target = out[index]
                where = (*outer([places[axis] for axis in kept]), ...)
                if gaps is not None and gaps.any():
                    gaps = compact(gaps)[..., None]
                    if task.outcome == "dot":
                        hits = sum_of_products([gaps, *(f != 0 for f in own)], shape, task.axes)
                        target[(*where, 0)] += np.where(hits > 0, np.nan, 0)
                    own.append(~gaps)
                if is_empty:
                    continue
                target[(*where, 0)] += weighted_sums(block.model, within, own, task.axes)
                if task.shape[-1] == 2:
                    target[(*where, 1)] += sum_of_products(own, shape, task.axes)
    return out


def _add(*parts: Array) -> Array:
    return reduce(operator.add, parts)


def _finish(shape: Shape, outcome: Outcome, dtype: np.dtype[Any], *parts: Array) -> Array:
    total = _add(*parts) if parts else np.zeros(shape)
    if outcome == "both":
        return total
    if outcome in ("sum", "dot"):
        return total[..., 0].astype(dtype)
    counts = total[..., 1]
    return (total[..., 0] / np.where(counts != 0, counts, np.nan)).astype(dtype)


def _key_of(array: da.Array, place: Shape) -> tuple[Any, ...]:
    return (array.name, *(min(k, n - 1) for k, n in zip(place, array.numblocks, strict=False)))


def contract(
    model: Layout, factors: Sequence[Any], axes: Shape, outcome: Outcome, dtype: np.dtype[Any]
) -> da.Array:
    """Multiply the selected cells by ``factors``, and sum over these fitted axes.

    Each factor broadcasts to (*loop, *fitted, column). The result is (*loop, *kept, column). A
    chunk in which a factor is all zeros is never read.
    """
    first = len(model.loop)
    indices = model.indices
    kept = other_axes(axes, model.ndim)
    cell_chunks = model.cell_chunks(indices)
    regions = model.unpack(
        list(map(np.unique, indices)), model.loop_chunks(math.prod(map(max, cell_chunks))), True
    )
    n_columns = max((factor.shape[-1] for factor in factors), default=1)
    per_column = math.prod(regions.chunksize[:first]) * math.prod(max(cell_chunks[k]) for k in kept)
    step = max(CHUNK_CELLS // per_column, 1)
    columns = tuple(np.diff([*range(0, n_columns, step), n_columns]).tolist())
    chunks = (*regions.chunks[:first], *cell_chunks, columns)

    eager = [factor for factor in factors if not isinstance(factor, da.Array)]
    lazy = [
        factor.rechunk([c if size > 1 else 1 for c, size in zip(chunks, factor.shape, strict=True)])
        for factor in factors
        if isinstance(factor, da.Array)
    ]
    missing = model.missing_in_chunks(chunks[:-1])
    sources = [regions, *lazy, *([] if missing is None else [missing])]
    name = f"hkopa-contract-{tokenize(sources, eager, indices, axes, outcome, dtype)}"
    numbers = [
        np.unique(index // side, return_inverse=True)[1]
        for index, side in zip(indices, model.region, strict=True)
    ]
    result_axes = [*range(first), *(first + axis for axis in kept), len(chunks) - 1]
    depth = 1 if outcome in ("sum", "dot") else 2

    tasks: dict[Any, Any] = {}
    zeros = set()

    def shared_key(number: int, place: Shape, box: Box) -> tuple[Any, ...] | None:
        """The key of a chunk of an eager factor, which all tasks share. None if it is all zeros."""
        factor = eager[number]
        own = [k if size > 1 else 0 for k, size in zip(place, factor.shape, strict=True)]
        key = (f"weights-{name}", number, *own)
        if key not in tasks and key not in zeros:
            chunk = part_of(factor, box)
            if chunk.any():
                tasks[key] = chunk
            else:
                zeros.add(key)
        return None if key in zeros else key

    parts: dict[Shape, tuple[Shape, list[Any]]] = {}
    for place, box in placed_boxes(edges_of(chunks)):
        shape = (*(extent(box)[axis] for axis in result_axes), depth)
        _, keys = parts.setdefault(tuple(place[axis] for axis in result_axes), (shape, []))
        own = [shared_key(number, place, box) for number in range(len(eager))]
        if None not in own:
            cells = box[first:-1]
            region = [int(n[side.start]) for n, side in zip(numbers, cells, strict=True)]
            within = [index[side] for index, side in zip(indices, cells, strict=True)]
            task = _Task(within, axes, shape, outcome)
            keys.append((f"partial-{name}", *place))
            tasks[keys[-1]] = (
                partial(_partial_sums, task),
                (regions.name, *place[:first], *region),
                None if missing is None else _key_of(missing, place),
                *own,
                *(_key_of(factor, place) for factor in lazy),
            )
    extra = (0,) * (outcome == "both")
    for place, (shape, keys) in parts.items():
        while len(keys) > FAN_IN:
            groups = [keys[start : start + FAN_IN] for start in range(0, len(keys), FAN_IN)]
            keys = [(f"add-{name}", len(tasks) + k) for k in range(len(groups))]
            tasks |= {key: (_add, *group) for key, group in zip(keys, groups, strict=True)}
        tasks[name, *place, *extra] = (partial(_finish, shape, outcome, dtype), *keys)
    result_chunks = [chunks[axis] for axis in result_axes] + [(2,)] * len(extra)
    return from_tasks(name, tasks, sources, result_chunks, float if extra else dtype)
