"""PNG and JPEG files, with what decides how they look: orientation, colour profile and frames."""

from __future__ import annotations

import base64
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence

from ..._arrays.types import Array
from ..losses import leave_out
from . import animation
from .animation import SIGNATURE, chunk, chunks

JPEG_QUALITY = 95
#: Chunks that describe the pixels as stored, or that ``layout`` holds in another way.
REMADE = {b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"bKGD", b"sBIT", b"hIST", b"iCCP", b"eXIf"}
REMADE |= {b"acTL", b"fcTL", b"fdAT", b"iDOT"}
#: How those segments of a JPEG start that the layout holds, or that describe the pixels as stored.
KEPT_SEGMENTS = (b"JFIF", b"Exif", b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"MPF", b"Adobe")

#: What Pillow gives as bytes, and takes again under the same name.
CARRIED = ("exif", "icc_profile", "xmp", "comment")


def encoded(data: bytes | None) -> str | None:
    return base64.b64encode(data).decode() if data else None


def _opened(path: Path) -> Any:
    """Open a file without Pillow's limit on size, which is meant for files from strangers."""
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        return Image.open(path, formats=("PNG", "JPEG"))
    except OSError as error:
        raise ValueError(f"cannot read '{path}' as an image: {error}") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def layout_of(path: Path) -> dict[str, Any]:
    with _opened(path) as image:
        info = dict(image.info)
        frames = getattr(image, "n_frames", 1)
        for marker, body in getattr(image, "applist", ()):
            if marker != "COM" and not body.startswith(KEPT_SEGMENTS):
                leave_out(marker, f"'{path.name}' has a segment that cannot be kept: {marker}")
        layout = {
            "format": "png" if image.format == "PNG" else "jpeg",
            "cmyk": image.mode == "CMYK",
        }
        if frames > 1 and image.format != "PNG":
            layout["duration"] = [
                frame.info.get("duration", 0) for frame in ImageSequence.Iterator(image)
            ]
            layout["loop"] = info.get("loop", 0)
    if layout["format"] == "png":
        data = path.read_bytes()
        kept = (chunk(name, body) for name, body in chunks(data) if name not in REMADE)
        layout |= animation.timing(data) | {"chunks": encoded(b"".join(kept))}
        if exif := dict(chunks(data)).get(b"eXIf"):  # it may come after the pixels
            info["exif"] = b"Exif\0\0" + exif
    layout["dpi"] = list(map(float, info["dpi"])) if "dpi" in info else None
    texts = {name: info.get(name) for name in CARRIED}
    return layout | {name: encoded(text) for name, text in texts.items() if isinstance(text, bytes)}


def pixels(path: Path) -> Array:
    """(*frames, rows, columns, band)"""
    try:
        with _opened(path) as image:
            if image.format != "PNG":
                frames = [np.atleast_3d(np.array(f)) for f in ImageSequence.Iterator(image)]
                if len({frame.shape for frame in frames}) > 1:
                    raise ValueError(
                        "it holds further pictures of other sizes, which would be lost"
                    )
                return np.stack(frames) if len(frames) > 1 else frames[0]
        data = path.read_bytes()  # Pillow would cut colours to 8 bits
        if animation.timing(data):
            return animation.decode(data)
        return np.atleast_3d(imagecodecs.png_decode(data))
    except (RuntimeError, ValueError, OSError) as error:
        raise ValueError(f"cannot read '{path}' as an image: {error}") from None


def as_image(cells: Array, cmyk: bool = False) -> Any:
    if cmyk:
        return Image.frombytes("CMYK", cells.shape[1::-1], cells.tobytes())
    return Image.fromarray(cells[..., 0] if cells.shape[-1] == 1 else cells)


def write(path: Path, cells: Array, layout: dict[str, Any]) -> None:
    """``cells`` are (*frames, rows, columns, band)."""
    given = {name: base64.b64decode(layout[name]) for name in CARRIED if layout.get(name)}
    is_png = path.suffix.lower() == ".png"
    frames = cells.reshape(-1, *cells.shape[-3:])
    if not is_png:
        first, *others = (as_image(frame, layout.get("cmyk", False)) for frame in frames)
        options: dict[str, Any] = {"dpi": tuple(layout["dpi"])} if layout.get("dpi") else {}
        options |= {"save_all": True, "append_images": others} if others else {}
        kind = "MPO" if others else "JPEG"
        first.save(path, kind, quality=JPEG_QUALITY, subsampling=0, **given, **options)
        return
    if len(frames) > 1:
        data = animation.encode(frames, layout)
    else:
        data = bytes(imagecodecs.png_encode(np.ascontiguousarray(frames[0])))
    extra = base64.b64decode(layout.get("chunks") or "")
    if "icc_profile" in given:
        extra += chunk(b"iCCP", b"profile\0\0" + zlib.compress(given["icc_profile"]))
    if "exif" in given:
        extra += chunk(b"eXIf", given["exif"].removeprefix(b"Exif\0\0"))
    if layout.get("dpi") and layout.get("format") != "png":
        extra += chunk(b"pHYs", struct.pack(">IIB", *(round(d / 0.0254) for d in layout["dpi"]), 1))
    header = len(SIGNATURE) + len(chunk(*next(chunks(data))))
    path.write_bytes(data[:header] + extra + data[header:])
