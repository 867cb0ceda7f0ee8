"""What a manifest would say of a store that was written with ``Codec`` or ``Compressor``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from ..._codec.settings import CodecSettings
from ..._store.manifest import Entry, Manifest
from ..fields import qualified


def _entry(variable: xr.Variable, group: str, is_coordinate: bool) -> Entry:
    encoding = variable.encoding
    codecs = [encoding.get("serializer"), *(encoding.get("compressors") or ())]
    codec = next((each for each in codecs if isinstance(each, CodecSettings)), None)
    dims = tuple(map(str, variable.dims))
    chunks = tuple(encoding.get("chunks") or (max(size, 1) for size in variable.shape))
    labels = {"group": group, "coordinate": is_coordinate}
    entry = Entry(dims, variable.shape, variable.dtype.str, chunks, labels=labels)
    if codec is None:
        return entry
    # Each chunk meets an RMSE by itself, and so does the whole.
    bounds = codec._bounds
    return replace(entry, fitted=dims, target=bounds, stated=bounds, keep=tuple(codec.keep_values))


def manifest_of(groups: Mapping[str, xr.Dataset]) -> Manifest | None:
    """None if no array uses our codec."""
    variables = {
        qualified(group, name): _entry(variable, group, name in dataset.coords)
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
    }
    uses_codec = any(entry.target for entry in variables.values())
    return Manifest(variables, {group: {} for group in groups}) if uses_codec else None
