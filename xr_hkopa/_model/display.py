"""A model as a short table, for a terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Sequence

from .._arrays.terms import Term

MAX_ROWS = 12
HEADER = ("term", "scale", "config", "tile", "n_params")


def sizes(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _rows(terms: Sequence[Term]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        (str(i), f"{t.scale:.6g}", sizes(t.config), sizes(t.b.shape), f"{t.n_params:,}")
        for i, t in enumerate(terms)
    ]
    if len(rows) > MAX_ROWS:
        rows[MAX_ROWS - 3 : -2] = [("...",) * len(HEADER)]
    return rows


def as_text(title: str, terms: Sequence[Term]) -> str:
    table = [HEADER, *_rows(terms)] if terms else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([title, *("  ".join(map(str.rjust, row, widths)) for row in table)])


def as_html(title: str, terms: Sequence[Term]) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in _rows(terms))
    return (
        f"<div><p>{title}</p>"
        f"<table><thead>{line('th', HEADER)}</thead><tbody>{body}</tbody></table></div>"
    )
