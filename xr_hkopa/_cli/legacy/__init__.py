"""Images as the first stores held them, so that those can still be checked and appended to.

They had alpha as a band, masks as pages, and the axes of an OME-TIFF as ``page``, ``page_1``...
"""

from __future__ import annotations

from collections.abc import Collection, Hashable

import xarray as xr

from ..._files.pictures import naming


def _page_names(dataset: xr.Dataset) -> dict[str, Hashable]:
    """The axes of an OME-TIFF, by their old names."""
    names: dict[str, Hashable] = {}
    for name in naming.images_in(dataset):
        array = dataset[name]
        pages = [dim for dim in array.dims if dim not in ("frame", *naming.plane_dims(array))]
        for number, dim in enumerate(pages):
            _, of, image = str(dim).partition("_of_")
            names[naming.name_of(number, "page") + of + image] = dim
    return {old: new for old, new in names.items() if old != new}


def like_stored(
    images: xr.Dataset, variables: Collection[str], dims: Collection[Hashable]
) -> xr.Dataset:
    """The images as a store with these variables and dimensions holds them."""
    if "alpha" not in variables:
        images = naming.with_alpha_joined(images)
    return images.rename({new: old for old, new in _page_names(images).items() if old in dims})


def holds_masks_as_pages(images: xr.Dataset, variables: Collection[str]) -> bool:
    return "mask" in images and "mask" not in variables
