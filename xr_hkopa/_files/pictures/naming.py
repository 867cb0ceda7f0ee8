"""The variables and coordinates by which a Dataset stands for image files."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr

from ..._xarray.fields import OwnDims

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
#: This attribute holds the type of the pixels, so that a reconstruction is saved at that depth.
DEPTH = "image_dtype"
#: These coordinates hold each file's layout, which is all but its pixels as JSON, and its name.
LAYOUT = "image_layout"
FILE = "image_file"
#: These attributes mark palette indices, masks and labels, which are stored losslessly.
EXACT = {"flag_meanings": "palette_or_mask"}
#: On an alpha band or a mask, this attribute names its image. The other gives the band's number.
MASK_OF = "image_mask_of"
ALPHA_BAND = "image_alpha_band"


def is_image(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def is_tiff(path: Path) -> bool:
    return path.suffix.lower().startswith(".tif")


def in_natural_order(paths: list[Path]) -> list[Path]:
    """frame2 comes before frame10."""
    return sorted(paths, key=lambda p: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(p)))


def name_of(number: int, stem: str = "image") -> str:
    return f"{stem}_{number}" if number else stem


def image_variable(
    cells: Any, number: int, attrs: dict[str, Any], pages: Collection[str] = ()
) -> xr.Variable:
    """A variable from (*pages, rows, columns, band).

    Each image of a file has dimensions of its own.
    """
    pages = pages or [name_of(k, "page") for k in range(cells.ndim - 3)]
    suffix = f"_of_{number}" if number else ""
    dims = [dim + suffix for dim in (*pages, "y", "x", "band")]
    variable = xr.Variable(dims, cells, {DEPTH: cells.dtype.name, **attrs})
    return variable[..., 0] if cells.shape[-1] == 1 else variable


def plane_dims(array: xr.DataArray | xr.Variable) -> tuple[Hashable, ...]:
    """The rows, the columns and any bands."""
    has_bands = array.ndim > 2 and str(array.dims[-1]).startswith("band")
    return array.dims[-3:] if has_bands else array.dims[-2:]


def images_in(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name, array in dataset.data_vars.items() if DEPTH in array.attrs]


def own_dims(dataset: xr.Dataset, named: Collection[Hashable]) -> OwnDims:
    """The dimensions to fit of each image. Palettes and masks are left out unless ``named``."""
    return OwnDims(
        (name, plane_dims(dataset[name]))
        for name in images_in(dataset)
        if name in named or "flag_meanings" not in dataset[name].attrs
    )


def with_alpha_apart(variables: dict[str, xr.Variable], name: str, band: int) -> None:
    """An alpha band says which cells are valid, so it becomes a lossless variable of its own."""
    image = variables[name]
    alpha = image[..., band]
    alpha.attrs = {DEPTH: image.attrs[DEPTH], MASK_OF: name, ALPHA_BAND: band, **EXACT}
    variables[name] = image[..., [k for k in range(image.shape[-1]) if k != band]]
    variables[name.replace("image", "alpha")] = alpha


def with_alpha_joined(dataset: xr.Dataset) -> xr.Dataset:
    for name, alpha in dataset.data_vars.variables.items():
        if ALPHA_BAND not in alpha.attrs or alpha.attrs[MASK_OF] not in dataset:
            continue
        image = dataset.variables[alpha.attrs[MASK_OF]]
        band = min(int(alpha.attrs[ALPHA_BAND]), image.shape[-1])
        cells = da.asarray(image.data)
        parts = [cells[..., :band], da.asarray(alpha.data)[..., None], cells[..., band:]]
        joined = da.concatenate([part.astype(image.dtype) for part in parts if part.size], -1)
        whole = xr.Variable(image.dims, joined.rechunk({-1: -1}), image.attrs, image.encoding)
        others = {n: v for n, v in dataset.data_vars.variables.items() if n != name}
        dataset = xr.Dataset(others | {alpha.attrs[MASK_OF]: whole}, dataset.coords, dataset.attrs)
    return dataset
