"""Cells to bytes and back, for one chunk. ``docs/formats.md`` specifies the bytes."""
