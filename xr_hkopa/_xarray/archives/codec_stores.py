"""What a manifest would say of a store that was written with ``Codec`` or ``Compressor``."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from ..._codec.settings import CodecSettings
from ..._codec.targets import KINDS
from ..._store.manifest import Entry, Manifest
from ..fields import qualified


def _entry(variable: xr.Variable, group: str, is_coordinate: bool) -> Entry:
    encoding = variable.encoding
    codecs = [encoding.get("serializer"), *(encoding.get("compressors") or ())]
    codec = next((each for each in codecs if isinstance(each, CodecSettings)), None)
    dims = tuple(map(str, variable.dims))
    chunks = tuple(encoding.get("chunks") or (max(size, 1) for size in variable.shape))
    labels = {"group": group, "coordinate": is_coordinate}
    if codec is None:
        return Entry(dims, variable.shape, variable.dtype.str, chunks, labels=labels)
    # Each chunk meets an RMSE by itself, and so does the whole.
    bounds = {kind: getattr(codec, kind) for kind in KINDS if getattr(codec, kind) is not None}
    keep = tuple(codec.keep_values)
    return Entry(
        dims,
        variable.shape,
        variable.dtype.str,
        chunks,
        dims,
        bounds,
        bounds,
        keep=keep,
        labels=labels,
    )


def manifest_of(groups: Mapping[str, xr.Dataset]) -> Manifest | None:
    """None if no array uses our codec."""
    variables = {
        qualified(group, name): _entry(variable, group, name in dataset.coords)
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
    }
    uses_codec = any(entry.target for entry in variables.values())
    return Manifest(variables, {group: {} for group in groups}) if uses_codec else None
