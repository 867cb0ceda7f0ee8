"""What a command prints. Secrets are hidden, and names stay text whatever characters they hold."""

from __future__ import annotations

import json
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, TextIO
from urllib.parse import unquote

#: The password of a URL, and its query, which may hold a signed token.
_PASSWORD = re.compile(r"(?<=://)([^/:@\s]*):([^/\s]+)@")
_QUERY = re.compile(r"(://[^\s?'\"]*\?)([^\s'\"]+)")
HIDDEN = "***"


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _texts_in(item)
    elif isinstance(value, str):
        yield value


def without_url_secrets(text: str) -> str:
    return _QUERY.sub(rf"\1{HIDDEN}", _PASSWORD.sub(rf"\1:{HIDDEN}@", text))


def _number(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key}: {_number(item)}" for key, item in value.items()) + ")"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_number, value))})"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _line(facts: dict[str, Any]) -> str:
    own_lines = ("kind", "variables", "output", "kept", "notes", "labels")
    shown = {
        key: value for key, value in facts.items() if key not in own_lines and value is not None
    }
    return ", ".join(f"{key} {_number(value)}" for key, value in shown.items())


class Printer:
    def __init__(self, names: Iterable[str | None] = (), options: Iterable[Any] = ()) -> None:
        """``names`` may be URLs with passwords. Every value among the ``options`` is a secret."""
        passwords = [match[2] for name in names for match in _PASSWORD.finditer(name or "")]
        secrets = {*passwords, *map(unquote, passwords), *_texts_in(list(options))} - {""}
        # A short secret is hidden only as a whole word, or it would be taken out of every other.
        patterns = [
            re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)"
            for secret in sorted(secrets, key=len, reverse=True)
        ]
        self._secrets = re.compile("|".join(patterns)) if patterns else None

    def _hidden(self, text: str) -> str:
        text = without_url_secrets(text)
        return self._secrets.sub(HIDDEN, text) if self._secrets else text

    def line(self, text: str, stream: TextIO | None = None) -> None:
        stream = stream or sys.stdout
        escaped = "".join(
            ascii(letter)[1:-1]
            if unicodedata.category(letter) in ("Cc", "Cf", "Cs", "Zl", "Zp")
            else letter
            for letter in self._hidden(text)
        )
        encoding = stream.encoding or "utf-8"
        print(escaped.encode(encoding, "backslashreplace").decode(encoding), file=stream)

    def complain(self, text: str) -> None:
        self.line(f"xr-hkopa: {text}", sys.stderr)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): self._plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self._plain, value))
        if isinstance(value, str):
            return self._hidden(value)
        if isinstance(value, float) and not math.isfinite(value):
            return None  # JSON has no NaN
        return value

    def as_json(self, facts: dict[str, Any]) -> None:
        print(json.dumps(self._plain(facts)))

    def as_text(self, facts: dict[str, Any]) -> None:
        for name, variable in facts.get("variables", {}).items():
            self.line(f"  {name}: {_line(variable)}")
        for dim, labels in facts.get("labels", {}).items():
            self.line(f"  {dim} runs from {labels['first']} to {labels['last']}")
        if facts.get("kept"):
            self.line(f"  kept exactly: {', '.join(facts['kept'])}")
        for note in facts.get("notes", ()):
            self.line(note)
        title = f"wrote {facts['output']}" if "output" in facts else facts["kind"]
        self.line(f"{title}: {_line(facts)}")
