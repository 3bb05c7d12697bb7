"""The EDF or BDF files that a Raw came from, channel by channel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np

from ...core.edf import Signal, digital_values, read_header, record_starts
from ...core.mne_private import EdfSamples, Part, parts_of
from ..formats import is_edf

_SAME = 0.01  # of a digital step; single precision is five times finer


@dataclass(frozen=True)
class Storage:
    """How a channel is stored, in the source or in the output."""

    signal: Signal
    unit_size: float = 1.0  # the signal's unit in that of the Raw
    rate: Fraction = Fraction(1)  # as a share of the Raw's
    is_copied: bool = False  # the digital values can be taken from the source
    is_changed: bool = True  # the values are not those of a source
    is_code: bool = False  # they are trigger codes, of which the lower bits are stored

    @property
    def step(self) -> float:
        """The size of a digital step, in the unit of the Raw."""
        return abs(self.signal.grid()[0]) * self.unit_size


@dataclass
class _Stretch:
    """Samples `first` to `stop` of a file, which come `shift` earlier in the Raw."""

    part: Part
    file: EdfSamples
    first: int
    stop: int
    shift: int
    _loaded: dict[int, np.ndarray] = field(default_factory=dict)

    def as_loaded(self, channel: int) -> np.ndarray:
        """Return what MNE made of a slow channel, if it loaded this stretch alone."""
        rows = self.part.rows[[channel]]
        is_upsampled = self.part.is_loaded and self.file.is_slow[rows].all()
        if is_upsampled and channel not in self._loaded:
            # MNE fails on some spans, and then it did not load this one.
            with suppress(AssertionError, ValueError), mne.use_log_level("error"):
                (samples,) = self.file.read_by_mne(rows, self.first, self.stop)
                self._loaded[channel] = samples
        return self._loaded.get(channel, np.empty(0))


class Source:
    """What an output can take over from the files that a Raw was read from.

    `part`, `file` and `header` are those of the first file, and `storages` tells how
    that holds each channel of the Raw. There are no `stretches` if the Raw was
    resampled, or does not lie wholly within EDF files.
    """

    def __init__(
        self, raw: mne.io.BaseRaw, parts: list[Part], is_continuous: bool
    ) -> None:
        files = [file for part in parts if (file := part.edf)]
        self._headers = [read_header(file.path) for file in files]
        self.part, self.file, self.header = parts[0], files[0], self._headers[0]
        self.stretches = _lined_up(raw, parts) if is_continuous else []
        self.storages = [
            self._storage(row, name) for row, name in enumerate(raw.ch_names)
        ]

    def _storage(self, channel: int, name: str) -> Storage | None:
        if (row := self.part.rows[channel]) < 0:
            return None
        signal = self.header.signals[self.file.signals[row]]
        if name != self.file.names[row]:
            signal = signal._replace(label=name)
        scales = set()
        for stretch, header in zip(self.stretches, self._headers, strict=False):
            file, own_row = stretch.file, stretch.part.rows[channel]
            own = header.signals[file.signals[own_row]]
            scales.add((own.grid(), own.unit, file.rate(own_row), file.width))
        rate = self.file.rate(row) if self.stretches else Fraction(0)
        is_copied = rate > 0 and len(scales) == 1
        unit_size = self.file.unit_sizes[row]
        return Storage(signal, unit_size, rate or Fraction(1), is_copied, False)

    def clock(self) -> tuple[float, float]:
        """Return when the file's first record starts, and the Raw after that."""
        starts, duration = record_starts(self.file), self.file.duration
        record = min(int(self.part.start / duration + 1e-9), len(starts) - 1)
        into_record = self.part.start - record * duration
        return starts[0], starts[record] - starts[0] + into_record

    def _overlaps(self, start: int, stop: int) -> Iterator[tuple[_Stretch, int, int]]:
        """Yield each stretch under a span of the Raw, with that span in its file."""
        for stretch in self.stretches:
            first = max(start + stretch.shift, stretch.first)
            last = min(stop + stretch.shift, stretch.stop)
            if first < last:
                yield stretch, first, last

    def changed(self, rows: list[int], start: int, chunk: np.ndarray) -> Iterator[int]:
        """Yield those rows of a chunk of the Raw that are not as they were read."""
        spans = list(self._overlaps(start, start + chunk.shape[1]))
        as_read = np.hstack([s.file.read(s.part.rows[rows], a, b) for s, a, b in spans])
        for row, read in zip(rows, as_read, strict=True):
            storage = self.storages[row]
            if storage and np.abs(chunk[row] - read).max() > _SAME * storage.step:
                loaded = [
                    s.as_loaded(row)[a - s.first : b - s.first] for s, a, b in spans
                ]
                if not np.array_equal(chunk[row], np.concatenate(loaded)):
                    yield row

    def is_shifted(self, rate: Fraction) -> bool:
        """Tell whether cropping has put a signal's samples between the output's."""
        return any(stretch.shift % rate.denominator for stretch in self.stretches)

    def digital(
        self, channels: list[int], start: int, stop: int
    ) -> dict[int, np.ndarray]:
        """Return the stored values of channels at their own rates.

        Where the Raw was cropped between two of them the nearer is taken, and beyond
        its end the last.
        """
        pieces: dict[int, list[np.ndarray]] = {channel: [] for channel in channels}
        for stretch, first, last in self._overlaps(start, stop):
            file, shift = stretch.file, stretch.shift
            low, high = first // file.per_record, last // file.per_record + 2
            signals = digital_values(file, low, min(high, file.n_records))
            span = (
                first - shift,
                stop if stretch is self.stretches[-1] else last - shift,
            )
            for channel in channels:
                row = stretch.part.rows[channel]
                records, rate = signals[file.signals[row]], file.rate(row)
                wanted = np.arange(*(math.ceil(edge * rate) for edge in span))
                final = math.floor((stretch.stop - 1) * rate)
                nearest = np.minimum(wanted + round(shift * rate), final)
                pieces[channel].append(records.ravel()[nearest - low * len(records[0])])
        return {channel: np.concatenate(found) for channel, found in pieces.items()}


def find_source(
    raw: mne.io.BaseRaw, fname: Path | None, is_continuous: bool
) -> Source | None:
    """Find the EDF files under a Raw or, failing that, its channels in `fname`."""
    parts = parts_of(raw)
    if not parts[0].edf and fname and is_edf(fname) and fname.is_file():
        opened = mne.io.read_raw(fname, encoding="latin1", verbose="error")
        known = {n.partition(" ")[2]: i for i, n in enumerate(opened.ch_names)}
        known |= {name: i for i, name in enumerate(opened.ch_names)}
        rows = np.array([known.get(name, -1) for name in raw.ch_names])
        stop = raw.first_time + raw.n_times / raw.info["sfreq"]
        (whole,) = parts_of(opened)
        parts = [replace(whole, rows=rows, start=raw.first_time, stop=stop)]
    return Source(raw, parts, is_continuous) if parts[0].edf else None


def _lined_up(raw: mne.io.BaseRaw, parts: list[Part]) -> list[_Stretch]:
    stretches, sfreq = [], raw.info["sfreq"]
    for part in parts:
        first, stop, position = (
            round(time * sfreq) for time in (part.start, part.stop, part.position)
        )
        if not (
            (file := part.edf)
            and np.isclose(file.per_record / file.duration, sfreq, 1e-7)
            and 0 <= first < stop <= file.n_records * file.per_record
        ):
            return []
        stretches.append(_Stretch(part, file, first, stop, first - position))
    return stretches
