"""The TSV and JSON files of a dataset, as editors and spreadsheets leave them."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ...core.messages import listed, warn
from ...core.outputs import safe_output
from ..errors import check_present
from ..text import decoded

Table: TypeAlias = list[dict[str, str]]

MISSING = "n/a"
# The columns that we act on, which are also found if spelt like "Trial Type".
_KNOWN_COLUMNS = (
    *("name", "type", "units", "status"),
    *("onset", "duration", "trial_type", "value"),
    *("filename", "acq_time", "participant_id"),
)


def _read_text(path: Path) -> str:
    check_present(path)
    text, is_unicode = decoded(path.read_bytes())
    if not is_unicode:
        warn(f"{path.name} is not in UTF-8, as BIDS requires; read as Windows-1252.")
    return text


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON sidecar."""
    try:
        content = json.loads(_read_text(path), parse_constant=lambda _: MISSING)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Mend it.") from error
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold one JSON object, in braces. Mend it.")
    return content


def _cells(line: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter="\t", strict=True))
    except csv.Error:  # the quotation marks are part of the text
        cells = line.split("\t")
    return [cell.strip() for cell in cells]


def _column(name: str) -> str:
    plain = re.sub(r"[\s-]", "_", name.lower())
    return plain if plain in _KNOWN_COLUMNS else name


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read a TSV file that must have some columns; an empty cell becomes ``n/a``."""
    lines = enumerate(map(_cells, re.split(r"\r\n?|\n", _read_text(path))), start=1)
    rows = [(number, cells) for number, cells in lines if any(cells)]
    if not rows:
        return []
    header = [_column(name) for name in rows[0][1]]
    while not header[-1]:
        header.pop()
    if any(header.count(name) != 1 for name in {*required, *header} - {""}):
        raise ValueError(
            f"{path} must start with a line of distinct column names, separated by "
            f"tabs, with {listed(required)} among them. It has {listed(header)}."
        )
    table = []
    for number, cells in rows[1:]:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ValueError(
                f"Line {number} of {path} has {len(cells)} cells for {len(header)} "
                "columns. Separate them by tabs, and write n/a in empty ones."
            )
        named = zip(header, cells, strict=False)
        table.append({name: cell or MISSING for name, cell in named if name})
    return table


def is_missing(value: Any) -> bool:
    """Tell BIDS's ``n/a``, and what other programs write in its place."""
    return str(value).lower() in (MISSING, "na", "#n/a", "nan", "null", "none", "")


def table_text(table: Table) -> str:
    """Spell rows as the content of a TSV file."""
    columns = list(dict.fromkeys(name for row in table for name in row))
    rows = [columns, *([row.get(name, MISSING) for name in columns] for row in table)]
    return "".join(
        "\t".join(re.sub(r"[\t\r\n]", " ", cell) for cell in row) + "\n" for row in rows
    )


def write_text(path: Path, text: str) -> None:
    """Write or replace a sidecar, whole or not at all."""
    with safe_output(path, overwrite=True) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write or replace a JSON sidecar."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")
