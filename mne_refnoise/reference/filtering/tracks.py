"""Signal and references on one time axis: what a method reads its chunks from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.signal

from ...core import spans
from ...core.recording import Recording, as_slice
from ...core.spans import Span
from .references import References

_MOST_CHUNKS_AT_ONCE = 16


class GapInSignal(Exception):
    """A fit has met a NaN or infinite sample in a span that it took as usable."""


def require_finite(sums: np.ndarray) -> None:
    """Notice a gap by sums over the signal, which a fit computes anyway."""
    if not np.isfinite(sums).all():
        raise GapInSignal


@dataclass(frozen=True)
class Tracks:
    """The signal channels of a recording, its references, and where to fit.

    `rows` are those of the signal channels, and a fit may use `spans`. `prefilter`
    holds the taps of a zero-phase filter of odd length, which the references pass.
    """

    recording: Recording
    rows: np.ndarray
    refs: References
    spans: list[Span]
    prefilter: np.ndarray | None = None

    @property
    def segments(self) -> list[Span]:
        """The continuous stretches."""
        return self.recording.segments

    @property
    def sfreq(self) -> float:
        """The sampling rate."""
        return self.recording.sfreq

    @property
    def chunk_size(self) -> int:
        """The number of samples to handle at once."""
        return self.recording.chunk_size

    @property
    def n_signal(self) -> int:
        """The number of signal channels."""
        return len(self.rows)

    @property
    def n_refs(self) -> int:
        """The number of references."""
        return len(self.refs)

    def chunks_at_once(self, n_rows: int) -> int:
        """Return how many chunks fit in the memory of one, if so many rows are made.

        That is more than one only if the signal is read without a copy.
        """
        data = self.recording.data
        if data is None or data.dtype != float or as_slice(self.rows) is self.rows:
            return 1
        return int(np.clip(self.n_signal // max(n_rows, 1), 1, _MOST_CHUNKS_AT_ONCE))

    def signal(self, start: int, stop: int) -> np.ndarray:
        """Return the signal as recorded. Do not write to it."""
        return self.recording.read(self.rows, start, stop)

    def references(
        self, start: int, stop: int, margin: int = 0, as_recorded: bool = False
    ) -> np.ndarray:
        """Return the references through the prefilter; see `References.read`."""
        if self.prefilter is None:
            return self.refs.read(start, stop, margin, as_recorded)
        margin += len(self.prefilter) // 2
        wide = self.refs.read(start, stop, margin, as_recorded)
        taps = self.prefilter[np.newaxis]
        return scipy.signal.fftconvolve(wide, taps, "valid", axes=1)

    def within(self, allowed: list[Span]) -> Tracks:
        """Let a fit use other spans."""
        return replace(self, spans=allowed)

    def filtered(self, taps: np.ndarray | None) -> Tracks:
        """Set the references' prefilter; None keeps the one that they have."""
        return self if taps is None else replace(self, prefilter=taps)

    def by_segment(self) -> Iterator[list[Span]]:
        """Yield the spans of each segment that has any."""
        if self.spans:
            extent = self.spans[0][0], self.spans[-1][1]
            for segment in spans.clipped(self.segments, *extent):
                if inside := spans.clipped(self.spans, *segment):
                    yield inside
