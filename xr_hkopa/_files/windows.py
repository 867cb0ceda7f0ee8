"""``--isel``: a part of some data, with its georeferencing and other metadata kept right."""

from __future__ import annotations

import base64
import json
import posixpath
import struct
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._xarray.encodings import OMITTED
from .._xarray.fields import Groups
from . import plain_zarr
from .pictures import naming, vrt

Selection: TypeAlias = Mapping[Hashable, slice | int]


def _cells(selection: Selection, dim: Hashable, size: int) -> range:
    key = selection.get(dim, slice(None))
    if isinstance(key, int):
        if not -size <= key < size:
            raise ValueError(f"--isel asks for step {key} of {dim!r}, which has {size}")
        key = slice(key % size, key % size + 1)
    if not (cells := range(size)[key]):
        raise ValueError(f"--isel leaves nothing of {dim!r}, which has {size} steps")
    return cells


def _moved_tags(tags: list[list[Any]], order: str, rows: range, columns: range) -> list[list[Any]]:
    """The tags of a GeoTIFF that tifffile read, for a window."""
    from tifffile import TIFF

    data = {TIFF.TAGS.get(tag[0], ""): base64.b64decode(tag[3]) for tag in tags}
    if "RPCCoefficientTag" in data:
        raise ValueError("this scene's sensor model cannot follow --isel; write all of it")
    numbers = {
        name: np.frombuffer(data[name], f"{order}f8").copy()
        for name in data.keys()
        & {"ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"}
    }
    # Under "pixel is point", whole numbers are the centres of pixels and not their corners.
    counts_centres = struct.pack(f"{order}4H", 1025, 0, 1, 2) in data.get("GeoKeyDirectoryTag", b"")
    steps = np.array([columns.step, rows.step])
    corner = np.array([c.start if counts_centres else vrt.first_edge(c) for c in (columns, rows)])
    if "ModelPixelScaleTag" in numbers:
        numbers["ModelPixelScaleTag"][:2] *= steps
    if "ModelTiepointTag" in numbers:
        pixels = numbers["ModelTiepointTag"].reshape(-1, 6)[:, :2]
        pixels[...] = (pixels - corner) / steps
    if "ModelTransformationTag" in numbers:
        matrix = numbers["ModelTransformationTag"].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ corner
        matrix[:, :2] *= steps
    new = {
        TIFF.TAGS[name]: base64.b64encode(values.tobytes()).decode()
        for name, values in numbers.items()
    }
    return [[*tag[:3], new.get(tag[0], tag[3])] for tag in tags]


def _windowed_layout(text: str, dataset: xr.Dataset, selection: Selection) -> str:
    layout = json.loads(text)
    image = dataset["image"]
    rows, columns = (_cells(selection, dim, image.sizes[dim]) for dim in ("y", "x"))
    bands = list(_cells(selection, "band", image.sizes.get("band", 1)))
    if "alpha" in dataset:
        alpha = int(dataset["alpha"].attrs[naming.ALPHA_BAND])
        bands = [band + (band >= alpha) for band in bands]
        bands.insert(min(alpha, len(bands)), alpha)
    if layout["format"] == "gdal":
        layout["vrt"] = vrt.windowed(layout["vrt"], rows, columns, bands)
    elif layout["format"] == "tiff":
        first = layout["settings"][0]
        first["extratags"] = _moved_tags(first["extratags"], layout["byteorder"], rows, columns)
        if len(bands) != image.sizes.get("band", 1) + ("alpha" in dataset):
            extra = [0] * (len(bands) - 1 - ("alpha" in dataset)) + [2] * ("alpha" in dataset)
            first |= {"photometric": 1, "extrasamples": extra or None}
            first["planarconfig"] = 1 if extra else None
        if first.get("resolution"):
            first["resolution"][0][1] *= abs(columns.step)
            first["resolution"][1][1] *= abs(rows.step)
        layout |= {"pages": [], "depths": []}  # so that the writer lays the pages out anew
    elif "page" in image.dims:
        frames = _cells(selection, "page", image.sizes["page"])
        for key in layout.keys() & {"duration", "delays"}:
            layout[key] = [layout[key][frame] for frame in frames]
    return json.dumps(layout, separators=(",", ":"))


def _first_image(dataset: xr.Dataset, selection: Selection) -> xr.Dataset:
    """Overviews and further images have other sizes, so they are left out."""
    own = [name for name, array in dataset.data_vars.items() if {"y", "x"} <= set(array.dims)]
    if "image" not in own:
        raise ValueError("--isel needs the file's first image; leave out --var")
    others = [dataset[name] for name in dataset.data_vars if name not in own]
    if any(
        "flag_meanings" in a.attrs and a.shape[-2:] == dataset["image"].shape[:2] for a in others
    ):
        raise ValueError("this file's mask cannot follow --isel; compress it with the geo extra")
    dataset = dataset[own]
    layouts = dataset[naming.LAYOUT].variable.compute()
    texts = [_windowed_layout(str(text), dataset, selection) for text in layouts.values.flat]
    return dataset.assign_coords(
        {naming.LAYOUT: layouts.copy(data=np.array(texts, object).reshape(layouts.shape))}
    )


def _move_level(level: dict[str, Any], cells: list[range], version: str) -> None:
    """Bring a level's mapping from indices into space up to date, for these cells along each axis.

    Versions 0.4 and 0.5 list a scale and then any translation. Version 0.6 has one transformation
    with an input and an output, which may be a sequence of those two. Any further mapping starts
    from space, and so stays right.
    """
    steps = given = level.get("coordinateTransformations") or []
    is_single = version.startswith("0.6") and len(given) == 1
    if is_single and given[0]["type"] == "sequence":
        steps = given[0]["transformations"]
    is_known = (is_single or version in ("0.4", "0.5")) and given
    scale, shift = np.ones(len(cells)), np.zeros(len(cells))
    for step in steps:
        if step["type"] == "scale" and "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif step["type"] == "translation" and "translation" in step:
            shift = shift + step["translation"]
        elif step["type"] != "identity":
            is_known = False
    if not is_known:
        raise ValueError(
            f"--isel cannot move the geometry of this OME-Zarr {version}; write all of it"
        )
    shift = shift + scale * [each.start for each in cells]
    scale = scale * [each.step for each in cells]
    moved = [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": shift.tolist()},
    ]
    if is_single:
        ends = {key: value for key, value in given[0].items() if key in ("input", "output", "name")}
        moved = [{"type": "sequence", "transformations": moved, **ends}]
    level["coordinateTransformations"] = moved


def _finest_levels(groups: Groups, layout: dict[str, Any], selection: Selection) -> Groups:
    """Keep only the finest level of each pyramid, and bring its place in space up to date."""
    nodes = json.loads(layout["nodes"])
    groups = dict(groups)
    for path, documents in nodes.items():
        for pyramid in plain_zarr.pyramids_of(documents):
            finest, *coarser = pyramid["datasets"]
            pyramid["datasets"] = [finest]
            for level in coarser:
                groups.pop(posixpath.join("/", path, level["path"]), None)
            dataset = groups.get(posixpath.join("/", path, finest["path"]), xr.Dataset())
            axes = plain_zarr.axes_of(pyramid)
            if not dataset.data_vars:
                continue
            if not set(axes) <= set(dataset.dims):
                raise ValueError(
                    f"the axes of the pyramid at '/{path}' are unknown, "
                    "so --isel cannot follow them"
                )
            cells = [_cells(selection, axis, dataset.sizes[axis]) for axis in axes]
            ome = plain_zarr.ome_of(documents)
            _move_level(finest, cells, str(ome.get("version", pyramid.get("version", "0.4"))))
            omero = ome.get("omero", {})
            if "c" in axes and len(omero.get("channels", ())) == dataset.sizes["c"]:
                omero["channels"] = [omero["channels"][k] for k in cells[axes.index("c")]]
    groups["/"] = groups["/"].copy()
    groups["/"].encoding = {OMITTED: {plain_zarr.LAYOUT: layout | {"nodes": json.dumps(nodes)}}}
    return groups


def _with_moved_transforms(dataset: xr.Dataset, selection: Selection) -> xr.Dataset:
    """GDAL and rioxarray keep six numbers on the grid mapping, beside the coordinates."""
    dataset = dataset.copy()
    maps = [naming.plane_dims(array)[:2] for array in dataset.data_vars.values() if array.ndim > 1]
    for variable in dataset.variables.values():
        if maps and isinstance(text := variable.attrs.get("GeoTransform"), str):
            dims = ("y", "x") if {"y", "x"} <= set(dataset.dims) else maps[0]
            rows, columns = (_cells(selection, dim, dataset.sizes[dim]) for dim in dims)
            moved = vrt.moved_transform(list(map(float, text.split())), rows, columns)
            variable.attrs["GeoTransform"] = " ".join(map(repr, moved))
    return dataset


def select(groups: Groups, selection: Selection) -> Groups:
    keeps: set[Hashable] = set()  # the dimensions that stay even for a single step
    if layout := plain_zarr.layout_of(groups):
        groups = _finest_levels(groups, layout, selection)
        keeps = set(selection)
    elif naming.LAYOUT in groups["/"].coords:
        groups = {"/": _first_image(groups["/"], selection)}
        keeps = {"y", "x", "band"}
    known = {dim for dataset in groups.values() for dim in dataset.dims}
    if unknown := [dim for dim in selection if dim not in known]:
        raise ValueError(
            f"unknown dimension {unknown[0]!r}; the data has {sorted(map(str, known))}"
        )

    selected = {}
    for group, dataset in groups.items():
        keys: dict[Hashable, slice | int] = {}
        for dim in selection.keys() & dataset.dims:
            start = _cells(selection, dim, dataset.sizes[dim]).start
            is_kept_step = dim in keeps and isinstance(selection[dim], int)
            keys[dim] = slice(start, start + 1) if is_kept_step else selection[dim]
        selected[group] = _with_moved_transforms(dataset, selection).isel(keys)
    return selected
