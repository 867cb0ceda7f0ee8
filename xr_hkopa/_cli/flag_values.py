"""From the text of a flag to its value. argparse names these functions in its errors."""

from __future__ import annotations

import argparse
import json
from typing import Any


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[int]:
    return list(map(int, names(text)))


def configs(text: str) -> list[tuple[int, ...]]:
    return [tuple(map(int, config.lower().split("x"))) for config in names(text)]


def number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def criterion(text: str) -> str | float:
    return text if text.isalpha() else float(text)


def lengths(text: str) -> dict[str, int]:
    return {dim: int(size) for dim, _, size in (pair.partition("=") for pair in names(text))}


def selection(text: str) -> dict[str, slice | int]:
    found: dict[str, slice | int] = {}
    for dim, _, key in (pair.partition("=") for pair in names(text)):
        ends = [int(end) if end.strip() else None for end in key.split(":")]
        found[dim] = slice(*ends) if ":" in key else int(key)
        if len(ends) == 3 and ends[2] == 0:
            raise ValueError("a step of zero")
    return found


def blocks(text: str) -> str | dict[str, int]:
    return text if text == "auto" else lengths(text)


def _one_bound(text: str) -> Any:
    """A number, or one for each step of a dimension, as in level:0.1:0.2:0.5."""
    dim, *numbers = text.split(":")
    if not numbers:
        return float(text)
    import xarray as xr

    return xr.DataArray(list(map(float, numbers)), dims=dim)


def bound(text: str) -> Any:
    if "=" not in text:
        return _one_bound(text)
    pairs = (pair.partition("=") for pair in names(text))
    return {name: _one_bound(value) for name, _, value in pairs}


def region(text: str) -> str | dict[str, slice]:
    if text == "auto":
        return text
    return {
        dim: key if isinstance(key, slice) else slice(key, key + 1 or None)
        for dim, key in selection(text).items()
    }


def values(text: str) -> list[float]:
    return [int(name) if name.lstrip("-").isdigit() else float(name) for name in names(text)]


def options(text: str) -> dict[str, Any]:
    if text.lstrip().startswith("{"):
        try:
            return dict(json.loads(text))
        except ValueError as error:  # argparse would print the text, which may hold secrets
            raise argparse.ArgumentTypeError(f"it is not JSON: {error}") from None
    return {key: switch(value) for key, _, value in (pair.partition("=") for pair in names(text))}


def switch(text: str) -> str | bool:
    return {"true": True, "false": False}.get(text.lower(), text)
