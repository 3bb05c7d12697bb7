"""The files that an object stands on, and what they say was done to it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import mne

from ..core import mne_private
from ..core.edf import number, read_header
from ..core.provenance import history
from ..core.recording import Inst
from .edf.fields import MARK, has_date_of
from .fif_tags import fif_content
from .formats import is_edf, is_fif


def as_list(inst: Inst) -> list[Inst]:
    """Return a list as it is, such as one of averages, and all else in one."""
    return inst if isinstance(inst, list) else [inst]


def fif_parts(first: Path) -> list[Path]:
    """Return a FIF file and the parts that it leads on to, as far as they exist."""
    parts: list[Path] = []
    part: Path | None = first
    with suppress(Exception):  # foreign bytes lead nowhere
        while part and part.is_file() and part not in parts:
            parts.append(part)
            part = mne_private.inspect_fif(part)[1]
    return parts


def source_files(inst: Inst, source: Path | None = None) -> list[Path]:
    """Return every file that the data were or will be read from, the main one first."""
    named = [path for item in as_list(inst) for path in mne_private.named_files(item)]
    files: list[Path] = []
    for path in map(Path.absolute, filter(None, [source, *named])):
        if path not in files and path.exists():
            files += fif_parts(path) if is_fif(path) else [path]
    return list(dict.fromkeys(files))


def may_be_cut_from(inst: Inst, path: Path) -> bool:
    """Tell by its content whether a file may be the source of epochs or averages.

    MNE's forget their file. An earlier output of the same step would hold epochs or
    averages too, so a file that holds what comes before them is none.
    """
    items = as_list(inst)
    info, is_average = items[0].info, isinstance(items[0], mne.Evoked)
    if isinstance(inst, mne.io.BaseRaw):
        return False
    with suppress(Exception):  # foreign bytes are the source of nothing
        if is_fif(path):
            earlier = ("Raw", "Epochs") if is_average else ("Raw",)
            is_from_fif = info["file_id"] is not None
            return is_from_fif and fif_content(path) in earlier
        header = read_header(path)
        seconds = sum(len(item.times) for item in items) / info["sfreq"]
        is_longer = header.n_records * number(header.duration) > 2 * seconds
        return is_longer and has_date_of(info, header)
    return False


def applied_marks(inst: Inst, info: mne.Info, source: Path | None = None) -> list[str]:
    """Return the marks, such as ``gain#0a1b2c3d``, of the models applied so far.

    They stand in the Info or, since EDF has no place for its history, in the
    prefiltering fields of the files that the data were read from.
    """
    texts = []
    for path in [*mne_private.named_files(inst), *([source] if source else [])]:
        if is_edf(path):
            with suppress(OSError, ValueError):  # gone since it was loaded
                texts += [signal.prefiltering for signal in read_header(path).signals]
    return list(dict.fromkeys(MARK.findall(" ".join(texts + history(info)))))
