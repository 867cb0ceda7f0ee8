"""What a new archive finds in its store, and which keys it may remove."""

from __future__ import annotations

import json

from . import RECORD_GROUP as FOLDER
from .archive import Archive
from .errors import DamagedArchiveError
from .keys import NODE, ZARR_ROOTS, Keys, is_torn
from .legacy import log
from .legacy.archive import OldArchive, find_old
from .transaction import Transaction


def transaction_on(keys: Keys, overwrite: bool, is_patient: bool) -> Transaction:
    try:
        return Transaction(keys, is_patient)
    except DamagedArchiveError:
        if not overwrite:
            raise
        keys.delete_folder(FOLDER)  # nothing can be read through it, and the arrays stay whole
        return Transaction(keys)


def current_archive(transaction: Transaction) -> Archive | OldArchive | None:
    """The archive on which a transaction builds."""
    if transaction.base.archive is None:
        return find_old(transaction.keys, is_writer=True)
    documents = transaction.steady_documents()
    return Archive(transaction.base, transaction.staging, documents)


def _own_keys(archive: Archive | OldArchive) -> list[str]:
    if isinstance(archive, OldArchive):
        return archive.own_keys()
    arrays = archive.documents.nodes("array")
    starts = tuple(f"{path}/c/" for path in arrays)
    scalars = {f"{path}/c" for path in arrays}
    chunks = (key for key in archive.keys.under() if key.startswith(starts) or key in scalars)
    return [*archive.documents.by_key, *chunks]


def _is_blank(keys: Keys, found: list[str]) -> bool:
    """Whether there is only an empty group, or what an older release left of a first write."""
    if [key for key in found if not key.startswith(f"{log.FOLDER}/")] != [NODE]:
        return False
    root = keys.get(NODE) or b""
    if is_torn(root):
        return True
    try:
        document = json.loads(root)
        attributes = document.get("attributes") or {}
        is_unfinished = log.KEY in attributes and not attributes[log.KEY]["generation"]
        return document["node_type"] == "group" and (is_unfinished or not attributes)
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def keys_to_replace(transaction: Transaction, overwrite: bool) -> list[str]:
    """The keys that a new archive takes the place of, if it may."""
    keys = transaction.keys
    try:
        archive = current_archive(transaction)
    except DamagedArchiveError:
        if not overwrite:
            raise
        archive = None
    if archive is not None:
        if not overwrite:
            raise FileExistsError(f"the archive {keys} already exists; pass mode='w' to replace it")
        return _own_keys(archive)
    # A write that was killed may have left a temporary file.
    found = [
        key
        for key in keys.under()
        if not key.startswith(f"{FOLDER}/") and not key.endswith(".partial")
    ]
    if _is_blank(keys, found):
        return [key for key in found if key != NODE]
    if found and not set(ZARR_ROOTS) & set(found):
        raise FileExistsError(f"{keys} exists and is not a Zarr store, so it is never replaced")
    if found and not overwrite:
        raise FileExistsError(f"{keys} already exists; pass mode='w' to replace it")
    return found
