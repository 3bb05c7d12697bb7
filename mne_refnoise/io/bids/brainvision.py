"""Writing BrainVision files, since BIDS does not admit EEG in FIF.

The samples are 32-bit floats, as in FIF. pybv would need them all in memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import mne
from mne.io.constants import FIFF

from ...core.outputs import PathLike, check_output, safe_output
from ...core.recording import Inst, Recording

_MARKER_TYPES = (
    *("Stimulus", "Response", "Comment", "New Segment", "Time 0"),
    *("DC Correction", "Bad Interval", "SyncStatus", "Scanner"),
)


def units(info: mne.Info) -> list[str]:
    """Return the unit in which each channel is written."""
    known = {FIFF.FIFF_UNIT_V: "µV", FIFF.FIFF_UNIT_S: "S"}
    return [
        "n/a" if ch["kind"] == FIFF.FIFFV_STIM_CH else known.get(ch["unit"], "n/a")
        for ch in info["chs"]
    ]


def write_brainvision(
    inst: Inst, path: Path, overwrite: bool, protect: Sequence[PathLike]
) -> None:
    """Write the three files; epochs follow each other, each a segment."""
    for ending in (".vhdr", ".vmrk", ".eeg"):
        check_output(path.with_suffix(ending), overwrite, protect)
    recording, info = Recording(inst), inst.info
    scales = [1e6 if unit == "µV" else 1.0 for unit in units(info)]
    common = f"\n[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg"
    header = [
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}",
        f"MarkerFile={path.stem}.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED",
        f"NumberOfChannels={info['nchan']}\nSamplingInterval={1e6 / info['sfreq']!r}",
        "\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]",
        *(
            f"Ch{number}={_field(name)},,1,{unit}"
            for number, (name, unit) in enumerate(
                zip(info["ch_names"], units(info), strict=True), start=1
            )
        ),
        "\n[Comment]",
    ]
    markers = [
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}",
        "\n[Marker Infos]",
        *(f"Mk{n}={text}" for n, text in enumerate(_markers(recording), start=1)),
    ]
    with safe_output(path, overwrite) as draft:
        with draft.with_suffix(".eeg").open("wb") as file:
            rows = recording.rows(info["ch_names"])
            for _, block in recording.chunks(rows, recording.segments):
                file.write((block.T * scales).astype("<f4").tobytes())
        for ending, lines in ((".vmrk", markers), (".vhdr", header)):
            draft.with_suffix(ending).write_text("\n".join([*lines, ""]), "utf-8")


def _field(text: str) -> str:
    return " ".join(text.splitlines()).replace(",", r"\1")


def _markers(recording: Recording) -> list[str]:
    inst, date = recording.inst, recording.info["meas_date"]
    stamp = f",{date.year:04}{date:%m%d%H%M%S%f}" if date else ""
    marks: list[tuple[int, int, str, str]] = []  # sample, length, type, text
    if recording.kind == "Raw":
        own = inst.annotations
        for onset, duration, name in zip(
            own.onset - inst.first_time, own.duration, own.description, strict=True
        ):
            kind, slash, text = name.partition("/")
            if not (slash and kind in _MARKER_TYPES):
                kind, text = "Comment", name
            sample, length = (round(t * recording.sfreq) for t in (onset, duration))
            marks.append((min(sample, recording.n_times - 1), length, kind, text))
    else:
        names = {code: name for name, code in getattr(inst, "event_id", {}).items()}
        zero = round(-inst.tmin * recording.sfreq)
        for index, (start, stop) in enumerate(recording.segments):
            if 0 <= zero < stop - start:
                name = names[inst.events[index, 2]] if names else ""
                marks.append((start + zero, 1, "Time 0", name))
    marked = {sample for sample, _, kind, _ in marks if kind == "New Segment"}
    joins = {start for start, _ in recording.segments[1:]} - marked
    marks += [(sample, 1, "New Segment", "") for sample in joins]
    return [
        f"New Segment,,1,1,0{stamp}",
        *(
            f"{kind},{_field(text)},{sample + 1},{length},0"
            for sample, length, kind, text in sorted(marks, key=lambda mark: mark[0])
        ),
    ]
