"""A scene's description in GDAL's VRT format: all that GDAL knows of it but its pixels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

#: The elements that describe a scene or a band. Any other could make GDAL read a file.
DESCRIBING = {
    "SRS",
    "GeoTransform",
    "GCPList",
    "Metadata",
    "VRTRasterBand",
    "Description",
    "NoDataValue",
    "UnitType",
    "Offset",
    "Scale",
    "CategoryNames",
    "ColorInterp",
    "ColorTable",
    "GDALRasterAttributeTable",
    "Histograms",
}


def parsed(text: str) -> Element:
    """The description, without its sources."""
    scene = fromstring(text)
    for owner in (scene, *scene.findall("VRTRasterBand")):
        owner[:] = [
            part
            for part in owner
            if part.tag in DESCRIBING and part.get("domain") != "IMAGE_STRUCTURE"
        ]
        kept = ("rasterXSize", "rasterYSize", "dataType", "band")
        owner.attrib = {key: value for key, value in owner.attrib.items() if key in kept}
    return scene


def text_of(scene: Element) -> str:
    for element in scene.iter():
        element.tail = None
        element.text = None if len(element) else element.text
    return tostring(scene, "unicode")


def add_metadata(owner: Element, domain: str, items: Mapping[str, str]) -> None:
    """GDAL's own copy leaves out the domains that it does not know."""
    if any(part.get("domain") == domain for part in owner.findall("Metadata")):
        return
    metadata = SubElement(owner, "Metadata", domain=domain)
    for key, value in items.items():
        SubElement(metadata, "MDI", key=key).text = value


def _add_sources(band: Element, files: Sequence[Path], source: str) -> None:
    """The first file has the full size, and the others are its overviews."""
    for level, file in enumerate(files):
        element = SubElement(band, "Overview" if level else "SimpleSource")
        SubElement(element, "SourceFilename").text = str(file)
        SubElement(element, "SourceBand").text = source


def with_sources(text: str, files: Sequence[Path], n_masks: int) -> str:
    """A whole VRT file. ``n_masks`` is 0, 1 for a mask of the scene, or one for each band."""
    scene = parsed(text)
    bands = scene.findall("VRTRasterBand")
    for number, band in enumerate(bands, 1):
        _add_sources(band, files, str(number))
    owners = [scene] if n_masks == 1 else bands[:n_masks]
    for number, owner in enumerate(owners, 1):
        mask = SubElement(SubElement(owner, "MaskBand"), "VRTRasterBand", dataType="Byte")
        _add_sources(mask, [file.with_suffix(".mask.tif") for file in files], str(number))
    return text_of(scene)


def first_edge(cells: range) -> float:
    """Where a window starts, in pixels of the whole. Its pixels keep their centres."""
    return cells.start + 0.5 - cells.step / 2


def moved_transform(transform: Sequence[float], rows: range, columns: range) -> list[float]:
    """GDAL's six numbers, for a window."""
    left = first_edge(columns)
    top = first_edge(rows)
    moved = []
    for origin, across, down in (transform[:3], transform[3:]):
        moved += [origin + left * across + top * down, across * columns.step, down * rows.step]
    return moved


def windowed(text: str, rows: range, columns: range, bands: Sequence[int]) -> str:
    """The description of a part of the scene."""
    scene = parsed(text)
    scene.set("rasterXSize", str(len(columns)))
    scene.set("rasterYSize", str(len(rows)))
    for element in scene.findall("GeoTransform"):
        numbers = list(map(float, str(element.text).split(",")))
        element.text = ",".join(map(repr, moved_transform(numbers, rows, columns)))
    for point in scene.findall("GCPList/GCP"):
        for key, cells in ("Pixel", columns), ("Line", rows):
            point.set(key, repr((float(point.attrib[key]) - first_edge(cells)) / cells.step))
    for item in scene.findall("Metadata[@domain='RPC']/MDI"):
        axis, _, meaning = item.attrib["key"].partition("_")
        if axis in ("LINE", "SAMP") and meaning in ("OFF", "SCALE"):
            cells = rows if axis == "LINE" else columns
            shift = cells.start if meaning == "OFF" else 0  # a sensor model counts from centres
            item.text = repr((float(str(item.text).split()[0]) - shift) / cells.step)

    every = scene.findall("VRTRasterBand")
    scene[:] = [part for part in scene if part not in every] + [every[k] for k in bands]
    for number, band in enumerate(scene.findall("VRTRasterBand"), 1):
        band.set("band", str(number))
        band[:] = [part for part in band if part.tag != "Histograms"]
        for metadata in band.findall("Metadata"):  # they are of the whole scene
            metadata[:] = [m for m in metadata if not m.get("key", "").startswith("STATISTICS_")]
    return text_of(scene)
