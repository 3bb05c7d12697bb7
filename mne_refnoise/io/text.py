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


def decoded(content: bytes, code_page: str = "") -> tuple[str, bool]:
    """Return a file's text, and whether all of it is in UTF-8 or UTF-16."""
    with suppress(UnicodeDecodeError):
        return content.decode(json.detect_encoding(content)), True
    with suppress(UnicodeDecodeError, LookupError):
        return content.decode(code_page), False
    # Only the stray bytes are Windows-1252: another program may have written the rest.
    text = re.sub(
        "[\udc80-\udcff]",
        lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"),
        content.decode("utf-8-sig", "surrogateescape"),
    )
    return text, False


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
