"""The header and the data records of an EDF or BDF file, as they are stored."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .mne_private import EdfSamples

# By the bytes in a sample.
NAMES = {2: "EDF", 3: "BDF"}
VERSIONS = {2: "0", 3: "\xffBIOSEMI"}
ANNOTATION_LABELS = {2: "EDF Annotations", 3: "BDF Annotations"}
SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_GENERAL_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
_JITTER = 1.5e-3  # s; recorders round the times of records to milliseconds


def number(text: str) -> float:
    """Read a numeric field, which some programs end with NUL or write with a comma."""
    return float(text.partition("\0")[0].replace(",", "."))


def digital_limits(width: int) -> tuple[int, int]:
    """Return the lowest and the highest value of a sample of so many bytes."""
    return -(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1


def sample_width(path: Path) -> int:
    """Return the bytes in a sample, which MNE tells by the file's name."""
    return 3 if path.suffix.lower() == ".bdf" else 2


class Signal(NamedTuple):
    """One signal's fields, in the order of the file."""

    label: str
    transducer: str = ""
    unit: str = ""
    physical_min: str = ""
    physical_max: str = ""
    digital_min: str = ""
    digital_max: str = ""
    prefiltering: str = ""
    samples_per_record: str = ""
    reserved: str = ""

    def digital_range(self) -> tuple[float, float]:
        """Return the lowest and the highest digital value."""
        return number(self.digital_min), number(self.digital_max)

    def grid(self) -> tuple[float, float]:
        """Return the step and the value of digital zero, in the signal's unit."""
        low, high = number(self.physical_min), number(self.physical_max)
        first, last = self.digital_range()
        step = ((high - low) or 1) / ((last - first) or 1)  # as MNE reads empty ranges
        return step, low - first * step

    def scaled(self, physical: Iterable[object], digital: Iterable[int]) -> Signal:
        """Return the signal with other limits."""
        names = "physical_min", "physical_max", "digital_min", "digital_max"
        texts = map(str, [*physical, *digital])
        return self._replace(**dict(zip(names, texts, strict=True)))


class Header(NamedTuple):
    """The fields of the whole file, and its signals, those of annotations too."""

    version: str
    patient: str
    recording: str
    date: str
    time: str
    reserved: str
    n_records: int
    duration: str
    signals: list[Signal]

    def file_size(self, width: int) -> int:
        """Return the bytes in the file, if a sample has `width` of them."""
        per_record = sum(int(number(s.samples_per_record)) for s in self.signals)
        return 256 * (1 + len(self.signals)) + self.n_records * per_record * width

    def to_bytes(self) -> bytes:
        """Encode a header whose fields all fit."""
        *start, reserved, n_records, duration, signals = self
        size = 256 * (1 + len(signals))
        general = *start, size, reserved, n_records, duration, len(signals)
        fields = zip(
            chain(general, *zip(*signals, strict=True)),
            [*_GENERAL_WIDTHS, *np.repeat(SIGNAL_WIDTHS, len(signals))],
            strict=True,
        )
        return b"".join(str(text).encode("latin-1").ljust(w) for text, w in fields)


def read_header(path: Path) -> Header:
    """Read the header alone. Raise ValueError if there is none."""
    with path.open("rb") as file:

        def field(width: int) -> str:
            if len(text := file.read(width)) < width:
                raise ValueError("it ends within its header")
            # MNE splits the patient field at every space, a leading one too.
            is_patient = file.tell() == sum(_GENERAL_WIDTHS[:2])
            return (text.rstrip() if is_patient else text.strip()).decode("latin-1")

        general = map(field, _GENERAL_WIDTHS)
        version, patient, recording, date, time, _, reserved, *counts = general
        n_records, duration, n_signals = counts
        columns = [
            [field(width) for _ in range(int(number(n_signals)))]
            for width in SIGNAL_WIDTHS
        ]
    signals = [Signal(*fields) for fields in zip(*columns, strict=True)]
    texts = version, patient, recording, date, time, reserved
    return Header(*texts, int(number(n_records)), duration, signals)


def digital_values(file: EdfSamples, first: int, stop: int) -> list[np.ndarray]:
    """Return what some records hold of each signal, a row for each record."""
    count, offset = (stop - first) * file.record_bytes, first * file.record_bytes
    stored = np.fromfile(file.path, np.uint8, count, offset=file.offset + offset)
    if file.width == 2:
        values = stored.view("<i2")
    else:
        words = np.zeros((count // 3, 4), np.uint8)
        words[:, 1:] = stored.reshape(-1, 3)
        values = words.view("<i4") >> 8
    return np.hsplit(values.reshape(stop - first, -1), np.cumsum(file.sizes)[:-1])


def annotation_bytes(
    file: EdfSamples, signal: int, records: Iterable[int]
) -> list[bytes]:
    """Return what some records hold of an annotation signal."""
    first = file.offset + int(file.sizes[:signal].sum()) * file.width
    texts = []
    with file.path.open("rb", buffering=0) as stream:
        for record in records:
            stream.seek(first + record * file.record_bytes)
            texts.append(stream.read(file.sizes[signal] * file.width).rstrip(b"\0"))
    return texts


def _stamps(file: EdfSamples, records: Iterable[int]) -> np.ndarray:
    """Return the times with which some records begin; NaN where there is none."""
    texts = annotation_bytes(file, file.text_signals[0], records)
    stamps = (re.match(rb"([+-]\d+\.?\d*)(\x15[\d.]*)?\x14\x14", t) for t in texts)
    return np.array([float(stamp[1]) if stamp else np.nan for stamp in stamps])


def record_starts(file: EdfSamples) -> np.ndarray:
    """Return when each record starts, in seconds from the time in the header."""
    if "record_starts" not in file.cache:
        file.cache["record_starts"] = _read_record_starts(file)
    return file.cache["record_starts"]


def _read_record_starts(file: EdfSamples) -> np.ndarray:
    starts = np.arange(file.n_records) * file.duration
    if not len(file.text_signals) or not file.n_records:
        return starts
    first, last = _stamps(file, [0, file.n_records - 1])
    admits_gaps = read_header(file.path).reserved.startswith(("EDF+D", "BDF+D"))
    # To get EDF+D past strict readers, people change its header to say EDF+C.
    if admits_gaps or last - first > starts[-1] + file.duration / 2:
        stated = _stamps(file, range(file.n_records))
        steps = np.diff(stated)
        # Some programs write the same stamp in every record, its number, or none.
        if (steps > 0).all() and np.isfinite(first):
            is_regular = np.abs(steps - file.duration) < _JITTER
            if admits_gaps or is_regular.mean() > 0.5:
                return stated
    return starts + np.nan_to_num(first)


def record_gaps(file: EdfSamples) -> list[tuple[float, float]]:
    """Return the time and the length of each gap between two records."""
    gaps = np.diff(record_starts(file)) - file.duration
    least = max(_JITTER, 0.5 * file.duration / file.per_record)
    return [
        ((i + 1) * file.duration, gaps[i]) for i in np.flatnonzero(abs(gaps) > least)
    ]
