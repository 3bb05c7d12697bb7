"""Writing EDF and BDF, in two passes and bounded memory."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import mne
import numpy as np

from ...core.edf import (
    ANNOTATION_LABELS,
    NAMES,
    VERSIONS,
    Header,
    Signal,
    digital_limits,
    sample_width,
)
from ...core.messages import counted, listed, warn
from ...core.recording import Inst, Recording
from ...core.resampling import interpolate
from ...core.spans import chunked
from ..mending import complete_notes
from ..sources import applied_marks
from ..text import as_ascii
from . import fields
from .annotations import Note, encode_notes
from .numbers import record_layout
from .scales import check_finite, choose_storage
from .source import Source, Storage, find_source

_MOST_CHANNELS = 9998
# The limits of EDFlib, which pyedflib and EDFbrowser read with.
_MOST_EDFLIB_SIGNALS = 640
_MOST_VALUES_PER_RECORD = 4_000_000  # 10 MB, less room for annotations
_MOST_TEXT_PER_RECORD = 2**20
_FREE_TEXT = 2**24  # bytes; so much, or the signals' size, may go to annotations
_REACH = 96  # samples; interpolation is then exact up to 0.46 of the sampling rate
_USE_FIF = "Name an output that ends in .fif."


def check_edf(inst: Inst) -> None:
    """Refuse what EDF and BDF cannot hold, without reading from disk."""
    if isinstance(inst, mne.BaseEpochs):
        raise ValueError(
            "EDF cannot hold epochs. Name an output that ends in -epo.fif, or write "
            "their average."
        )
    if {"mag", "grad", "ref_meg"} & set(inst.get_channel_types()):
        raise ValueError(
            f"EDF cannot hold MEG: it has no place for the sensors. {_USE_FIF}"
        )
    if inst.info["nchan"] > _MOST_CHANNELS:
        raise ValueError(f"EDF holds at most {_MOST_CHANNELS} channels. {_USE_FIF}")
    if unfit := [n for n in inst.ch_names if not _is_label(_without_copy_number(n))]:
        raise ValueError(
            f"EDF labels have at most 16 Latin characters, unlike {listed(unfit)}. "
            "Rename these channels, or name an output that ends in .fif."
        )
    if inst.preload:
        recording = Recording(inst)
        rows = np.arange(inst.info["nchan"])
        for _, chunk in recording.chunks(rows, [(0, recording.n_times)]):
            check_finite(chunk, inst.ch_names)


def _is_label(name: str) -> bool:
    # Whatever MNE reads from an EDF header is Latin-1.
    is_latin = max(name, default="") <= "\xff" or "?" not in as_ascii(name)
    return is_latin and len(name) <= 16 and name not in ANNOTATION_LABELS.values()


def _without_copy_number(name: str) -> str:
    """Undo MNE's numbering of equal labels, where it makes them too long."""
    return re.sub(r"-\d+$", "", name) if len(name) > 16 else name


def _joined(evokeds: Sequence[mne.Evoked]) -> mne.io.BaseRaw:
    """Join averages end to end, each with an annotation at its time zero."""
    data = np.hstack([evoked.data for evoked in evokeds])
    raw = mne.io.RawArray(data, evokeds[0].info, verbose="error")
    onset = 0.0
    for evoked in evokeds:
        if onset:
            raw.annotations.append(onset, 0, "EDGE boundary")
        shown = float(np.clip(0, evoked.times[0], evoked.times[-1]))
        text = (evoked.comment or "average") + (f" at {shown:g} s" if shown else "")
        raw.annotations.append(onset + shown - evoked.times[0], 0, text)
        onset += len(evoked.times) / evoked.info["sfreq"]
    return raw


def write_edf(inst: Inst, path: Path, fname: Path | None) -> None:
    """Write a Raw or averages that `check_edf` has passed, and that `fname` held."""
    raw = _joined(inst) if isinstance(inst, list) else inst
    source = find_source(raw, fname, is_continuous=raw is inst)
    recording, width = Recording(raw), sample_width(path)
    storages = choose_storage(recording, source, width)
    size, duration = _layout(recording, source, storages)
    n_records = math.ceil(recording.n_times / size)
    notes = complete_notes(raw) + _padding(recording, n_records * size)
    seconds, offset = divmod(_elapsed(raw, source), 1)
    is_plus = bool(notes or offset) or not _prefers_plain(raw, source)
    signals = _signals(raw, fname, source, storages, size)
    if is_plus:
        room = max(size * len(signals) * width, _FREE_TEXT // n_records)
        room = min(room, _MOST_TEXT_PER_RECORD)
        texts = encode_notes(notes, offset, float(duration), n_records, room)
        stamp_bytes = len(f"+{n_records * float(duration) + 1:.7f}\x14\x14\0")
        fullest = max(map(len, texts.values()), default=0)
        text_size = math.ceil((stamp_bytes + fullest) / width)
        signal = Signal(ANNOTATION_LABELS[width], samples_per_record=str(text_size))
        signals.append(signal.scaled((-1, 1), digital_limits(width)))
    if len(signals) > _MOST_EDFLIB_SIGNALS:
        warn(f"Readers such as pyedflib open {_MOST_EDFLIB_SIGNALS} signals at most.")
    stated = source.header if source else None
    identity = fields.identity(raw.info, stated, int(seconds), is_plus)
    reserved = _reserved(source, width, is_plus)
    header = Header(VERSIONS[width], *identity, reserved, n_records, duration, signals)

    with path.open("wb") as file:
        file.write(fields.printable(header).to_bytes())
        records = _records(recording, source, storages, size, width)
        for index, record in enumerate(records):
            file.write(record.data)
            if is_plus:
                stamp = (offset + index * Decimal(duration)).normalize()
                text = f"+{stamp:f}\x14\x14\0".encode() + texts.get(index, b"")
                file.write(text.ljust(text_size * width, b"\0"))


def _layout(
    recording: Recording, source: Source | None, storages: list[Storage]
) -> tuple[int, str]:
    """Return the Raw's samples in a data record, and its duration."""
    most = int(_MOST_VALUES_PER_RECORD / sum(storage.rate for storage in storages))
    if source and source.stretches:
        if shifted := [
            s.signal.label
            for s in storages
            if s.is_copied and source.is_shifted(s.rate)
        ]:
            warn(
                f"The data were cropped between two samples of {listed(shifted)}, "
                "which therefore moved by up to half a sample. Crop at whole records "
                f"({source.file.duration:g} s) to avoid this."
            )
        size, duration = source.file.per_record, source.header.duration
        is_plain = re.fullmatch(r"\d*\.?\d+", duration) and float(duration)
        if is_plain and size <= most and not recording.n_times % size:
            return size, duration
    multiple = math.lcm(*(storage.rate.denominator for storage in storages))
    return record_layout(recording.n_times, recording.sfreq, multiple, most)


def _padding(recording: Recording, n_written: int) -> list[Note]:
    n_times, sfreq = recording.n_times, recording.sfreq
    if not (n_padded := n_written - n_times):
        return []
    warn(
        f"EDF's records cannot hold exactly {n_times} samples at {sfreq:g} Hz. The "
        f"last is repeated for {counted(n_padded, 'sample')}, annotated BAD_ACQ_SKIP."
    )
    return [Note(n_times / sfreq, n_padded / sfreq, "BAD_ACQ_SKIP")]


def _elapsed(raw: mne.io.BaseRaw, source: Source | None) -> Decimal:
    """Return the seconds from the date's whole second to the first sample."""
    start = raw.info["meas_date"]
    is_as_read = source is not None and fields.has_date_of(raw.info, source.header)
    if start is None and not is_as_read:
        return Decimal(0)
    fraction, later = start.microsecond / 1e6 if start else 0, raw.first_time
    if source and source.part.start == raw.first_time:
        first_record, later = source.clock()
        if is_as_read and not fraction:  # MNE drops this from the date
            fraction = max(first_record, 0)
    return Decimal(f"{max(fraction + later, 0):.7f}")


def _prefers_plain(raw: mne.io.BaseRaw, source: Source | None) -> bool:
    """Tell whether plain EDF keeps what EDF+ would not: free text, or an early date."""
    start = raw.info["meas_date"]
    is_early = start is not None and start.year < fields.FIRST_YEAR
    return is_early or (source is not None and not len(source.file.text_signals))


def _reserved(source: Source | None, width: int, is_plus: bool) -> str:
    stated = source.header.reserved if source and source.file.width == width else ""
    rest = re.sub(r"^[EB]DF\+[CD]", "", stated)
    if not is_plus:
        return rest or "24BIT" * (width == 3)
    # Gaps have been closed and annotated, since few readers know what to do with them.
    return f"{NAMES[width]}+C" + (rest if rest != stated else "")


def _signals(
    raw: mne.io.BaseRaw,
    fname: Path | None,
    source: Source | None,
    storages: list[Storage],
    size: int,
) -> list[Signal]:
    """Complete each signal's fields. Only a changed one tells what was done."""
    marks = applied_marks(raw, raw.info, fname)
    signals = []
    for row, storage in enumerate(storages):
        signal, filters = storage.signal, storage.signal.prefiltering
        if storage.is_changed:
            as_read = source.header.signals if source and source.storages[row] else []
            filters = fields.filter_text(filters, raw.info, as_read)
            filters = fields.with_marks(filters, marks)
        signals.append(
            signal._replace(
                label=_without_copy_number(signal.label),
                prefiltering=filters,
                samples_per_record=str(size * storage.rate),
            )
        )
    return signals


def _records(
    recording: Recording,
    source: Source | None,
    storages: list[Storage],
    size: int,
    width: int,
) -> Iterator[np.ndarray]:
    """Yield the bytes of the signals in each record."""
    copied = [row for row, storage in enumerate(storages) if storage.is_copied]
    others = {row: s for row, s in enumerate(storages) if not s.is_copied}
    length = max(recording.chunk_size // size, 1) * size
    n_written = math.ceil(recording.n_times / size) * size
    for start, stop in chunked([(0, n_written)], length):
        digital = source.digital(copied, start, stop) if source and copied else {}
        if others:
            digital |= dict(_quantised(recording, others, start, stop, width))
        n_records = (stop - start) // size
        columns = [digital[row].reshape(n_records, -1) for row in range(len(storages))]
        values = np.concatenate(columns, axis=1, dtype="<i4").view(np.uint8)
        yield from values.reshape(-1, 4)[:, :width].reshape(n_records, -1)


def _quantised(
    recording: Recording,
    storages: dict[int, Storage],
    start: int,
    stop: int,
    width: int,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield some rows with their digital values, each at its own rate."""
    multiple = math.lcm(*(storage.rate.denominator for storage in storages.values()))
    margin = math.ceil(_REACH / multiple) * multiple if multiple > 1 else 0
    first, last = max(start - margin, 0), min(stop + margin, recording.n_times)
    chunk = recording.read(np.array([*storages]), first, last)
    beyond = first - (start - margin), stop + margin - last
    for (row, storage), samples in zip(storages.items(), chunk, strict=True):
        rate = storage.rate
        samples = interpolate(np.pad(samples, beyond, "edge"), rate, _REACH)
        kept = slice(int(margin * rate), int((margin + stop - start) * rate))
        step, zero = storage.signal.grid()
        digital = ((samples[kept] / storage.unit_size - zero) / step).round()
        if not storage.is_code:  # a code loses its upper bytes instead
            digital = digital.clip(*digital_limits(width))
        yield row, digital.astype(np.int64).astype(np.int32)
