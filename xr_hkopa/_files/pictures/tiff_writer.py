"""Writing the pages of a TIFF layout, a few rows or a few pages at a time."""

from __future__ import annotations

import base64
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile

from ..._arrays.geometry import boxes, regular_edges
from ..._arrays.types import Array

#: A larger page is written in tiles, since strips would need it whole in memory.
WHOLE_BYTES = 2**26
TILE = (512, 512)


class _Pages:
    """The pages of an array (page, depth, rows, columns, band), computed a chunk at a time."""

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self._start = 0
        self._cells = np.empty(0)
        self._edges = np.cumsum([0, *array.chunks[0]])
        self.page_bytes = array.nbytes // len(array)

    def whole(self, number: int) -> Array:
        if not 0 <= number - self._start < len(self._cells):
            end = self._edges[np.searchsorted(self._edges, number, "right")]
            self._start = number
            self._cells = np.empty(0)
            most = max(4 * WHOLE_BYTES // self.page_bytes, 1)
            self._cells = self.array[number : min(end, number + most)].compute()
        return np.asarray(self._cells[number - self._start])

    def tiles(self, number: int, tile: Sequence[int], separate: bool) -> Iterator[Array]:
        page = self.array[number, 0]
        for plane in [page[..., k : k + 1] for k in range(page.shape[-1])] if separate else [page]:
            rest = np.empty((0, *plane.shape[1:]), plane.dtype)
            for top, bottom in itertools.pairwise(np.cumsum([0, *plane.chunks[0]])):
                rows = np.empty((len(rest) + bottom - top, *plane.shape[1:]), plane.dtype)
                rows[: len(rest)] = rest
                da.store(plane[top:bottom], rows[len(rest) :], lock=False, scheduler="threads")
                ready = len(rows) if bottom == len(plane) else len(rows) // tile[0] * tile[0]
                for box in boxes(regular_edges((ready, rows.shape[1]), tuple(tile))):
                    yield rows[box].copy()
                rest = rows[ready:].copy()
                del rows


def _keywords(settings: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    keywords = dict(settings)
    tags = [(*tag[:3], base64.b64decode(tag[3]), True) for tag in settings["extratags"]]
    # tifffile takes these two tags only as keywords.
    texts = {tag[0]: tag[3].rstrip(b"\0") for tag in reversed(tags) if tag[0] in (270, 305)}
    keywords |= {"description": texts.get(270), "software": texts.get(305, False)}
    keywords["extratags"] = [tag for tag in tags if tag[0] not in texts]
    if (colormap := settings.get("colormap")) is not None:
        colours = np.reshape(colormap, (3, -1)).astype(np.uint16)
        missing = max(256**dtype.itemsize - colours.shape[1], 0)
        keywords["colormap"] = np.pad(colours, [(0, 0), (0, missing)])
    bits = settings.get("bitspersample")
    if bits in (None, 8 * dtype.itemsize) or dtype.kind not in "u":
        keywords["bitspersample"] = None
    else:  # tifffile does not compress packed bits
        keywords["compression"] = 1
    can_predict = keywords["compression"] != 1 and dtype.kind in "iuf"
    keywords["predictor"] = bool(settings.get("predictor")) and can_predict
    if settings.get("resolution"):
        keywords["resolution"] = tuple(map(tuple, settings["resolution"]))
    return keywords


def _write_page(file: Any, source: _Pages, number: int, keywords: dict[str, Any]) -> None:
    _, depth, height, width, bands = source.array.shape
    shape = (depth, height, width) if depth > 1 else (height, width)
    separate = keywords.get("planarconfig") == 2
    if separate:
        shape = (bands, *shape)
    elif bands > 1:
        shape = (*shape, bands)
    may_be_tiled = depth == 1 and not (keywords["bitspersample"] or keywords["contiguous"])
    data: Any
    if may_be_tiled and source.page_bytes > WHOLE_BYTES:
        keywords |= {"tile": keywords.get("tile") or TILE, "rowsperstrip": None}
        keywords |= {"shape": shape, "dtype": source.array.dtype, "buffersize": WHOLE_BYTES // 2}
        data = source.tiles(number, keywords["tile"], separate)
    else:
        data = source.whole(number)
        data = (np.moveaxis(data, -1, 0) if separate else data).reshape(shape)
    file.write(data, volumetric=depth > 1, metadata=None, **keywords)


def write(path: Path, arrays: Sequence[da.Array], layout: dict[str, Any]) -> None:
    """``arrays`` are (*pages, rows, columns, band)."""
    sources = [
        _Pages(array.reshape(-1, depth, *array.shape[-3:]))
        for array, depth in zip(arrays, layout["depths"], strict=True)
    ]
    big = layout["bigtiff"] or sum(array.nbytes for array in arrays) > 2**32 - 2**28
    form = {"bigtiff": big, "byteorder": layout["byteorder"], "ome": False, "shaped": False}
    with tifffile.TiffWriter(path, **form) as file:
        for kind, number, settings in layout["pages"]:
            keywords = _keywords(layout["settings"][settings], sources[kind].array.dtype)
            _write_page(
                file, sources[kind], number, keywords | {"contiguous": layout["contiguous"]}
            )
