"""Where a recording was paused, however its vendor says so."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import mne
import numpy as np

from . import mne_private
from .edf import record_gaps
from .messages import warn
from .spans import Span

# MNE's own marks. A program that converts to BrainVision puts a marker type first.
_CUT_OUT = r"edge|bad_acq_skip|bad boundary|bad_disconnection|comment/(edge|bad) bound"
# Marks whose duration is not one of samples: EEGLAB's is that of the removed data.
_PAUSES = "|".join(
    [
        r"(.*/)?(boundary|-99(\.0)?)$",  # EEGLAB
        r"(comment/)?(new segment|dc correction)",  # BrainVision
        r"32766$",  # GDF's "start of a new segment"
        r"epoc$",  # EGI simple binary
        r"impedance$",  # ANT
    ]
)
_PERSYST_JITTER = 0.1  # s; its clock is not the amplifier's
# EEGLAB and Nihon Kohden mark the instant half-way between two samples. A little over
# half a sample rounds that up, also after FIF's single precision.
_ROUND_UP = 0.6
# A CTF trial starts anew if the step into it is this many times those beside it.
_CTF_STEP, _CTF_TRIALS_SEEN, _CTF_CONTEXT = 2, 8, 8


def _annotated(raw: mne.io.BaseRaw, pattern: str) -> np.ndarray:
    """Return the onsets and ends, in samples, of annotations that start alike."""
    marks, match = raw.annotations, re.compile(pattern, re.IGNORECASE).match
    if not len(marks):
        return np.empty((0, 2))
    onsets = marks.onset - raw.first_time
    edges = np.column_stack([onsets, onsets + np.nan_to_num(marks.duration)])
    chosen = np.array([bool(match(text)) for text in marks.description], dtype=bool)
    return (edges[chosen] * raw.info["sfreq"]).clip(0, raw.n_times)


def annotated_spans(raw: mne.io.BaseRaw, pattern: str) -> list[Span]:
    """Return the spans of the annotations whose text starts with a pattern."""
    return [(a, b) for a, b in _annotated(raw, pattern).round().astype(int).tolist()]


def find_joins(raw: mne.io.BaseRaw) -> list[Span]:
    """Return the spans, mostly of no length, at whose ends the signal is broken."""
    cut_out = _annotated(raw, _CUT_OUT)
    is_point = cut_out[:, 0] == cut_out[:, 1]
    times = np.array([time for time, _ in unmarked_pauses(raw)]) * raw.info["sfreq"]
    points = np.r_[cut_out[is_point, 0], _annotated(raw, _PAUSES)[:, 0], times]
    points = np.floor(points + _ROUND_UP).clip(0, raw.n_times)
    edges = np.vstack([cut_out[~is_point].round(), np.column_stack([points, points])])
    return [(start, stop) for start, stop in edges.astype(int).tolist()]


def unmarked_pauses(raw: mne.io.BaseRaw) -> Iterator[tuple[float, float | None]]:
    """Yield the pauses that MNE's readers pass over: the time, and any known length.

    They come from the files, so they outlast ``set_annotations``.
    """
    half = 0.5 / raw.info["sfreq"]
    for part in mne_private.parts_of(raw):
        for time, length in _pauses_in_file(part):
            in_raw = time - part.start + part.position
            if part.start - half < time < part.stop - half and in_raw > half:
                yield in_raw, length


def warn_if_misplaced(raw: mne.io.BaseRaw) -> None:
    """Warn of a discontinuous EDF file whose annotations are as MNE read them."""
    for part in mne_private.parts_of(raw):
        if not part.is_mended and (file := part.edf) and record_gaps(file):
            warn(
                f"{file.path.name} is discontinuous. Its pauses are taken as joins, "
                "but MNE's reader leaves the later annotations off their samples. "
                "write_recording moves them; read_recording does so from the start."
            )


def _pauses_in_file(part: mne_private.Part) -> Iterable[tuple[float, float | None]]:
    if file := part.edf:
        return record_gaps(file)
    ending = part.path.suffix.lower() if part.path and part.path.is_file() else ""
    if part.path and ending == ".dat":
        return _persyst_pauses(_persyst_layout(part.path))
    if part.path and ending.endswith("meg4"):
        return [(time, None) for time in _ctf_trial_starts(part.path)]
    return [(time, None) for time in part.bti_epoch_starts]


def _ctf_trial_starts(path: Path) -> np.ndarray:
    """Return when trials start, unless they are a continuous recording cut up."""
    with path.with_suffix(".res4").open("rb") as file:
        file.seek(1288)
        length, n_channels, sfreq, n_before = struct.unpack(">ih2xd12xi", file.read(32))
    n_trials = (path.stat().st_size - 8) // (4 * n_channels * length)
    starts = np.arange(n_trials) * length / sfreq  # the file may follow another
    if n_before > 0 or length < _CTF_CONTEXT:
        return starts  # samples before a trigger tell of trials
    if n_trials < 2:
        return starts[:0]
    shape = (min(n_trials, _CTF_TRIALS_SEEN), n_channels, length)
    trials = np.memmap(path, ">i4", "r", 8, shape)
    sides = trials[:-1, :, -_CTF_CONTEXT:], trials[1:, :, :_CTF_CONTEXT]
    steps = np.abs(np.diff(np.concatenate(sides, axis=2, dtype=float))).mean(axis=0)
    usual = np.delete(steps, _CTF_CONTEXT - 1, axis=1).mean(axis=1)
    least = _CTF_STEP * (1 + 1 / (len(trials) - 1))  # a single step is often large
    jumps = (steps[:, _CTF_CONTEXT - 1] > least * usual)[usual > 0]
    return starts if 2 * jumps.sum() > len(jumps) else starts[:0]


def _persyst_layout(data: Path) -> str:
    """Return, in lower case, the .lay file that names a file of samples, if any."""
    entry = rf"(?m)^file=(.*[\\/])?{re.escape(data.name.lower())}\s*$"
    layouts = chain([data.with_suffix(".lay")], data.parent.glob("*.lay"))
    texts = (path.read_text("latin-1").lower() for path in layouts if path.is_file())
    return next((text for text in texts if re.search(entry, text)), "")


def _persyst_pauses(text: str) -> Iterator[tuple[float, float]]:
    """Read the table in which a .lay file gives the clock time of some samples."""
    rate = re.search(r"samplingrate\s*=\s*([\d.]+)", text)
    table = text.partition("[sampletimes]")[2].partition("[")[0]
    if rate and (entries := re.findall(r"(\d+)\s*=\s*(\d+\.?\d*)", table)):
        times, clock = np.array(entries, dtype=float).T / [[float(rate[1])], [1]]
        for time, length in zip(times[1:], np.diff(clock - times), strict=True):
            if abs(length) > _PERSYST_JITTER:
                yield time, length
