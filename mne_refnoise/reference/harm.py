"""A spot check that cleaning has not added noise."""

from __future__ import annotations

import mne
import numpy as np

from ..core import spans
from ..core.messages import warn
from ..core.provenance import history
from ..core.spans import Span
from ..core.spectra import band_name, block_power, decibels, standard_bands

_MOST_CHANNELS = 12
_N_PIECES = 8  # of a second each
_SHORTEST_PIECE = 64  # samples
_LEAST_VALUES = 8  # independent spectral values that a band needs to be judged
_HARM_DB = 1.0  # less than this is hard to see in a spectrum


class HarmCheck:
    """Compare the spectra of a few good seconds, as the blocks go by."""

    def __init__(self, sfreq: float, n_channels: int, good: list[Span]) -> None:
        self._sfreq = sfreq
        self._rows = slice(None, None, -(-n_channels // _MOST_CHANNELS))
        size = max(round(sfreq), _SHORTEST_PIECE)
        self._pieces = spans.spread(good, size, _N_PIECES) if good else []
        self._samples: dict[int, list[np.ndarray]] = {}

    def add(self, start: int, before: np.ndarray, after: np.ndarray) -> None:
        """Keep what a block holds of the chosen pieces."""
        for first, last in spans.clipped(self._pieces, start, start + before.shape[1]):
            part = (self._rows, slice(first - start, last - start))
            pair = np.stack([before[part], after[part]])
            piece = spans.containing(self._pieces, first)
            self._samples.setdefault(piece, []).append(pair)

    def warn(self, method: str, info: mne.Info) -> None:
        """Warn of each band that rose in the median channel."""
        pieces = [np.concatenate(parts, axis=2) for parts in self._samples.values()]
        pieces = [piece for piece in pieces if np.isfinite(piece).all()]
        if not pieces or pieces[0].shape[2] < _SHORTEST_PIECE // 4:
            return
        power = block_power(np.stack(pieces)).sum(axis=0)
        freqs = np.fft.rfftfreq(pieces[0].shape[2], 1 / self._sfreq)
        raised = []
        for low, high in standard_bands(self._sfreq)[1:]:
            inside = (freqs >= low) & (freqs < high)
            before, after = power[..., inside].sum(axis=2)
            change = np.median(decibels(after, before))
            if (
                before.all()
                and change > _HARM_DB
                and inside.sum() * len(pieces) >= _LEAST_VALUES
            ):
                raised.append(f"{band_name((low, high))} by {change:.1f} dB")
        if raised:
            advice = (
                "Do these data resemble those of the fit?"
                if method in ("AutoDenoiser", "ArrayDenoiser")
                else "AutoDenoiser (--method auto) subtracts only where that helps."
            )
            if method in history(info):
                advice = f"{method} has cleaned these data before. Use the original."
            warn(f"{method} raised the noise: {', '.join(raised)}. {advice}")
