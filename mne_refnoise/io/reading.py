"""Opening a recording of any format, or saying why not."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any

import mne

from ..core import mne_private
from ..core.edf import record_gaps
from ..core.messages import listed, warn
from ..core.outputs import PathLike
from ..core.recording import Inst
from .errors import RefusalError, check_present, explained, truncated
from .formats import first_bytes, main_file
from .mending import mended
from .vendors import Opener

# What MNE remarks on a name, on loading, and on a FIF file's end, which is checked.
_HARMLESS = (
    "does not conform to MNE naming|Data will be preloaded"
    "|Invalid tag with only|FIF tag directory"
)
_ANNOTATIONS_CUT = r"(Omitted|Limited) \d+ annotation"
_PLACEHOLDERS = (b"version https://git-lfs", b"/annex/objects/")


def read_recording(
    fname: PathLike,
    *,
    reader: str | None = None,
    allow_truncated: bool = False,
    **options: Any,
) -> Inst:
    """Open a recording in any format that MNE reads, without loading it.

    Unlike :func:`mne.io.read_raw`, this also opens epochs, averages and the formats
    that have no ending of their own, and refuses a truncated file. Every pause is
    annotated as a join, each annotation of an EDF+D file is on its sample, and signals
    of mixed rates read the same from disk as in memory.

    Parameters
    ----------
    fname : path-like
        The file, or the folder of a format such as CTF's ``.ds``.
    reader : str | None
        The name of one of MNE's readers, such as ``"read_raw_hitachi"``, where the
        file's name does not tell.
    allow_truncated : bool
        Whether to read what there is of a file that is cut short, with a warning.
    **options
        For MNE's reader, such as ``encoding="gbk"`` or ``data_format="int32"``.

    Returns
    -------
    inst : Raw | Epochs | Evoked | list of Evoked
        What the file holds; a list if that is several averages.

    See Also
    --------
    write_recording
    """
    path = Path(fname).expanduser()
    check_present(path)
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty. Copy it again from its source.")
    if first_bytes(path).startswith(_PLACEHOLDERS):
        raise ValueError(
            f"{path} only stands in for the recording. Fetch that with git lfs pull or "
            "datalad get."
        )
    opener = Opener(path if reader else main_file(path), options, allow_truncated)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            inst = opener.call(_named(reader)) if reader else opener.open()
        except (RefusalError, PermissionError, MemoryError):
            raise
        except Exception as error:  # MNE's readers fail in many ways on foreign bytes
            raise explained(path, error) from error
    kinds = RuntimeWarning | UserWarning
    remarks = [str(w.message) for w in caught if issubclass(w.category, kinds)]
    harmless = _HARMLESS
    if isinstance(inst, mne.io.BaseRaw):
        if not (file := mne_private.parts_of(inst)[0].edf):
            _check_end(opener, inst, remarks)
        elif record_gaps(file):  # they are about to be put back
            harmless += f"|{_ANNOTATIONS_CUT}"
        if not inst.n_times:
            raise truncated(path, "it holds no samples", False)
        inst = mended(inst)
    for remark in dict.fromkeys(remarks):
        if not re.search(harmless, remark):
            warn(remark)
    items = _without_errors(inst) if isinstance(inst, list) else [inst]
    for item in items:
        mne_private.note_files(item, [opener.path.absolute(), *opener.files])
    return items[0] if len(items) == 1 else items


def _named(reader: str) -> Any:
    kinds = ("read_raw", "read_epochs", "read_evoked")
    known = sorted({n for n in [*dir(mne), *dir(mne.io)] if n.startswith(kinds)})
    if reader not in known:
        raise RefusalError(f"MNE has no reader {reader}, but {', '.join(known)}.")
    return getattr(mne.io, reader, None) or getattr(mne, reader)


def _check_end(opener: Opener, raw: mne.io.BaseRaw, remarks: list[str]) -> None:
    """Read the last sample, so that a short file fails now and not after the fit."""
    is_short = any("likely truncated" in remark for remark in remarks)
    opener.check_length(not is_short, "it holds less than its header says")
    raw = mne_private.with_exact_spans(raw)
    try:
        raw.get_data(start=max(raw.n_times - 1, 0), verbose="warning")
    except (ValueError, RuntimeError, IndexError, EOFError, OSError) as error:
        raise truncated(opener.path, "its last samples are missing", False) from error


def _without_errors(evokeds: list[mne.Evoked]) -> list[mne.Evoked]:
    """Leave out standard errors beside averages: no cleaning applies to them."""
    errors = [evoked for evoked in evokeds if evoked.kind == "standard_error"]
    if errors and len(errors) < len(evokeds):
        warn(f"Leaving out the standard errors of {listed(e.comment for e in errors)}.")
        return [evoked for evoked in evokeds if evoked.kind != "standard_error"]
    return evokeds
