"""Writing FIF, with a way round each thing that it cannot hold."""

from __future__ import annotations

import re
import tempfile
import warnings
from itertools import count
from pathlib import Path

import mne
import numpy as np

from ..core import mne_private
from ..core.messages import listed, warn
from ..core.pauses import annotated_spans
from ..core.provenance import add_note
from ..core.recording import Inst, Recording
from .fif_tags import holds_doubles
from .mending import complete
from .text import as_ascii

_SHORT_NAME = 15  # characters
_LONGEST_BUFFER = 10.0  # s; CTF's reader proposes a whole trial


def check_fif(inst: Inst) -> None:
    """Refuse a description of the data that MNE cannot save."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the writing will warn
        try:
            with mne.use_log_level("error"):
                mne.io.write_info(Path(folder, "info.fif"), _storable(inst).info)
        except (ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise ValueError(
                f"MNE cannot save this recording's Info as FIF ({error}). Correct "
                "that in Python, or name an output that ends in .edf."
            ) from error


def write_fif(
    inst: Inst, path: Path, source: Path | None, split_size: str | int, naming: str
) -> None:
    """Write a Raw, Epochs or a list of averages."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming")
        warnings.filterwarnings("ignore", "Acquisition skips detected")  # see below
        if isinstance(inst, list):
            averages = [_storable(evoked) for evoked in inst]
            mne.write_evokeds(path, averages, on_mismatch="ignore", verbose="warning")
            return
        recording = Recording(inst)
        twin = _storable(recording.inst)
        options: dict = {"split_size": split_size, "split_naming": naming}
        if isinstance(twin, mne.io.BaseRaw):
            complete(twin)
            options["buffer_size_sec"] = _buffer_seconds(twin)
        _escape_annotations(twin, recording.sfreq)
        is_double = (source and holds_doubles(source)) or _has_wide_codes(recording)
        fmt = "double" if is_double else "single"
        twin.save(path, fmt=fmt, **options, verbose="warning")


def _escaped(text: str, stored_with: str = "") -> str:
    """Spell what Latin-1 lacks in the one way that MNE's reader turns back.

    It then reads every ``&`` as markup, also in texts that are stored as one.
    """
    if max(stored_with or text, default="") <= "\xff":
        return text
    return re.sub(r"[^\0-\xff]|&", lambda found: f"&#{ord(found[0]):06};", text)


def _storable(inst: Inst) -> Inst:
    """Return a twin whose Info FIF can hold."""
    twin = mne_private.shallow_copy(inst)
    info, date = twin.info, twin.info["meas_date"]
    if date is not None and not -(2**31) <= date.timestamp() < 2**31:
        warn(
            f"FIF holds dates from 1901 to 2038, so the output has none. The date, "
            f"{date.date()}, is noted in its description."
        )
        add_note(info, f"measured at {date.isoformat()}")
        if getattr(twin, "annotations", None) is not None:
            mne_private.put_annotations(twin, twin.annotations.copy())
        twin.set_meas_date(None)
    if not "".join(twin.ch_names).isascii():
        mne_private.put_labels(info, list(map(_label, count(), twin.ch_names)))
    for key in ("description", "experimenter"):
        info[key] = info[key] and _escaped(info[key])
    for key, value in (info["subject_info"] or {}).items():
        if isinstance(value, str):
            info["subject_info"][key] = _escaped(value)
    # A code divided by a calibration does not come back whole.
    for row in mne.pick_types(info, stim=True, exclude=[]):
        info["chs"][row].update(cal=1.0, range=1.0)
    if isinstance(twin, mne.Evoked):
        twin.comment = twin.comment and _escaped(twin.comment)
    elif isinstance(twin, mne.BaseEpochs):
        twin.event_id = _event_names(twin.event_id)
    return twin


def _label(row: int, name: str) -> str:
    if name.isascii():
        return name
    label = mne_private.FifLabel(name)
    ending = f"~{row}"
    label.short = as_ascii(name).replace(":", "")[: _SHORT_NAME - len(ending)] + ending
    label.full = _escaped(name)
    return label


def _event_names(event_id: dict[str, int]) -> dict[str, int]:
    if split := [name for name in event_id if ";" in name]:
        warn(f"FIF cannot hold the semicolons in {listed(split)}; they became commas.")
    widest = max("".join(event_id), default="")
    return {_escaped(n.replace(";", ","), widest): code for n, code in event_id.items()}


def _escape_annotations(twin: Inst, sfreq: float) -> None:
    if not (marks := twin.annotations):
        return
    # All texts are stored as one, which must not be empty.
    widest, marks = max("".join(marks.description), default=""), marks.copy()
    texts = [_escaped(text, widest) if widest else " " for text in marks.description]
    marks.description = np.array(texts)
    mne_private.put_annotations(twin, marks)
    error = np.abs(marks.onset.astype(np.float32) - marks.onset).max()
    if error * sfreq >= 0.5:
        warn(
            "FIF holds the times of annotations in single precision, which moves some "
            f"by up to {error * 1e3:.2g} ms in a recording this long."
        )


def _buffer_seconds(raw: mne.io.BaseRaw) -> float:
    """Choose a buffer with which MNE writes the samples under BAD_ACQ_SKIP too.

    It leaves them out where all such spans fit the buffers, and those at the end of a
    recording are then lost from its length.
    """
    sfreq = raw.info["sfreq"]
    size = int(np.ceil(min(raw.buffer_size_sec, _LONGEST_BUFFER) * sfreq))
    edges = np.array(annotated_spans(raw, "bad_acq_skip")).ravel()
    edges = edges[(edges > 0) & (edges < raw.n_times)]
    while len(edges) and not (edges % size).any():
        size += 1
    return (size - 0.5) / sfreq  # MNE rounds up


def _has_wide_codes(recording: Recording) -> bool:
    """Tell whether single precision would change a trigger code."""
    rows = mne.pick_types(recording.info, stim=True, exclude=[])
    is_narrow = getattr(recording.inst, "orig_format", "") in ("short", "single")
    if not len(rows) or (is_narrow and recording.data is None):
        return False
    for _, block in recording.chunks(rows, recording.segments):
        codes = block[np.abs(block) > 2**24]
        if (codes.astype(np.float32) != codes).any():
            return True
    return False
