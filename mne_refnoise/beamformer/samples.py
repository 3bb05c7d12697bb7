"""Samples filtered to SAM's band, read in chunks."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import signal

from ..core import spans
from ..core.checks import check_band, check_memory
from ..core.recording import Recording
from ..core.spans import Span

_FILTER_ORDER = 4
_RINGING_LEFT = 1e-7  # of the filter's response, where a chunk's margin ends
_SLOWEST_POLE = 1 - 1e-7  # nearer to the unit circle, rounding spoils the filter


class Samples:
    """The `chosen` spans of some channels, filtered within each `usable` stretch."""

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        usable: list[Span],
        chosen: list[Span],
        band: Any,
    ) -> None:
        self.recording, self.usable, self.chosen = recording, usable, chosen
        self.band = None if band is None else check_band("band", band, recording.sfreq)
        self.spans = [part for span in chosen for part in spans.clipped(usable, *span)]
        self.rows = recording.rows(names)
        self._sections, self._margin = _design(self.band, recording.sfreq)
        self._size = max(recording.chunk_size, 4 * self._margin)
        longest = max((stop - start for start, stop in usable), default=0)
        check_memory(
            8 * 8 * len(names) * min(self._size, longest),
            "Filtering to this band",
            "Raise its lower edge, or resample the data.",
        )

    @property
    def window(self) -> range:
        """The samples of an epoch, or of continuous data, that the spans reach."""
        length = time_axis(self.recording)[1]
        first = min(start % length for start, _ in self.chosen)
        return range(first, max((stop - 1) % length for _, stop in self.chosen) + 1)

    @property
    def timing(self) -> tuple[float, float]:
        """The time of the window's first sample, and the step to the next."""
        sfreq = self.recording.sfreq
        return time_axis(self.recording)[0] + self.window.start / sfreq, 1 / sfreq

    def trials(self) -> dict[int, list[Span]]:
        """Group the spans by epoch, or in continuous data by the chosen span."""
        length, trials = time_axis(self.recording)[1], defaultdict(list)
        for index, span in enumerate(self.chosen):
            key = span[0] // length if self.recording.kind == "Epochs" else index
            for part in spans.clipped(self.usable, *span):
                trials[key].append(part)
        return dict(trials)

    def by_epoch(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield each chunk's epoch, its place in the window, and its data."""
        length, offset = time_axis(self.recording)[1], self.window.start
        for span in self.spans:
            for start, block in self._chunks(span):
                epoch, first = divmod(start - offset, length)
                yield epoch, slice(first, first + block.shape[1]), block

    def centred(self, span: Span) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the first sample and the data of a span's chunks, less its mean."""
        length = span[1] - span[0]
        kept = list(self._chunks(span)) if length <= self._size else None
        total = sum(block.sum(axis=1) for _, block in kept or self._chunks(span))
        for start, block in kept or self._chunks(span):
            yield start, block - np.reshape(total, (-1, 1)) / length

    def covariance(self, centre: bool = True) -> tuple[np.ndarray, int]:
        """Return the covariance about each span's mean or zero, and its count."""
        products = np.zeros((len(self.rows), len(self.rows)))
        count = 0
        for start, stop in self.spans:
            # Sums about the first sample need one pass, and a large offset is harmless.
            sums, anchor = np.zeros(len(self.rows)), None
            for _, block in self._chunks((start, stop)):
                anchor = block[:, :1] * centre if anchor is None else anchor
                block = block - anchor
                products += block @ block.T
                sums += block.sum(axis=1)
            products -= np.outer(sums, sums * centre / (stop - start))
            count += stop - start - centre
        return products / max(count, 1), count

    def _chunks(self, span: Span) -> Iterator[tuple[int, np.ndarray]]:
        for start, stop in spans.chunked([span], self._size):
            low, high = self.usable[spans.containing(self.usable, start)]
            low, high = max(low, start - self._margin), min(high, stop + self._margin)
            block = self.recording.read(self.rows, low, high)
            if self._sections is not None:
                padding = min(self._margin, high - low - 1)
                block = signal.sosfiltfilt(
                    self._sections, block, padtype="even", padlen=padding
                )
            yield start, block[:, start - low : stop - low]


def time_axis(recording: Recording) -> tuple[float, int]:
    """Return the first time and the length of an epoch, or of all continuous data."""
    if recording.data is None:
        return 0.0, recording.n_times
    return float(getattr(recording.inst, "tmin", 0.0)), recording.data.shape[2]


def _design(band: tuple[float, float] | None, sfreq: float) -> tuple[Any, int]:
    """Return a Butterworth filter, or None, and how many samples it rings for."""
    low, high = band or (0.0, sfreq / 2)
    edges, kind = {
        (True, True): ([low, high], "bandpass"),
        (True, False): (low, "highpass"),
        (False, True): (high, "lowpass"),
        (False, False): (None, None),
    }[low > 0, high < sfreq / 2]
    if kind is None:
        return None, 0
    zeros, poles, gain = signal.butter(
        _FILTER_ORDER, edges, kind, fs=sfreq, output="zpk"
    )
    if (slowest := np.abs(poles).max()) > _SLOWEST_POLE:
        raise ValueError(
            f"band ({low:g}, {high:g}) Hz is too low or too narrow for data at "
            f"{sfreq:g} Hz. Widen it, or give None for an open end."
        )
    margin = math.ceil(math.log(_RINGING_LEFT) / math.log(slowest))
    return signal.zpk2sos(zeros, poles, gain), margin
