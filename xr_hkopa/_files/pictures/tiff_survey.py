"""What a TIFF's tags say about which library can read it faithfully."""

from __future__ import annotations

import operator
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from .tiff import STRUCTURAL

#: The tags of GeoTIFF, GDAL's metadata and nodata, and a sensor model.
GEOGRAPHIC = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844}
#: Names, dates and the like, which GDAL carries as metadata.
DESCRIPTIVE = {269, 270, 280, 281, 305, 306, 315, 316, 33432}


class TiffFacts(NamedTuple):
    #: Whether it holds one image, with any overviews and masks, in colours that GDAL keeps.
    is_one_image: bool
    is_geographic: bool
    is_cloud_optimised: bool
    is_ycbcr: bool
    has_palette: bool
    #: The names of the tags that GDAL does not carry.
    other_tags: list[str]
    #: What tifffile would read otherwise than GDAL, if anything.
    unreadable: str | None


def _has_lerc_mask(page: Any) -> bool:
    """LERC keeps NaN cells in a mask of its own, which tifffile does not apply."""
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for data, _ in segments:
        masks = imagecodecs.lerc_decode(data, masks=True)[1] if data else None
        if masks is not None and not masks.all():
            return True
    return False


def _unreadable(page: Any, is_geographic: bool) -> str | None:
    if page.dtype is None:
        return "pixels of an unusual type"
    if page.compression == COMPRESSION.LERC and page.dtype.kind == "f" and _has_lerc_mask(page):
        return "missing cells in a LERC mask"
    if page.compression != COMPRESSION.JPEG or page.samplesperpixel < 3:
        return None
    if page.planarconfig == 2:
        return "JPEG bands that are stored apart"
    if page.photometric < 2 and page.samplesperpixel == 3:
        return "three JPEG bands that are no colours"
    if page.photometric == PHOTOMETRIC.YCBCR and is_geographic:
        return "subsampled JPEG colours, which each library smooths in its own way"
    return None


def _is_cloud_optimised(pages: list[Any]) -> bool:
    """Whether it is tiled, with all its directories ahead of its pixels."""
    starts = [offset for page in pages for offset in page.dataoffsets if offset]
    last_directory = max(page.offset for page in pages)
    return bool(pages[0].is_tiled and last_directory < min(starts, default=0))


def _is_upright(tag: Any) -> bool:
    return bool(tag.name == "Orientation" and tag.value == 1)


def _check_whole(file: Any) -> None:
    """tifffile only logs a page or a strip that lies beyond the end of the file, and reads on."""
    handle = file.filehandle
    for number, page in enumerate(file.pages):
        ends = map(operator.add, page.dataoffsets, page.databytecounts)
        if max(ends, default=0) > handle.size:
            raise ValueError(f"it is cut short within page {number}")
    handle.seek(file.pages.next_page_offset or 0)
    following = handle.read(file.tiff.offsetsize)
    if len(following) < file.tiff.offsetsize or any(following):
        raise ValueError(
            f"it is cut short or damaged: its chain of pages breaks after {len(file.pages)}"
        )


def survey(path: Path) -> TiffFacts:
    with tifffile.TiffFile(path) as file:
        _check_whole(file)
        first: Any = file.pages[0]
        pages = [first]
        is_one_image = not (first.subifds or file.is_ome or file.is_imagej or first.imagedepth > 1)
        for frame in file.pages:
            page = frame.aspage()
            if page.offset == first.offset:
                continue
            if not page.subfiletype & 5:  # it is neither an overview nor a mask
                is_one_image = False
                break
            pages.append(page)
        is_geographic = any(tag.code in GEOGRAPHIC for tag in first.tags)
        file.filehandle.seek(0)
        has_gdal_layout = b"LAYOUT=IFDS_BEFORE_DATA" in file.filehandle.read(128)
        has_overviews = any(page.subfiletype & 1 for page in pages)
        known = STRUCTURAL | GEOGRAPHIC | DESCRIPTIVE
        reasons = (_unreadable(page, is_geographic) for page in pages)
        return TiffFacts(
            is_one_image and first.photometric in (1, 2, PHOTOMETRIC.PALETTE, PHOTOMETRIC.YCBCR),
            is_geographic,
            has_gdal_layout or (is_geographic and has_overviews and _is_cloud_optimised(pages)),
            first.photometric == PHOTOMETRIC.YCBCR,
            first.photometric == PHOTOMETRIC.PALETTE,
            [t.name for t in first.tags if t.code not in known and not _is_upright(t)],
            next(filter(None, reasons), None),
        )
