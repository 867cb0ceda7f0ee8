"""The chunks of a PNG file, and the frames of an animated one, at any depth.

Pillow cuts colours to 8 bits and merges equal frames, and imagecodecs misreads a frame that is
taken away again, as ``tests/cli/test_libraries.py`` shows. So each frame goes through the codec as
a PNG file of its own. The format is https://www.w3.org/TR/png-3/.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from ..._arrays.types import Array

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CONTROL = ">IIIIHHBB"


class _Control(NamedTuple):
    """The body of an ``fcTL`` chunk, after its sequence number."""

    width: int
    height: int
    left: int
    top: int
    delay: int
    delay_unit: int
    disposal: int  # 0 leaves the frame, 1 clears it, and 2 restores what was under it
    is_blended: int


def chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and the body of each chunk."""
    at = len(SIGNATURE)
    while at + 8 <= len(data):
        size, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at + 8 : at + 8 + size]
        at += size + 12


def chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _coded_frames(data: bytes) -> list[tuple[_Control | None, list[bytes]]]:
    """A first frame without a control is a still picture, which the animation skips."""
    frames: list[tuple[_Control | None, list[bytes]]] = [(None, [])]
    for name, body in chunks(data):
        if name == b"fcTL":
            frames.append((_Control(*struct.unpack(_CONTROL, body[4:])), []))
        elif name in (b"IDAT", b"fdAT"):
            frames[-1][1].append(body if name == b"IDAT" else body[4:])
    return [frame for frame in frames if frame[1]]


def timing(data: bytes) -> dict[str, Any]:
    """The part of a layout for an animation. It is empty for a still picture."""
    frames = _coded_frames(data)
    if len(frames) < 2 or (header := dict(chunks(data)).get(b"acTL")) is None:
        return {}
    delays = [control and [control.delay, control.delay_unit or 100] for control, _ in frames]
    durations = [1000 * delay[0] / delay[1] if delay else 0 for delay in delays]
    return {"duration": durations, "delays": delays, "loop": struct.unpack(">II", header)[1]}


def _over(top: Array, under: Array) -> Array:
    """Alpha compositing."""
    full = np.iinfo(top.dtype).max
    share = top[..., -1:] / full
    showing = under[..., -1:] / full * (1 - share)
    alpha = share + showing
    colours = (top[..., :-1] * share + under[..., :-1] * showing) / np.where(alpha, alpha, 1)
    mixed = np.rint(np.concatenate([colours, alpha * full], -1)).astype(top.dtype)
    return np.where(share == 0, under, mixed)


def decode(data: bytes) -> Array:
    """(frames, rows, columns, band), each frame as it is shown."""
    bodies = dict(chunks(data))
    width, height = struct.unpack_from(">II", bodies[b"IHDR"])
    palette = b"".join(chunk(name, bodies[name]) for name in (b"PLTE", b"tRNS") if name in bodies)
    shown = []
    canvas = None
    for control, parts in _coded_frames(data):
        place = control or _Control(width, height, 0, 0, 0, 0, 2, False)
        header = struct.pack(">II", place.width, place.height) + bodies[b"IHDR"][8:]
        file = chunk(b"IHDR", header) + palette + chunk(b"IDAT", b"".join(parts))
        cells = np.atleast_3d(imagecodecs.png_decode(SIGNATURE + file + chunk(b"IEND", b"")))
        if canvas is None:
            canvas = np.zeros((height, width, cells.shape[-1]), cells.dtype)
        window = canvas[place.top :, place.left :][: place.height, : place.width]
        under = window.copy()
        window[...] = (
            _over(cells, under) if place.is_blended and cells.shape[-1] in (2, 4) else cells
        )
        shown.append(canvas.copy())
        if place.disposal:
            window[...] = under if place.disposal == 2 else 0
    return np.stack(shown)


def encode(frames: Array, layout: dict[str, Any]) -> bytes:
    """Every frame is stored whole."""
    delays = layout.get("delays") or [[min(round(ms), 65535), 1000] for ms in layout["duration"]]
    count = sum(delay is not None for delay in delays)
    parts: list[bytes] = []
    sequence = 0
    for frame, delay in zip(frames, delays, strict=True):
        coded = list(chunks(bytes(imagecodecs.png_encode(np.ascontiguousarray(frame)))))
        pixels = b"".join(body for name, body in coded if name == b"IDAT")
        is_first = not parts
        if is_first:
            parts += [chunk(*coded[0]), chunk(b"acTL", struct.pack(">II", count, layout["loop"]))]
        if delay is not None:
            control = struct.pack(_CONTROL, frame.shape[1], frame.shape[0], 0, 0, *delay, 0, 0)
            parts.append(chunk(b"fcTL", struct.pack(">I", sequence) + control))
            sequence += 1
        if is_first:
            parts.append(chunk(b"IDAT", pixels))
        else:
            parts.append(chunk(b"fdAT", struct.pack(">I", sequence) + pixels))
            sequence += 1
    return b"".join([SIGNATURE, *parts, chunk(b"IEND", b"")])
