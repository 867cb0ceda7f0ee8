"""Writing a Dataset as an image file, or as a folder of them."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..casting import as_stored
from .naming import DEPTH, FILE, LAYOUT, MASK_OF, is_tiff, plane_dims, with_alpha_joined


def _layout(dataset: xr.Dataset) -> Any:
    """That of the first file, if the data came from any."""
    return json.loads(str(dataset[LAYOUT].values.flat[0])) if LAYOUT in dataset.coords else {}


def _pixels(array: xr.DataArray, bits: int | None) -> da.Array:
    """(*pages, rows, columns, band), in the type of the file that they came from."""
    depth = np.dtype(array.attrs.get(DEPTH, array.dtype))
    fill = (array.encoding | array.attrs).get("_FillValue") if DEPTH in array.attrs else None
    if "_FillValue" in array.attrs and array.dtype == depth:
        fill = None  # the cells were never masked, so a NaN among them is the file's own
    cells = as_stored(da.atleast_2d(da.asarray(array.data)), depth, fill, bits)
    return cells if len(plane_dims(array)) == 3 else cells[..., None]


def _write_scene(dataset: xr.Dataset, path: Path, layout: dict[str, Any]) -> None:
    from . import geotiff, vrt

    levels = []
    masks = []
    for array in dataset.data_vars.values():
        if MASK_OF in array.attrs:
            masks.append(_pixels(array, None))
        else:
            levels.append(_pixels(array, layout["options"].get("NBITS")))
    if not levels or levels[0].ndim > 3:
        raise ValueError("a GeoTIFF holds one scene; for a stack, write a folder, or use --isel")
    height, width, count = levels[0].shape
    scene = vrt.parsed(layout["vrt"])
    described = scene.get("rasterYSize"), scene.get("rasterXSize")
    if described != (str(height), str(width)) or len(scene.findall("VRTRasterBand")) != count:
        raise ValueError("these pixels are not the scene that was read; write .nc or .zarr")
    geotiff.write(path, levels, masks, layout)


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write one file, from a Dataset of images or from any single variable."""
    from . import conversions, photos, tiff_writer

    dataset = with_alpha_joined(dataset)
    layout = _layout(dataset)
    if layout.get("format") == "gdal":
        if is_tiff(path):
            return _write_scene(dataset, path, layout)
        if any(tag in layout["vrt"] for tag in ("<SRS", "<GCPList", "<ColorTable")):
            raise ValueError(f"a {path.suffix} file cannot hold georeferencing; write .tif or .nc")
        layout = {}
    bits = {kind: layout["settings"][k]["bitspersample"] for kind, _, k in layout.get("pages", ())}
    arrays = [_pixels(array, bits.get(k)) for k, array in enumerate(dataset.data_vars.values())]
    counts = [
        sum(kind == k for kind, _, _ in layout["pages"]) * n
        for k, n in enumerate(layout.get("depths", ()))
    ]
    if is_tiff(path) and counts == [math.prod(array.shape[:-3]) for array in arrays]:
        return tiff_writer.write(path, arrays, layout)
    if len(arrays) > 1:
        raise ValueError(
            f"this file holds one variable; choose one of {list(dataset.data_vars)} with --var"
        )
    if is_tiff(path):
        return tiff_writer.write(path, arrays, conversions.for_tiff(arrays[0].shape, layout))
    cells = arrays[0]
    if not layout and cells.ndim == 4 and cells.shape[-1] == 1 and cells.shape[-2] <= 4:
        cells = cells[..., 0]  # a short last dimension is colour, whatever its name
    photos.write(path, *conversions.for_photo(cells.compute(), layout, path.suffix.lower()))


def write_folder(dataset: xr.Dataset, folder: Path) -> None:
    """A file for each step of the first dimension. PNG stands in for JPEG, which adds error."""
    dataset = dataset.assign_coords(
        {n: c.compute() for n, c in dataset.coords.variables.items() if c.chunks}
    )
    first = next(iter(dataset.data_vars.values()))
    dim = first.dims[0]
    count = len(first)
    fits = np.dtype(first.attrs.get(DEPTH, first.dtype)).name in ("uint8", "uint16")
    fits &= first.ndim == 3 or (first.ndim == 4 and first.shape[-1] <= 4)
    layout = _layout(dataset)
    is_plain = fits and layout.get("format") not in ("tiff", "gdal")
    names = [f"{k:0{len(str(count))}d}{'.png' if is_plain else '.tif'}" for k in range(count)]
    if FILE in dataset.coords:
        given = [Path(Path(str(name)).name) for name in dataset[FILE].values]
        given = [
            p if p.suffix.lower() in (".png", ".tif", ".tiff") else Path(f"{p.stem}.png")
            for p in given
        ]
        distinct = len({str(path).lower() for path in given}) == count
        names = [
            str(p) if distinct else f"{Path(n).stem}_{p}" for n, p in zip(names, given, strict=True)
        ]
    folder.mkdir()
    # The frames of one chunk are computed together, unless they are too large for that.
    step = max(first.variable.chunksizes.get(dim, (1,)))
    step = max(min(step, 2**28 * count // first.nbytes), 1)
    for start in range(0, count, step):
        some = dataset.isel({dim: slice(start, start + step)})
        some = some.compute() if step > 1 else some
        for k in range(some.sizes[dim]):
            write(some.isel({dim: k}), folder / names[start + k])
