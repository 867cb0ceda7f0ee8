"""Reading and writing a geographic scene through rasterio, so that it is what GDAL sees.

The layout holds the scene's description as a VRT file, and the options to create it with.
"""

from __future__ import annotations

import math
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from ..._arrays.sizes import CHUNK_CELLS
from ..._arrays.types import Array
from ..lazy import window_of
from . import vrt
from .naming import EXACT, MASK_OF, image_variable, name_of, with_alpha_apart

#: Any other compression becomes Deflate, since a lossy one would add to the error.
LOSSLESS = ("LZW", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")
#: GDAL reads these sidecars whole, so what they hold comes back within the scene.
CARRIED = (".aux.xml", ".msk", ".ovr", ".tfw", ".tifw", ".tiffw", ".wld", ".rpb", "_rpc.txt")
CREATION_OPTIONS = {"COMPRESS", "PREDICTOR", "INTERLEAVE", "TILED", "BLOCKXSIZE", "BLOCKYSIZE"}
CREATION_OPTIONS |= {"NBITS", "ALPHA", "COPY_SRC_OVERVIEWS"}


@contextmanager
def _gdal() -> Iterator[None]:
    """Limit GDAL's cache, which by default may take a twentieth of the machine's memory."""
    with rasterio.Env(GDAL_CACHEMAX=2**26, GDAL_TIFF_INTERNAL_MASK=True):
        yield


def _open(path: Path, *mode: str, **options: Any) -> Any:
    """The filter stays, because ``catch_warnings`` is not safe in threads."""
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    return rasterio.open(path, *mode, **options)


def _read_chunk(path: Path, level: int, masks: bool, block_info: Any = None) -> Array:
    rows, columns, (_, count) = block_info[None]["array-location"]
    window = Window.from_slices(rows, columns)
    bands = list(range(1, count + 1))
    overview = {"overview_level": level - 1} if level else {}
    with _gdal(), _open(path, **overview) as file:
        cells = (file.read_masks if masks else file.read)(bands, window=window)
        has_nodata = file.mask_flag_enums[0] == [MaskFlags.nodata]
        if cells.dtype.kind == "f" and has_nodata and math.isfinite(file.nodata):
            # GDAL also takes the floats next to the nodata value for missing.
            cells[file.read_masks(bands, window=window) == 0] = file.nodata
    return np.ascontiguousarray(np.moveaxis(cells, 0, -1))


def _lazy(path: Path, level: int, file: Any, n_masks: int = 0) -> da.Array:
    """(rows, columns, band) of the pixels or, with ``n_masks``, of the masks."""
    count = n_masks or file.count
    dtype = np.dtype(np.uint8 if n_masks else file.dtypes[0])
    rows, columns = window_of(file.shape, file.block_shapes[0], CHUNK_CELLS // file.count)
    chunks = da.core.normalize_chunks((rows, columns, -1), (*file.shape, count))
    task = partial(_read_chunk, path, level, bool(n_masks))
    return da.map_blocks(task, chunks=chunks, meta=np.empty((0, 0, 0), dtype), dtype=dtype)


def _count_masks(file: Any) -> int:
    """The masks that neither an alpha band nor one nodata value accounts for."""
    flags = set(file.mask_flag_enums[0])
    if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
        return 1
    return 0 if flags else int(file.count)


def _description(file: Any) -> str:
    with rasterio.MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(file, memory.name, driver="VRT")
        scene = vrt.parsed(memory.read().decode(errors="replace"))
    for band, owner in enumerate([scene, *scene.findall("VRTRasterBand")]):
        for domain in set(file.tag_namespaces(band)) - {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS"}:
            if not domain.startswith(("xml:", "json:")):
                vrt.add_metadata(owner, domain, file.tags(band, ns=domain))
    return vrt.text_of(scene)


def _creation_options(file: Any) -> dict[str, Any]:
    structure = file.tags(ns="IMAGE_STRUCTURE") | file.tags(1, ns="IMAGE_STRUCTURE")
    options = {key: structure[key] for key in ("INTERLEAVE", "PREDICTOR") if key in structure}
    if compression := structure.get("COMPRESSION"):
        options["COMPRESS"] = compression if compression in LOSSLESS else "DEFLATE"
    down, across = file.block_shapes[0]
    options["BLOCKYSIZE"] = down
    is_cloud_optimised = structure.get("LAYOUT") == "COG"
    if across != file.width or is_cloud_optimised or (down == across and not down % 16):
        options |= {"TILED": "YES", "BLOCKXSIZE": across}
    if "NBITS" in structure and np.dtype(file.dtypes[0]).kind == "u":
        options["NBITS"] = int(structure["NBITS"])
    if structure.get("ALPHA") == "PREMULTIPLIED":
        options["ALPHA"] = "PREMULTIPLIED"
    if is_cloud_optimised or file.overviews(1):
        options["COPY_SRC_OVERVIEWS"] = "YES"  # which also puts the directories first
    return options


def _attrs(file: Any, description: str) -> dict[str, Any]:
    attrs: dict[str, Any] = dict(EXACT) if ColorInterp.palette in file.colorinterp else {}
    if len(set(map(str, file.nodatavals))) > 1:
        raise ValueError(f"its bands have different nodata values, {file.nodatavals}")
    dtype = np.dtype(file.dtypes[0])
    if MaskFlags.all_valid in file.mask_flag_enums[0] or file.nodata is None:
        return attrs
    if dtype.kind in "iu" and dtype.itemsize == 8:  # rasterio gives a float, which may round
        text = vrt.parsed(description).findtext("VRTRasterBand/NoDataValue")
        attrs["_FillValue"] = dtype.type(int(str(text)))
    elif not math.isnan(file.nodata):
        attrs["_FillValue"] = dtype.type(file.nodata)
    return attrs


def read(path: Path, beside: set[Path]) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The variables and the layout. ``beside`` is left with the sidecars that are not carried."""
    variables = {}
    with _gdal(), _open(path) as file:
        if file.dtypes[0].startswith("complex"):
            raise ValueError(f"its pixels are {file.dtypes[0]}; save the two parts as bands")
        description = _description(file)
        layout = {"format": "gdal", "vrt": description, "options": _creation_options(file)}
        attrs = _attrs(file, description)
        n_masks = _count_masks(file)
        for level in range(len(file.overviews(1)) + 1):
            name = name_of(level)
            with _open(path, **({"overview_level": level - 1} if level else {})) as own:
                variables[name] = image_variable(_lazy(path, level, own), level, attrs)
                if n_masks:
                    masks = _lazy(path, level, own, n_masks)
                    marks = {MASK_OF: name, **EXACT}
                    variables[name_of(level, "mask")] = image_variable(masks, level, marks)
            if ColorInterp.alpha in file.colorinterp and file.count > 1 and n_masks < 2:
                with_alpha_apart(variables, name, file.colorinterp.index(ColorInterp.alpha))
        used = set(map(Path, file.files)) - {path}
    beside |= used
    beside -= {other for other in used if other.name.lower().endswith(CARRIED)}
    return variables, layout


def coordinates(path: Path) -> dict[str, Any]:
    """A scene's place as CF coordinates, if it has one."""
    try:
        with _open(path) as file:
            crs, transform, (height, width) = file.crs, file.transform, file.shape
    except rasterio.errors.RasterioError:
        return {}
    if crs is None:
        return {}
    attrs = {"crs_wkt": crs.to_wkt(), "GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, attrs)}
    if not transform.b and not transform.d:
        coords["y"] = transform.f + transform.e * (np.arange(height) + 0.5)
        coords["x"] = transform.c + transform.a * (np.arange(width) + 0.5)
    return coords


class _WindowWriter:
    """An open file as a target of ``dask.array.store``, for chunks (rows, columns, band)."""

    def __init__(self, file: Any, is_mask: bool) -> None:
        self._file = file
        self._is_mask = is_mask

    def __setitem__(self, box: tuple[slice, ...], cells: Array) -> None:
        window = Window.from_slices(*box[:2])
        if self._is_mask:
            self._file.write_mask(cells[..., 0], window=window)
        else:
            self._file.write(np.moveaxis(cells, -1, 0), window=window)


def _write_plain(path: Path, cells: da.Array, mask: da.Array | None = None) -> None:
    height, width, count = cells.shape
    form = {"dtype": cells.dtype.name, "tiled": True, "photometric": "MINISBLACK"}
    with _open(path, "w", driver="GTiff", width=width, height=height, count=count, **form) as file:
        for array, is_mask in (cells, False), (mask, True):
            if array is not None:
                target = _WindowWriter(file, is_mask)
                da.store(array.rechunk({2: -1}), target, threading.Lock(), scheduler="threads")


def write(
    path: Path, levels: Sequence[da.Array], masks: Sequence[da.Array], layout: dict[str, Any]
) -> None:
    """The scene and then its overviews, each (rows, columns, band), with their masks if any.

    GDAL makes a file with overviews only as a copy, so the pixels first go to plain files.
    """
    options = {key: value for key, value in layout["options"].items() if key in CREATION_OPTIONS}
    n_masks = masks[0].shape[-1] if masks else 0
    with _gdal(), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        files = [Path(folder, f"{level}.tif") for level in range(len(levels))]
        for level, file in enumerate(files):
            # GDAL takes the mask of an overview from the overview's own file.
            _write_plain(file, levels[level], masks[level] if level and n_masks == 1 else None)
            if n_masks:
                _write_plain(file.with_suffix(".mask.tif"), masks[level])
        scene = Path(folder, "scene.vrt")
        scene.write_text(vrt.with_sources(layout["vrt"], files, n_masks), encoding="utf-8")
        options |= {"BIGTIFF": "IF_SAFER", "COPY_SRC_MDD": "YES"}
        with _open(scene) as source, rasterio.Env(GDAL_TIFF_INTERNAL_MASK=n_masks < 2):
            rasterio.shutil.copy(source, path, driver="GTiff", **options)
