"""Moving the variables of an archive of formats 1 to 3 into the arrays of the current one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ...._arrays.geometry import boxes, regular_edges
from ...._store.chunking import plain_chunks
from ...._store.legacy.archive import OldArchive
from ...._store.manifest import Entry, Manifest, array_document, path_of
from ...._store.staging import Staging
from ...._store.writing import chunk_keys
from ..cells import FORM, from_cells, stored_dtype, to_cells


def _plain_entry(
    archive: OldArchive, name: str, old: Entry
) -> tuple[Entry, Callable[..., np.ndarray]]:
    """The entry of a variable that is no field, and a function that gives its cells in a box."""
    entry = replace(old, chunks=plain_chunks(old.shape, 0))
    if np.dtype(old.dtype).kind not in "mMO" and not old.labels["calendar"]:
        return entry, lambda box: archive.read(name, [np.arange(s.start, s.stop) for s in box])
    values = from_cells(archive.read(name, list(map(np.arange, old.shape))), old.labels)
    cells, form = to_cells(name, xr.Variable(old.dims, values))
    labels = {key: value for key, value in old.labels.items() if key not in FORM} | form
    return replace(entry, dtype=stored_dtype(cells, form), labels=labels), cells.__getitem__


def migrated(
    archive: OldArchive, manifest: Manifest
) -> tuple[Manifest, Callable[[Staging], list[str]]]:
    """The manifest in the current format, and a function that stages its chunks and names them."""
    old = archive.manifest.variables
    others = {
        name: _plain_entry(archive, name, entry) for name, entry in old.items() if not entry.target
    }

    def stage(staging: Staging) -> list[str]:
        keys = []
        for name, entry in old.items():
            path = path_of(name)
            if entry.target:
                for index, data in archive.chunks_of(name):
                    keys.append(entry.chunk_key(path, index))
                    staging.put(keys[-1], data)
                continue
            entry, cells_in = others[name]
            array = staging.array(path, array_document(entry, {}))
            for box in boxes(regular_edges(entry.shape, entry.chunks)):
                array[box] = cells_in(box)
                keys += chunk_keys(path, array, box)
        return keys

    variables = manifest.variables | {name: entry for name, (entry, _) in others.items()}
    return replace(manifest, variables=variables), stage
