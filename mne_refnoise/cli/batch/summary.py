"""The table of a study, as a page and as a CSV file that is safe in a spreadsheet.

That file is also the record, for the next run, of how each output was made.
"""

from __future__ import annotations

import csv
import html
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import quote

import mne

from ...core.messages import counted
from ...core.outputs import check_output, safe_output
from ...core.tables import cell_text
from ...io.text import decoded

Row: TypeAlias = dict[str, Any]

_FIRST_COLUMNS = (
    *("input", "output", "status", "change_db", "worst_band_db"),
    *("seconds", "method", "message"),
)
COLUMNS = (*_FIRST_COLUMNS, "fitted_on", "options", "input_checksum")
# Side by side, all columns would not fit on a screen.
_PAGE_TABLES = {
    "Summary": ("status", "change_db", "worst_band_db", "method"),
    "Warnings and errors": ("status", "message"),
    "Outputs": ("output", "fitted_on", "options", "seconds"),
}
_ENCODING = "utf-8-sig"  # Excel needs the mark to see UTF-8
_FORMULA = r"\s*[=+\-@]"


def read_summary(path: Path, overwrite: bool) -> list[Row]:
    """Return the rows of an earlier run; any other file may not be replaced unasked."""
    text, _ = decoded(path.read_bytes() if path.is_file() else b"")
    header, *lines = text.splitlines() or [""]
    names = re.findall(r"\w+", header)
    is_ours = tuple(names[: len(_FIRST_COLUMNS)]) == _FIRST_COLUMNS
    check_output(path, overwrite or is_ours)
    # A spreadsheet saves it with the separator of its locale.
    rows = csv.reader(lines, delimiter=max(",;\t", key=header.count))
    return [
        dict.fromkeys(COLUMNS, "") | dict(zip(names, map(_value, row), strict=False))
        for row in (rows if is_ours else [])
    ]


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Some locales split at semicolons, and would see a new cell begin after one.
    text = re.sub(r";(?=[\s\"]*[=+\-@])", ";'", cell_text(value))
    return f"'{text}" if re.match(_FORMULA, text) else text


def _value(cell: str) -> Any:
    if re.fullmatch(r"-?\d+([.,]\d+)?", cell):
        return float(cell.replace(",", "."))
    return re.sub(r"(^|;)'(?=[\s\"]*[=+\-@])", r"\1", cell)


def write_summary(path: Path, rows: Sequence[Row]) -> None:
    """Write a row for each file; no text in it can be taken for a formula."""
    with (
        safe_output(path, overwrite=True) as draft,
        draft.open("w", encoding=_ENCODING, newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        writer.writerows([_cell(row.get(name)) for name in COLUMNS] for row in rows)


def report_file(output: Path) -> Path:
    """Return where a study keeps the report on one of its outputs."""
    return output.with_name(f"{output.name}.html")


def write_page(path: Path, rows: Sequence[Row], folder: Path) -> None:
    """Show the rows, with links to the reports on the outputs in `folder`."""
    from ...quality.report import html_table, write_html

    page = mne.Report(title=counted(len(rows), "recording"))
    for title, names in _PAGE_TABLES.items():
        shown = [row for row in rows if "message" not in names or row["message"]]
        if shown:
            table = [{name: row[name] for name in ("input", *names)} for row in shown]
            page.add_html(html_table(table), title)
    links = ""
    for row in rows:
        if row["output"] and (report := report_file(folder / row["output"])).is_file():
            address = quote(os.path.relpath(report, path.parent).replace(os.sep, "/"))
            links += f'<li><a href="{address}">{html.escape(row["output"])}</a></li>'
    if links:
        page.add_html(f"<ul>{links}</ul>", "Reports")
    write_html(page, path, overwrite=True)
