"""Tables, as lists of dicts, for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any


def cell_text(value: Any) -> str:
    """Spell one value on one line, without control characters."""
    text = f"{value:g}" if isinstance(value, float) else "" if value is None else value
    return "".join(c if c.isprintable() else " " for c in str(text))


def as_text(rows: Sequence[dict[str, Any]]) -> str:
    """Lay rows out in columns, with numbers to the right."""
    columns = []
    for name in rows[0] if rows else ():
        cells = [name, *(cell_text(row[name]) for row in rows)]
        align = str.rjust if isinstance(rows[0][name], Real) else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
