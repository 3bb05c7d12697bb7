"""Reading references as a filter needs them: finite, centred and without ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain, pairwise

import mne
import numpy as np

from ...core import spans
from ...core.gaps import bridged
from ...core.pauses import find_joins
from ...core.recording import Recording
from ...core.spans import Span
from .jumps import Jump, without_jumps
from .padding import continuation, error_filters, fit_predictor

_PREDICTOR_MEMORY = 0.15  # seconds: several periods of the mains
_PREDICTOR_ORDERS = (16, 256)
# Seconds over which a prediction fades out in a long gap: past any filter's reach.
_HORIZON = 30.0


class References:
    """Reference channels, continued by prediction outside the trusted spans.

    No sample outside `trusted` has any effect, unless its segment has none inside.
    The mean over `centred_on` is subtracted between each two joins; None keeps the
    offsets. `predictor` comes from `learn_predictor`, and `jumps` are taken out.
    """

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        predictor: np.ndarray,
        trusted: list[Span],
        centred_on: list[Span] | None,
        jumps: Sequence[Jump],
    ) -> None:
        self._recording, self._rows = recording, recording.rows(names)
        self._predictor, self._trusted = predictor, trusted
        self._centred_on, self._jumps = centred_on, jumps
        self._runs = runs_across_dropouts(recording)
        self._means: dict[Span, np.ndarray] = {}
        self._error_filters: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._predictor)

    def read(self, start: int, stop: int, margin: int, as_recorded: bool) -> np.ndarray:
        """Return samples from within one segment, and so many more at both ends.

        With `as_recorded`, all of the segment is trusted.
        """
        segments = self._recording.segments
        segment = segments[spans.containing(segments, start)]
        start, stop = start - margin, stop + margin
        previous = max(spans.containing(self._trusted, start), 0)
        near = self._trusted[previous : spans.containing(self._trusted, stop) + 2]
        trusted = spans.clipped([] if as_recorded else near, *segment) or [segment]
        pieces = []
        for before, after in pairwise([None, *trusted, None]):
            gap = before[1] if before else start, after[0] if after else stop
            if gap[0] < gap[1]:
                for part in spans.clipped([gap], start, stop):
                    pieces.append(self._predicted(part, before, after, segment))
            for part in spans.clipped([after] if after else [], start, stop):
                pieces.append(self._centred(*part, segment))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def level(self, segment: Span) -> np.ndarray:
        """Return a segment's mean as it is read: zero, unless beside a dropout."""
        return self._mean(segment) - self._mean(self._run_of(segment))

    def _run_of(self, segment: Span) -> Span:
        """Return the span whose mean centres a segment.

        A dropout is no pause, so its two sides share one: two would make a step.
        """
        if segment in self._recording.dropouts:
            return segment
        return self._runs[spans.containing(self._runs, segment[0])]

    def _mean(self, span: Span) -> np.ndarray:
        if self._centred_on is None:
            return np.zeros(len(self))
        if span not in self._means:
            self._means[span] = segment_mean(
                self._recorded, span, self._centred_on, self._recording
            )
        return self._means[span]

    def _recorded(self, start: int, stop: int) -> np.ndarray:
        block = self._recording.read(self._rows, start, stop)
        return without_jumps(block, start, self._jumps)

    def _centred(self, start: int, stop: int, segment: Span) -> np.ndarray:
        mean = self._mean(self._run_of(segment))
        return bridged(self._recorded(start, stop) - mean[:, np.newaxis])

    def _predicted(
        self, part: Span, before: Span | None, after: Span | None, segment: Span
    ) -> np.ndarray:
        """Predict part of a gap, fading from the span before it to the one after."""
        times = np.arange(*part)
        result = np.zeros((len(self), len(times)))
        for side, is_forward in ((before, True), (after, False)):
            if side is None:
                continue
            order = min(self._predictor.shape[1], side[1] - side[0] - 1)
            if order not in self._error_filters:
                self._error_filters[order] = error_filters(self._predictor[:, :order])
            if is_forward:
                distances = times - side[1]
                history = self._centred(side[1] - order - 1, side[1], segment)
            else:
                distances = side[0] - 1 - times
                history = self._centred(side[0], side[0] + order + 1, segment)[:, ::-1]
            fade = np.ones(len(times))
            if before and after:
                horizon = round(_HORIZON * self._recording.sfreq)
                width = min(after[0] - before[1], horizon)
                fade = np.cos(np.pi / 2 * np.minimum((distances + 0.5) / width, 1)) ** 2
                distances = distances.clip(max=width)
            count = distances.max() + 1
            future = continuation(history, self._error_filters[order], count)
            result += fade * future[:, distances]
        return result


def runs_across_dropouts(recording: Recording) -> list[Span]:
    """Return the segments as they would be without dropouts."""
    if recording.kind != "Raw" or not recording.dropouts:
        return recording.segments
    is_raw = isinstance(recording.inst, mne.io.BaseRaw)
    joins = find_joins(recording.inst) if is_raw else []
    return list(pairwise(sorted({0, recording.n_times, *chain(*joins)})))


def learn_predictor(
    recording: Recording, names: Sequence[str], within: list[Span]
) -> np.ndarray:
    """Learn to continue channels, from three short pieces."""
    order = int(np.clip(_PREDICTOR_MEMORY * recording.sfreq, *_PREDICTOR_ORDERS))
    rows = recording.rows(names)
    pieces = [recording.read(rows, *s) for s in spans.spread(within, 5 * order, 3)]
    return fit_predictor(np.stack(pieces, axis=1), order)


def segment_mean(
    read: Callable[[int, int], np.ndarray],
    segment: Span,
    good: list[Span],
    recording: Recording,
) -> np.ndarray:
    """Return each row's mean over a segment's good and finite samples."""
    sums, counts = np.zeros(1), np.zeros(1)
    within = spans.clipped(good, *segment) or [segment]
    for start, stop in spans.chunked(within, recording.chunk_size):
        block = read(start, stop)
        finite = np.isfinite(block)
        if finite.all():
            sums, counts = sums + block.sum(axis=1), counts + block.shape[1]
        else:
            sums = sums + np.sum(block, axis=1, where=finite)
            counts = counts + np.count_nonzero(finite, axis=1)
    return sums / np.maximum(counts, 1)
