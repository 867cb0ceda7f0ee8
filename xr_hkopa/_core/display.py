"""A model as a short table, for a terminal and for a notebook."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .model import KroneckerSum

MAX_ROWS = 12
HEADER = ("term", "scale", "config", "tile", "n_params")


def sizes(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _title(model: KroneckerSum) -> str:
    count = len(model.terms)
    facts = [
        f"{count} term{'s' * (count != 1)}",
        f"{model.n_params:,} parameters ({model.n_params / math.prod(model.shape):.1%})",
    ]
    if model.offset:
        facts.append(f"offset {model.offset:.6g}")
    if model.stop_reason:
        facts += [f"rel_error {model.rel_error:.4g}", f"stop_reason {model.stop_reason!r}"]
    return f"KroneckerSum {sizes(model.shape)}: {', '.join(facts)}"


def _rows(model: KroneckerSum) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        (str(i), f"{t.scale:.6g}", sizes(t.config), sizes(t.b.shape), f"{t.n_params:,}")
        for i, t in enumerate(model.terms)
    ]
    if len(rows) > MAX_ROWS:
        rows[MAX_ROWS - 3 : -2] = [("...",) * len(HEADER)]
    return rows


def as_text(model: KroneckerSum) -> str:
    table = [HEADER, *_rows(model)] if model.terms else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([_title(model), *("  ".join(map(str.rjust, row, widths)) for row in table)])


def as_html(model: KroneckerSum) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in _rows(model))
    return (
        f"<div><p>{_title(model)}</p>"
        f"<table><thead>{line('th', HEADER)}</thead><tbody>{body}</tbody></table></div>"
    )
