"""Laying what the sidecars say over a recording.

``read_raw_bids`` would anonymise the header and replace the file's annotations, its
joins among them. So the recording is opened like any other, and amended here.
"""

from __future__ import annotations

import math
import re
import tempfile
import unicodedata
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...core.channels import picked_names
from ...core.messages import counted, listed, warn
from ...core.recording import Inst
from .paths import BidsFile, has_mne_bids, split_number
from .text import MISSING, Table, is_missing, read_table, table_text

WITHOUT_MNE_BIDS = (
    "This is a BIDS dataset, but mne-bids is not installed, so the sidecars are "
    "ignored: channel types and bad channels in channels.tsv, events.tsv and the line "
    'frequency. No sidecars are written either. Install the "bids" extra.'
)
MNE_TYPES = {
    **{name.upper(): name for name in ("eeg", "eog", "ecg", "emg", "resp", "gsr")},
    **{name.upper(): name for name in ("ecog", "seeg", "dbs")},
    **{"TRIG": "stim", "TEMP": "temperature", "VEOG": "eog", "HEOG": "eog"},
}
MEG_TYPES = (
    *("MEGMAG", "MEGGRADAXIAL", "MEGGRADPLANAR"),
    *("MEGREFMAG", "MEGREFGRADAXIAL", "MEGREFGRADPLANAR"),
)
# BIDS's other types. All that matters is that they are not brain.
AUXILIARY_TYPES = (
    *("MISC", "OTHER", "REF", "AUDIO", "PD", "PPG", "ADC", "DAC", "SYSCLOCK"),
    *("EYEGAZE", "PUPIL", "HLU", "FITERR", "MEGOTHER"),
)


def apply_sidecars(inst: Inst, file: BidsFile) -> None:
    """Give a recording the channel types, bads, events and mains of its sidecars."""
    if not has_mne_bids():
        warn(WITHOUT_MNE_BIDS)
        return
    _set_channels(inst, file)
    _set_line_frequency(inst.info, file)
    if isinstance(inst, mne.io.BaseRaw):
        _set_positions(inst, file)
        if split_number(file.path.name) == 1:
            _add_events(inst, file)
        else:
            warn(
                f"{file.path.name} is a later part of a split recording, so events.tsv "
                "is not used. Give the first part to clean all of it."
            )


def channel_rows(
    ch_names: list[str], file: BidsFile
) -> tuple[dict[str, dict[str, str]], Table]:
    """Return each channel's row of ``channels.tsv``, and the rows left over."""

    def loose(name: str) -> str:
        # MNE numbers channels of one name, and CTF appends a serial number.
        return re.sub(r"-\d+$|\s", "", unicodedata.normalize("NFC", name)).casefold()

    path = file.sidecar("channels.tsv")
    left = read_table(path, ["name", "type"]) if path else []
    rows: dict[str, dict[str, str]] = {}
    for key in (str, loose):
        waiting = defaultdict(list)
        for row in left:
            waiting[key(row["name"])].append(row)
        for name in ch_names:
            if name not in rows and waiting[key(name)]:
                rows[name] = waiting[key(name)].pop(0)
        left = [row for unused in waiting.values() for row in unused]
    return rows, left


def _set_channels(inst: Inst, file: BidsFile) -> None:
    if (path := file.sidecar("channels.tsv")) is None:
        warn(f"{file.stem} has no channels.tsv; its types and bads are the file's own.")
        return
    rows, left = channel_rows(inst.ch_names, file)
    data = picked_names(inst.info, ["data", "ref_meg"])
    if left:
        names = listed(row["name"] for row in left)
        warn(f"{path.name} has rows that match no channel of the recording: {names}.")
    if unlisted := [name for name in data if name not in rows]:
        warn(
            f"{path.name} lacks {listed(unlisted)}; types and bads are the file's own."
        )
    types, bads = {}, set(inst.info["bads"])
    for ch, now in zip(inst.info["chs"], inst.get_channel_types(), strict=True):
        if (row := rows.get(name := ch["ch_name"])) is None:
            continue
        status, kind = row.get("status", MISSING).lower(), row["type"].upper()
        if status in ("good", "bad"):
            bads = bads | {name} if status == "bad" else bads - {name}
        elif not is_missing(status):
            raise ValueError(
                f"{path} gives {name} the status {row['status']!r}. Write good, bad "
                "or n/a."
            )
        if kind in MNE_TYPES:
            types[name] = MNE_TYPES[kind]
        elif kind.startswith("MEGREF") and ch["kind"] == FIFF.FIFFV_MEG_CH:
            ch["kind"] = FIFF.FIFFV_REF_MEG_CH  # set_channel_types would lose the coil
        elif kind.startswith(("MEGMAG", "MEGGRAD", "MEGREF")) or is_missing(kind):
            pass  # the file knows its coils best
        elif name in data:
            types[name] = "misc"
            if kind not in AUXILIARY_TYPES:
                warn(f"{path.name}: {kind} is no BIDS channel type; taken for MISC.")
        if types.get(name) == now:
            del types[name]
    inst.set_channel_types(types, on_unit_change="ignore")
    inst.info["bads"] = [name for name in inst.ch_names if name in bads]


def _number(value: Any, what: str) -> float:
    """Read a number from a sidecar; NaN stands for ``n/a``."""
    if is_missing(value):
        return math.nan
    text = str(value).replace("\N{MINUS SIGN}", "-")  # of Nordic locales
    if re.fullmatch(r"-?\d+,\d+", text):
        warn(f"{what} has a comma, which is taken for the decimal point.")
        text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{what} is {value!r}. Write a number, or n/a.") from None


def _set_line_frequency(info: mne.Info, file: BidsFile) -> None:
    what = f"PowerLineFrequency in the JSON sidecar of {file.stem}"
    frequency = _number(file.metadata().get("PowerLineFrequency"), what)
    if 0 < frequency < math.inf:
        info["line_freq"] = frequency


def event_rows(file: BidsFile) -> Table:
    """Return the rows of ``events.tsv``, with times spelt as BIDS requires."""
    path = file.sidecar("events.tsv")
    rows = read_table(path, ["onset"]) if path else []
    for row in rows:
        for column in ("onset", "duration"):
            what = f"A cell under {column!r} in {path}"
            seconds = _number(row.get(column), what)
            row[column] = repr(seconds) if math.isfinite(seconds) else MISSING
    return [{"onset": "", "duration": ""} | row for row in rows]


def _add_events(raw: mne.io.BaseRaw, file: BidsFile) -> None:
    """Add the events that the file lacks, named as ``read_raw_bids`` names them."""
    from mne_bids import events_file_to_annotation_kwargs

    naming = ("onset", "duration", "trial_type", "stim_type", "value")
    table = event_rows(file)
    rows = [
        {column: row[column] for column in naming if column in row}
        for row in table
        if row["onset"] != MISSING
    ]
    if n_untimed := len(table) - len(rows):
        warn(f"events.tsv has {counted(n_untimed, 'event')} without an onset.")
    if not rows:
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.tsv")
        path.write_text(table_text(rows), encoding="utf-8")
        events = events_file_to_annotation_kwargs(path)
    onsets, durations = events["onset"], events["duration"].clip(0)
    names, sample = events["description"], 1 / raw.info["sfreq"]
    inside = (onsets + durations >= 0) & (onsets <= raw.n_times * sample)
    if not inside.all():
        warn(
            f"events.tsv has {counted(np.sum(~inside), 'event')} outside the "
            "recording. Check that its times are in seconds."
        )
    stops = np.minimum(onsets + durations, raw.n_times * sample)
    onsets = onsets.clip(0)
    own, new = raw.annotations, inside
    for onset, duration, name in zip(
        own.onset - raw.first_time, own.duration, own.description, strict=True
    ):
        same_start = np.flatnonzero(np.abs(onsets - onset) < sample)
        same_span = same_start[stops[same_start] < onset + duration + 1.5 * sample]
        new[same_span[names[same_span] == name]] = False
    own.append(onsets[new] + raw.first_time, (stops - onsets)[new], names[new])


def _set_positions(raw: mne.io.BaseRaw, file: BidsFile) -> None:
    """Take the electrodes' places from ``electrodes.tsv``, if the file has none."""
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    places = [raw.info["chs"][i]["loc"][:3] for i in mne.pick_types(raw.info, eeg=True)]
    is_needed = places and not np.nan_to_num(places).any()
    if not (is_needed and file.sidecars("electrodes.tsv", free="space")):
        return
    try:
        with warnings.catch_warnings(), mne.use_log_level("error"):
            warnings.simplefilter("ignore")  # of parts of the dataset that we leave
            name = file.path if file.path.suffix else file.path.with_suffix(".pdf")
            path = get_bids_path_from_fname(name, check=False).update(root=file.root)
            montage = read_raw_bids(path).get_montage()
            if montage and montage.get_positions()["coord_frame"] == "head":
                raw.set_montage(montage, on_missing="ignore")
    except Exception as error:  # it reads all other sidecars too, and strictly
        warn(f"The places in electrodes.tsv are not used; mne-bids says: {error}")
