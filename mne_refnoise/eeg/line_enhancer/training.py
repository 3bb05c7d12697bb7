"""Adapting the weights to a recording, of which a part is enough."""

from __future__ import annotations

import numpy as np

from ...core import spans
from ...core.recording import Recording
from ...core.spans import Span
from ...core.spectra import block_power
from .checks import WINDOW
from .prediction import LinePredictor, Settings, tap_power

# The weights forget anyway, so of a long recording a few pieces are enough.
_PIECE_SECONDS, _N_PIECES = 30.0, 3
_REACHES_PER_PIECE = 5  # nothing adapts during the first
_POWER_SECONDS, _N_POWER_PIECES = 10.0, 6


def training_spans(usable: list[Span], settings: Settings) -> list[Span]:
    """Return the spans to adapt on, in the order to do so."""
    usable = [(start, stop) for start, stop in usable if stop - start > settings.reach]
    size = max(
        round(_PIECE_SECONDS * settings.sfreq), _REACHES_PER_PIECE * settings.reach
    )
    budget = _N_PIECES * size
    if spans.total(usable) <= budget:
        return usable
    size = min(size, spans.longest(usable))
    # Backwards, to end with the weights that suit the start of the recording.
    return spans.spread(usable, size, budget // size)[::-1]


def channel_powers(
    recording: Recording, names: list[str], usable: list[Span], settings: Settings
) -> np.ndarray:
    """Return each channel's power at the taps, where it is not flat."""
    rows = recording.rows(names)
    size = min(round(_POWER_SECONDS * recording.sfreq), 4 * recording.chunk_size)

    def mean_over(pieces: list[Span]) -> np.ndarray:
        total, n_live = np.zeros((2, len(rows)))
        for start, stop in pieces:
            block = recording.read(rows, start, stop)
            weights = np.any(block != block[:, :1], axis=1) * (stop - start)
            total += weights * tap_power(block, settings)
            n_live += weights
        return total / n_live.clip(1)

    powers = mean_over(spans.spread(usable, size, _N_POWER_PIECES))
    # A channel may be flat in just these pieces.
    return powers if powers.all() else mean_over(list(spans.chunked(usable, size)))


def adapt(
    predictor: LinePredictor,
    recording: Recording,
    rows: np.ndarray,
    lead: int,
    pieces: list[Span],
) -> np.ndarray:
    """Go over the pieces once; return frequency, and the lead's power in and out."""
    size = min(round(WINDOW * recording.sfreq), spans.longest(pieces))
    frames = []
    for piece in pieces:
        for each in predictor.filters:
            each.restart()
        both = np.hstack(
            [
                (block[lead], block[lead] - predictor(block)[0][lead])
                for _, block in recording.chunks(rows, [piece])
            ]
        )
        frames.append(both[:, both.shape[1] % size :].reshape(2, -1, size))
    power = block_power(np.concatenate(frames, axis=1)).mean(axis=1)
    freqs = np.fft.rfftfreq(size, 1 / recording.sfreq)
    return np.vstack([freqs, power / freqs[1]])
