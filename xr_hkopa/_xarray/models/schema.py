"""The names in a model's Dataset, and what it remembers of its source."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays.types import Config, Shape
from ..._model.history import STOP_REASONS
from ..._store import RECORD_GROUP
from ..attributes import from_json, to_json
from .checks import WAY_OUT, damaged
from .legacy import with_kind

VERSION = 4
TREE_KEY = "hkopa_dataset"
VERSION_KEY = "hkopa_format_version"
SOURCE_KEY = "hkopa_source"
KINDS = ("dense", "large", "blocks", "sparse", "joined")

STEP_FIELDS = ("scale", "explained", "criterion", "n_params", "rel_error", "threshold")
#: The variables of a dense model, with their own dimensions and types. None is the data's type.
VARIABLES: dict[str, tuple[tuple[str, ...], str | None]] = {
    "scale": (("term",), "float64"),
    "config": (("term", "axis"), "int32"),
    "tile": (("term", "axis"), "int32"),
    "factors": (("parameter",), None),
    "offset": ((), "float64"),
    "n_terms": ((), "int32"),
    "n_params": ((), "int64"),
    "rel_error": ((), "float64"),
    "stop_reason": ((), "int8"),
    "history": (("step", "step_field"), "float64"),
    "sweeps": (("sweep",), "float64"),
    "term_start": (("term",), "int64"),
    "term_explained": (("term",), "float32"),
    "term_check": (("term",), "uint32"),
    "slice_key": ((), "int32"),
}
#: The variables that describe a whole slice, in every kind of model.
OF_SLICE = ("n_terms", "n_params", "rel_error", "stop_reason")

#: The dimensions of a dense model whose lengths are its capacity.
CAPACITIES = ("term", "parameter", "step", "sweep")
#: In a model by blocks, each block has its own copy of these variables, under these names.
OF_BLOCK = {name: f"block_{name}" for name in OF_SLICE} | {"slice_key": "block_key"}
#: The own dimensions of the variables that only some models have.
OPTIONAL = {
    "center": ("center_cell",),
    "center_check": (),
    "payload": ("payload_row", "payload_byte"),
    "payload_key": ("payload_row",),
    "payload_totals": ("payload_total",),
}
MASK = "missing"
MASK_CHECK = "missing_check"
#: A coordinate whose dimension is named after the grid, so that xarray refuses a wrong append.
GUARD = "hkopa_grid"
OWN_DIMS = {
    *(dim for dims, _ in VARIABLES.values() for dim in dims),
    *(dim for dims in OPTIONAL.values() for dim in dims),
    "missing_byte",
    "missing_run",
}

_FLAGS = {"flag_values": list(range(len(STOP_REASONS))), "flag_meanings": " ".join(STOP_REASONS)}
DESCRIPTIONS: dict[str, dict[str, Any]] = {
    "scale": {"long_name": "scale of each term, 0 where there is none"},
    "config": {"long_name": "shape of each term's factor a"},
    "tile": {"long_name": "shape of each term's factor b"},
    "factors": {"long_name": "a then b of each term, end to end"},
    "term_explained": {"long_name": "share of the variance that each term explains"},
    "rel_error": {"long_name": "RMSE divided by standard deviation"},
    "stop_reason": _FLAGS,
    "block_stop_reason": _FLAGS,
    "history": {"long_name": f"{', '.join(STEP_FIELDS)}, then the configuration"},
    "sweeps": {"long_name": "relative error after each backfitting sweep"},
    "center": {"long_name": "mean along the centered dimensions, in C order"},
    "payload": {"long_name": "records of the blocks of each region, end to end"},
    MASK: {"long_name": "missing cells, eight to a byte along the last fitted dimension"},
}


def own_dims(name: str) -> tuple[str, ...]:
    """The dimensions that a variable has after the looped ones and any blocks."""
    return VARIABLES[name][0] if name in VARIABLES else OPTIONAL.get(name, ())


def position_name(axis: int) -> str:
    return f"position_{axis}"


def check_name(axis: int) -> str:
    return f"position_check_{axis}"


def mark_name(axis: int) -> str:
    return f"position_mark_{axis}"


def block_dim(axis: int) -> str:
    return f"block_{axis}"


def indexed_dims(ndim: int) -> list[str]:
    """The model's own dimensions that have labels."""
    return ["term", "step", "sweep", *map(block_dim, range(ndim))]


def own_coords(ndim: int) -> list[str]:
    """The coordinates that did not come from the data."""
    return [*indexed_dims(ndim), *map(position_name, range(ndim)), GUARD]


def safe_names(names: Iterable[Hashable]) -> dict[str, str]:
    """New names for those of the source's that the model uses itself."""
    taken = set(names)
    namers = (position_name, check_name, mark_name, block_dim)
    numbered = (name(axis) for name in namers for axis in range(32))
    reserved = {*VARIABLES, *OPTIONAL, *OF_BLOCK.values(), *OWN_DIMS, *numbered}
    reserved |= {MASK, MASK_CHECK, GUARD}
    renamed = {}
    for name in sorted(map(str, taken & reserved)):
        renamed[name] = name + "_"
        while renamed[name] in taken:
            renamed[name] += "_"
    return renamed


@dataclass(frozen=True)
class Origin:
    """What a model remembers of its data and its fit. Dimensions have the model's names."""

    name: Hashable
    dims: tuple[str, ...]
    fitted: tuple[str, ...]
    shape: Shape
    dtype: str
    attrs: dict[Any, Any]
    encoding: dict[str, Any]
    renamed: dict[str, str]
    #: One of ``KINDS``, which chooses the layout.
    kind: str
    #: The chunks of a slice that was fitted in chunks, and so is rebuilt in them.
    chunks: Shape | None = None
    block: Shape | None = None
    #: The configuration and the tile of every term, if that was known before the fit.
    config: Config | None = None
    tile: Shape | None = None
    #: The shape of the mean that was taken out along some axes.
    center: Shape | None = None
    #: Of a model whose blocks are records: the fields of each ``Segment``, and the seed of the
    #: marks of its positions.
    segments: list[list[list[int]]] | None = None
    salt: int = 0
    #: The lowest and the highest value of a reconstruction, if the data declared any.
    valid: tuple[float, ...] = ()
    #: The weights of the fit, as ``weights.record_of`` gives them.
    weights: dict[str, Any] | None = None

    def as_attrs(self) -> dict[str, Any]:
        # One string, so that neither a store nor CF decoding changes any of it.
        fields = {name: to_json(value) for name, value in vars(self).items()}
        return {VERSION_KEY: VERSION, SOURCE_KEY: json.dumps(fields)}

    def original(self, name: Hashable) -> Hashable:
        return next((old for old, new in self.renamed.items() if new == name), name)


def is_record(path: str) -> bool:
    """Whether a group is the record of a store's writes, which shows if xarray lists the store."""
    return RECORD_GROUP in path.split("/")


def check_version(attrs: Mapping[Any, Any]) -> None:
    if VERSION_KEY not in attrs:
        raise ValueError(
            f"this is not an hkopa model, or a damaged one: {VERSION_KEY!r} is missing; "
            f"make a model with .hkopa.fit(). To compute with one, {WAY_OUT}"
        )
    version = attrs[VERSION_KEY]
    if not isinstance(version, int | np.integer) or version < 1:
        raise damaged(f"its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"the model has format version {version}, which is newer than this release "
            f"reads ({VERSION}); upgrade xr-hkopa"
        )


def read_origin(attrs: Mapping[Any, Any]) -> Origin:
    check_version(attrs)
    if TREE_KEY in attrs and SOURCE_KEY not in attrs:
        raise ValueError(
            "this is only the root of a Dataset's models, each of which is a group; open the store "
            "with xr.open_datatree, or one model with group=name"
        )
    try:
        fields = {name: from_json(value) for name, value in json.loads(attrs[SOURCE_KEY]).items()}
        origin = Origin(**with_kind(fields))
        optional = (origin.chunks, origin.block, origin.config, origin.tile, origin.center)
        needed = {"large": origin.config, "blocks": origin.block, "dense": origin.shape}
        sound = (
            origin.dtype in ("float32", "float64")
            and origin.kind in KINDS
            and (origin.config is None) == (origin.tile is None)
            and bool(needed.get(origin.kind, origin.segments))
            and all(
                len(sizes) == len(origin.fitted) > 0
                and all(isinstance(size, int) and 0 < size < 2**31 for size in sizes)
                for sizes in (origin.shape, *filter(None, optional))
            )
        )
    except (KeyError, ValueError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise damaged(f"its attribute {SOURCE_KEY!r} is missing or unreadable")
    return origin
