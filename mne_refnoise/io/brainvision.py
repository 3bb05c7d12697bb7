"""BrainVision headers as renaming and text editors leave them."""

from __future__ import annotations

import re
from pathlib import Path

from ..core.messages import warn
from .text import decoded


def _tidied(path: Path) -> tuple[str, bool]:
    """Return a file's text, and whether MNE reads it as it is, in any locale."""
    data = path.read_bytes()
    text, _ = decoded(data, (field(data.decode("latin-1"), "Codepage") or "").strip())
    # The comment is a table for people, which MNE reads by its spaces.
    fields, *comment = re.sub(r"\r\n?", "\n", text).partition("[Comment]")
    fields = re.sub(r"(?m)[ \t\x1a]+$", "", fields).lstrip()
    tidy = fields + "".join(comment)
    is_ansi = (field(tidy, "Codepage") or "UTF-8").upper() != "UTF-8"
    is_plain = data.replace(b"\r\n", b"\n") == tidy.encode()
    return tidy, is_plain and path.suffix.islower() and (data.isascii() or not is_ansi)


def field(text: str, key: str) -> str | None:
    """Return the value of a line such as ``DataFile=a.eeg``."""
    found = re.search(rf"^{key} *= *(.+)", text, re.MULTILINE | re.IGNORECASE)
    return found[1] if found else None


def _with_field(text: str, key: str, value: object) -> str:
    return re.sub(rf"(?im)^{key} *=.*", lambda _: f"{key}={value}", text)


def _companion(header: Path, name: str | None) -> Path | None:
    """Find a file that the header names, or the one that was renamed along with it."""
    if name is None:
        return None
    if (stated := header.parent / name).is_file():
        return stated
    bare = re.split(r"[\\/]", name)[-1].replace("$b", header.stem)
    neighbours = {path.name.lower(): path for path in header.parent.iterdir()}
    if bare.lower() in neighbours:
        return neighbours[bare.lower()]
    if renamed := neighbours.get((header.stem + Path(bare).suffix).lower()):
        warn(f"{header.name} names {bare}, which is missing. Reading {renamed.name}.")
    return renamed or stated


def readable_header(header: Path, folder: Path) -> tuple[Path, str, list[Path]]:
    """Return a header that MNE reads, its text, and the files that it stands for.

    It is the header itself if possible, and else a tidy copy in `folder`.
    """
    header = header.absolute()
    text, is_plain = _tidied(header)
    files = [header]
    for key in ("DataFile", "MarkerFile"):
        if not (path := _companion(header, name := field(text, key))):
            continue
        files.append(path)
        is_plain &= path == header.parent / str(name)
        if key == "MarkerFile" and path.is_file():
            markers, are_plain = _tidied(path)
            is_plain &= are_plain
            path = folder / "markers.vmrk"
            path.write_text(_with_field(markers, "Codepage", "UTF-8"), "utf-8")
        text = _with_field(text, key, path)
    if is_plain:
        return header, text, files
    copy = folder / (header.stem + header.suffix.lower())
    copy.write_text(_with_field(text, "Codepage", "UTF-8"), "utf-8")
    return copy, text, files
