"""Annotations as EDF+ holds them, and as MNE's reader leaves them."""

from __future__ import annotations

import re
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

import mne
import numpy as np

from ...core.edf import annotation_bytes, record_gaps, record_starts
from ...core.mne_private import EdfSamples, Part, parts_of
from ..text import utf8_if_valid

_LIST = re.compile(r"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0")
_SAME_TIME = 2.5e-6  # s; MNE rounds to microseconds whenever it crops


class Note(NamedTuple):
    """An annotation, timed in seconds from the first sample."""

    onset: float
    duration: float | None
    text: str
    channels: tuple[str, ...] = ()
    extras: dict | None = None

    @property
    def end(self) -> float:
        """The onset plus any duration."""
        return self.onset + (self.duration or 0)

    def cropped(self, low: float, high: float, shift: float) -> Note | None:
        """Return what lies between two times, if any does, and shift that."""
        if self.onset > high + _SAME_TIME or self.end < low - _SAME_TIME:
            return None
        onset, duration = max(self.onset, low), self.duration
        if duration and (self.onset < low or self.end > high):
            duration = max(min(self.end, high) - onset, 0)
        return self._replace(onset=onset + shift, duration=duration)


def notes_of(raw: mne.io.BaseRaw) -> list[Note]:
    """Return a Raw's annotations, put right where they came from an EDF file.

    MNE leaves them at their clock times when it closes the gaps of an EDF+D file, cuts
    them to the length of the data, and misses those with a line break.
    """
    marks = raw.annotations
    columns = (
        (marks.onset - raw.first_time).tolist(),
        [duration or None for duration in np.nan_to_num(marks.duration).tolist()],
        map(str, marks.description),
        marks.ch_names,
        map(dict, marks.extras),
    )
    notes = [Note(*fields) for fields in zip(*columns, strict=True)]
    restored: list[Note | None] = [*notes]
    parts = parts_of(raw)
    for part in parts:
        if file := part.edf:
            moved, lost = _compare(notes, part, file, is_last=part is parts[-1])
            restored = [moved.get(i, note) for i, note in enumerate(restored)] + lost
    return [note for note in restored if note is not None]


def _stated(file: EdfSamples, encoding: str | None) -> list[Note]:
    """Return the file's annotations, by the clock."""
    records = range(file.n_records)
    texts = (t for s in file.text_signals for t in annotation_bytes(file, s, records))
    lists = _LIST.findall(b"\0".join([*texts, b""]).decode("latin-1"))
    first = record_starts(file)[0]

    def decoded(text: str) -> str:
        if not encoding or encoding in ("utf8", "latin1"):  # MNE's default, and ours
            return utf8_if_valid(text)
        return text.encode("latin-1").decode(encoding, "replace")

    return [
        Note(float(onset) - first, float(span) if span else None, decoded(text))
        for onset, span, joined in lists
        for text in joined.split("\x14")
        if text
    ]


def _on_samples(notes: list[Note], file: EdfSamples) -> list[Note]:
    """Close the gaps between records. What falls into a gap goes to its join."""
    if not notes or not record_gaps(file):
        return notes
    starts = record_starts(file)
    clock = np.array([(note.onset, note.end) for note in notes]) + starts[0]
    records = (np.searchsorted(starts, clock + _SAME_TIME, "right") - 1).clip(0)
    longest = np.where(records < len(starts) - 1, file.duration, np.inf)
    times = records * file.duration + np.minimum(clock - starts[records], longest)
    return [
        note._replace(onset=onset, duration=note.duration and max(end - onset, 0))
        for note, (onset, end) in zip(notes, times.tolist(), strict=True)
    ]


def _compare(
    notes: list[Note], part: Part, file: EdfSamples, is_last: bool
) -> tuple[dict[int, Note | None], list[Note]]:
    """Return the true form of the notes that are the file's, and those that are lost.

    They are told by their times, so the user's own stay, and so do new texts.
    """
    stated, shift = _stated(file, part.encoding), part.position - part.start
    # What lies beyond an end of the file stays, unless that end was cropped.
    low = part.start if part.start or part.position else -np.inf
    is_whole = part.stop > (file.n_records - 0.5 / file.per_record) * file.duration
    high = np.inf if is_whole and is_last else part.stop
    onsets = np.array([note.onset for note in notes])
    order = np.argsort(onsets, kind="stable")
    moved: dict[int, Note | None] = {}
    lost, is_edited = [], False
    for by_clock, by_sample in zip(stated, _on_samples(stated, file), strict=True):
        true = by_sample.cropped(low, high, shift)
        read = by_sample if part.is_mended else by_clock
        seen = read.cropped(part.start, part.stop, shift)
        if seen is None or ("\n" in read.text and not part.is_mended):
            lost += [true] if true else []
            continue
        window = seen.onset - _SAME_TIME, seen.onset + _SAME_TIME
        near = order[slice(*np.searchsorted(onsets, window, sorter=order))]
        same = [i for i in near if abs(notes[i].end - seen.end) < 2 * _SAME_TIME]
        is_edited |= not same
        for i in [i for i in same if notes[i].text == read.text] or same:
            moved[i] = true and notes[i]._replace(
                onset=true.onset, duration=true.duration
            )
    # Who has removed annotations does not want others back.
    return moved, [] if is_edited else lost


def encode_notes(
    notes: list[Note], offset: Decimal, duration: float, n_records: int, most: int
) -> dict[int, bytes]:
    """Return the annotation lists of each data record that has some.

    Each goes to the record of its onset. But all records are as long as the fullest,
    so where that would take over `most` bytes they are dealt out evenly.
    """

    def spelt(seconds: float, sign: bool) -> str:
        return np.format_float_positional(round(seconds, 9) + 0.0, trim="-", sign=sign)

    lists, records = [], []
    for note in sorted(notes, key=lambda note: note.onset):
        span = "" if note.duration is None else f"\x15{spelt(note.duration, False)}"
        timing = spelt(note.onset + float(offset), True) + span
        for suffix in [f"@@{name}" for name in note.channels] or [""]:  # as MNE does
            text = re.sub(r"[\0-\x08\n-\x1f]", " ", note.text + suffix)
            lists.append(f"{timing}\x14{text}\x14\0".encode(errors="replace"))
            records.append(
                min(max(int(note.onset / duration + 1e-9), 0), n_records - 1)
            )
    sizes = np.bincount(records, [len(entry) for entry in lists]) if lists else [0]
    if max(sizes) > most:
        records = [index * n_records // len(lists) for index in range(len(lists))]
    texts: dict[int, list[bytes]] = defaultdict(list)
    for record, entry in zip(records, lists, strict=True):
        texts[record].append(entry)
    return {record: b"".join(entries) for record, entries in texts.items()}
