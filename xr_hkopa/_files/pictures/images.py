"""Reading image files, and folders of them, as Datasets.

A coordinate holds each file's layout as JSON: all but its pixels. It travels with the data through
models and archives, and the writers make the same kind of file from it.
"""

from __future__ import annotations

import importlib.util
import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..._arrays.types import Array
from ..losses import leave_out
from .naming import (
    EXACT,
    FILE,
    LAYOUT,
    image_variable,
    in_natural_order,
    is_tiff,
    name_of,
    with_alpha_apart,
)

#: The variables of one file, and its layout.
Picture = tuple[dict[str, xr.Variable], dict[str, Any]]
NEEDS_GDAL = "pip install 'xr-hkopa[geo]'"


def _has_gdal() -> bool:
    try:
        return importlib.util.find_spec("rasterio") is not None
    except (ImportError, ValueError):
        return False


def _sidecars(path: Path) -> list[Path]:
    """The world files, projections, masks, overviews and sensor models beside an image."""
    kind = path.suffix
    endings = [f"{kind[:2]}{kind[-1]}w", f"{kind}w", ".wld", ".prj", ".tab", ".aux", ".rrd"]
    endings += [f"{kind}.aux.xml", f"{kind}.msk", f"{kind}.ovr", f"{kind}.vat.dbf", f"{kind}.xml"]
    endings += [".rpb", "_rpc.txt", ".imd"]
    spellings = (form for ending in endings for form in (ending, ending.upper()))
    found = (path.with_name(path.stem + ending) for ending in spellings)
    return list({other.name.lower(): other for other in found if other.is_file()}.values())


def _read_photo(path: Path, like: Array | None) -> Picture:
    """Lazily, if the file is expected to be ``like`` another one."""
    from . import photos

    def checked() -> Array:
        cells = photos.pixels(path)
        if (cells.shape, cells.dtype) != (shape, dtype):
            raise ValueError(
                f"'{path.name}' has shape {cells.shape} and type {cells.dtype}, but the first "
                f"image has shape {shape} and type {dtype}"
            )
        return cells

    layout = photos.layout_of(path)
    if like is None:
        cells = photos.pixels(path)
    else:
        shape = like.shape
        dtype = like.dtype
        cells = da.from_delayed(dask.delayed(checked)(), shape, dtype)
    variables = {"image": image_variable(cells, 0, {})}
    if layout["format"] == "png" and cells.shape[-1] in (2, 4):
        with_alpha_apart(variables, "image", cells.shape[-1] - 1)
    return variables, layout


def _nodata_attrs(text: bytes | None, dtype: np.dtype[Any]) -> dict[str, Any]:
    if not text or dtype.kind not in "iuf":
        return {}
    number = text.strip(b"\0 ").replace(b",", b".")
    value = int(number) if number.lstrip(b"-").isdigit() and dtype.kind != "f" else float(number)
    if math.isnan(value):
        return {}
    with np.errstate(all="ignore"):
        cast = np.array(value).astype(dtype)[()]
    return {"_FillValue": cast} if dtype.kind == "f" or cast == value else {}


def _with_palette_applied(array: da.Array, pages: list[dict[str, Any]]) -> da.Array:
    """The colours of palette indices. The settings of the ``pages`` become those of RGB."""
    from tifffile import PHOTOMETRIC

    from . import tiff
    from .conversions import palette_colours

    task = partial(palette_colours, colormap=pages[0]["colormap"])
    for settings in pages:
        settings["photometric"] = int(PHOTOMETRIC.RGB)
        settings |= {"colormap": None, "bitspersample": None, "planarconfig": 1}
        settings["extratags"] = [
            tag for tag in settings["extratags"] if tag[0] != tiff.code_of("GDAL_NODATA")
        ]
    meta = task(np.zeros((1,) * array.ndim, int))[:0]
    return array.map_blocks(task, chunks=(*array.chunks[:-1], (3,)), meta=meta)


def _read_pages(path: Path, colours: bool) -> Picture:
    """A TIFF through tifffile. With ``colours``, a palette is applied."""
    from tifffile import PHOTOMETRIC

    from . import tiff

    arrays, axes, layout = tiff.read(path)
    variables = {}
    for number, array in enumerate(arrays):
        used = dict.fromkeys(k for kind, _, k in layout["pages"] if kind == number)
        pages = [layout["settings"][k] for k in used]
        first = pages[0]
        has_one_palette = all(page["colormap"] == first["colormap"] for page in pages)
        if colours and first["photometric"] == PHOTOMETRIC.PALETTE and has_one_palette:
            array = _with_palette_applied(array, pages)
        attrs = _nodata_attrs(tiff.tag_of(first, "GDAL_NODATA"), array.dtype)
        if first["photometric"] in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MASK):
            attrs |= EXACT
        variables[name_of(number)] = image_variable(array, number, attrs, axes[number])
        extra = first["extrasamples"] or []
        alphas = [k for k, meaning in enumerate(extra) if meaning]
        if alphas and array.shape[-1] > len(extra):
            with_alpha_apart(variables, name_of(number), array.shape[-1] - len(extra) + alphas[0])
    return variables, layout


def _read_tiff(path: Path, colours: bool, gdal: bool, beside: set[Path]) -> Picture:
    """Through GDAL if it is a geographic scene. What GDAL carries is taken out of ``beside``."""
    from .tiff_survey import survey

    facts = survey(path)
    is_scene = facts.is_geographic or facts.is_ycbcr or bool(beside)
    needs_gdal = facts.unreadable or facts.is_cloud_optimised
    # GDAL would drop tags that it does not know, and tifffile keeps them.
    suits_gdal = needs_gdal or (is_scene and not facts.other_tags)
    suits_gdal = suits_gdal and facts.is_one_image and not (colours and facts.has_palette)
    if suits_gdal and gdal and _has_gdal():
        from . import geotiff

        for tag in facts.other_tags:
            leave_out(tag, f"'{path.name}' has a tag that cannot be kept: {tag}")
        return geotiff.read(path, beside)
    if facts.unreadable:
        way_out = f"it needs GDAL: {NEEDS_GDAL}"
        if not facts.is_one_image:
            way_out = "save each of its images as a file, and read those with the geo extra"
        raise ValueError(f"it has {facts.unreadable}, so {way_out}")
    if facts.is_cloud_optimised:
        leave_out(
            "cloud-optimised",
            f"'{path.name}' will not come back cloud-optimised without GDAL: {NEEDS_GDAL}",
        )
    return _read_pages(path, colours)


def _check_alike(path: Path, first: Path, ours: Picture, theirs: Picture) -> None:
    def described(variables: dict[str, xr.Variable]) -> str:
        return " and ".join(f"shape {v.shape} and type {v.dtype}" for v in variables.values())

    if described(ours[0]) != described(theirs[0]):
        raise ValueError(
            f"'{path.name}' has {described(ours[0])}, but '{first.name}' has {described(theirs[0])}"
        )
    if [v.attrs for v in ours[0].values()] != [v.attrs for v in theirs[0].values()]:
        raise ValueError(f"'{path.name}' and '{first.name}' differ in their nodata or palettes")


def _read_files(paths: list[Path], colours: bool, gdal: bool, others: list[Path]) -> list[Picture]:
    from . import photos

    pictures: list[Picture] = []
    left = set(others)
    like = None
    for path in paths:
        beside = set(_sidecars(path))
        for link in beside:  # GDAL would follow it
            if link.resolve().parent not in (link.parent.resolve(), path.resolve().parent):
                raise ValueError(
                    f"'{link}' is a link out of its folder; copy the file in its place"
                )
        left -= beside
        if not is_tiff(path):
            if like is None and len(paths) > 1:
                like = photos.pixels(path)
            pictures.append(_read_photo(path, like))
        else:
            try:
                pictures.append(_read_tiff(path, colours, gdal, beside))
            except (RuntimeError, ValueError, LookupError) as error:
                raise ValueError(f"cannot read '{path}' as an image: {error}") from None
        left |= beside
        _check_alike(path, paths[0], pictures[-1], pictures[0])
    for name in sorted(path.name for path in left):
        leave_out(name, f"only images are read, so not '{name}', which may hold the georeferencing")
    return pictures


def read(
    paths: list[Path], stacked: bool, colours: bool, gdal: bool, others: list[Path]
) -> xr.Dataset:
    """``others`` are further files in the folder. Any that is not carried is named."""
    paths = in_natural_order(paths)
    pictures = _read_files(paths, colours, gdal, others)
    variables = pictures[0][0]
    texts = [json.dumps(layout, separators=(",", ":")) for _, layout in pictures]
    layouts = xr.Variable("frame", np.array(texts, object))
    if not stacked:
        coords: dict[str, Any] = {LAYOUT: layouts[0]}
        if is_tiff(paths[0]) and _has_gdal():
            from .geotiff import coordinates

            coords |= coordinates(paths[0])
        if "spatial_ref" in coords:
            variables["image"].encoding["grid_mapping"] = "spatial_ref"
        return xr.Dataset(variables, coords)
    stacks = {}
    for name, first in variables.items():
        cells = da.stack([own[name].data for own, _ in pictures])
        stacks[name] = xr.Variable(("frame", *first.dims), cells, first.attrs)
    names = np.array([path.name for path in paths], object)
    return xr.Dataset(stacks, {LAYOUT: layouts, FILE: ("frame", names)})
