"""A variable as an entry of an archive, and as the cells and the target of a write."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from posixpath import basename, dirname
from typing import Any

import numpy as np
import xarray as xr

from ..._arrays.types import Array, Shape
from ..._codec.payload import MOST_CELLS
from ..._codec.targets import Target
from ..._store import RECORD_GROUP as FOLDER
from ..._store import chunking, parts
from ..._store.documents import NAMES_2, SUMMARY_2
from ..._store.keys import NODE, Keys
from ..._store.manifest import MOST_STEPS, Entry, path_of
from ..._store.saving import as_json
from ..._store.writing import Write
from ..attributes import from_json, to_json
from ..encodings import check_packing, declared_fills, declared_range, file_encoding, packing_of
from ..fields import Groups
from ..round_trips import faithful
from ..variables import is_time
from .cells import stored_dtype, to_cells
from .recipes import Recipe

#: Bytes of a name on the usual disks.
LONGEST_NAME = 255


def check_names(keys: Keys | None, *trees: Groups) -> None:
    """Each name in these trees, which go into one store, becomes a folder."""
    paths = dict.fromkeys(path for tree in trees for path in tree)
    for group in paths:
        variables = (str(name) for tree in trees if group in tree for name in tree[group].variables)
        children = [basename(path) for path in paths if path != "/" and dirname(path) == group]
        folded: dict[str, str] = {}
        for name in [*dict.fromkeys(variables), *children]:
            is_reserved = name in (NODE, SUMMARY_2, FOLDER, *NAMES_2) or not name.strip(".")
            is_too_long = len(name.encode(errors="replace")) > LONGEST_NAME
            if is_reserved or is_too_long or set(name) & set("/\\\0"):
                raise ValueError(f"a Zarr store cannot hold the name {name!r}; rename it")
            plain = unicodedata.normalize("NFC", name).casefold().rstrip(". ")
            if plain in folded and (
                name == folded[plain] or (keys and keys.confuses(folded[plain], name))
            ):
                raise ValueError(
                    f"this store cannot tell {folded[plain]!r} from {name!r}; rename one"
                )
            folded[plain] = name


def time_of(array: xr.DataArray, unlimited: Iterable[Any]) -> str | None:
    """The dimension along which an array is likely to grow, and to be read one step at a time."""
    found = [dim for dim in array.dims if is_time(array, dim)]
    found = found or [dim for dim in array.dims if dim in unlimited]
    has_large_maps = array.ndim > 2 and array.size > chunking.CHUNK_CELLS // 8 * array.shape[0]
    if not found and has_large_maps and array.shape[0] == min(array.shape):
        found = [array.dims[0]]
    return str(found[0]) if found else None


def fills_of(variable: xr.Variable, dtype: str) -> Array:
    return declared_fills(variable).astype(dtype) if variable.dtype.kind in "iuf" else np.empty(0)


def target_of(entry: Entry, variable: xr.Variable, keep: tuple[float, ...]) -> Target:
    """What a field keeps exact. The bounds are apart, since they may vary."""
    fills = dict.fromkeys([*entry.fills, *fills_of(variable, entry.dtype).tolist()])
    attrs, encoding = (from_json(entry.labels[key]) for key in ("attrs", "encoding"))
    valid = declared_range(attrs, encoding, variable.dtype)
    return Target(keep=keep, fills=tuple(fills), valid=valid, packing=entry.packing)


def _field_chunks(
    array: xr.DataArray,
    cells: Any,
    entry: Entry,
    recipe: Recipe,
    given: Mapping[str, int],
    time: str | None,
) -> Shape:
    sizes = dict(zip(entry.dims, entry.shape, strict=True))
    is_lone = "rel_error" in recipe.bounds and not array.chunks and len(recipe.fitted) == 2
    is_one_slice = math.prod(sizes[dim] for dim in recipe.fitted) == array.size
    if (
        is_lone
        and is_one_slice
        and not given
        and time is None
        and array.size <= chunking.LONE_CELLS
    ):
        return entry.shape
    given = dict(given)
    if time in recipe.fitted and not given.keys() & set(recipe.fitted) and len(recipe.fitted) > 2:
        target = parts.tightest(target_of(entry, array.variable, recipe.keep), recipe.bounds)
        fitted = list(map(entry.dims.index, recipe.fitted))
        depth = chunking.paying_depth(cells, entry.dims.index(str(time)), fitted, target)
        given |= {} if depth is None else {str(time): depth}
    chunks = chunking.field_chunks(sizes, recipe.fitted, given, time)
    # A length that is asked for may be longer than the data, but only along one dimension.
    if math.prod(chunks) > MOST_CELLS:
        chunks = tuple(map(min, chunks, entry.shape))
    if math.prod(chunks) > MOST_CELLS:
        raise ValueError(
            f"a chunk of {math.prod(chunks)} cells is more than the {MOST_CELLS} allowed; "
            "lower block="
        )
    return chunks


def new_write(
    name: str,
    array: xr.DataArray,
    labels: dict[str, Any],
    recipe: Recipe | None,
    given: Mapping[str, int],
    time: str | None,
) -> tuple[Write, Any]:
    """The write of a variable that the archive does not yet have, and its cells."""
    variable = array.variable
    cells, form = to_cells(name, variable)
    dims = tuple(map(str, variable.dims))
    shape = tuple(map(int, variable.shape))
    if max(shape, default=0) > MOST_STEPS:
        raise ValueError(
            f"{name!r} has shape {shape}, and a dimension may have at most {MOST_STEPS} steps"
        )
    dtype = stored_dtype(cells, form)
    attrs, encoding = variable.attrs, file_encoding(variable)
    if recipe is None and not variable.chunks:
        attrs, encoding = faithful(variable, attrs, encoding)
    labels = labels | form | {"attrs": to_json(attrs), "encoding": to_json(encoding)}
    chunks = chunking.plain_chunks(shape, dims.index(time) if time else 0)
    entry = Entry(dims, shape, dtype, chunks, labels=labels)
    write = Write(path_of(name), entry, {}, (0,) * len(dims), shape)
    if recipe is None:
        return write, cells

    check_packing(name, variable)
    declared = fills_of(variable, dtype)
    target = {kind: as_json(bound) for kind, bound in recipe.bounds.items()}
    entry = replace(
        entry,
        fitted=recipe.fitted,
        target=target,
        stated=target,
        fills=tuple(declared[np.isfinite(declared)].tolist()),
        keep=recipe.keep,
        packing=packing_of(encoding, np.dtype(dtype)),
    )
    entry = replace(entry, chunks=_field_chunks(array, cells, entry, recipe, given, time))
    own = target_of(entry, variable, recipe.keep)
    return replace(write, entry=entry, target=own, bounds=recipe.bounds), cells
