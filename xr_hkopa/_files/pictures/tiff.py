"""TIFF files, page by page, so that each comes back with its tags: GeoTIFF, OME and ImageJ too.

Pages that are alike form one variable. A *layout* records where each page went, and its tags.
"""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import tifffile
import zarr

from ..._arrays.geometry import extent
from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.types import Array
from ..lazy import window_of
from ..losses import leave_out

#: Tags that say how the pixels are stored, which the writer makes anew.
STRUCTURAL = {*range(254, 260), 262, 266, 273, 277, 278, 279, 282, 283, 284, 292, 293, 296, 317}
STRUCTURAL |= {320, *range(322, 326), 330, 338, 339, 347, *range(512, 522), *range(529, 533)}
STRUCTURAL |= {32997, 32998, 50674}
#: Tags that point elsewhere in the file, so cannot be copied.
POINTERS = {288, 289, 400, *range(33628, 33632), 34412, 34665, 34853, 40965}
#: None, LZW, Deflate, PackBits, Deflate again, LZMA and Zstandard. Others become Deflate.
LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)


def _settings(page: Any, lost: set[str]) -> dict[str, Any]:
    """What ``TiffWriter.write`` needs to make this page again."""
    tags = []
    file = page.parent.filehandle
    for tag in page.tags:
        if tag.code in POINTERS:
            lost.add(tag.name)
        elif tag.code not in STRUCTURAL:
            file.seek(tag.valueoffset)
            data = base64.b64encode(file.read(tag.valuebytecount)).decode()
            tags.append([tag.code, int(tag.dtype), tag.count, data])
    is_jpeg = page.compression in (6, 7, 33007, 34892)
    is_rgb = is_jpeg and page.photometric == tifffile.PHOTOMETRIC.YCBCR  # as decoded
    resolution = [page.tags.valueof(code) for code in (282, 283)]
    colormap = page.tags.valueof(320)
    return {
        "photometric": 2 if is_rgb else int(page.photometric),
        "planarconfig": int(page.planarconfig) if page.samplesperpixel > 1 else None,
        "extrasamples": list(map(int, page.extrasamples)) or None,
        "bitspersample": page.bitspersample if isinstance(page.bitspersample, int) else None,
        "compression": int(page.compression) if page.compression in LOSSLESS else 8,
        "predictor": page.predictor != 1,
        "tile": [page.tilelength, page.tilewidth] if page.is_tiled else None,
        "rowsperstrip": None if page.is_tiled else page.rowsperstrip,
        "resolution": resolution if all(r and all(r) for r in resolution) else None,
        "resolutionunit": int(page.resolutionunit),
        "subfiletype": int(page.subfiletype),
        "subifds": len(page.subifds or ()),
        "colormap": None if colormap is None else np.ravel(colormap).tolist(),
        "extratags": tags,
    }


def code_of(name: str) -> int:
    return int(tifffile.TIFF.TAGS[name])


def tag_of(settings: dict[str, Any], name: str) -> bytes | None:
    code = code_of(name)
    return next((base64.b64decode(tag[3]) for tag in settings["extratags"] if tag[0] == code), None)


def _as_pixels(cells: Array) -> Array:
    """From tifffile's (planes, depth, rows, columns, samples) to (depth, rows, columns, band)."""
    return np.moveaxis(cells, 0, -1).reshape(*cells.shape[1:4], -1)


def _window(page: Any, rows: slice, columns: slice) -> Array:
    planes, depth, height, width, samples = page.shaped
    size = extent((rows, columns))
    if size == (height, width):
        return _as_pixels(page.asarray(squeeze=False, maxworkers=1))
    if page.is_memmappable:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        mapped = np.memmap(
            page.parent.filehandle.path, dtype, "r", page.dataoffsets[0], page.shaped
        )
        return _as_pixels(mapped[:, :, rows, columns].astype(page.dtype))
    box = tuple({"Y": rows, "X": columns}.get(axis, slice(None)) for axis in page.axes)
    with page.aszarr(maxworkers=1) as store:
        cells = np.asarray(zarr.open_array(store, mode="r")[box])
    return _as_pixels(cells.reshape(planes, depth, *size, samples))


def _segment(page: Any) -> tuple[int, int]:
    """The rows and columns that must be decoded together."""
    if page.imagedepth > 1:
        return page.imagelength, page.imagewidth
    if page.is_memmappable:
        return 1, page.imagewidth
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return page.rowsperstrip, page.imagewidth


def _read(path: Path, offsets: list[int], block_info: Any = None) -> Array:
    pages, _, rows, columns, _ = (slice(*ends) for ends in block_info[None]["array-location"])
    found = []
    try:
        with tifffile.TiffFile(path) as file:
            for offset in offsets[pages]:
                file.filehandle.seek(offset)
                found.append(_window(tifffile.TiffPage(file, index=0), rows, columns))
    except (RuntimeError, ValueError, IndexError, KeyError) as error:
        raise ValueError(f"cannot read '{path}' as an image: {error}") from None
    return np.stack(found)


def _lazy(path: Path, pages: list[Any]) -> da.Array:
    """(page, depth, rows, columns, band)"""
    page = pages[0]
    planes, depth, height, width, samples = page.shaped
    cells = CHUNK_CELLS // (planes * samples * depth)
    window = window_of((height, width), _segment(page), cells)
    shape = len(pages), depth, height, width, planes * samples
    chunks = da.core.normalize_chunks((max(cells // (height * width), 1), -1, *window, -1), shape)
    task = partial(_read, path, [each.offset for each in pages])
    return da.map_blocks(task, chunks=chunks, meta=np.empty((0,) * 5, page.dtype), dtype=page.dtype)


def _all_pages(pages: Any) -> Iterator[Any]:
    for page in (frame.aspage() for frame in pages):
        yield page
        yield from _all_pages(page.pages or ())


def _frames_without_pages(path: Path, series: Any) -> da.Array:
    """ImageJ and MetaMorph may store a whole stack under its first page."""
    page = series.keyframe
    if series.dataoffset is None or page.shaped[0] > 1:
        raise ValueError(
            f"cannot read all {series.shape} cells of '{path}', which has too few pages"
        )
    shape = (series.size // page.size, *page.shaped[1:])
    dtype = page.dtype.newbyteorder(series.parent.byteorder)
    mapped = np.memmap(path, dtype, "r", series.dataoffset, shape)
    return da.from_array(mapped, (1, -1, -1, -1, -1), name=False).astype(page.dtype)


class _Sorted(NamedTuple):
    """The pages of a file, by kind. Each kind becomes a variable."""

    kinds: list[list[Any]]
    #: The distinct ``_settings``.
    settings: list[dict[str, Any]]
    #: For each page: its kind, its number within that, and the number of its settings.
    order: list[list[int]]


def _sorted_pages(path: Path, file: Any) -> _Sorted:
    found = _Sorted([], [], [])
    kinds: dict[Any, int] = {}
    known: dict[str, int] = {}
    lost: set[str] = set()
    for page in _all_pages(file.pages):
        own = _settings(page, lost)
        if page.dtype is None or not page.size:
            raise ValueError(f"cannot read the pixels of page {len(found.order)} of '{path}'")
        meaning = own["photometric"], own["subfiletype"] & 5, tag_of(own, "GDAL_NODATA")
        kind = kinds.setdefault((page.shaped, page.dtype, meaning), len(kinds))
        if kind == len(found.kinds):
            found.kinds.append([])
        if known.setdefault(repr(own), len(known)) == len(found.settings):
            found.settings.append(own)
        found.order.append([kind, len(found.kinds[kind]), known[repr(own)]])
        found.kinds[kind].append(page)
    for tag in sorted(lost):
        leave_out(tag, f"'{path.name}' has a tag that cannot be kept: {tag}")
    return found


def _stack_of(
    path: Path, file: Any, pages: list[Any], is_alone: bool
) -> tuple[da.Array, list[str]]:
    """Pages of one kind in the shape of their series, and OME's names for its axes."""
    array = _lazy(path, pages)
    offsets = [page.offset for page in pages]
    lead = tuple(size for size in array.shape[:2] if size > 1)
    axes: list[str] = []
    for series in (level for each in file.series for level in each.levels):
        own = [getattr(page, "offset", None) for page in series.pages]
        shape = series.shape[: len(series.shape) - len(pages[0].shape)]
        if series.is_truncated and own[:1] == offsets and is_alone:
            array = _frames_without_pages(path, series)
            lead = shape
        elif own == offsets and math.prod(shape) == len(pages) and array.shape[1] == 1:
            lead = tuple(size for size in shape if size > 1)
            axes = [a.lower() for a, n in zip(series.axes, shape, strict=False) if n > 1]
    is_named = file.is_ome and len(set(axes) - {"y", "x"}) == len(lead)
    return array.reshape(*lead, *array.shape[2:]), axes if is_named else []


def read(path: Path) -> tuple[Sequence[da.Array], Sequence[list[str]], dict[str, Any]]:
    """Each kind of page as (*pages, rows, columns, band), OME's names for pages, and the layout."""
    with tifffile.TiffFile(path) as file:
        kinds, settings, order = _sorted_pages(path, file)
        is_alone = len(order) == 1
        arrays, names = zip(*(_stack_of(path, file, own, is_alone) for own in kinds), strict=True)
        depths = [pages[0].imagedepth for pages in kinds]
        if is_alone:  # a whole stack may lie under that page
            order = [[0, k, 0] for k in range(math.prod(arrays[0].shape[:-3]) // depths[0])]
        declared = sum(series.size for series in file.series if not series.is_multifile)
        if declared > sum(array.size for array in arrays) and not file.is_ome:
            raise ValueError(f"cannot read every frame of '{path}', which has too few pages")
        is_one_stack = len(kinds) == len(file.series) == 1 and len(order) > 1
        is_one_run = is_one_stack and file.series[0].dataoffset is not None
        layout = {
            "format": "tiff",
            "byteorder": file.byteorder,
            "bigtiff": file.is_bigtiff,
            "contiguous": is_one_run and (file.is_imagej or file.is_shaped),
            "depths": depths,
        }
    return arrays, names, layout | {"settings": settings, "pages": order}
