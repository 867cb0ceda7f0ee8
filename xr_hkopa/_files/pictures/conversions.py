"""Pixels and layouts for another format than they came in, so that the picture looks the same."""

from __future__ import annotations

import base64
import math
import struct
from typing import Any

import numpy as np
from PIL import Image
from tifffile import DATATYPE, PHOTOMETRIC

from ..._arrays.types import Array
from . import photos, tiff


def palette_colours(cells: Array, colormap: list[int]) -> Array:
    """(..., 1) of indices to (..., 3), in 8 bits if that loses nothing."""
    colours = np.reshape(colormap, (3, -1)).T.astype(np.uint16)
    if not (colours % 257).any() or not (colours % 256).any():
        colours = (colours >> 8).astype(np.uint8)
    return np.asarray(colours[cells[..., 0].astype(np.intp)])


def _from_tiff(cells: Array, layout: dict[str, Any], suffix: str) -> tuple[Array, dict[str, Any]]:
    settings = layout["settings"][0]
    order = layout["byteorder"]
    kind = settings["photometric"]
    bits = settings["bitspersample"] or 8 * cells.itemsize
    if kind == PHOTOMETRIC.MASK or kind > PHOTOMETRIC.SEPARATED:  # beyond grey, RGB and CMYK
        raise ValueError(f"a {suffix} file cannot hold TIFF's colour model {kind}; write .tif")
    if tiff.tag_of(settings, "GeoKeyDirectoryTag"):
        raise ValueError(f"a {suffix} file cannot hold georeferencing; write .tif or .nc")
    if kind == PHOTOMETRIC.PALETTE:
        cells = palette_colours(cells, settings["colormap"])
    elif cells.dtype.kind in "bu":
        dtype = np.dtype(np.uint8 if cells.dtype.kind == "b" else cells.dtype)
        if bits < 8:
            cells = np.rint(cells * (255 / (2**bits - 1))).astype(dtype)
        cells = np.iinfo(dtype).max - cells if kind == PHOTOMETRIC.MINISWHITE else cells
    exif = Image.Exif()
    if orientation := tiff.tag_of(settings, "Orientation"):
        exif[tiff.code_of("Orientation")] = struct.unpack_from(f"{order}H", orientation)[0]
    layout = {
        "cmyk": kind == PHOTOMETRIC.SEPARATED,
        "icc_profile": photos.encoded(tiff.tag_of(settings, "InterColorProfile")),
    }
    layout["exif"] = photos.encoded(exif.tobytes()) if exif else None
    return cells, layout


def for_photo(cells: Array, layout: dict[str, Any], suffix: str) -> tuple[Array, dict[str, Any]]:
    """The cells and the layout for a PNG or a JPEG."""
    if layout.get("format") == "tiff":
        cells, layout = _from_tiff(cells, layout, suffix)
    if cells.dtype.name not in (("uint8", "uint16") if suffix == ".png" else ("uint8",)):
        raise ValueError(
            f"a {suffix} file cannot hold {cells.dtype} values; write .tif, .npy or .nc"
        )
    if layout.get("cmyk") and suffix == ".png":
        if cells.dtype != np.uint8 or cells.shape[2:] != (4,):
            raise ValueError("a .png file cannot hold these inks; write .tif")
        cells = np.asarray(photos.as_image(cells, cmyk=True).convert("RGB"))
        layout = layout | {"cmyk": False, "icc_profile": None}
    of_jpeg = (4,) if layout.get("cmyk") else (1, 3)
    bands = (1, 2, 3, 4) if suffix == ".png" else of_jpeg
    n_frames = len(layout.get("duration", [0]))
    if cells.shape[-1] not in bands or math.prod(cells.shape[:-3]) != n_frames:
        raise ValueError(
            f"a {suffix} file cannot hold shape {cells.shape}; write .tif, or a folder of images"
        )
    return cells, layout


def _tag(name: str, data_type: int, data: bytes, count: int | None = None) -> list[Any]:
    return [tiff.code_of(name), data_type, count or len(data), photos.encoded(data)]


def for_tiff(shape: tuple[int, ...], layout: dict[str, Any]) -> dict[str, Any]:
    """A TIFF layout for an array (*pages, rows, columns, band) that has none of this shape."""
    bands = shape[-1]
    tags = []
    settings: dict[str, Any]
    if layout.get("format") == "tiff":
        settings = layout["settings"][0] | {"subifds": 0}
        tags = [tag for tag in settings["extratags"] if tag[0] != tiff.code_of("ImageDescription")]
    else:
        kind = PHOTOMETRIC.RGB if bands in (3, 4) else PHOTOMETRIC.MINISBLACK
        if layout.get("cmyk"):
            kind = PHOTOMETRIC.SEPARATED
        settings = {"photometric": kind, "compression": 8 if layout else 1}
        settings["planarconfig"] = 1 if bands > 1 else None
        has_alpha = layout and kind != PHOTOMETRIC.SEPARATED and bands in (2, 4)
        settings["extrasamples"] = [2] if has_alpha else None
        exif = Image.Exif()
        exif.load(base64.b64decode(layout.get("exif") or ""))
        if orientation := exif.get(tiff.code_of("Orientation")):
            tags.append(_tag("Orientation", DATATYPE.SHORT, struct.pack("<H", orientation), 1))
        if profile := layout.get("icc_profile"):
            tags.append(_tag("InterColorProfile", DATATYPE.UNDEFINED, base64.b64decode(profile)))
        if layout.get("dpi") and all(layout["dpi"]):
            settings["resolution"] = [[round(100 * d), 100] for d in layout["dpi"]]
            settings["resolutionunit"] = 2
    first = tags
    # A description lets tifffile give the pages their shape again.
    if len(shape) > 3 and settings.get("planarconfig") != 2:
        text = f'{{"shape": {list(shape if bands > 1 else shape[:-1])}}}\0'.encode()
        first = [*tags, _tag("ImageDescription", DATATYPE.ASCII, text)]
    return {
        "byteorder": layout.get("byteorder", "<"),
        "bigtiff": False,
        "contiguous": False,
        "depths": [1],
        "settings": [settings | {"extratags": first}, settings | {"extratags": tags}],
        "pages": [[0, k, int(k > 0)] for k in range(math.prod(shape[:-3]))],
    }
