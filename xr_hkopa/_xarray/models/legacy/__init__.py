"""Reading what only models of formats 1 and 2 have."""

from __future__ import annotations

from typing import Any


def with_kind(fields: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 store no kind, so theirs is found here."""
    if fields.pop("large", False):
        return {"kind": "large"} | fields
    return {"kind": "blocks" if fields.get("block") else "dense"} | fields
