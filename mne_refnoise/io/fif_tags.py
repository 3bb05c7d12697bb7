"""What a FIF file holds, told from its first tags.

A study is planned in the main process, where MNE's reader must not run: it indexes
all of a file, and a damaged one can exhaust the memory.
"""

from __future__ import annotations

import gzip
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mne.io.constants import FIFF

_HEADER = struct.Struct(">iIii")  # kind, type, size, position of the next tag
_CONTENTS = {
    FIFF.FIFFB_RAW_DATA: "Raw",
    FIFF.FIFFB_CONTINUOUS_DATA: "Raw",
    FIFF.FIFFB_IAS_RAW_DATA: "Raw",
    FIFF.FIFFB_MNE_EPOCHS: "Epochs",
    FIFF.FIFFB_EVOKED: "Evoked",
}
_OLD_EPOCHS = 122  # the block of MNE before 0.11, and of a phantom in Neuromag's files
_DAMAGE = (OSError, EOFError, ValueError, struct.error, zlib.error)


def _tags(path: Path, *kinds: int) -> Iterator[tuple[int, int]]:
    """Yield the type of each tag of some kinds, and its start as an integer."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        position, jumps = 0, set()
        while position >= 0:
            file.seek(position)
            kind, type_, size, following = _HEADER.unpack(file.read(_HEADER.size))
            is_known = kind > 0 if position else kind == FIFF.FIFF_FILE_ID
            if not is_known or size < 0 or following in jumps:
                raise ValueError("not a FIF tag")
            if kind in kinds:
                yield type_, int.from_bytes(file.read(4))
            if following:  # also backwards, in a file that was edited in place
                jumps.add(following)
            position = following or position + _HEADER.size + size


def fif_content(path: Path) -> str | None:
    """Tell whether a file holds "Raw", "Epochs", "Evoked" or "other"; else None."""
    content = "other"
    with suppress(*_DAMAGE):
        for _, block in _tags(path, FIFF.FIFF_BLOCK_START):
            if block in _CONTENTS:
                return _CONTENTS[block]
            if block == _OLD_EPOCHS:
                content = "Epochs"
        return content
    return None


def is_continued(path: Path) -> bool:
    """Tell whether a file is a part of a split recording, and not the last."""
    with suppress(*_DAMAGE):
        roles = _tags(path, FIFF.FIFF_REF_ROLE)
        return any(role == FIFF.FIFFV_ROLE_NEXT_FILE for _, role in roles)
    return False


def holds_doubles(path: Path) -> bool:
    """Tell whether a file's samples are in double precision."""
    with suppress(*_DAMAGE):
        for type_, _ in _tags(path, FIFF.FIFF_DATA_BUFFER, FIFF.FIFF_EPOCH):
            return type_ & 0xFFFF == FIFF.FIFFT_DOUBLE  # the rest marks a matrix
    return False
