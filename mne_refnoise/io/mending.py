"""Putting right what MNE's readers leave out, for a Raw that any of them opened."""

from __future__ import annotations

import mne
import numpy as np

from ..core import mne_private
from ..core.pauses import unmarked_pauses
from ..core.provenance import add_mark, history
from .edf.annotations import Note, notes_of
from .sources import applied_marks


def complete_notes(raw: mne.io.BaseRaw) -> list[Note]:
    """Return a Raw's annotations, each on its sample, and MNE's two for each pause."""
    notes = notes_of(raw)
    marked = np.array([n.onset for n in notes if n.text.lower().startswith("edge")])
    for time, length in unmarked_pauses(raw):
        if not (np.abs(marked - time) < 0.5 / raw.info["sfreq"]).any():
            pause = f" (pause of {length:.10g} s)" if length else ""
            notes.append(Note(time, None, f"BAD boundary{pause}"))
            notes.append(Note(time, None, "EDGE boundary"))
    return notes


def _as_annotations(raw: mne.io.BaseRaw, notes: list[Note]) -> mne.Annotations:
    """Return notes as annotations of a Raw, within its samples."""
    end = raw.n_times / raw.info["sfreq"]
    notes = [kept for note in notes if (kept := note.cropped(0, end, raw.first_time))]
    return mne.Annotations(
        [note.onset for note in notes],
        [note.duration or 0 for note in notes],
        [note.text for note in notes],
        raw.annotations.orig_time,
        [note.channels for note in notes],
        extras=[note.extras for note in notes],
    )


def complete(raw: mne.io.BaseRaw) -> None:
    """Give a Raw the annotations and the marks that only its files have."""
    has_edf = any(part.edf for part in mne_private.parts_of(raw))
    if has_edf or next(unmarked_pauses(raw), None):
        mne_private.put_annotations(raw, _as_annotations(raw, complete_notes(raw)))
    known = " ".join(history(raw.info))
    for mark in applied_marks(raw, raw.info):
        if mark not in known:
            add_mark(raw.info, mark)


def mended(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Make of a Raw what `read_recording` gives. Use the result in its place."""
    complete(raw)
    mne_private.mark_mended(raw)
    return mne_private.with_exact_spans(raw)
