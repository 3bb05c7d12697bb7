"""Predicting a stored recording, in which the end of a rhythm can be seen coming."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from ...core import spans
from ...core.recording import Recording
from ...core.spans import Span
from .prediction import LinePredictor, Settings

# Longer than an EEG wave that happens to continue the rhythm, and than a blink.
_LOOK_AHEAD = 1.75  # s
# The prediction fades out between these means of the gate's `absence`. On real EEG,
# a steady rhythm that is larger than the EEG stays under the first.
_DOUBTFUL, _ABSENT = 0.2, 0.35


def predict_segment(
    predictor: LinePredictor,
    settings: Settings,
    recording: Recording,
    rows: np.ndarray,
    segment: Span,
) -> Iterator[tuple[int, np.ndarray, np.ndarray, list[Span]]]:
    """Yield each chunk's first sample, its data, what to subtract, and the stops.

    The stops are the spans in which less is subtracted than online, because the
    samples that follow lack the rhythm.
    """
    stride = settings.stride
    n_ahead = round(_LOOK_AHEAD * settings.sfreq / stride)
    size = stride * max(recording.chunk_size // stride, n_ahead + 1)

    def predicted(span: Span) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        block = recording.read(rows, *span)
        return span[0], block, *predictor(_without_bad(block, span[0], recording.good))

    chunks = map(predicted, spans.chunked([segment], size))
    for this, following in pairwise(chain(chunks, [None])):
        assert this is not None
        start, block, predictions, absence = this
        later = following[3] if following else absence[:, :0]
        stops = _fade_out(predictions, _mean_ahead(absence, later, n_ahead), stride)
        yield start, block, predictions, [(start + a, start + b) for a, b in stops]


def _without_bad(block: np.ndarray, start: int, good: list[Span]) -> np.ndarray:
    """Return a block with NaN outside the good spans."""
    whole = (start, start + block.shape[1])
    if bad := spans.without([whole], spans.clipped(good, *whole)):
        block = block.copy()
        for first, last in bad:
            block[:, first - start : last - start] = np.nan
    return block


def _mean_ahead(sums: np.ndarray, later: np.ndarray, n_ahead: int) -> np.ndarray:
    """Return running sums' mean growth after each step, and after one more.

    They go on in `later`, and then stay as they are.
    """
    last = (later if later.size else sums)[:, -1:].repeat(n_ahead + 1, axis=1)
    joined = np.hstack([sums, later[:, : n_ahead + 1], last])
    growth = joined[:, n_ahead:] - joined[:, :-n_ahead]
    return growth[:, : sums.shape[1] + 1] / n_ahead


def _fade_out(predictions: np.ndarray, absence: np.ndarray, stride: int) -> list[Span]:
    """Fade predictions out in place, given the mean absence after each step."""
    if absence.max(initial=0) <= _DOUBTFUL:
        return []
    times, steps = np.arange(predictions.shape[1]), stride * np.arange(absence.shape[1])
    gains = np.interp(absence, (_DOUBTFUL, _ABSENT), (1, 0))
    predictions *= [np.interp(times, steps, row) for row in gains]
    return [(stride * a, stride * b) for a, b in spans.runs(gains.min(axis=0) < 1)]
