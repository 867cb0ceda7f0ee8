"""TIFF files, page by page, so that each comes back with its tags: GeoTIFF, OME and ImageJ too.

Pages that are alike form one variable. A *layout* records where each page went, and its tags.
"""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile

from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.types import Array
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
    file = page.parent.filehandle
    if (rows.stop - rows.start, columns.stop - columns.start) == (height, width):
        return _as_pixels(page.asarray(squeeze=False, maxworkers=1))
    if page.is_memmappable:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        mapped = np.memmap(file.path, dtype, "r", page.dataoffsets[0], page.shaped)
        return _as_pixels(mapped[:, :, rows, columns].astype(page.dtype))
    shape = planes, depth, rows.stop - rows.start, columns.stop - columns.start, samples
    out, (down, across) = np.full(shape, page.nodata, page.dtype), _segment(page)
    numbers = np.arange(len(page.dataoffsets)).reshape(planes, -(-height // down), -1)
    for number in numbers[
        :,
        rows.start // down : -(-rows.stop // down),
        columns.start // across : -(-columns.stop // across),
    ].flat:
        if page.databytecounts[number]:
            file.seek(page.dataoffsets[number])
            data = file.read(page.databytecounts[number])
            cells, (plane, _, top, left, _), _ = page.decode(
                data, int(number), jpegtables=page.jpegtables
            )
            target = out[plane, :, top - rows.start :, left - columns.start :][:, :down, :across]
            target[...] = cells[:, : target.shape[1], : target.shape[2]]
    return _as_pixels(out)


def _segment(page: Any) -> tuple[int, int]:
    """The rows and columns that must be decoded together."""
    if page.imagedepth > 1:
        return page.imagelength, page.imagewidth
    if page.is_memmappable:
        return 1, page.imagewidth
    return (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )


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
    cells, (down, across) = CHUNK_CELLS // (planes * samples * depth), _segment(page)
    columns = min(max(math.isqrt(cells) // across, 1) * across, width)
    rows = min(max(cells // columns // down, 1) * down, height)
    shape = len(pages), depth, height, width, planes * samples
    chunks = da.core.normalize_chunks(
        (max(cells // (height * width), 1), -1, rows, columns, -1), shape
    )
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


def read(path: Path) -> tuple[list[da.Array], list[list[str]], dict[str, Any]]:
    """Each kind of page as (*pages, rows, columns, band), OME's names for pages, and the layout."""
    lost: set[str] = set()
    with tifffile.TiffFile(path) as file:
        pages, kinds, settings, order = list(_all_pages(file.pages)), {}, [], []  # type: ignore[var-annotated]
        known: dict[str, int] = {}
        for page in pages:
            own = _settings(page, lost)
            if page.dtype is None or not page.size:
                raise ValueError(f"cannot read the pixels of page {len(order)} of '{path}'")
            key = (
                page.shaped,
                page.dtype,
                own["photometric"],
                own["subfiletype"] & 5,
                tag_of(own, "GDAL_NODATA"),
            )
            number, members = kinds.setdefault(key, (len(kinds), []))
            if known.setdefault(repr(own), len(settings)) == len(settings):
                settings.append(own)
            order.append([number, len(members), known[repr(own)]])
            members.append(page)
        arrays = []
        names = []
        for _, members in kinds.values():
            array = _lazy(path, members)
            offsets = [page.offset for page in members]
            lead = (len(members),) * (len(members) > 1) + array.shape[1:2] * (array.shape[1] > 1)
            axes: list[str] = []
            for series in (level for each in file.series for level in each.levels):
                own_pages = [getattr(page, "offset", None) for page in series.pages]
                shape = series.shape[: len(series.shape) - len(members[0].shape)]
                if series.is_truncated and own_pages[:1] == offsets and len(pages) == 1:
                    array = _frames_without_pages(path, series)
                    lead = shape
                    order = [[0, k, 0] for k in range(len(array))]
                elif (
                    own_pages == offsets
                    and math.prod(shape) == len(members)
                    and array.shape[1] == 1
                ):
                    lead = tuple(size for size in shape if size > 1)
                    axes = [a.lower() for a, n in zip(series.axes, shape, strict=False) if n > 1]
            is_named = file.is_ome and len(set(axes) - {"y", "x"}) == len(lead)
            names.append(axes if is_named else [])
            arrays.append(array.reshape(*lead, *array.shape[2:]))
        if (
            sum(s.size for s in file.series if not s.is_multifile)
            > sum(array.size for array in arrays)
            and not file.is_ome
        ):
            raise ValueError(f"cannot read every frame of '{path}', which has too few pages")
        layout: dict[str, Any] = {
            "format": "tiff",
            "byteorder": file.byteorder,
            "bigtiff": file.is_bigtiff,
        }
        contiguous = len(kinds) == 1 and len(order) > 1 and file.series[0].dataoffset is not None
        layout |= {
            "contiguous": contiguous
            and (file.is_imagej or file.is_shaped)
            and len(file.series) == 1
        }
        layout |= {"depths": [members[0].imagedepth for _, members in kinds.values()]}
    for tag in sorted(lost):
        leave_out(tag, f"'{path.name}' has a tag that cannot be kept: {tag}")
    return arrays, names, layout | {"settings": settings, "pages": order}
