"""Users' text, as editors save it and in files that hold fewer characters."""

from __future__ import annotations

import json
import re
import unicodedata
from contextlib import suppress

# Letters and signs that Unicode does not take apart into ASCII and an accent.
_SPELT = str.maketrans(
    dict(zip("μøØłŁđĐı–—’", "uoOlLdDi--'", strict=True))
    | {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "°": "deg", "Ω": "Ohm"}
)
_SHIFT_JIS_MICROVOLT = "\x83\xcaV"  # as Japanese recorders write it, and MNE reads it


def decoded(content: bytes, code_page: str = "cp1252") -> tuple[str, bool]:
    """Return a file's text, and whether all of it is in UTF-8 or UTF-16.

    Other lines are taken to be in `code_page`, since editors leave mixed files.
    """
    with suppress(UnicodeDecodeError):
        return content.decode(json.detect_encoding(content)), True

    def line_of(line: bytes) -> str:
        for encoding in ("utf-8-sig", code_page):
            with suppress(UnicodeDecodeError, LookupError):
                return line.decode(encoding)
        return line.decode("cp1252", "replace")

    return "".join(map(line_of, content.splitlines(keepends=True))), False


def utf8_if_valid(latin: str) -> str:
    """Read text again as UTF-8 that was read as Latin-1, if its bytes are that."""
    with suppress(UnicodeError):
        return latin.encode("latin-1").decode()
    return latin


def as_ascii(text: str) -> str:
    """Drop accents, and put ``?`` for what has no Latin spelling. No word is split."""

    def spelt(found: re.Match) -> str:
        parts = unicodedata.normalize("NFKD", found[0]).translate(_SPELT)
        return re.sub(r"[^!-~]", "", parts) or "?"

    text = text.replace(_SHIFT_JIS_MICROVOLT, "uV")
    composed = unicodedata.normalize("NFC", utf8_if_valid(text))
    return re.sub(r"[^ -~]", spelt, re.sub(r"[\0-\x1f]", " ", composed)).strip()
