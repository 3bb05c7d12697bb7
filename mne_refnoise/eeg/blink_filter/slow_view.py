"""A recording of any length and rate, read in bounded windows at 100 to 200 Hz."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from ...core import spans
from ...core.gaps import bridged
from ...core.recording import Recording
from ...core.spans import Span
from .eye_model import LEAST_DATA, LEAST_STRETCH

_LEAST_RATE = 100.0
# In seconds. The margin lets the slowest band of the eye filter die away.
_WINDOW, _MARGIN = 150.0, 24.0
_LONGEST_BRIDGE, _SHORTEST_CLEANED = 0.1, 0.25
# A fit learns from about this many slow samples at most, and this many values in all.
_TRAINING_SAMPLES, _TRAINING_VALUES = 2**16, 2**22
_FILTER_REACH = 6  # slow samples to either side


class Window(NamedTuple):
    """Samples to treat, and those around them to read; None leaves them alone."""

    core: Span
    context: Span | None


class SlowView:
    """Some channels of a recording, with every `factor`-th sample kept."""

    def __init__(self, recording: Recording, names: Sequence[str]) -> None:
        self.recording, self.rows = recording, recording.rows(names)
        self.factor = max(int(recording.sfreq / _LEAST_RATE), 1)
        self.sfreq = recording.sfreq / self.factor

    def _resampled(self, data: np.ndarray, up: int, down: int) -> np.ndarray:
        if self.factor == 1:
            return data
        n_taps = 2 * _FILTER_REACH * self.factor + 1
        taps = signal.firwin(n_taps, 1 / self.factor, window=("kaiser", 8))
        return signal.resample_poly(data, up, down, axis=1, window=taps, padtype="edge")

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a span at the slow rate, with gaps bridged by straight lines."""
        size = self.factor * max(self.recording.chunk_size // self.factor, 128)
        reach = self.factor * round(_LONGEST_BRIDGE * self.sfreq + _FILTER_REACH)
        parts = []
        for first, last in spans.chunked([(start, stop)], size):
            before = min(reach, first - start)
            block = self.recording.read(
                self.rows, first - before, min(last + reach, stop)
            )
            slow = self._resampled(bridged(block), 1, self.factor)
            parts.append(slow[:, before // self.factor :][:, : size // self.factor])
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def at_full_rate(self, slow: np.ndarray, window: Window) -> np.ndarray:
        """Return a window's core, from the slow samples of its context."""
        assert window.context is not None
        first, last = (edge - window.context[0] for edge in window.core)
        return self._resampled(slow, self.factor, 1)[:, first:last]

    def training_spans(self, usable: list[Span]) -> list[Span]:
        """Choose a bounded amount of data, evenly over the recording."""
        sfreq = self.recording.sfreq
        n_slow = min(_TRAINING_SAMPLES, _TRAINING_VALUES // len(self.rows))
        budget = self.factor * n_slow
        if spans.total(usable) > budget:
            usable = list(spans.chunked(usable, budget // 8))
        pieces = [(a, b) for a, b in usable if b - a >= LEAST_STRETCH * sfreq]
        if spans.total(pieces) < LEAST_DATA * sfreq:
            raise ValueError(
                "The fit needs at least 2 s of good data, in stretches of 0.5 s or "
                "more. Fit on a longer recording or before cutting epochs, and mark "
                "channels with many NaN as bad."
            )
        share = min(budget / spans.total(pieces), 1)
        chosen, owed = [], 0.0
        for start, stop in pieces:
            owed += share * (stop - start)
            if owed >= (stop - start) / 2:
                chosen.append((start, stop))
                owed -= stop - start
        return chosen

    def windows(self) -> list[Window]:
        """Cover the recording in order.

        Good data are read without their BAD neighbours, which may hold anything. A
        BAD span is read with its surroundings, as it may be just a marked blink.
        """
        sfreq = self.recording.sfreq
        size = self.factor * round(_WINDOW * self.sfreq)
        margin = self.factor * round(_MARGIN * self.sfreq)
        holes = self._holes()
        windows = [
            Window(core, None)
            for hole in holes
            for part in spans.clipped(self.recording.segments, *hole)
            for core in spans.chunked([part], size)
        ]
        for stretch in spans.without(self.recording.segments, holes):
            good = spans.clipped(self.recording.good, *stretch)
            parts = [(part, part) for part in good]
            parts += [(part, stretch) for part in spans.without([stretch], good)]
            for part, (low, high) in parts:
                for first, last in spans.chunked([part], size):
                    context = max(first - margin, low), min(last + margin, high)
                    is_usable = high - low >= _SHORTEST_CLEANED * sfreq
                    windows.append(
                        Window((first, last), context if is_usable else None)
                    )
        return sorted(windows, key=lambda window: window.core)

    def _holes(self) -> list[Span]:
        """Return where some channel is NaN or infinite for too long to bridge."""
        by_row = self.recording.holes(self.rows, self.recording.segments)
        holes = spans.merged(hole for own in by_row for hole in own)
        longest = _LONGEST_BRIDGE * self.recording.sfreq
        return [(a, b) for a, b in holes if b - a > longest]
